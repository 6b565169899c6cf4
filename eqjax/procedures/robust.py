"""The test "robust", which needs no normality: a studentised likelihood ratio, referred to resamples of subjects."""

import numpy as np

from eqjax.procedures.answer import TestResult
from eqjax.procedures.base import Outcomes, Precedence, Replicates, Test
from eqjax.procedures.observed import Observed
from eqjax.procedures.setting import Setting, Workload
from eqjax.resampling.budget import SLOW_WORK, TOO_SLOW, affordable
from eqjax.resampling.counting import Task
from eqjax.resampling.exchanging import SubjectResampler

ROBUST = "robust"


class RobustTest(Test):
    @property
    def assumes_normality(self) -> bool:
        return False

    @property
    def needs_readings(self) -> bool:
        return True

    @property
    def precedence(self) -> Precedence:
        return Precedence.ROBUST

    @property
    def resamples(self) -> int:
        return self.setting.resamples or affordable(self.problem.work_by_subject)

    @property
    def work(self) -> int:
        return self.problem.work_by_subject * self.resamples

    @property
    def is_slow(self) -> bool:
        return max(self.problem.work, self.problem.work_by_subject // 100) > SLOW_WORK

    def obstacle(self) -> str | None:
        if general := super().obstacle():
            return general
        if self.setting.data is not None and self.setting.data.readings is None:
            return "It resamples subjects, and these data are only summaries."
        if why := self.problem.design.why_no_units:
            return f"It resamples independent units, and here {why}."
        return self._too_few_subjects() or (None if self.resamples else TOO_SLOW)

    def _too_few_subjects(self) -> str | None:
        """A draw with replacement holds about two thirds of the subjects, and the alternative must still be fitted."""
        model, design = self.problem.alternative, self.problem.design
        needed = 2 * model.structure.least_freedom(design.p) + (2 * len(design.n) if model.pooled else 1)
        units, are_together = design.units_by_group, model.pooled or design.rotation.links_groups
        if self.problem.ties_groups or (units.sum() if are_together else units.min()) >= needed:
            return None
        where = "" if are_together else " a group"
        return f"It draws {self._units} with replacement, and needs at least {needed}{where} for this model."

    @property
    def _units(self) -> str:
        return "subjects" if self.problem.design.levels is None else "independent units"

    def _resampler(self, workload: Workload, *, padded: bool) -> SubjectResampler:
        task = Task(self.setting.sided_key("w"), self.resamples, self.setting.seed, workload.batch)
        return SubjectResampler(self.problem, task, padded=padded)

    def on_data(self, observed: Observed) -> TestResult:
        resampler = self._resampler(observed.workload, padded=True)
        value, source = resampler.examine_one(observed.values, observed.analysis)
        if not np.isfinite(source[0]).all():
            return self._no_pvalue(value, "the subjects could not be standardised")
        resampled = resampler.pvalue(source, value, may_stop=self.may_stop)
        if resampled.resamples == 0:
            return self._no_pvalue(value, "no resample of subjects could be fitted")
        kind = "permutation" if self.problem.ties_groups else f"bootstrap of {self._units}"
        return self._resampled_result(resampled, value, "studentised w", kind)

    def on_replicates(self, replicates: Replicates) -> Outcomes:
        readings, span = replicates.drawn.readings, replicates.span
        assert readings is not None
        resampler = self._resampler(replicates.workload, padded=False)
        statistics, sources = resampler.examine(readings, replicates.analysis, len(span), replicates.batch)
        pvalues, failures = resampler.pvalues(sources, statistics, span)
        return Outcomes(statistics, pvalues=pvalues, failed_resamples=failures)

    def in_words(self, result: TestResult) -> str:
        how = "permutations" if self.problem.ties_groups else "bootstrap resamples"
        return (
            f"a studentised likelihood ratio with {result.resamples:,} {how} of standardised {self._units}, "
            "which does not assume normality"
        )


def offered(setting: Setting) -> list[Test]:
    return [RobustTest(ROBUST, setting)]
