"""The search for the values at which a profile's r* reaches the normal quantiles."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
from scipy import special

from eqjax.errors import FitError
from eqjax.intervals.crossing import FURTHEST, Crossing, crossing
from eqjax.intervals.estimate import Confidence, Estimate, Status
from eqjax.intervals.function_value import Settled
from eqjax.intervals.jackknife import widened_quantile
from eqjax.intervals.left_out import without_each_unit
from eqjax.intervals.profile import Profile, Roots, Starts
from eqjax.intervals.tasks import Steps, finish, side_by_side

_FURTHER_OUT = np.array([1.35, 1.2, 1.1, 1.04])
_SAME_ROOT = 1e-4
_TRIES = 2
_AT_THE_END = 1e-7
_CLOSE = 1e-3  # to a limit, whose own fit then speaks for the point too
_SIDES = -1, 1  # below the estimate, and above it


def _search_scale(profile: Profile) -> Callable[[float], float]:
    """Return a map from the real line onto the quantity's range that takes 0 to the profile's centre."""
    (low, high), estimate, size = profile.range, profile.centre, profile.typical_step
    if np.isfinite(high - low):
        centre = special.logit(np.clip((estimate - low) / (high - low), 1e-9, 1 - 1e-9))
        return lambda x: low + (high - low) * special.expit(np.clip(centre + x, -FURTHEST, FURTHEST))
    if np.isfinite(low):
        return lambda x: (estimate or size) * np.exp(x)
    if np.isfinite(high):
        return lambda x: high - (high - estimate or size) * np.exp(-x)
    return lambda x: estimate + size * np.sinh(x)


class _Search:
    """Quick fits find each limit, and the widest search confirms it."""

    def __init__(self, profile: Profile, quantile: float) -> None:
        self.profile, self.quantile, self.value_at = profile, quantile, _search_scale(profile)
        self._known: dict[tuple[float, Starts], Roots] = {}
        self._failed: dict[tuple[float, Starts], FitError] = {}
        self.status = Status.SOUND if profile.is_corrected else Status.ON_BOUNDARY

    def _roots(self, starts: Starts, x: float) -> Steps[Roots]:
        if (x, starts) not in self._known:
            if (x, starts) in self._failed:
                raise self._failed[x, starts]
            try:
                self._known[x, starts] = yield from self.profile.roots(self.value_at(x), starts)
            except FitError as error:
                self._failed[x, starts] = error
                raise
        return self._known[x, starts]

    def _r(self, x: float) -> Steps[float]:
        return (yield from self._roots(Starts.WIDEST, x)).r

    def _r_star(self, starts: Starts, x: float) -> Steps[float]:
        return (yield from self._roots(starts, x)).r_star

    def _unless_failed(self, starts: Starts, x: float) -> Steps[float]:
        try:
            return (yield from self._r_star(starts, x))
        except FitError:
            return np.nan

    def _further_out(self, first: Crossing) -> np.ndarray:
        return first.x * _FURTHER_OUT if self.profile.may_turn_back and not first.is_end_of_range else np.zeros(0)

    def _best_known(self, x: float) -> Steps[float]:
        return self._r_star(Starts.OWN if (x, Starts.OWN) in self._known else Starts.NEIGHBOUR, x)

    def _is_upheld(self, side: int, first: Crossing) -> Steps[bool]:
        """Say whether wider searches give the roots that fits from their neighbours gave, at a limit and on the way."""
        tried = [
            x
            for x, starts in self._known
            if side * x > 0 and (x, Starts.OWN) not in self._known and starts is Starts.NEIGHBOUR
        ]
        checked = [x for x in tried if abs(x - first.x) > _CLOSE and self.profile.is_quick_to_search]
        # The fits that the next step will ask for join this batch.
        at_once = [(Starts.WIDEST, first.x), *((Starts.OWN, x) for x in (*checked, *self._further_out(first)))]
        found = yield from side_by_side(self._unless_failed(*fit) for fit in at_once)
        expected = [-side * self.quantile, *(self._known[x, Starts.NEIGHBOUR].r_star for x in checked)]
        return np.allclose(found[: len(expected)], expected, rtol=0, atol=_SAME_ROOT, equal_nan=True)

    def _innermost(self, side: int) -> Steps[Crossing]:
        """Return the crossing that fits from their own starts would give. Most of the way, neighbours can stand in."""
        for _ in range(_TRIES):
            first = yield from crossing(self._best_known, side, self.quantile)
            # A higher maximum would only keep a root further from a quantile that it does not reach.
            if first.is_end_of_range or (yield from self._is_upheld(side, first)):
                return first
        return (yield from crossing(partial(self._r_star, Starts.OWN), side, self.quantile))

    def _outermost(self, side: int) -> Steps[Crossing]:
        first = yield from self._innermost(side)
        further = self._further_out(first)
        roots = yield from side_by_side(self._unless_failed(Starts.OWN, x) for x in further)
        for x in further[-side * np.array(roots) < self.quantile]:
            with suppress(FitError):
                return (yield from crossing(partial(self._r_star, Starts.OWN), side, self.quantile, x))
        return first

    def _by_roots(self, side: int) -> Steps[Crossing]:
        """Where the constrained fit leaps to another maximum, r* leaps too and means little. Then r also counts."""
        by_r_star = yield from self._outermost(side)
        if by_r_star.is_end_of_range:
            return by_r_star
        confirmed = yield from self._roots(Starts.WIDEST, by_r_star.x)
        if abs(side * confirmed.r_star + self.quantile) < _SAME_ROOT:
            self.status |= Status.SOUND if confirmed.is_corrected else Status.LACKS_R_STAR
            return by_r_star
        self.status |= Status.IRREGULAR
        by_r = yield from crossing(self._r, side, self.quantile)
        return max(by_r_star, by_r, key=lambda found: side * found.x)

    def _zero_within_range(self, x: float) -> Steps[float]:
        yield from ()
        return 0.0 if self.profile.reaches(self.value_at(x)) else np.nan

    def limit(self, side: int) -> Steps[float]:
        if self.profile.estimate == side * np.inf:
            return self.profile.estimate
        try:
            return self._value_of((yield from self._by_roots(side)))
        except FitError:  # no value on this side is then known to be rejected
            self.status |= Status.LOST_LIMIT
        return (yield from self.end_of_range(side))

    def end_of_range(self, side: int) -> Steps[float]:
        return self._value_of((yield from crossing(self._zero_within_range, side, 1)))

    def _value_of(self, found: Crossing) -> float:
        x, is_end_of_range = found
        if not is_end_of_range:
            return float(self.value_at(x))
        if np.isinf(x):
            return self.profile.range[0 if x < 0 else 1]
        return round(float(self.value_at(x)), 5 - int(np.log10(self.profile.typical_step))) + 0.0


def _at_quantile(profile: Profile, quantile: float) -> Steps[Estimate]:
    search, value = _Search(profile, quantile), profile.estimate
    lower, upper = yield from side_by_side(map(search.limit, _SIDES))
    if Status.ON_BOUNDARY in search.status:  # a fit only drifts towards an open end, and an unknown end is rounded
        value = next((end for end in (lower, upper) if abs(end - value) < _AT_THE_END * profile.typical_step), value)
    return Estimate(value, min(lower, value), max(upper, value), "r*", search.status)


def _by_jackknife(profile: Profile, confidence: Confidence) -> Steps[Estimate]:
    try:
        roots, groups, is_on_boundary, unseen = yield from without_each_unit(profile)
    except FitError:
        value, (lower, upper) = (
            profile.estimate,
            (yield from side_by_side(map(_Search(profile, 0).end_of_range, _SIDES))),
        )
        return Estimate(value, min(lower, value), max(upper, value), "", Status.NO_JACKKNIFE)
    quantile = np.sqrt(widened_quantile(roots, groups, confidence.level) ** 2 + unseen * confidence.quantile**2)
    if is_on_boundary:  # a boundary holds the estimates together, so their spread may say too little
        quantile = max(quantile, confidence.quantile)
    return (yield from _at_quantile(profile, quantile))._replace(is_jackknifed=True)


def by_profile(profile: Profile, confidence: Confidence) -> Steps[Estimate]:
    """Return the REML estimate, and the limits that invert r*."""
    try:
        if np.isnan(value := profile.estimate):
            return Estimate.lacking(Status.UNDEFINED)
    except FitError:
        return Estimate.lacking(Status.NO_FIT)
    try:
        return (
            yield from _at_quantile(profile, confidence.quantile)
            if confidence.normal
            else _by_jackknife(profile, confidence)
        )
    except Settled:
        return Estimate(value, value, value, "", Status.FIXED)


def curve_of(profile: Profile, level: float) -> list[tuple[float, Roots]]:
    """Return the roots at values that reach a little beyond the interval, to draw the profile."""
    value_at, reach = _search_scale(profile), Confidence(level).quantile + 0.5

    def end(side: int) -> Steps[float]:
        value = profile.estimate
        for x in side * 0.02 * 1.3 ** np.arange(23):
            if np.isnan(r_star := (yield from profile.roots(value_at(x))).r_star):
                break
            value = value_at(x)
            if -side * r_star > reach:
                break
        return value

    spaced = np.geomspace if profile.range == (0, np.inf) else np.linspace
    lowest, highest = finish(side_by_side(map(end, _SIDES)))
    values = spaced(lowest, highest, 61)
    return list(zip(values, finish(side_by_side(map(profile.roots, values))), strict=True))
