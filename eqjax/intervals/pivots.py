"""The intervals that have an exact pivot: ratios of independent sums of squares, and one sum alone."""

from typing import Any

import numpy as np
from scipy import special

from eqjax.design.sample import times_power
from eqjax.intervals.anova import anova_of, ratio_limits
from eqjax.intervals.estimate import Confidence, Estimate
from eqjax.intervals.quantities import Quantity, Ratio, Value
from eqjax.models import library
from eqjax.models.model import Model
from eqjax.problem.from_data import Reduced


def may_have_pivot(model: Model, quantity: Quantity) -> bool:
    """Say whether some design would give the quantity one."""
    if quantity.indices:
        is_one_reliability = quantity.parameter == "reliability" and len(quantity.indices) == 1
        return is_one_reliability or quantity.parameter == "error_variance"
    is_correlation = isinstance(quantity, Value) and quantity.parameter == "correlation"
    return is_correlation and model.structure is library.compound_symmetry and not model.fixed


def _of_error_variances(reduced: Reduced[Any], quantity: Quantity, level: float) -> Estimate | None:
    """Each instrument's errors have a chi-square of their own."""
    errors = reduced.design.error_squares(reduced.sample, reduced.specification.means[-1])
    squares = [errors[index].of_groups([reduced.data.groups.index(quantity.groups[0])]) for index in quantity.indices]
    sums, dfs = np.transpose(squares)
    if not dfs.all():
        return None
    if isinstance(quantity, Ratio):
        lower, upper = ratio_limits(squares[0], squares[1], (1 - level) / 2).tolist()
        return Estimate(float(sums[0] / dfs[0] / (sums[1] / dfs[1])), lower, upper, "exact")
    divisors = np.append(dfs.sum(), special.chdtri(dfs.sum(), np.array([1 - level, 1 + level]) / 2))
    value, lower, upper = np.asarray(times_power(sums.sum() / divisors, reduced.unit, 2)).tolist()
    return Estimate(value, lower, upper, "exact")


def by_pivot(reduced: Reduced[Any], quantity: Quantity, confidence: Confidence) -> Estimate | None:
    """Return the estimate of a quantity of the widest model, if it needs no search."""
    if reduced.specification.has_formula or not may_have_pivot(reduced.specification.models[-1], quantity):
        return None
    if quantity.parameter == "error_variance":
        return _of_error_variances(reduced, quantity, confidence.level) if confidence.normal else None
    anova = anova_of(reduced.specification, reduced.design, reduced.data.groups, reduced.sample, quantity)
    return None if anova is None else anova.estimate(reduced, confidence)
