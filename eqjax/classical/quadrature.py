"""Quadrature, interpolation and root finding on log probabilities.

These stand in for SciPy's because a p-value must keep its relative accuracy down to 1e-300, and because
importing `scipy.integrate` or `scipy.interpolate` costs more than the whole test.
"""

from bisect import bisect_left
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.typing import ArrayLike

from eqjax.classical.records import Floats

Curve = Callable[[Floats], Floats]

_NEGLIGIBLE = 34.0  # an integrand this far below its peak, in logs, adds nothing
_FIRST_PANELS = 48
_MOST_PANELS = 2**15
_DEGREES = (32, 64, 128, 256, 512, 1024, 2048)
_MOST_DIRECT = 300
_LOG_UNDERFLOW = -695.0


def increasing_root(function: Curve, low: Floats | float, high: Floats | float, steps: int = 60) -> Floats:
    """Return where an increasing function crosses 0, elementwise, by bisection."""
    width = np.subtract(high, low) / 2
    middle = low + width
    for _ in range(steps):
        width = width / 2
        middle = middle - np.copysign(width, function(middle))
    return middle


def log_integral(log_integrand: Curve, low: Floats, high: Floats) -> Floats:
    """Return the log of one integral for each entry of `low` and `high`.

    `log_integrand` maps [integrals, nodes] to the same shape. Each integrand must be smooth, have one
    peak and vanish at both limits; the trapezoid rule then doubles its digits with each halved step.
    """
    with np.errstate(divide="ignore", over="ignore"):
        low, width, values = _window(log_integrand, low, high)
        peak = np.nan_to_num(values.max(axis=1), neginf=0.0)
        total = np.exp(values - peak[:, None]).sum(axis=1)
        panels = _FIRST_PANELS
        settled = False
        while not settled and panels < _MOST_PANELS:
            midpoints = low[:, None] + width[:, None] * (np.arange(panels) + 0.5) / panels
            added = np.exp(log_integrand(midpoints) - peak[:, None]).sum(axis=1)
            agrees = np.abs(added - total) <= 1e-7 * total
            underflows = peak < 2 * _LOG_UNDERFLOW
            settled = bool(np.all(agrees | underflows))
            total = total + added
            panels *= 2
        return peak + np.log(total * width / panels)


def _window(log_integrand: Curve, low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
    """Narrow each interval until its integrand fills it; return its start, its width and the values."""
    width = high - low
    while True:
        values = log_integrand(low[:, None] + width[:, None] * np.linspace(0, 1, _FIRST_PANELS + 1))
        matters = ~(values < values.max(axis=1, keepdims=True) - _NEGLIGIBLE)
        first = np.maximum(matters.argmax(axis=1) - 1, 0)
        last = _FIRST_PANELS - np.maximum(matters[:, ::-1].argmax(axis=1) - 1, 0)
        kept = (last - first) / _FIRST_PANELS
        if np.all(kept > 0.6):
            return low, width, values
        low = low + width * first / _FIRST_PANELS
        width = width * kept


def chebyshev_fit(function: Curve, low: float, high: float, tolerance: float) -> Chebyshev:
    """Interpolate a smooth function, doubling the degree until its last terms are within `tolerance`."""
    for degree in _DEGREES:
        fit = Chebyshev.interpolate(function, degree, domain=[low, high])
        if np.abs(fit.coef[-degree // 8 :]).max() < tolerance:
            break
    return fit.trim(tolerance / 10)


def interpolated(function: Curve, points: Floats) -> Floats:
    """Evaluate a smooth, costly function of a vector at any array of points: directly if few, else by a fit."""
    if points.size <= _MOST_DIRECT:
        return function(points.ravel()).reshape(points.shape)
    low, high = points.min(), points.max()
    if high - low <= 1e-12 * abs(high):
        return np.full(points.shape, function(np.array([low]))[0])
    return np.asarray(chebyshev_fit(function, low, high, tolerance=1e-8)(points))


def survival(log_tail: Curve, statistic: ArrayLike) -> Floats:
    """Return p-values from the log of an upper tail, for statistics of any shape. NaN stays NaN."""
    points = np.asarray(statistic, dtype=float)
    # These values remain only where the tail is not evaluated: at the infinities, and past its underflow.
    pvalue = np.where(points < 0, 1.0, 0.0)
    pvalue[np.isnan(points)] = np.nan
    wanted = np.isfinite(points)
    if wanted.sum() > _MOST_DIRECT:
        wanted &= points < _first_underflow(log_tail, points[wanted])
    if wanted.any():
        pvalue[wanted] = np.exp(np.minimum(interpolated(log_tail, points[wanted]), 0))
    return pvalue


def _first_underflow(log_tail: Curve, points: Floats) -> float:
    """Return the least point whose tail is below 1e-301, which no fit should be stretched to reach."""

    def underflows(point: float) -> bool:
        return bool(log_tail(np.array([point]))[0] < _LOG_UNDERFLOW)

    if not underflows(points.max()):
        return np.inf
    ordered = np.sort(points)
    return float(ordered[bisect_left(ordered, True, key=underflows)])


def upper_point(pvalue: Curve, level: float) -> float:
    """Return the statistic at which a decreasing p-value function equals `level`."""
    from scipy.optimize import brentq

    def excess(statistic: float) -> float:
        return float(np.log(np.maximum(pvalue(np.asarray(statistic)), 1e-320)) - np.log(level))

    low, high = 0.0, 1.0
    while excess(high) > 0:
        low, high = high, 2 * high
    while excess(low) < 0:
        low, high = 2 * low - 1, low
    return float(brentq(excess, low, high, xtol=1e-14, rtol=1e-12))


def any_of(probability: ArrayLike, count: int) -> Floats:
    """Return the chance that at least one of `count` independent events happens, each with `probability`."""
    with np.errstate(divide="ignore"):
        return -np.expm1(count * np.log1p(-np.minimum(probability, 1)))


def level_of_each(level: float, count: int) -> float:
    """Return the level at which `count` independent tests together have `level`."""
    return float(-np.expm1(np.log1p(-level) / count))
