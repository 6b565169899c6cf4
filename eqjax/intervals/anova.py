"""The intraclass correlation of subjects who all have the same number of readings, by the analysis of variance."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from eqjax.intervals.jackknife import widened_quantile
from eqjax.intervals.limits import Confidence, Limits
from eqjax.intervals.targets import Target
from eqjax.models import library
from eqjax.problem.quantities import Value
from eqjax.procedures.observed import Observed

SumOfSquares = tuple[float, float]  # with its degrees of freedom


def ratio_limits(top: SumOfSquares, bottom: SumOfSquares, tail: float) -> np.ndarray:
    """Return the limits of the ratio of two variances, which each miss with the probability `tail`."""
    (top_sum, top_df), (bottom_sum, bottom_df) = top, bottom
    with np.errstate(divide="ignore", over="ignore"):
        factors = np.array([special.fdtri(bottom_df, top_df, tail), 1 / special.fdtri(top_df, bottom_df, tail)])
        return top_sum / top_df * bottom_df / bottom_sum * factors


@dataclass(frozen=True, eq=False)
class Anova:
    observed: Observed
    mean: str
    groups: list[int]
    instrument: int | None
    between: SumOfSquares
    within: SumOfSquares
    readings: int  # of each subject

    def _correlation(self, ratio: np.ndarray | float) -> np.ndarray:
        least = -np.inf if self.instrument is None else 0.0
        return np.maximum(1 - self.readings / (ratio + self.readings - 1), least)

    @property
    def estimate(self) -> float:
        """The intraclass correlation. It is REML's estimate too."""
        (between, between_df), (within, within_df) = self.between, self.within
        return float(self._correlation(between / between_df * within_df / within))

    def limits(self, confidence: Confidence) -> Limits:
        tail, method = (1 - confidence.level) / 2, "exact"
        if not confidence.normal:
            quantile = widened_quantile(*self._roots_without_each(), confidence.level)
            tail, method = special.ndtr(-quantile), "jackknife of F"
        lower, upper = self._correlation(ratio_limits(self.between, self.within, tail)).tolist()
        return Limits(lower, upper, method)

    def _roots_without_each(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the normal score of F at the estimate without each subject, and the subjects' groups."""
        design, data = self.observed.problem.design, self.observed.data
        mean = design.means[self.mean]
        assert data.readings is not None
        residuals, readings = np.asarray(mean.residuals(data.readings.values[mean.layout.rows])), mean.layout.readings
        is_used = np.isin(readings.group[readings.subject], self.groups)
        if self.instrument is not None and design.instrument_of is not None:
            is_used &= design.instrument_of[readings.occasion] == self.instrument
        by_subject = residuals[is_used].reshape(-1, self.readings) / self.observed.problem.unit
        levels = by_subject.mean(1)

        # A subject takes one degree of freedom from between subjects, and all but one of its readings from within.
        between_df, within_df = self.between[1], self.within[1]
        between = _mean_square_left(levels**2, between_df, 1)
        within = _mean_square_left(((by_subject - levels[:, None]) ** 2).sum(1), within_df, self.readings - 1)
        below, above = (tail(between_df, within_df, within / between) for tail in (special.fdtr, special.fdtrc))
        roots = np.sign(below - above) * -special.ndtri(np.maximum(np.minimum(below, above), 1e-300))
        return roots, readings.group[readings.subject[is_used][:: self.readings]]


def _mean_square_left(squares: np.ndarray, df: float, df_of_one: int) -> np.ndarray:
    """Return the mean square without each subject, over that with all. The mean is fitted again each time."""
    for_refitting = len(squares) * df_of_one / df
    return np.maximum(1 - for_refitting * squares / squares.sum(), 1e-100) * df / (df - df_of_one)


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
    instrument = index if quantity.indices else None
    return Anova(observed, mean, groups, instrument, between, within, int(sizes[0])) if within[1] else None
