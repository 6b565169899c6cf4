"""The search for the values at which a profile's r* reaches the normal quantiles."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from eqjax.errors import FitError
from eqjax.intervals.jackknife import widened_quantile
from eqjax.intervals.left_out import without_each_unit
from eqjax.intervals.limits import FIT_FAILED, NO_LIMITS, Confidence, Limits
from eqjax.intervals.profile import Profile
from eqjax.problem.function_value import Settled

_FURTHEST = 25.0  # on the search's logarithmic scale; a limit beyond it is the end of the range
_FINEST = 1e-8  # the end of an unknown range is found to within this
_AT_THE_END = 1e-4
_FINEST_AFTER_FAILURE = 0.02  # fits that fail are slow
_AS_GOOD_AS_ENDLESS = 14.0  # a million typical steps; further out, rounding may end a range that has no end
_FURTHER_OUT = np.array([1.35, 1.2, 1.1, 1.04])
_SAME_ROOT = 1e-4
_BELOW, _ABOVE = -1, 1


class _Crossing(NamedTuple):
    x: float
    is_end_of_range: bool  # the root never reached the quantile


def _search_scale(profile: Profile) -> Callable[[float], float]:
    """Return a map from the real line onto the quantity's range that takes 0 to the estimate."""
    (low, high), estimate, size = profile.range, profile.estimate, profile.typical_step
    if np.isfinite(high):
        centre = special.logit(np.clip((estimate - low) / (high - low), 1e-9, 1 - 1e-9))
        return lambda x: low + (high - low) * special.expit(np.clip(centre + x, -_FURTHEST, _FURTHEST))
    if np.isfinite(low):
        return lambda x: (estimate if 0 < estimate < np.inf else size) * np.exp(x)
    return lambda x: estimate + size * np.sinh(x)


def _crossing(root: Callable[[float], float], side: int, quantile: float, start: float = 0.0) -> _Crossing:
    """Return where a root reaches the quantile on one side of the start. It is NaN beyond the range."""
    from scipy.optimize import brentq

    def excess(x: float) -> float:
        if np.isnan(value := root(x)):
            raise FitError("The values that the function takes have a gap.")
        return -side * value - quantile

    starts_inside = excess(start) < 0
    near, step, growth = start, 0.25 * (side if starts_inside else -side), 1.6
    while abs(near) < _FURTHEST:
        if abs(step) < _FINEST:
            return _Crossing(near, True)
        try:
            is_too_far = bool(np.isnan(root(near + step)))
            if is_too_far and abs(near) > _AS_GOOD_AS_ENDLESS:
                break
        except FitError:  # the crossing may still lie nearer, and at the very end of a range fits do fail
            if _AT_THE_END < abs(step) < _FINEST_AFTER_FAILURE:
                raise
            is_too_far = True
        if is_too_far:
            step, growth = step / 2, 0.5
        elif (excess(near + step) < 0) != starts_inside:
            return _Crossing(brentq(excess, near, near + step, xtol=1e-10), False)
        else:
            near, step = near + step, min(growth * abs(step), _FURTHEST - abs(near)) * np.sign(step)
    return _Crossing(np.copysign(np.inf, near), True)


class _Search:
    """Quick fits find each limit, and the widest search confirms it."""

    def __init__(self, profile: Profile, quantile: float) -> None:
        self.profile, self.quantile, self.value_at = profile, quantile, _search_scale(profile)
        self.roots = cache(lambda x, quickly: profile.roots(self.value_at(x), quickly=quickly))
        self.is_irregular = self.has_failed = self.lacks_r_star = False

    def _outermost(self, side: int) -> _Crossing:
        def r_star(x: float) -> float:
            return self.roots(x, quickly=True).r_star

        first = _crossing(r_star, side, self.quantile)
        if self.profile.may_turn_back and not first.is_end_of_range:
            for x in first.x * _FURTHER_OUT:
                with suppress(FitError):
                    if -side * r_star(x) < self.quantile:
                        return _crossing(r_star, side, self.quantile, x)
        return first

    def _by_roots(self, side: int) -> _Crossing:
        """Where the constrained fit leaps to another maximum, r* leaps too and means little. Then r also counts."""
        by_r_star = self._outermost(side)
        if by_r_star.is_end_of_range:
            return by_r_star
        confirmed = self.roots(by_r_star.x, quickly=False)
        if abs(side * confirmed.r_star + self.quantile) < _SAME_ROOT:
            self.lacks_r_star |= not confirmed.is_corrected
            return by_r_star
        self.is_irregular = True
        by_r = _crossing(lambda x: self.roots(x, quickly=False).r, side, self.quantile)
        return max(by_r_star, by_r, key=lambda crossing: side * crossing.x)

    def limit(self, side: int) -> float:
        try:
            x, is_end_of_range = self._by_roots(side)
        except FitError:  # no value on this side is then known to be rejected
            self.has_failed = True
            x, is_end_of_range = _crossing(lambda x: 0.0 if self.profile.reaches(self.value_at(x)) else np.nan, side, 1)
        if not is_end_of_range:
            return float(self.value_at(x))
        if np.isinf(x):
            return self.profile.range[0 if x < 0 else 1]
        return round(float(self.value_at(x)), 5 - int(np.log10(self.profile.typical_step))) + 0.0


def limits_of(profile: Profile, quantile: float) -> Limits:
    search = _Search(profile, quantile)
    lower, upper = search.limit(_BELOW), search.limit(_ABOVE)
    method = "r* (r at a limit where r* has no value)" if search.lacks_r_star else "r*"
    if search.is_irregular:
        method = "r* or r, the wider (irregular profile)"
    if not profile.is_corrected:
        method = "r (estimate on a boundary)"
    return Limits(
        lower, upper, f"{method}; to the end of the range where a {FIT_FAILED}" if search.has_failed else method
    )


def _by_jackknife(profile: Profile, confidence: Confidence) -> Limits:
    roots, groups, is_on_boundary, unseen = without_each_unit(profile)
    if not np.isfinite(roots).all():
        raise FitError("The function is not defined at the fit without one of the subjects.")
    quantile = np.sqrt(widened_quantile(roots, groups, confidence.level) ** 2 + unseen * confidence.quantile**2)
    if is_on_boundary:  # a boundary holds the estimates together, so their spread may say too little
        quantile = max(quantile, confidence.quantile)
    limits = limits_of(profile, quantile)
    return limits._replace(method=f"jackknife of {limits.method}")


def interval_of(make_profile: Callable[[], Profile], estimate: float, confidence: Confidence) -> Limits:
    """Return a quantity's limits, or say why it has none. `estimate` serves if the model leaves it one value."""
    try:
        profile = make_profile()
        if np.isnan(profile.estimate):
            return NO_LIMITS._replace(method="none: it is not defined at the REML estimates")
        return limits_of(profile, confidence.quantile) if confidence.normal else _by_jackknife(profile, confidence)
    except Settled:
        return Limits(estimate, estimate, "fixed")
    except FitError:
        return NO_LIMITS


def values_across(profile: Profile, level: float) -> np.ndarray:
    """Return values that reach a little beyond the interval, to draw the profile at."""
    value_at, reach = _search_scale(profile), Confidence(level).quantile + 0.5

    def end(side: int) -> float:
        value = profile.estimate
        for x in side * 0.02 * 1.3 ** np.arange(23):
            if np.isnan(r_star := profile.roots(value_at(x)).r_star):
                break
            value = value_at(x)
            if -side * r_star > reach:
                break
        return value

    spaced = np.geomspace if profile.range == (0, np.inf) else np.linspace
    return spaced(end(_BELOW), end(_ABOVE), 61)
