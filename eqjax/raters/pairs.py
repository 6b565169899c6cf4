"""The differences between two raters: Bland and Altman's limits of agreement, and their trend with the size."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from eqjax.design.levels import combined, means_by
from eqjax.errors import DataError, require_choice
from eqjax.intervals.estimate import Estimate
from eqjax.raters.formulas import sum_of_mean_squares
from eqjax.raters.ratings import ROUNDING, Ratings

_Z = float(special.ndtri(0.975))


class Trend(NamedTuple):
    """The line of the differences on the means."""

    intercept: float
    slope: float
    pvalue: float
    half_width: float  # of the limits of agreement about the line


class Pairs(NamedTuple):
    """The subjects whom both of two raters rated. A point is a subject, or with sessions a subject at one moment."""

    labels: tuple[str, str]
    means: np.ndarray  # of the two raters
    differences: np.ndarray  # the first rater's less the second's
    subject: np.ndarray  # of each point
    hidden: list[tuple[float, float]]  # for each rater, the variance that averaging replicates took away, with its df
    are_averages: bool

    def _squares(self, differences: np.ndarray, lost_df: int) -> tuple[list[tuple[float, float]], float]:
        """Return the mean squares, with their df, that sum to one difference's variance; and the mean's variance.

        This is the analysis of variance by subject of Bland and Altman (2007).
        """
        sizes, by_subject = np.bincount(self.subject), means_by(self.subject, differences)
        n, points, squared_sizes = len(sizes), sizes.sum(), (sizes**2).sum()
        between = sizes @ (by_subject - differences.mean()) ** 2 / (n - lost_df)
        within = ((differences - by_subject[self.subject]) ** 2).sum() / max(points - n, 1)
        size = (points - squared_sizes / points) / (n - 1)
        squares = [(between / size, n - lost_df), (within * (1 - 1 / size), points - n), *self.hidden]
        of_mean = ((between - within) / size * squared_sizes + within * points) / points**2
        return [square for square in squares if square[1] > 0], max(of_mean, between / points)

    def limits(self, level: float) -> dict[str, Estimate]:
        """Return the bias, and the two limits between which 95% of the differences of single readings lie.

        Without replicates the limits' intervals are exact, from the noncentral t. With them they combine the
        bias's and the variance's limits (the method of variance estimates recovery, MOVER).
        """
        n, bias, tails = self.subject.max() + 1, float(self.differences.mean()), np.array([1 - level, 1 + level]) / 2
        squares, of_mean = self._squares(self.differences, 1)
        reach = float(np.sqrt(of_mean) * special.stdtrit(n - 1, tails[1]))
        total, least, most, *_ = sum_of_mean_squares(squares, level)
        spread = _Z * np.sqrt(total)
        if len(squares) > 1:
            near = spread - np.hypot(reach, spread - _Z * np.sqrt(least))
            far = spread + np.hypot(reach, _Z * np.sqrt(most) - spread)
        else:
            from scipy import stats  # it is slow to import, but older SciPy has only seven digits in `nctdtrit`

            near, far = np.sqrt(of_mean) * stats.nct.ppf(tails, n - 1, _Z * np.sqrt(n))
        method = f"{'MOVER' if len(squares) > 1 else 'exact'}, for normal differences"
        return {
            "bias": Estimate(bias, bias - reach, bias + reach, "t"),
            "lower limit of agreement": Estimate(bias - spread, bias - far, bias - near, method),
            "upper limit of agreement": Estimate(bias + spread, bias + near, bias + far, method),
        }

    def trend(self) -> Trend | None:
        """Return the line through the subjects' averages, unless those or their differences are all equal."""
        x, y = (means_by(self.subject, values) for values in (self.means, self.differences))
        if min(np.ptp(x), np.ptp(y)) <= ROUNDING * max(np.ptp(x), np.ptp(y)):
            return None
        centred, df = x - x.mean(), len(x) - 2
        slope = centred @ y / (centred @ centred)
        intercept = y.mean() - slope * x.mean()
        with np.errstate(divide="ignore"):
            ratio = slope**2 * (centred @ centred) * df / ((y - intercept - slope * x) ** 2).sum()
        squares, _ = self._squares(self.differences - slope * self.means, 2)
        half_width = _Z * np.sqrt(sum(square for square, _ in squares))
        return Trend(float(intercept), float(slope), float(special.fdtrc(1, df, ratio)), float(half_width))


def pairs_of(ratings: Ratings, first: int, second: int) -> Pairs | None:
    """Return the pairs of two raters, if three subjects have both."""
    rows = np.isin(ratings.rater, (first, second))
    values, subject, side = ratings.values[rows], ratings.subject[rows], (ratings.rater[rows] == second).astype(int)
    point = combined(subject, ratings.session[rows]) if any(ratings.sessions) else combined(subject)
    cell, cells = 2 * point + side, 2 * (point.max() + 1)
    counts = np.bincount(cell, minlength=cells)
    averages = np.bincount(cell, values, cells) / np.maximum(counts, 1)
    squares = np.bincount(side, (values - averages[cell]) ** 2)
    df = np.maximum(counts - 1, 0).reshape(-1, 2).sum(0)
    has_both = counts.reshape(-1, 2).all(1)
    subject = subject[np.unique(point, return_index=True)[1]][has_both]
    if len(np.unique(subject)) < 3:
        return None
    averages, counts = averages.reshape(-1, 2)[has_both], counts.reshape(-1, 2)[has_both]
    taken_away = (1 - 1 / counts).mean(0) * squares / np.maximum(df, 1)
    hidden = [(variance, own_df) for variance, own_df in zip(taken_away, df, strict=True) if variance > 0]
    labels, differences = (ratings.rater_labels[first], ratings.rater_labels[second]), averages[:, 0] - averages[:, 1]
    return Pairs(labels, averages.mean(1), differences, combined(subject), hidden, bool(counts.max() > 1))


def named_pairs(ratings: Ratings, raters: Sequence[str] | None) -> Pairs:
    """Return the pairs of the two raters with these labels, who need not be named if there are no others."""
    labels = ratings.rater_labels
    chosen = labels if raters is None else [raters] if isinstance(raters, str) else list(map(str, raters))
    for label in chosen:
        require_choice("rater", label, labels)
    is_pair = len(set(chosen)) == len(chosen) == 2
    if not is_pair or (pairs := pairs_of(ratings, *map(labels.index, chosen))) is None:
        advice = f" Name two, as in raters={tuple(labels[:2])!r}." if len(labels) > 2 and not is_pair else ""
        raise DataError(f"The plot of agreement needs exactly two raters, with three subjects in common.{advice}")
    return pairs
