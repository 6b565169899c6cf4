"""The test "calibrated": the likelihood ratio under its own null law, which is known or else simulated."""

from abc import ABC
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from eqjax.backend import batches
from eqjax.classical.catalogue import EXACT_LAWS, stand_in
from eqjax.classical.quadrature import Curve
from eqjax.design.sample import Sample
from eqjax.errors import FitError
from eqjax.problem.problem import Problem
from eqjax.procedures.answer import TestResult, as_pvalue
from eqjax.procedures.base import Outcomes, Precedence, Replicates, Test
from eqjax.procedures.classical import ClassicalTest
from eqjax.procedures.likelihood import likelihood_test
from eqjax.procedures.observed import Observed
from eqjax.procedures.setting import Setting, Workload
from eqjax.resampling.bootstrap import Bootstrap
from eqjax.resampling.budget import SLOW_WORK, TOO_SLOW, affordable
from eqjax.resampling.counting import Task

CALIBRATED = "calibrated"


class _Calibrated(Test, ABC):
    @property
    def precedence(self) -> Precedence:
        return Precedence.CALIBRATED

    def _exact_result(self, value: np.ndarray, pvalue: np.ndarray, statistic: str) -> TestResult:
        method, mean = self._with_side(f"exact law of {statistic}"), self.problem.question.mean
        details = {"statistic": statistic}
        return TestResult(float(value), self.problem.df, as_pvalue(pvalue), method, True, mean, details=details)


@dataclass(frozen=True, eq=False)
class ByExactLaw(_Calibrated):
    tail: Curve  # of w

    def _pvalue(self, w: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(w), np.nan, self.tail(np.nan_to_num(w)))

    def on_data(self, observed: Observed) -> TestResult:
        w = np.asarray(observed.analysis.statistics["w"])
        return self._exact_result(w, self._pvalue(w), "w")

    def on_replicates(self, replicates: Replicates) -> Outcomes:
        w = batches.fetch(replicates.analysis.statistics["w"], slice(len(replicates.span)))
        return replicates.outcomes(w, self._pvalue(w))


@dataclass(frozen=True, eq=False)
class ByExactTest(_Calibrated):
    """One of the papers' tests is exact, and so spares the resampling."""

    exact_test: str

    @property
    def needs_fits(self) -> bool:
        return False

    @property
    def needs_whole_sample(self) -> bool:
        return True

    def _figures(self, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        setting = self.setting
        if not self.problem.direction:
            setting = replace(setting, options=replace(setting.options, alternative="two-sided"))
        outcome = ClassicalTest(self.exact_test, setting).outcome(sample)
        return outcome.statistic, outcome.pvalue

    def on_data(self, observed: Observed) -> TestResult:
        observed.analysis  # noqa: B018 (data that cannot be fitted are refused here, and not when the result prints)
        return self._exact_result(*self._figures(observed.sample), self.exact_test)

    def on_replicates(self, replicates: Replicates) -> Outcomes:
        return replicates.outcomes(*self._figures(replicates.whole_sample()))


class ByBootstrap(_Calibrated):
    @property
    def _is_pivotal(self) -> bool:
        """Whether the statistic's null law is free of all parameters, which makes simulating it exact."""
        question = self.problem.question
        return self.problem.design.complete and question.mean in question.pivotal

    @cached_property
    def _is_double(self) -> bool:
        """Whether to use the fast double bootstrap, for the models whose law depends most on their estimates."""
        return bool(self.problem.null.has_rivals) and not self._is_pivotal

    @cached_property
    def statistic(self) -> str:
        """The statistic to resample: w*, unless fits often land on a boundary, where w* is not defined."""
        may_end_on_boundary = any((model.closed | model.folded).any() for model in self.problem.pair)
        return "w" if may_end_on_boundary or self.problem.null_on_boundary else "w_star"

    @property
    def _key(self) -> str:
        return self.setting.sided_key("w_star_or_w" if self.statistic == "w_star" else "w")

    @property
    def wanted(self) -> tuple[str, ...]:
        return likelihood_test(self.statistic, self.setting).wanted

    @property
    def resamples(self) -> int:
        return self.setting.resamples or affordable(self.problem.work * (3 if self._is_double else 1))

    @property
    def work(self) -> int:
        return self.problem.work * self.resamples

    @property
    def is_slow(self) -> bool:
        return self.problem.work > SLOW_WORK

    def obstacle(self) -> str | None:
        return super().obstacle() or (None if self.resamples else TOO_SLOW)

    def _bootstrap(self, workload: Workload) -> Bootstrap:
        task = Task(self._key, self.resamples, self.setting.seed, workload.batch)
        return Bootstrap(self.problem, task, workload.of_resamples, double=self._is_double)

    def on_data(self, observed: Observed) -> TestResult:
        problem, analysis, bootstrap = self.problem, observed.analysis, self._bootstrap(observed.workload)
        value = float(analysis.statistics[self._key])
        source = bootstrap.source(problem.fitted(observed.sample), analysis.points[0])
        resampled = bootstrap.pvalue(source, value, may_stop=self.may_stop)
        if resampled.resamples == 0:
            remedy = "Try estimator='reml', or leave" if problem.question.allows_reml else "Leave"
            raise FitError(f"No resample of the fitted null could be fitted. {remedy} out 'calibrated'.")

        kind = "exact by simulation" if self._is_pivotal else "double bootstrap" if self._is_double else "bootstrap"
        best_asymptotic = "w_star" if self.setting.key("w_star") in analysis.statistics else "w"
        asymptotic = likelihood_test(best_asymptotic, self.setting).on_data(observed).pvalue
        return replace(
            self._resampled_result(resampled, value, self.statistic, kind),
            exact=self._is_pivotal,
            approximations={} if asymptotic is None else {best_asymptotic: asymptotic},
        )

    def without_resampling(self, replicates: Replicates) -> Outcomes:
        return Outcomes(replicates.analysis.statistics[self._key])

    def on_replicates(self, replicates: Replicates) -> Outcomes:
        analysis, span, bootstrap = replicates.analysis, replicates.span, self._bootstrap(replicates.workload)
        sources = bootstrap.sources(replicates.drawn.sample, analysis.points[0], len(span), replicates.batch)
        statistics = analysis.statistics[self._key]
        pvalues, failures = bootstrap.pvalues(sources, statistics, span)
        return Outcomes(statistics, pvalues=pvalues, failed_resamples=failures)

    def in_words(self, result: TestResult) -> str:
        correction = " with Skovgaard's (2001) correction" if self.statistic == "w_star" else ""
        return (
            f"the likelihood ratio{correction}, calibrated on {result.resamples:,} normal samples from the fitted null"
        )


def _exact_tail(problem: Problem) -> Curve | None:
    design, question = problem.design, problem.question
    law = EXACT_LAWS.get(question.key or "")
    return None if law is None or problem.direction else law(design.n, design.p, question.mean, question.estimator)


def offered(setting: Setting) -> list[Test]:
    problem = setting.problem
    if problem.design.complete:
        if (tail := _exact_tail(problem)) is not None:
            return [ByExactLaw(CALIBRATED, setting, tail)]
        if exact_test := stand_in(problem.question.key, len(problem.groups), problem.question.mean):
            return [ByExactTest(CALIBRATED, setting, exact_test)]
    return [ByBootstrap(CALIBRATED, setting)]
