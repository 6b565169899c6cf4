"""The intervals of a rater study that have a formula."""

import numpy as np
from scipy import special

from eqjax.intervals.estimate import Estimate
from eqjax.raters.ratings import MeanSquares


def sum_of_mean_squares(parts: list[tuple[float, float]], level: float) -> Estimate:
    """Return a sum of independent mean squares, each given with its df, by Graybill and Wang's method."""
    squares, df = np.transpose([part for part in parts if part[1] > 0])
    lower, upper = (squares * df / special.chdtri(df, tail) for tail in ((1 - level) / 2, (1 + level) / 2))
    total = float(squares.sum())
    below, above = float(np.linalg.norm(squares - lower)), float(np.linalg.norm(upper - squares))
    return Estimate(total, total - below, total + above, "exact" if len(df) == 1 else "Graybill-Wang")


def disagreement(squares: MeanSquares, level: float) -> Estimate:
    """Return the raters' variance plus the errors'."""
    n, k, _, raters, error = squares
    return sum_of_mean_squares([(raters / n, k - 1), (error * (n - 1) / n, squares.error_df)], level)


def shrout_and_fleiss(squares: MeanSquares, level: float) -> Estimate:
    """Return ICC(2,1) with the interval of Shrout and Fleiss (1979), which other software prints."""
    n, k, subjects, raters, error = squares
    icc = squares.agreement
    of_raters, of_errors = k * icc * raters / error, n * (1 + (k - 1) * icc) - k * icc
    df = squares.error_df * (of_raters + of_errors) ** 2 / ((n - 1) * of_raters**2 + of_errors**2)
    shrunk = subjects / special.fdtri(n - 1, df, np.array([1 + level, 1 - level]) / 2)
    lower, upper = (n * (shrunk - error) / (k * raters + (k * n - k - n) * error + n * shrunk)).tolist()
    return Estimate(icc, lower, upper, "Shrout and Fleiss")


def _by_mover(estimate: Estimate, lower: float, upper: float) -> Estimate:
    return estimate._replace(lower=float(lower), upper=float(upper), basis=f"{estimate.basis} with MOVER")


def with_doubtful_term(estimate: Estimate, less: float, more: float) -> Estimate:
    """Return the limits of a sum, if an independent term that they took as known may be so much less or more.

    The distances to each side add in squares, which is the method of variance estimates recovery (MOVER).
    """
    value, lower, upper = estimate[:3]
    return _by_mover(estimate, value - np.hypot(value - lower, less), value + np.hypot(upper - value, more))


def with_doubtful_divisor(estimate: Estimate, less: float, more: float) -> Estimate:
    """Return the limits of a ratio, if its divisor may be less or more by these shares of it.

    Each limit x solves (value - x)² = (its former distance)² + (share x)², after Fieller. Near 0 no divisor matters.
    """
    value, lower, upper = estimate[:3]
    if lower > 0:
        product = lower * (2 * value - lower)
        lower = product / (value + np.sqrt((value - lower) ** 2 + more**2 * product))
    if value > 0:
        upper = (value + np.hypot(less * value, np.sqrt(1 - less**2) * (upper - value))) / (1 - less**2)
    return _by_mover(estimate, lower, upper)


def difference(first: Estimate, second: Estimate) -> Estimate:
    """Return the difference of two independent estimates, by MOVER."""
    value = first.value - second.value
    below = np.hypot(first.value - first.lower, second.upper - second.value)
    above = np.hypot(first.upper - first.value, second.value - second.lower)
    return Estimate(value, float(value - below), float(value + above), "MOVER", first.status | second.status)
