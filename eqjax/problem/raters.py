"""The structure in which ICC(2,1) is estimated and tested on some ratings."""

import numpy as np

from eqjax.data.container import Data
from eqjax.design.levels import combined, has_replicates, is_nested, less_means, raters_of
from eqjax.models import library
from eqjax.models.library.components import CROSSED, REPLICATED
from eqjax.models.structure import Structure

_FAR_BELOW_CHANCE = 1e-3  # of a mean square's expectation


def _mean_square_by(codes: np.ndarray, values: np.ndarray) -> float:
    return float(np.mean(np.bincount(codes, values) ** 2 / np.bincount(codes)))


def differ_less_than_chance(data: Data) -> bool:
    """Say whether in some group the raters, or their effects on single subjects, hardly differ at all.

    That is common with whole-number scores. A component that may be negative then has a likelihood without a bound.
    """
    if (readings := data.readings) is None or (all_raters := raters_of(data)) is None:
        return False
    if is_nested(all_raters, readings.subject) or is_nested(readings.subject, all_raters):
        return False
    within, is_replicated = less_means(readings.subject, readings.values), has_replicates(data)
    for group in range(len(data.n)):
        rows = readings.group[readings.subject] == group
        rater, values = combined(all_raters[rows]), within[rows] / (np.abs(within[rows]).max() or 1.0)
        left = less_means(rater, values)
        squares = [_mean_square_by(rater, values)]
        if is_replicated:
            squares.append(_mean_square_by(combined(readings.subject[rows], rater), left))
        if min(squares) < _FAR_BELOW_CHANCE * np.mean(left**2):
            return True
    return False


def structure_for(data: Data, *, has_group_means: bool = True) -> Structure:
    return library.agreement(REPLICATED if has_replicates(data) else CROSSED, has_group_means, True)


def nonnegative(structure: Structure) -> Structure | None:
    """Return a structure of raters with its components at 0 or above; or None, unless they may now be negative."""
    if structure.rebuild is None or structure.rebuild[0] is not library.agreement:
        return None
    parts, has_group_means, is_signed = structure.rebuild[1]
    return library.agreement(parts, has_group_means, False) if is_signed else None
