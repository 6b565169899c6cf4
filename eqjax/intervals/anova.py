"""The intraclass correlation of subjects who all have the same number of readings, by the analysis of variance."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from eqjax.backend.aliases import SameKind
from eqjax.design.design import Design
from eqjax.design.sample import Sample
from eqjax.intervals.estimate import Confidence, Estimate, Status
from eqjax.intervals.jackknife import widened_quantile
from eqjax.intervals.quantities import Quantity
from eqjax.models.specification import Specification
from eqjax.problem.from_data import Reduced
from eqjax.problem.parameterize import parameterize

_ROUNDING = 1e-12

SumOfSquares = tuple[SameKind, float]  # with its degrees of freedom. The sum may have an axis of replicates


def ratio_limits(top: SumOfSquares, bottom: SumOfSquares, tail: float) -> np.ndarray:
    """Return the limits of the ratio of two variances, which each miss with the probability `tail`."""
    (top_sum, top_df), (bottom_sum, bottom_df) = top, bottom
    with np.errstate(divide="ignore", over="ignore"):
        factors = np.array([special.fdtri(bottom_df, top_df, tail), 1 / special.fdtri(top_df, bottom_df, tail)])
        return np.multiply.outer(top_sum / top_df * bottom_df / bottom_sum, factors)


@dataclass(frozen=True, eq=False)
class Anova:
    groups: list[int]
    instrument: int | None
    between: SumOfSquares
    within: SumOfSquares
    readings: int  # of each subject

    def _correlation(self, ratio: np.ndarray | float) -> np.ndarray:
        least = -np.inf if self.instrument is None else 0.0
        return np.maximum(1 - self.readings / (ratio + self.readings - 1), least)

    def limits(self, tail: float) -> np.ndarray:
        return self._correlation(ratio_limits(self.between, self.within, tail))

    def pvalues(self, correlation: float) -> np.ndarray:
        """Return the two-sided p-values of one value. The limits are where those reach twice their tail."""
        (between, between_df), (within, within_df) = self.between, self.within
        ratio = between / between_df * within_df / within * (1 - correlation) / (1 + (self.readings - 1) * correlation)
        below = special.fdtr(between_df, within_df, ratio)
        return 2 * np.minimum(below, 1 - below)

    def estimate(self, reduced: Reduced[Any], confidence: Confidence) -> Estimate:
        """Return the intraclass correlation. Its estimate is REML's too."""
        (between, between_df), (within, within_df) = self.between, self.within
        value = float(self._correlation(between / between_df * within_df / within))
        tail = (1 - confidence.level) / 2
        if not confidence.normal:
            roots, groups = self._roots_without_each(reduced)
            if not np.isfinite(roots).all():
                return Estimate(value, float(self._correlation(0.0)), 1.0, "", Status.NO_JACKKNIFE)
            tail = special.ndtr(-widened_quantile(roots, groups, confidence.level))
        lower, upper = self.limits(tail).tolist()
        basis = "exact" if confidence.normal else "F"
        return Estimate(value, lower, upper, basis, is_jackknifed=not confidence.normal)

    def _roots_without_each(self, reduced: Reduced[Any]) -> tuple[np.ndarray, np.ndarray]:
        """Return the normal score of F at the estimate without each subject, and the subjects' groups."""
        data, specification, design, _, unit = reduced
        mean = design.means[specification.means[-1]]
        assert data.readings is not None
        residuals, readings = np.asarray(mean.residuals(data.readings.values[mean.layout.rows])), mean.layout.readings
        is_used = np.isin(readings.group[readings.subject], self.groups)
        if self.instrument is not None and design.instrument_of is not None:
            is_used &= design.instrument_of[readings.occasion] == self.instrument
        by_subject = residuals[is_used].reshape(-1, self.readings) / unit
        levels = by_subject.mean(1)

        # A subject takes one degree of freedom from between subjects, and all but one of its readings from within.
        between_df, within_df = self.between[1], self.within[1]
        between = _mean_square_left(levels**2, between_df, 1)
        within = _mean_square_left(((by_subject - levels[:, None]) ** 2).sum(1), within_df, self.readings - 1)
        below, above = (tail(between_df, within_df, within / between) for tail in (special.fdtr, special.fdtrc))
        roots = np.sign(below - above) * -special.ndtri(np.maximum(np.minimum(below, above), 1e-300))
        return roots, readings.group[readings.subject[is_used][:: self.readings]]


def _mean_square_left(squares: np.ndarray, df: float, df_of_one: int) -> np.ndarray:
    """Return the mean square without each subject, over that with all. It is NaN where none is left."""
    for_refitting = len(squares) * df_of_one / df  # the mean is fitted again each time
    left = 1 - for_refitting * squares / squares.sum()
    return np.where(left > _ROUNDING, left, np.nan) * df / (df - df_of_one)


def anova_of(
    specification: Specification, design: Design, labels: tuple[str, ...], sample: Sample, quantity: Quantity
) -> Anova | None:
    """Return the analysis of variance that gives an intraclass correlation of the widest model, if it has one."""
    model, mean = specification.models[-1], specification.means[-1]
    groups, (index,) = [labels.index(label) for label in quantity.groups], quantity.indices or (0,)
    if not quantity.indices:
        is_alone = len(groups) == 1 and not model.shared
        if not design.rotation.is_exchangeable:
            return None
        if not (is_alone or parameterize(model, mean, design, labels, reml=False, absorb=True).pooled):
            return None
    has_subjects = np.asarray(design.strata[0].copies)[groups] > 0
    sizes = design.patterns[0][groups, :, index][has_subjects]
    if quantity.indices:
        is_balanced = len(sizes) == 1 or design.complete
    else:
        is_balanced = design.counts is not None and np.ptp(sizes) == 0
    if not is_balanced or sizes[0] < 2:
        return None
    between = design.subject_squares(sample, mean, index).of_groups(groups)
    within = design.error_squares(sample, mean)[index].of_groups(groups)
    instrument = index if quantity.indices else None
    return Anova(groups, instrument, between, within, int(sizes[0])) if within[1] else None
