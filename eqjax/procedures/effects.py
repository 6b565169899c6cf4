"""The tests of a contrast of the mean on replicates, and its calibration by resamples of a fitted covariance.

A REML fit does not depend on the true mean, and a contrast's estimate moves with it. So under the null a statistic's
law depends on the covariance alone, and resamples need no mean.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from scipy import special

from eqjax.backend import batches
from eqjax.backend.aliases import PyTree, SameKind, Tensor
from eqjax.backend.policy import Batch
from eqjax.backend.precision import float64
from eqjax.backend.programs import to_host
from eqjax.core.analysis import FAILED, Analysis
from eqjax.design.sample import Sample
from eqjax.errors import DataError, FitError
from eqjax.fitting.coefficients import MOST_DF, Coefficients
from eqjax.fitting.effects.methods import KENWARD_ROGER, SATTERTHWAITE, FTest, Method, covariance_in, f_test
from eqjax.fitting.precision import Precision, Rows, precision_at
from eqjax.problem.problem import Nested
from eqjax.procedures.answer import TestResult
from eqjax.procedures.base import Outcomes, Precedence, Replicates, Test
from eqjax.procedures.calibrated import CALIBRATED
from eqjax.procedures.observed import Observed
from eqjax.procedures.setting import Setting
from eqjax.report.progress import waiting
from eqjax.resampling.budget import TOO_SLOW, affordable
from eqjax.resampling.counting import Resampler, Task
from eqjax.resampling.normal_sampler import NormalSampler, draw_from_null
from eqjax.resampling.variates import indices, key_of
from eqjax.solving.replicates import solve_replicates

_USUAL_RESAMPLES = 1_999
_NUMBERS_KEPT = 2**24  # of the resamples' precision; beyond, it is worked out again for each question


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
        statistics, _ = _statistics_and_pvalues(fitted.precision, self.setting.options.alternative)
        return [np.pad(fitted.spread(statistics), (0, self.batch.capacity - len(span)))]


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
        return Outcomes(super().on_replicates(replicates).statistics)

    def on_replicates(self, replicates: Replicates) -> Outcomes:
        statistics = self.without_resampling(replicates).statistics
        bootstrap = _Bootstrap(self.setting, Task("f", self.resamples, self.setting.seed, replicates.workload.batch))
        pvalues, failures = bootstrap.pvalues(replicates.analysis.points[0], statistics, replicates.span)
        return Outcomes(statistics, pvalues=pvalues, failed_resamples=failures)


def offered(setting: Setting) -> list[Test]:
    return [
        EffectTest(KENWARD_ROGER, setting),
        EffectTest(SATTERTHWAITE, setting),
        CalibratedEffectTest(CALIBRATED, setting),
    ]


class CalibratedMethod(Method):
    """Kenward and Roger's statistics on one fit, referred to resamples. All its questions share those."""

    def __init__(self, coefficients: Coefficients, *, resamples: int | None, seed: int) -> None:
        super().__init__(coefficients, adjusts=True)
        at, model = coefficients.solution, coefficients.solution.parameterization
        groups = tuple(map(str, range(len(at.design.n))))
        self._problem = Nested(
            design=at.design, groups=groups, unit=at.unit, mean=at.mean, null=model, alternative=model
        )
        self._point, self._key = np.asarray(at.point), key_of(seed, 1)
        self._count = self._fitted = resamples or min(affordable(self._problem.work), _USUAL_RESAMPLES)
        if not self._count:
            raise DataError(TOO_SLOW)

    @float64()
    def _batch_of(self, span: range, host: Batch) -> Precision:
        """The fits are made on the host, where nothing need be compiled for them."""
        sample, fits = _resamples(self._problem, self._key, batches.repeated(self._point, host), span, host)
        width = min(self._problem.batch().width, host.capacity)
        batch = Batch(width, -(-host.capacity // width) * width)
        places = np.minimum(np.arange(batch.capacity), len(span) - 1)
        sample, fits = jax.tree.map(lambda array: array[..., places], (sample, fits))
        return _Fitted.of(self._problem, np.eye(len(self.covariance)), sample, fits, len(span), batch).precision

    def _worked_out(self) -> Iterator[Precision]:
        host = batches.on_host(self._problem.size())
        with waiting("resampling", self._count) as advance:
            for span in batches.spans(range(self._count), host.capacity):
                yield self._batch_of(span, host)
                advance(len(span))

    @cached_property
    def _kept(self) -> list[Precision] | None:
        return list(self._worked_out()) if self.precision.changes.size * self._count <= _NUMBERS_KEPT else None

    def _of_each(self, statistic: Callable[[Precision], np.ndarray]) -> np.ndarray:
        values = np.concatenate(list(map(statistic, self._kept or self._worked_out())))
        self._fitted = len(values)
        if not len(values):
            raise FitError("No resample of the fit could be fitted. Use method='kenward_roger', or a simpler model.")
        return values

    def resampled_t(self, rows: Rows) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._of_each(
                lambda own: np.abs(own.estimates @ rows.T) / np.sqrt((rows @ covariance_in(own) * rows).sum(-1))
            )

    def test(self, rows: Rows, values: np.ndarray | float = 0.0) -> FTest:
        test, resampled = super().test(rows, values), self._of_each(lambda own: f_test(own.of(rows)).f)
        resampled = resampled[~np.isnan(resampled)]
        return (
            test
            if np.isnan(test.f)
            else test._replace(resampled=(1 + np.sum(resampled >= test.f)) / (1 + len(resampled)))
        )

    def notes(self) -> list[str]:
        failures = f" {self._count - self._fitted:,} more could not be fitted." * (self._fitted < self._count)
        return [
            f"The p-values and limits refer its statistic to {self._fitted:,} resamples of the fitted null, and not to "
            f"the df shown. No p-value can be below {1 / (1 + self._fitted):.2g}.{failures}"
        ]
