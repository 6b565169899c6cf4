"""Validation of the arguments of `eqjax.theory`."""

from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from eqjax.classical.records import Counts, Floats
from eqjax.errors import DataError


def whole(name: str, value: object, least: int) -> int:
    """Return `value` as a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise DataError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def sizes(n: ArrayLike, least_groups: int = 2, least_subjects: int = 2) -> Counts:
    """Return the number of subjects in each group."""
    listed = np.array(n, dtype=object)
    if listed.ndim != 1 or len(listed) < least_groups:
        raise DataError(
            f"n must list the subjects in each of {least_groups} or more groups, such as [16, 16], not {n!r}."
        )
    return np.array([whole("Each entry of n", size, least_subjects) for size in listed])


def number(name: str, value: object) -> float:
    """Return `value` as a float that is not negative; it may be infinite."""
    if not isinstance(value, Real) or not float(value) >= 0:
        raise DataError(f"{name} must be a number of at least 0, not {value!r}.")
    return float(value)


def variance(name: str, value: object, allow_zero: bool = False) -> float:
    """Return `value` as a finite variance."""
    checked = number(name, value)
    if np.isinf(checked) or (checked == 0 and not allow_zero):
        requirement = "finite" if allow_zero else "finite and above 0"
        raise DataError(f"{name} must be {requirement}, not {value!r}.")
    return checked


def variances(name: str, values: ArrayLike, groups: int) -> Floats:
    """Return one positive variance for each group, from that many or from one for all."""
    listed = np.array(values, dtype=object)
    if listed.shape not in ((), (groups,)):
        raise DataError(f"{name} must be one number, or one for each of the {groups} groups, not {values!r}.")
    return np.array([variance(name, value) for value in np.broadcast_to(listed, groups)])


def level(value: object) -> float:
    """Return `value` as a significance level."""
    if not isinstance(value, Real) or not 1e-300 <= float(value) < 1:
        raise DataError(f"level must lie between 0 and 1, such as 0.05, not {value!r}.")
    return float(value)
