"""The F laws that Kenward and Roger (1997), and Satterthwaite, give a Wald statistic. Arrays may have replicates."""

from typing import NamedTuple

import numpy as np

from eqjax.backend.aliases import SameKind
from eqjax.fitting.coefficients import MOST_DF
from eqjax.fitting.precision import Precision

_ROUNDING = 1e-7  # of the sums A1 and A2, which come from a numerical maximum
_NUDGE = 1e-3


class FLaw(NamedTuple):
    """The Wald statistic over its number of rows, times `scale`, is taken to follow F with this denominator df."""

    df: SameKind
    scale: SameKind = 1.0
    is_rough: SameKind = False  # it matches moments that an F with so few df does not have


def _are_close(first: np.ndarray, second: np.ndarray | int) -> np.ndarray:
    return np.isclose(first, second, rtol=_ROUNDING, atol=0)


@np.errstate(divide="ignore", invalid="ignore")
def kenward_and_rogers(tested: Precision) -> FLaw:
    """Return the law that matches the mean and the variance of the statistic. It is NaN if none does."""
    count, weights = tested.estimates.shape[-1], tested.parameter_covariance
    relative = np.linalg.solve(tested.covariance[..., None, :, :], tested.changes)
    traces, flat = np.trace(relative, axis1=-2, axis2=-1)[..., None], (*relative.shape[:-2], count * count)
    a1 = (traces * (weights @ traces)).sum((-2, -1))
    a2 = (relative.mT.reshape(flat) * (weights @ relative.reshape(flat))).sum((-2, -1))

    # With exactly 2 df the formulas give 0 / 0, so their limit is taken.
    nearby = [_matching_moments(factor * a1, factor * a2, count) for factor in (1 - _NUDGE, 1 + _NUDGE)]
    df, scale = np.where(_are_close(a2, count), np.mean(nearby, 0), _matching_moments(a1, a2, count))
    df, scale = np.where((df > 0) & (scale > 0) & (scale < np.inf), [df, scale], np.nan)
    is_hotellings = _are_close(2 * a2, (count + 1) * a1)  # which is exact
    is_balanced = _are_close(a1, count * a2)  # one variance then scales all the rows
    df, scale = np.where(is_balanced, 2 * count / np.abs(a2), df), np.where(is_balanced, 1.0, scale)
    return FLaw(df[()], scale[()], (df <= 4) & ~(is_hotellings | is_balanced))


def _matching_moments(a1: np.ndarray, a2: np.ndarray, count: int) -> np.ndarray:
    """Return the denominator df and the scale. The letters are the usual ones."""
    b = (a1 + 6 * a2) / (2 * count)
    g = ((count + 1) * a1 - (count + 4) * a2) / ((count + 2) * a2)
    c1, c2, c3 = np.array([g, count - g, count + 2 - g]) / (3 * count + 2 * (1 - g))
    mean = 1 / (1 - a2 / count)
    variance = 2 / count * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b))
    df = 4 + (count + 2) / (count * variance / (2 * mean**2) - 1)
    return np.array([df, df / (mean * (df - 2))])


@np.errstate(divide="ignore", invalid="ignore")
def satterthwaites(tested: Precision) -> FLaw:
    """Turn the rows into independent ones, and match the mean of the sum of their squared t statistics."""
    _, turn = np.linalg.eigh(tested.covariance)
    each = np.minimum(tested.degrees_of_freedom(turn.mT), MOST_DF)
    excess, fewest = (2 / (each - 2)).mean(-1), each.min(-1)  # the mean of F is 1 + 2 / (df - 2)
    has_mean = fewest > 2  # otherwise the fewest df are the cautious choice
    is_rough = ~has_mean & ~np.isclose(each.max(-1), fewest)
    return FLaw(np.where(has_mean, 2 + 2 / excess, fewest)[()], is_rough=is_rough)
