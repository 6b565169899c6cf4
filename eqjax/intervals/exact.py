"""The intervals that have an exact pivot: ratios of independent sums of squares, and one sum alone."""

import numpy as np
from scipy import special

from eqjax.design.sample import times_power
from eqjax.intervals.anova import anova_of, ratio_limits
from eqjax.intervals.limits import Confidence, Limits
from eqjax.intervals.targets import Target
from eqjax.problem.quantities import Quantity, Ratio
from eqjax.procedures.observed import Observed


def _exact(ends: np.ndarray) -> Limits:
    return Limits(float(ends[0]), float(ends[1]), "exact")


def _of_error_variances(observed: Observed, quantity: Quantity, level: float) -> Limits | None:
    """Return the limits that follow from each instrument's errors having a chi-square of their own."""
    problem = observed.problem
    errors = problem.design.error_squares(observed.sample, problem.question.means[1])
    squares = [errors[index].of_groups([problem.groups.index(quantity.groups[0])]) for index in quantity.indices]
    sums, dfs = np.transpose(squares)
    if not dfs.all():
        return None
    if isinstance(quantity, Ratio):
        return _exact(ratio_limits(squares[0], squares[1], (1 - level) / 2))
    ends = sums.sum() / special.chdtri(dfs.sum(), np.array([1 - level, 1 + level]) / 2)
    return _exact(times_power(ends, problem.unit, 2))


def limits_by_pivot(observed: Observed, target: Target, confidence: Confidence) -> Limits | None:
    """Return the limits that need no search, if there are any."""
    quantity = target.quantity
    if quantity.indices and quantity.parameter == "error_variance" and not observed.problem.question.has_formula:
        return _of_error_variances(observed, quantity, confidence.level) if confidence.normal else None
    anova = anova_of(observed, target)
    return None if anova is None else anova.limits(confidence)
