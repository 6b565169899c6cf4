"""The intervals that have an exact pivot: ratios of independent sums of squares, and one sum alone."""

from typing import NamedTuple

import numpy as np
from scipy import special

from eqjax.design.sample import times_power
from eqjax.intervals.limits import Limits
from eqjax.intervals.targets import Target
from eqjax.models import library
from eqjax.problem.quantities import Quantity, Ratio, Value
from eqjax.procedures.observed import Observed

SumOfSquares = tuple[float, float]  # with its degrees of freedom


def _ratio_limits(top: SumOfSquares, bottom: SumOfSquares, level: float) -> np.ndarray:
    """Return the limits of the ratio of two variances."""
    (top_sum, top_df), (bottom_sum, bottom_df) = top, bottom
    quantiles = special.fdtri(top_df, bottom_df, np.array([1 + level, 1 - level]) / 2)
    return top_sum / top_df * bottom_df / bottom_sum / quantiles


def _exact(ends: np.ndarray) -> Limits:
    return Limits(float(ends[0]), float(ends[1]), "exact")


class Anova(NamedTuple):
    """The one-way analysis of variance of subjects who all have the same number of readings."""

    between: SumOfSquares
    within: SumOfSquares
    readings: int
    least_correlation: float

    def _correlation(self, ratio: np.ndarray | float) -> np.ndarray:
        return np.maximum((ratio - 1) / (ratio + self.readings - 1), self.least_correlation)

    @property
    def estimate(self) -> float:
        """The intraclass correlation. It is REML's estimate too."""
        (between, between_df), (within, within_df) = self.between, self.within
        return float(self._correlation(between / between_df * within_df / within))

    def limits(self, level: float) -> Limits:
        return _exact(self._correlation(_ratio_limits(self.between, self.within, level)))


def anova_of(observed: Observed, target: Target) -> Anova | None:
    """Return the analysis of variance that gives a target, if that is an intraclass correlation and has one."""
    which, quantity = target
    problem, design = observed.problem, observed.problem.design
    model, mean = problem.question.models[which], problem.question.means[which]
    groups = [problem.groups.index(label) for label in quantity.groups]
    if not isinstance(quantity, Value) or problem.question.has_formula:
        return None
    if quantity.indices:
        index, *others = quantity.indices
        if quantity.parameter != "reliability" or others:
            return None
    else:
        is_symmetric = model.structure is library.compound_symmetry and design.rotation.is_exchangeable
        has_one_covariance = problem.pair[which].pooled or (len(groups) == 1 and not model.shared)
        if not (quantity.parameter == "correlation" and is_symmetric and has_one_covariance) or model.fixed:
            return None
        index = 0
    has_subjects = np.asarray(design.strata[0].copies)[groups] > 0
    sizes = design.patterns[0][groups, :, index][has_subjects]
    if quantity.indices:
        is_balanced = len(sizes) == 1 or observed.data.complete
    else:
        is_balanced = design.counts is not None and np.ptp(sizes) == 0
    if not is_balanced or sizes[0] < 2:
        return None
    between = design.subject_squares(observed.sample, mean, index).of_groups(groups)
    within = design.error_squares(observed.sample, mean)[index].of_groups(groups)
    return Anova(between, within, int(sizes[0]), 0.0 if quantity.indices else -np.inf) if within[1] else None


def _of_error_variances(observed: Observed, quantity: Quantity, level: float) -> Limits | None:
    """Return the limits that follow from each instrument's errors having a chi-square of their own."""
    problem = observed.problem
    errors = problem.design.error_squares(observed.sample, problem.question.means[1])
    squares = [errors[index].of_groups([problem.groups.index(quantity.groups[0])]) for index in quantity.indices]
    sums, dfs = np.transpose(squares)
    if not dfs.all():
        return None
    if isinstance(quantity, Ratio):
        return _exact(_ratio_limits(squares[0], squares[1], level))
    ends = sums.sum() / special.chdtri(dfs.sum(), np.array([1 - level, 1 + level]) / 2)
    return _exact(times_power(ends, problem.unit, 2))


def exact_limits(observed: Observed, target: Target, level: float) -> Limits | None:
    quantity = target.quantity
    if quantity.indices and quantity.parameter == "error_variance" and not observed.problem.question.has_formula:
        return _of_error_variances(observed, quantity, level)
    anova = anova_of(observed, target)
    return None if anova is None else anova.limits(level)
