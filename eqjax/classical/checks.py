"""The conditions under which a classical procedure applies, and the wording when it does not."""

import numpy as np
from numpy.typing import NDArray

from eqjax.classical.records import Counts, Floats, Options
from eqjax.errors import DataError, require_choice

ALTERNATIVES = ("two-sided", "greater", "less")
ROUNDING = 16 * np.finfo(float).eps
"""A sum of squares below this share of the total it was taken from is rounding error."""


def label(options: Options, index: int) -> str:
    """Return the name of a group or instrument, or its number, from 1, when it has none."""
    return options.labels[index] if options.labels else str(index + 1)


def side(options: Options) -> str:
    """Return the alternative, after checking that it is one of `ALTERNATIVES`."""
    require_choice("alternative", options.alternative, ALTERNATIVES)
    return options.alternative


def require_two_sided(options: Options) -> None:
    """Refuse a one-sided alternative."""
    if side(options) != "two-sided":
        raise DataError("This test has no one-sided version. Use alternative='two-sided'.")


def require_groups(n: Counts) -> None:
    """Refuse a single group."""
    if len(n) < 2:
        raise DataError("This test compares groups, and there is only one. Give at least two groups.")


def require_occasions(p: int, least: int) -> None:
    """Refuse too few readings of each subject."""
    if p < least:
        raise DataError(
            f"This test needs at least {least} readings of each subject, not {p}. "
            "Add occasions, or choose another test."
        )


def require_subjects(n: Counts, least: int, options: Options) -> None:
    """Refuse a group with too few subjects."""
    smallest = int(np.argmin(n))
    if n[smallest] < least:
        raise DataError(
            f"This test needs at least {least} subjects in every group, and group "
            f"{label(options, smallest)!r} has {n[smallest]}. Add subjects, or leave that group out."
        )


def require_equal_sizes(n: Counts, instead: str) -> None:
    """Refuse groups of different sizes, naming a test that takes them."""
    if np.ptp(n):
        raise DataError(
            f"This test needs groups of equal size, and these have {n.min()} to {n.max()} subjects. Use {instead!r}."
        )


def usable(values: Floats, degenerate: NDArray[np.bool_], problem: str) -> Floats:
    """Return `values` with NaN for the degenerate replicates. Raise `problem` for a single degenerate data set."""
    if np.ndim(degenerate) == 0 and degenerate:
        raise DataError(problem)
    return np.where(degenerate, np.nan, values)


def usable_by_group(values: Floats, degenerate: NDArray[np.bool_], problem: str, options: Options) -> Floats:
    """Return `values` [..., K] with NaN where `degenerate`. For one data set, raise and name the first such group."""
    if degenerate.ndim == 1 and degenerate.any():
        raise DataError(f"In group {label(options, int(degenerate.argmax()))!r}, {problem}")
    return np.where(degenerate, np.nan, values)
