"""The search for the values at which a profile's r* reaches the normal quantiles."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import special

from eqjax.intervals.limits import Limits
from eqjax.intervals.profile import Profile, Roots

_FURTHEST = 25.0  # on the search's logarithmic scale; a limit beyond it is the end of the range
_SAME_ROOT = 1e-4
_BELOW, _ABOVE = -1, 1


def _search_scale(profile: Profile, size: float) -> Callable[[float], float]:
    """Return a map from the real line onto the quantity's range that takes 0 to the estimate."""
    (low, high), estimate = profile.range, profile.estimate
    if np.isfinite(high):
        centre = special.logit(np.clip((estimate - low) / (high - low), 1e-9, 1 - 1e-9))
        return lambda x: low + (high - low) * special.expit(np.clip(centre + x, -_FURTHEST, _FURTHEST))
    if np.isfinite(low):
        return lambda x: (estimate if 0 < estimate < np.inf else size) * np.exp(x)
    return lambda x: estimate + size * np.sinh(x)


def _crossing(root: Callable[[float], float], side: int, quantile: float) -> float:
    """Return where a root reaches the quantile on one side of the estimate; infinite if it never does."""
    from scipy.optimize import brentq

    def excess(x: float) -> float:
        return -side * root(x) - quantile

    starts_inside = excess(0.0) < 0
    near, step = 0.0, 0.25 * (side if starts_inside else -side)
    while abs(near) < _FURTHEST:
        if (excess(near + step) < 0) != starts_inside:
            return brentq(excess, near, near + step, xtol=1e-9)
        near, step = near + step, 1.6 * step
    return np.copysign(np.inf, step)


def limits_of(profile: Profile, size: float, level: float) -> Limits:
    """Return the interval. Quick fits find each limit, and the widest search confirms it.

    Where the constrained fit leaps to another maximum, r* leaps too and means little. Then r's limit also counts.
    `size` is a typical step, for a quantity whose estimate does not give one.
    """
    value_at, quantile = _search_scale(profile, size), special.ndtri((1 + level) / 2)

    @cache
    def roots(x: float, *, quickly: bool) -> Roots:
        return profile.roots(value_at(x), quickly=quickly)

    def limit(side: int) -> tuple[float, bool]:
        x = _crossing(lambda x: roots(x, quickly=True).r_star, side, quantile)
        is_regular = np.isinf(x) or abs(side * roots(x, quickly=False).r_star + quantile) < _SAME_ROOT
        if not is_regular:
            x = side * max(side * x, side * _crossing(lambda x: roots(x, quickly=False).r, side, quantile))
        low, high = profile.range
        return low if x == -np.inf else high if x == np.inf else float(value_at(x)), is_regular

    (lower, upper), are_regular = zip(limit(_BELOW), limit(_ABOVE), strict=True)
    if not profile.is_corrected:
        return Limits(lower, upper, "r (estimate on a boundary)")
    return Limits(lower, upper, "r*" if all(are_regular) else "r* or r, the wider (irregular profile)")


def values_across(profile: Profile, size: float, level: float) -> np.ndarray:
    """Return values that reach a little beyond the interval, to draw the profile at."""
    value_at, reach = _search_scale(profile, size), special.ndtri((1 + level) / 2) + 0.5

    def end(side: int) -> float:
        steps = side * 0.02 * 1.3 ** np.arange(23)
        return value_at(next((x for x in steps if -side * profile.roots(value_at(x)).r_star > reach), steps[-1]))

    spaced = np.geomspace if profile.range == (0, np.inf) else np.linspace
    return spaced(end(_BELOW), end(_ABOVE), 61)
