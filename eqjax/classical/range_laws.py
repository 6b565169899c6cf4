"""Exact laws of the range of independent variables, and of their largest distance from a control."""

import numpy as np
from numpy.typing import ArrayLike

from eqjax.classical.log_laws import LogF, LogLaw, Normal
from eqjax.classical.quadrature import Curve, any_of, log_integral, survival
from eqjax.classical.records import Floats


def range_pvalue(law: LogLaw, count: int, spread: ArrayLike) -> Floats:
    """Return the chance that the range of `count` draws from `law` exceeds `spread`."""

    def log_tail(gap: Floats) -> Floats:
        # One draw is the least, at x; the others lie above it, and not all within the gap.
        def log_others_beyond(x: Floats) -> Floats:
            return _all_and_some(law.log_tail(x), law.log_tail(x + gap[:, None]), count - 1)

        return np.log(count) + _log_expectation(law, log_others_beyond, gap)

    return np.where(np.less_equal(spread, 0), 1.0, survival(log_tail, spread))


def range_power(law: LogLaw, shifts: Floats, spread: float) -> float:
    """Return the chance that the range exceeds `spread` when each draw from `law` has its own shift."""
    distinct, counts = np.unique(shifts, return_counts=True)

    def log_others_within(x: Floats) -> Floats:
        total = np.zeros_like(x)
        for shift, count in zip(distinct, counts, strict=True):
            start = x + (distinct - shift)[:, None]
            within = np.exp(law.log_tail(start)) - np.exp(law.log_tail(start + spread))
            # Each row takes one draw as the least, and that draw is not among the others.
            others = np.where(distinct == shift, count - 1, count)
            # The floors keep rounding noise, where both tails are 1, out of the integral.
            total += others[:, None] * np.log(np.maximum(within, 1e-300))
        return np.logaddexp(total, np.log(1e-18))

    all_within = counts @ np.exp(_log_expectation(law, log_others_within, distinct))
    return float(np.clip(1 - all_within, 0, 1))


def control_pvalue(
    control: LogF | Normal, other: LogF | Normal, count: int, distance: ArrayLike, alternative: str
) -> Floats:
    """Return the chance that one of `count` draws from `other` lies over `distance` from a draw from `control`.

    `alternative` says on which side: above ("greater"), below ("less") or either ("two-sided").
    """
    if alternative == "less":
        return control_pvalue(control.negated, other.negated, count, distance, "greater")

    def some_above(gap: Floats) -> Floats:
        return _log_expectation(
            control, lambda x: _all_and_some(np.zeros_like(x), other.log_tail(x + gap[:, None]), count), gap
        )

    def only_below(gap: Floats) -> Floats:
        below = other.negated.log_tail
        return _log_expectation(
            control, lambda x: _all_and_some(below(-x - gap[:, None]), below(gap[:, None] - x), count), gap
        )

    if alternative == "greater":
        return survival(some_above, distance)
    either = survival(lambda gap: np.logaddexp(some_above(gap), only_below(gap)), distance)
    return np.where(np.less_equal(distance, 0), 1.0, either)


def _log_expectation(law: LogLaw, log_function: Curve, rows: Floats) -> Floats:
    """Return the log of a function's expectation under `law`, with one integral for each entry of `rows`."""
    low, high = (np.full(rows.shape, limit) for limit in law.reach)
    return log_integral(lambda x: law.log_density(x) + log_function(x), low, high)


def _all_and_some(log_wide: Floats, log_narrow: Floats, count: int) -> Floats:
    """Return the log chance that `count` draws all fall in a set, and at least one in a subset of it."""
    share = np.exp(log_narrow - np.maximum(log_wide, -1e300))
    return count * log_wide + np.log(any_of(share, count))
