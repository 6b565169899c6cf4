"""The checks of a study of raters, and what they decide of its sessions."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import special

from eqjax.checks import LINKED_ERRORS, OCCASION_MEANS, FittedData, check
from eqjax.checks.fitted_data import STRONG
from eqjax.data.container import Data
from eqjax.data.phrases import quoted
from eqjax.design.levels import combined, less_means
from eqjax.intervals.estimate import Confidence
from eqjax.models.model import Model
from eqjax.problem.raters import structure_for
from eqjax.raters.model import ONE_WAY, posed
from eqjax.raters.pairs import Pairs, Trend
from eqjax.raters.ratings import Raters, Ratings, Sessions
from eqjax.report.document import number, p_is

_MOST_COLUMNS = 12  # that are compared in pairs
_UNLIKE_SPREADS, _UNLIKE_MEANS = 3.0, 3.0  # a ratio of standard deviations, and a distance in them
_LOW, _HIGH = 0.3, 0.5  # correlations
_CLEAR = 3.0  # standard errors of a correlation
_FEWEST_SUBJECTS = 5


def _by_place(ratings: Ratings) -> Data:
    """Return the data with each subject's own raters named by their order, so that the checks can pool them."""
    data, subject, cell = ratings.data, ratings.subject, ratings.cell
    assert data.readings is not None
    place, sessions = cell - cell[data.readings.starts[subject]], ratings.session.max() + 1
    pairs, occasion = np.unique(place * sessions + ratings.session, return_inverse=True)
    names = tuple(f"rater {index + 1} of each subject" for index in range(place.max() + 1))
    times, readings = np.arange(len(pairs), dtype=float), replace(data.readings, occasion=occasion)
    return replace(data, occasions=tuple(map(str, pairs)), times=times, readings=readings).read_by(
        names, *np.divmod(pairs, sessions)
    )


def checks(whole: Ratings, groups: list[Ratings], confidence: Confidence) -> dict[str, str | None]:
    """Return the shared checks' warnings, but for those that the model of sessions answers."""
    advice = "Use normal=False (--no-normal)" if confidence.normal else None
    if any(ratings.raters is Raters.UNKNOWN for ratings in groups):
        return check(FittedData(whole.as_clusters, ONE_WAY), advice)
    data, model = posed(whole)
    if whole.raters is Raters.WITHIN_SUBJECTS:
        data = _by_place(replace(whole, data=data))
    found = check(FittedData(data, Model(structure_for(data), mean=model.mean)), advice)
    if whole.sessions.has_variance:
        found[LINKED_ERRORS] = None
    for name in LINKED_ERRORS, OCCASION_MEANS:
        if found.get(name) and not any(whole.wanted):
            found[name] = f"{found[name]} For reliability, sessions=True (--sessions) allows for it."
    return found


def sessions_seen(found: dict[str, str | None]) -> Sessions:
    """Return what the checks of plain replicates call for. Practice alone needs only a mean for each session."""
    are_linked = bool(found.get(LINKED_ERRORS))
    return Sessions(are_linked or bool(found.get(OCCASION_MEANS)), are_linked)


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    both = ~np.isnan(first + second)
    if both.sum() < _FEWEST_SUBJECTS or not (np.ptp(first[both]) and np.ptp(second[both])):
        return np.nan
    return float(np.corrcoef(first[both], second[both])[0, 1])


def _how_unlike(first: np.ndarray, second: np.ndarray, ratings: Ratings) -> str | None:
    """Say how two columns, [raters, subjects], differ by more than readings of one thing could."""
    subjects = min((~np.isnan(column)).any(0).sum() for column in (first, second))
    if subjects < _FEWEST_SUBJECTS:
        return None
    (narrow, wide), centres = sorted(map(np.nanstd, (first, second))), np.nanmean([first, second], (1, 2))
    if wide > narrow * max(_UNLIKE_SPREADS, np.sqrt(special.fdtri(subjects - 1, subjects - 1, 1 - STRONG / 10))):
        return f"have standard deviations of {number(np.nanstd(first), 3)} and {number(np.nanstd(second), 3)}"
    if not ratings.is_replicated:
        return None
    across = _correlation(first.ravel(), second.ravel())
    if abs(centres[0] - centres[1]) > _UNLIKE_MEANS * wide and not across > _HIGH:
        return f"have means of {number(centres[0], 3)} and {number(centres[1], 3)}"
    within = np.min([_correlation(*column[:2]) for column in (first, second)])
    is_clear = within - across > _CLEAR / np.sqrt(subjects)
    if ratings.data.is_wide and across < _LOW and within > _HIGH and is_clear:  # in a long table they are sessions
        return f"correlate by {across:.2f}, though two raters correlate by {within:.2f} or more within each"
    return None


def unlike_columns(ratings: Ratings) -> str | None:
    """Warn of replicates, or of a wide table's raters, that seem to be different outcomes."""
    if ratings.raters is not Raters.CROSSED or (ratings.data.instruments and not ratings.is_replicated):
        return None
    values, n = ratings.values, ratings.data.n[0]
    column, rater, labels = ratings.rater, np.zeros(len(values), int), ratings.rater_labels
    if ratings.is_replicated:
        column, rater, labels = ratings.session, ratings.rater, ratings.session_labels
        values = less_means(rater, values) + values.mean()
    rows = (column < _MOST_COLUMNS) & (rater < _MOST_COLUMNS)
    grid = np.full((column[rows].max() + 1, max(rater[rows].max() + 1, 2), n), np.nan)
    grid[column[rows], rater[rows], combined(ratings.subject)[rows]] = values[rows]
    for first, second in combinations(range(len(grid)), 2):
        if how := _how_unlike(grid[first], grid[second], ratings):
            return (
                f"{quoted(labels[first])} and {quoted(labels[second])} {how}, so they can hardly be "
                f"{'replicates' if ratings.is_replicated else 'ratings'} of one thing, as every figure here takes them "
                "to be. If they are different outcomes, read each apart and get one report of all: "
                "reliability({name: data, ...}), or --outcomes in place of --value."
            )
    return None


def strong_trend(pairs: Pairs) -> Trend | None:
    trend = pairs.trend()
    return trend if trend is not None and trend.pvalue < STRONG and _explained(pairs, trend) > _LOW**2 else None


def _explained(pairs: Pairs, trend: Trend) -> float:
    return float(trend.slope**2 * pairs.means.var() / pairs.differences.var())


def proportional_bias(pairs: Pairs | None, where: str) -> Iterator[str]:
    if pairs is None or (trend := strong_trend(pairs)) is None:
        return
    ends = (
        f"{number(trend.intercept + trend.slope * at, 3)} at {number(at, 3)}" for at in np.sort(pairs.means)[[0, -1]]
    )
    yield (
        f"The difference {' - '.join(pairs.labels)}{where} runs with the size of the reading, from {' to '.join(ends)} "
        f"(slope {number(trend.slope, 3)}, {p_is(trend.pvalue)}). One bias and one pair of limits then describe no "
        f"subject well: about that line, the limits of agreement are {number(trend.half_width, 3)} either way. The "
        "scales may differ by a factor, or one may be much the noisier. plot.agreement draws the line."
    )
