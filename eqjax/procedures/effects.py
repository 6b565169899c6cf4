"""The tests of a contrast of the mean on replicates, and its calibration by resamples of the fitted null.

A REML fit does not depend on the true mean, and a contrast's estimate moves with it. So under the null a statistic's
law depends on the covariance alone, and resamples need no mean. That covariance must be the null's own fit: the
alternative's is too small just when the statistic is too large, and would leave the test as liberal as it was.
Statistics are ranked by their own F laws' p-values, since the degrees of freedom vary much from sample to sample.
"""

from dataclasses import dataclass, replace

import jax
import numpy as np
import scipy
from scipy import special

from eqjax.backend import batches
from eqjax.backend.aliases import PyTree, SameKind, Tensor
from eqjax.backend.batches import ALONE
from eqjax.backend.policy import Batch
from eqjax.backend.precision import float64
from eqjax.backend.programs import Program, to_host
from eqjax.core.analysis import FAILED, Analysis
from eqjax.design.sample import Sample
from eqjax.errors import DataError, FitError
from eqjax.fitting.coefficients import MOST_DF, Coefficients, beyond_least_squares
from eqjax.fitting.effects.methods import KENWARD_ROGER, SATTERTHWAITE, FTest, Method, f_test
from eqjax.fitting.precision import Precision, Rows, precision_at
from eqjax.problem.problem import Nested
from eqjax.procedures.answer import TestResult
from eqjax.procedures.base import Outcomes, Precedence, Replicates, Test
from eqjax.procedures.calibrated import CALIBRATED
from eqjax.procedures.observed import Observed
from eqjax.procedures.setting import Setting, TrueEffect
from eqjax.report.progress import waiting
from eqjax.resampling.bootstrap import unless_failed
from eqjax.resampling.budget import TOO_SLOW, affordable
from eqjax.resampling.counting import Resampler, Task
from eqjax.resampling.normal_sampler import NormalSampler, draw_from_null
from eqjax.resampling.variates import indices, key_of
from eqjax.solving.replicates import solve_replicates

_USUAL_RESAMPLES = 1_999


@dataclass(frozen=True, eq=False)
class _Fitted:
    """The precision of some rows in those replicates of a batch that could be fitted."""

    precision: Precision
    is_fitted: np.ndarray

    @classmethod
    def of(cls, problem: Nested, rows: Rows, sample: Sample, fits: Analysis, count: int, batch: Batch) -> "_Fitted":
        found = batches.fetch(precision_at.over(batch, count, (problem.merged, rows), (sample, fits)), slice(count))
        is_fitted = to_host(fits.status)[:count] & FAILED == 0
        is_fitted &= np.all([np.isfinite(array).reshape(-1, count).all(0) for array in found], 0)
        return cls(Precision(*(np.moveaxis(array, -1, 0)[is_fitted] for array in found)), is_fitted)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Return the values of the fitted replicates, with NaN for the others."""
        every = np.full(len(self.is_fitted), np.nan)
        every[self.is_fitted] = values
        return every


def _statistics_and_pvalues(tested: Precision, alternative: str) -> tuple[np.ndarray, np.ndarray]:
    """Return F; or with a side, t toward that side."""
    test = f_test(tested)
    if alternative == "two-sided":
        return test.f, test.pvalue
    t = np.sqrt(test.f) * np.sign(tested.estimates[..., 0]) * (1 if alternative == "greater" else -1)
    return t, special.stdtr(np.minimum(test.law.df, MOST_DF), -t)


def _evidence(pvalues: Tensor | None) -> np.ndarray:
    return -np.log(np.maximum(np.asarray(pvalues), np.finfo(float).tiny))


@Program
def _shifted(shifts: list[Tensor | None], sample: Sample) -> Sample:
    return tuple(
        block if shift is None or block.mean is None else block._replace(mean=block.mean + shift)
        for block, shift in zip(sample, shifts, strict=True)
    )


def _fitted_null(problem: Nested, effect: TrueEffect, sample: Sample, count: int, batch: Batch) -> Analysis:
    """Return the REML fit whose mean obeys the null. The samples lack a mean, whose rows have the effect's values."""
    rows, model = effect.rows, problem.alternative
    # Columns of zeros take the place of those that the null gives up, so the compiled programs stay the same.
    kept, coefficients = (
        np.pad(scipy.linalg.null_space(rows), ((0, 0), (0, len(rows)))),
        np.linalg.pinv(rows) @ effect.values,
    )
    blocks = (own if own.regressors is None else own._replace(regressors=own.regressors @ kept) for own in model.blocks)
    null = replace(model, blocks=tuple(blocks))
    shifts = [None if own.regressors is None else own.regressors @ coefficients for own in model.blocks]
    sample = _shifted.over(batch, count, (shifts,), (sample,))
    return solve_replicates(replace(problem, null=null, alternative=null), (), sample, count, batch, fits=True)


def _resamples(problem: Nested, key: np.ndarray, points: Tensor, span: range, batch: Batch) -> tuple[Sample, Analysis]:
    drawn = draw_from_null.over(batch, len(span), (NormalSampler.of(problem), key), (points, indices(span, batch)))
    return drawn.sample, solve_replicates(problem, (), drawn.sample, len(span), batch, fits=True)


class _Bootstrap(Resampler):
    def __init__(self, setting: Setting, task: Task) -> None:
        super().__init__(task)
        self.setting, self.key = setting, key_of(task.seed, 1)

    def statistics(self, sources: PyTree, span: range) -> list[SameKind]:
        problem, effect = self.setting.problem, self.setting.effect
        assert effect is not None
        fitted = _Fitted.of(
            problem, effect.rows, *_resamples(problem, self.key, sources, span, self.batch), len(span), self.batch
        )
        _, pvalues = _statistics_and_pvalues(fitted.precision, self.setting.options.alternative)
        return [np.pad(_evidence(fitted.spread(pvalues)), (0, self.batch.capacity - len(span)))]


class EffectTest(Test):
    """Kenward and Roger's test, or by its name Satterthwaite's."""

    def on_data(self, observed: Observed) -> TestResult:
        raise DataError("To test an effect on data, use eqjax.fit(...).contrast or .anova.")

    def on_replicates(self, replicates: Replicates) -> Outcomes:
        effect, count = self.setting.effect, len(replicates.span)
        assert effect is not None
        if (fitted := replicates.shared.get("effect")) is None:
            given = replicates.drawn.sample, replicates.analysis, count, replicates.batch
            fitted = replicates.shared["effect"] = _Fitted.of(self.problem, effect.rows, *given)
        tested = fitted.precision._replace(estimates=fitted.precision.estimates + effect.values)
        if self.name == SATTERTHWAITE:
            tested = tested._replace(adjusted=None)
        return replicates.outcomes(
            *map(fitted.spread, _statistics_and_pvalues(tested, self.setting.options.alternative))
        )


class CalibratedEffectTest(EffectTest):
    @property
    def is_default(self) -> bool:
        return False

    @property
    def precedence(self) -> Precedence:
        return Precedence.CALIBRATED

    @property
    def resamples(self) -> int:
        return self.setting.resamples or _USUAL_RESAMPLES

    @property
    def work(self) -> int:
        return self.problem.work * self.resamples

    def without_resampling(self, replicates: Replicates) -> Outcomes:
        return super().on_replicates(replicates)

    def on_replicates(self, replicates: Replicates) -> Outcomes:
        by_law = self.without_resampling(replicates)
        bootstrap = _Bootstrap(self.setting, Task("f", self.resamples, self.setting.seed, replicates.workload.batch))
        count, batch, effect = len(replicates.span), replicates.batch, self.setting.effect
        assert effect is not None
        null = _fitted_null(self.problem, effect, replicates.drawn.sample, count, batch)
        sources = unless_failed.over(batch, count, (), (null.status, null.points[0], replicates.analysis.points[0]))
        pvalues, failures = bootstrap.pvalues(sources, _evidence(by_law.pvalues), replicates.span)
        return Outcomes(by_law.statistics, pvalues=pvalues, failed_resamples=failures)


def offered(setting: Setting) -> list[Test]:
    return [
        EffectTest(KENWARD_ROGER, setting),
        EffectTest(SATTERTHWAITE, setting),
        CalibratedEffectTest(CALIBRATED, setting),
    ]


class CalibratedMethod(Method):
    """Kenward and Roger's statistics on one fit, each referred to resamples of its own fitted null."""

    def __init__(self, coefficients: Coefficients, *, resamples: int | None, seed: int) -> None:
        super().__init__(coefficients, adjusts=True)
        at, model = coefficients.solution, coefficients.solution.parameterization
        groups = tuple(map(str, range(len(at.design.n))))
        self._problem = Nested(
            design=at.design, groups=groups, unit=at.unit, mean=at.mean, null=model, alternative=model
        )
        self._solution, self._key = at, key_of(seed, 1)
        self._least_squares = self.precision.estimates - beyond_least_squares(at)  # which the sample lacks
        self._count = resamples or min(affordable(self._problem.work), _USUAL_RESAMPLES)
        self._known: dict[bytes, np.ndarray] = {}
        if not self._count:
            raise DataError(TOO_SLOW)

    def _batch_of(self, rows: Rows, point: np.ndarray, span: range, host: Batch) -> np.ndarray:
        """The fits are made on the host, where nothing need be compiled for them."""
        sample, fits = _resamples(self._problem, self._key, batches.repeated(point, host), span, host)
        width = min(self._problem.batch().width, host.capacity)
        batch = Batch(width, -(-host.capacity // width) * width)
        places = np.minimum(np.arange(batch.capacity), len(span) - 1)
        sample, fits = jax.tree.map(lambda array: array[..., places], (sample, fits))
        # One program, that of all the coefficients, serves every number of rows.
        fitted = _Fitted.of(self._problem, np.eye(rows.shape[1]), sample, fits, len(span), batch)
        return fitted.spread(f_test(fitted.precision.of(rows)).pvalue)

    @float64()
    def _resampled_pvalues(self, rows: Rows, values: np.ndarray) -> np.ndarray:
        """Return Kenward and Roger's p-value in each resample, or NaN where it has none."""
        if (key := rows.tobytes() + values.tobytes()) not in self._known:
            effect, at = TrueEffect(rows, rows @ self._least_squares - values / self.unit), self._solution
            null = _fitted_null(self._problem, effect, batches.repeated(at.sample, ALONE), 1, ALONE)
            point = np.asarray(at.point if null.status[0] & FAILED else null.points[0][..., 0])
            host, parts = batches.on_host(self._problem.size()), []
            with waiting("resampling", self._count) as advance:
                for span in batches.spans(range(self._count), host.capacity):
                    parts.append(self._batch_of(rows, point, span, host))
                    advance(len(span))
            self._known[key] = np.concatenate(parts)
        return self._known[key]

    def resampled_t(self, rows: Rows, values: np.ndarray) -> np.ndarray:
        by_row = np.full((len(rows), self._count), np.nan)
        for index in np.flatnonzero(rows.any(1) & np.isfinite(values)):
            by_row[index] = self._resampled_pvalues(rows[[index]], values[[index]])
        # Each becomes the t that would have its p-value at the data's own degrees of freedom.
        return -special.stdtrit(np.minimum(self.precision.degrees_of_freedom(rows), MOST_DF), by_row.T / 2)

    def test(self, rows: Rows, values: np.ndarray | float = 0.0) -> FTest:
        if np.isnan((test := super().test(rows, values)).f):
            return test
        resampled = self._resampled_pvalues(rows, np.broadcast_to(values, len(rows)).astype(float))
        return test._replace(resampled=(1 + np.sum(resampled <= test.pvalue)) / (1 + np.isfinite(resampled).sum()))

    def notes(self) -> list[str]:
        lost = max((int(np.isnan(own).sum()) for own in self._known.values()), default=0)
        if lost == self._count:
            raise FitError("No resample of the null could be fitted. Use method='kenward_roger', or a simpler model.")
        failures = f" Up to {lost:,} of them had no statistic, and were left out." if lost else ""
        return [
            f"The p-values and limits refer each statistic to {self._count:,} resamples of its fitted null, and not to "
            f"the df shown. No p-value can be below {1 / (1 + self._count):.2g}.{failures}"
        ]
