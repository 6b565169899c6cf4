"""Where a signed root reaches a quantile, on a scale that has the estimate at 0."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from eqjax.errors import FitError
from eqjax.intervals.tasks import Steps, side_by_side

FURTHEST = 25.0  # on the search's logarithmic scale; a limit beyond it is the end of the range
_FINEST = 1e-8  # the end of an unknown range is found to within this
_AT_THE_END = 1e-4
_FINEST_AFTER_FAILURE = 0.02  # fits that fail are slow
_AS_GOOD_AS_ENDLESS = 14.0  # a million typical steps; further out, rounding may end a range that has no end
_NARROW, _NEGLIGIBLE = 1e-10, 1e-9  # a bracket, and a root's distance from its quantile
_SHORT, _STEEP = 5e-3, 1e3  # so steep a slope within so short a bracket is a leap
_SECTIONS, _PLACE_OF_A_LEAP = 16, 1e-8
_SMALL_RISE = 1e-2
_NEARLY = 1e-7  # from this distance, interpolation leaves a negligible one

Curve = Callable[[float], Steps[float]]


class Crossing(NamedTuple):
    x: float
    is_end_of_range: bool  # the root never reached the quantile


class _Point(NamedTuple):
    x: float
    height: float


def _interpolated(points: list[_Point]) -> float:
    """Return where x is, as a polynomial in the height through these points, at the height 0."""
    weights = (
        math.prod(other.height / (other.height - own.height) for other in points if other is not own) for own in points
    )
    return sum(weight * point.x for weight, point in zip(weights, points, strict=True))


def _leap_between(curve: Curve, first: _Point, second: _Point) -> Steps[float]:
    """Return where the curve leaps over zero. Interpolation cannot help there, so many points are tried at once."""
    while abs(second.x - first.x) > _PLACE_OF_A_LEAP:
        between = np.linspace(first.x, second.x, _SECTIONS + 1)[1:-1].tolist()
        points = [first, *map(_Point, between, (yield from side_by_side(map(curve, between)))), second]
        first, second = next(pair for pair in pairwise(points) if (pair[0].height < 0) != (pair[1].height < 0))
    if abs(second.height - first.height) < _SMALL_RISE:  # it was only steep, as it is near the end of a range
        return _interpolated([first, second])
    return min(first, second, key=lambda point: abs(point.height)).x


def _zero_between(curve: Curve, near: float, far: float) -> Steps[float]:
    """Return a point where the curve changes its sign, by Brent's (1973) method."""
    previous, best = _Point(near, (yield from curve(near))), _Point(far, (yield from curve(far)))
    opposite, steps = previous, (far - near, far - near)  # the last two
    while True:
        if abs(opposite.height) < abs(best.height):
            previous, best, opposite = best, opposite, best
        half = (opposite.x - best.x) / 2
        if abs(best.height) < _NEGLIGIBLE or abs(half) < _NARROW:
            return best.x
        if abs(half) < _SHORT and abs(best.height) > _STEEP * abs(half):
            return (yield from _leap_between(curve, best, opposite))
        step = np.inf
        if abs(best.height) < abs(previous.height):
            step = (
                _interpolated([best, previous] if previous.height == opposite.height else [best, previous, opposite])
                - best.x
            )
        is_safe = 2 * abs(step) < min(abs(steps[0]), 3 * abs(half))
        if is_safe and abs(best.height) < _NEARLY:
            return best.x + step
        steps = (steps[1], step) if is_safe else (half, half)
        previous, best = best, _Point(x := best.x + steps[1], (yield from curve(x)))
        if (best.height < 0) != (previous.height < 0):
            opposite, steps = previous, (steps[1], steps[1])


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
