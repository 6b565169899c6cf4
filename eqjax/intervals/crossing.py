"""Where a signed root reaches a quantile, on a scale that has the estimate at 0."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from eqjax.errors import FitError
from eqjax.intervals.tasks import Steps

FURTHEST = 25.0  # on the search's logarithmic scale; a limit beyond it is the end of the range
_FINEST = 1e-8  # the end of an unknown range is found to within this
_AT_THE_END = 1e-4
_FINEST_AFTER_FAILURE = 0.02  # fits that fail are slow
_AS_GOOD_AS_ENDLESS = 14.0  # a million typical steps; further out, rounding may end a range that has no end
_NARROW, _NEGLIGIBLE = 1e-10, 1e-9  # a bracket, and a root's distance from its quantile
_NEARLY = 1e-6  # from this distance, interpolation leaves a negligible one

Curve = Callable[[float], Steps[float]]


class Crossing(NamedTuple):
    x: float
    is_end_of_range: bool  # the root never reached the quantile


def _zero_between(curve: Curve, a: float, b: float) -> Steps[float]:
    """Return a point where the curve changes its sign, by Chandrupatla's (1997) method.

    That is inverse quadratic interpolation through the last three points where it is safe, and else bisection.
    """
    f_a, f_b = (yield from curve(a)), (yield from curve(b))
    share = f_a / (f_a - f_b) if np.isfinite(f_a - f_b) else 0.5
    while abs(b - a) > _NARROW and min(abs(f_a), abs(f_b)) > _NEGLIGIBLE:
        margin = _NARROW / 2 / abs(b - a)
        x = a + min(max(share, margin), 1 - margin) * (b - a)
        f_x = yield from curve(x)
        if (f_x < 0) != (f_a < 0):
            a, f_a, b, f_b = b, f_b, a, f_a
        a, f_a, c, f_c = x, f_x, a, f_a
        along, rise, share = (a - b) / (c - b), (f_a - f_b) / (f_c - f_b), 0.5
        if rise * rise < along and (1 - rise) * (1 - rise) < 1 - along:
            share = f_a / (f_b - f_a) * f_c / (f_b - f_c) + (c - a) / (b - a) * f_a / (f_c - f_a) * f_b / (f_c - f_b)
            if abs(f_a) < _NEARLY:
                return a + share * (b - a)
    return a if abs(f_a) < abs(f_b) else b


def crossing(root: Curve, side: int, quantile: float, start: float = 0.0) -> Steps[Crossing]:
    """Return where a root reaches the quantile on one side of the start. It is NaN beyond the range."""

    def excess(x: float) -> Steps[float]:
        if np.isnan(value := (yield from root(x))):
            raise FitError("The values that the function takes have a gap.")
        return -side * value - quantile

    starts_inside = (yield from excess(start)) < 0
    near, step, growth = start, 0.25 * (side if starts_inside else -side), 1.6
    while abs(near) < FURTHEST:
        if abs(step) < _FINEST:
            return Crossing(near, True)
        try:
            is_too_far = bool(np.isnan((yield from root(near + step))))
            if is_too_far and abs(near) > _AS_GOOD_AS_ENDLESS:
                break
        except FitError:  # the crossing may still lie nearer, and at the very end of a range fits do fail
            if _AT_THE_END < abs(step) < _FINEST_AFTER_FAILURE:
                raise
            is_too_far = True
        if is_too_far:
            step, growth = step / 2, 0.5
        elif ((yield from excess(near + step)) < 0) != starts_inside:
            return Crossing((yield from _zero_between(excess, near, near + step)), False)
        else:
            near, step = near + step, min(growth * abs(step), FURTHEST - abs(near)) * np.sign(step)
    return Crossing(np.copysign(np.inf, near), True)
