"""The intervals of a rater study that have a formula."""

from typing import NamedTuple

import numpy as np
from scipy import special

from eqjax.intervals.estimate import Estimate
from eqjax.raters.ratings import MeanSquares, Ratings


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


class Pairs(NamedTuple):
    """The subjects whom both of two raters rated."""

    means: np.ndarray  # of the two raters' averages
    differences: np.ndarray  # the first rater's average less the second's
    hidden: list[tuple[float, float]]  # for each rater, the variance that averaging replicates took away, with its df


def pairs_of(ratings: Ratings) -> Pairs:
    assert ratings.rater is not None
    cell, cells = 2 * ratings.subject + ratings.rater, 2 * ratings.data.n[0]
    counts = np.bincount(cell, minlength=cells)
    averages = np.bincount(cell, ratings.values, cells) / np.maximum(counts, 1)
    squares = np.bincount(ratings.rater, (ratings.values - averages[cell]) ** 2)
    df = np.maximum(counts - 1, 0).reshape(-1, 2).sum(0)
    has_both = counts.reshape(-1, 2).all(1)
    averages, counts = averages.reshape(-1, 2)[has_both], counts.reshape(-1, 2)[has_both]
    taken_away = (1 - 1 / counts).sum(0) / max(len(counts), 1) * squares / np.maximum(df, 1)
    hidden = [(variance, own_df) for variance, own_df in zip(taken_away, df, strict=True) if variance > 0]
    return Pairs(averages.mean(1), averages[:, 0] - averages[:, 1], hidden)


def limits_of_agreement(pairs: Pairs, level: float) -> tuple[Estimate, Estimate, Estimate]:
    """Return the bias, and the two limits between which 95% of the differences of single readings lie.

    Without replicates the limits' intervals are exact, from the noncentral t. With them they combine the
    bias's and the variance's limits (the method of variance estimates recovery, MOVER).
    """
    n, bias, variance = len(pairs.differences), float(pairs.differences.mean()), float(pairs.differences.var(ddof=1))
    tails, z, error = np.array([1 - level, 1 + level]) / 2, special.ndtri(0.975), np.sqrt(variance / n)
    reach = float(error * special.stdtrit(n - 1, tails[1]))
    total, least, most, *_ = sum_of_mean_squares([(variance, n - 1), *pairs.hidden], level)
    spread = z * np.sqrt(total)
    if pairs.hidden:
        near = spread - np.hypot(reach, spread - z * np.sqrt(least))
        far = spread + np.hypot(reach, z * np.sqrt(most) - spread)
    else:
        from scipy import stats  # it is slow to import, but older SciPy has only seven digits in `special.nctdtrit`

        near, far = error * stats.nct.ppf(tails, n - 1, z * np.sqrt(n))
    method = f"{'MOVER' if pairs.hidden else 'exact'}, for normal differences"
    return (
        Estimate(bias, bias - reach, bias + reach, "t"),
        Estimate(bias - spread, bias - far, bias - near, method),
        Estimate(bias + spread, bias + near, bias + far, method),
    )
