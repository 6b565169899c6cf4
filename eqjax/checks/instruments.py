"""Checks of what the instruments' models assume of their errors."""

from itertools import combinations

import numpy as np
from scipy import special

from eqjax.checks.fitted_data import STRONG, FittedData
from eqjax.design.mean_kinds import BY_INSTRUMENT
from eqjax.models import library
from eqjax.report.document import p_is

_LARGEST_GRID = 5_000_000  # subjects times instruments times replicates
_MOST_INSTRUMENTS = 40  # beyond this, the first of them stand for all
_MATTERS = 0.1


def instrument_biases(fitted: FittedData) -> str | None:
    """Test that the differences between two instruments' means on a subject vary by the errors alone."""
    data = fitted.adjusted
    if fitted.model.structure is not library.instruments(2) or (readings := data.readings) is None:
        return None
    values = BY_INSTRUMENT.residuals_of(data) / fitted.unit
    cell = 2 * readings.subject + np.asarray(data.instrument_of)[readings.occasion]
    counts = np.bincount(cell, minlength=2 * len(readings.group))
    means = np.bincount(cell, values, len(counts)) / np.maximum(counts, 1)
    kind = 2 * np.repeat(readings.group, 2) + np.arange(len(counts)) % 2  # of each cell: its group and instrument
    freedom = np.bincount(kind, np.maximum(counts - 1, 0))
    both = counts.reshape(-1, 2).all(1)
    if not freedom.all() or both.sum() <= len(data.n):
        return None
    errors = np.bincount(kind[cell], (values - means[cell]) ** 2) / freedom
    shares = (errors[kind] / np.maximum(counts, 1)).reshape(-1, 2)[both]
    df, expected = both.sum() - len(data.n), shares.sum(1)
    ratio = (np.diff(means.reshape(-1, 2)[both])[:, 0] ** 2 / np.maximum(expected, 1e-300)).sum() / df
    weights = np.bincount(kind.reshape(-1, 2)[both].ravel(), shares.ravel(), len(freedom))
    satterthwaite_df = weights.sum() ** 2 / max((weights**2 / freedom).sum(), 1e-300)
    pvalue = special.fdtrc(df, satterthwaite_df, ratio)
    if not pvalue < 2.5 * STRONG or ratio < 1.2:
        return None
    return (
        f"The data show a subject-by-instrument effect: the instruments' differences vary {ratio:.1f} times as much as "
        f"their errors explain ({p_is(pvalue)}). equal_precision assumes none and counts it as error, so its p-values "
        "may mislead. Use equal_repeatability, which allows it."
    )


def linked_errors(fitted: FittedData) -> str | None:
    """Test whether the instruments' errors correlate within a replicate, as they do when the true value drifts.

    Each pair of instruments gives a correlation, and Stouffer's method combines their t tests.
    """
    data = fitted.adjusted
    readings, instrument_of, replicate_of = data.readings, data.instrument_of, data.replicate_of
    if readings is None or instrument_of is None or replicate_of is None:
        return None
    shape = instrument_of.max() + 1, len(readings.group), replicate_of.max() + 1
    if np.prod(shape) > _LARGEST_GRID:
        return None
    grid = np.full(shape, np.nan)
    cells = instrument_of[readings.occasion], readings.subject, replicate_of[readings.occasion]
    grid[cells] = BY_INSTRUMENT.residuals_of(data) / fitted.unit

    pairs = (_correlation(first, second, readings.group) for first, second in combinations(grid[:_MOST_INSTRUMENTS], 2))
    if not (tested := [pair for pair in pairs if pair is not None]):
        return None
    r, df = np.array(tested).T
    tails = special.stdtr(df, -np.abs(r) * np.sqrt(df / np.maximum(1 - r * r, 1e-300)))
    scores = -np.sign(r) * special.ndtri(np.maximum(tails, 1e-300))
    pvalue, average = 2 * special.ndtr(-abs(scores @ np.sqrt(df / df.sum()))), r @ df / df.sum()
    if not pvalue < STRONG or abs(average) < _MATTERS:
        return None
    return (
        f"The instruments' errors are correlated within a replicate (r = {average:.2f}, {p_is(pvalue)}), as when they "
        "read at the same moments and the true value drifts. The models take errors to be independent, so that drift "
        "counts as each instrument's error, and their p-values and intervals are not valid. To compare the "
        "instruments' precision, make each moment a subject: list the subject's and the replicate's columns in "
        "subject, leave occasion out, and test equal_precision, two instruments at a time."
    )


def _correlation(first: np.ndarray, second: np.ndarray, group: np.ndarray) -> tuple[float, float] | None:
    """Return the correlation of two instruments' errors, from [subjects, replicates], and its degrees of freedom."""
    both = ~np.isnan(first + second)
    both &= both.sum(1, keepdims=True) > 1
    subject, replicate = np.nonzero(both)
    if not subject.size:
        return None
    item = np.unique(group[subject] * both.shape[1] + replicate, return_inverse=True)[1]
    subject = np.unique(subject, return_inverse=True)[1]
    df = len(subject) - (subject.max() + 1) - (item.max() + 1) + len(np.unique(group[both.any(1)])) - 1
    errors = np.array([first[both], second[both]])
    sizes = np.abs(errors).max(1)
    for labels in (subject, item) * (1 if both.all() else 20):  # with gaps, the two sweeps undo a little of each other
        errors -= np.array([np.bincount(labels, row) / np.bincount(labels) for row in errors])[:, labels]
    lengths = np.linalg.norm(errors, axis=1)
    if df < 3 or np.any(lengths <= 1e-10 * sizes):
        return None
    return float(errors[0] @ errors[1] / lengths.prod()), float(df)
