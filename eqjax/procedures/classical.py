"""The papers' tests, from `classical.catalogue`, put on a problem."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from eqjax.classical.catalogue import PROCEDURES
from eqjax.classical.records import Eigensums, Errors, OccasionSums, Outcome, Paired, Procedure
from eqjax.design.sample import Sample
from eqjax.errors import DataError
from eqjax.problem.problem import Problem
from eqjax.procedures.answer import TestResult, as_pvalue
from eqjax.procedures.base import Outcomes, Precedence, Replicates, Test
from eqjax.procedures.observed import Observed
from eqjax.procedures.setting import Setting


@dataclass(frozen=True, eq=False)
class ClassicalTest(Test):
    @property
    def procedure(self) -> Procedure:
        return _procedures(self.problem)[self.name]

    @property
    def is_default(self) -> bool:
        return self.procedure.default

    def obstacle(self) -> str | None:
        data, design = self.setting.data, self.problem.design
        if data is not None and data.has_repeats:
            return "It needs one reading of each subject on each occasion. Use 'calibrated'."
        if data is not None and data.exchangeable and self.procedure.needs_occasions:
            return "It fits a mean for each occasion, and these data have no occasions. Name the `occasion` column."
        if self.procedure.summary is Errors:
            return None
        if design.counts is None:
            return "It takes no formula, no subjects' own times, and no free means of items. Use 'calibrated'."
        if not design.complete:
            return "It needs complete data: every subject measured on every occasion. Use 'calibrated'."
        if self.procedure.summary is Paired and len(design.n) > 1:
            return "It compares two instruments within one group. Test each group alone, or use 'w'."
        return None

    @property
    def needs_fits(self) -> bool:
        return False

    @property
    def needs_whole_sample(self) -> bool:
        return True

    @property
    def precedence(self) -> Precedence:
        return Precedence.EXACT if self.procedure.is_preferred else Precedence.OTHER

    @property
    def may_stay_two_sided(self) -> bool:
        return self.procedure.may_stay_two_sided

    @property
    def direction(self) -> str:
        has_own_control = self.setting.options.control >= 0  # the sides are then those of that group
        return "" if has_own_control else self.problem.direction

    def outcome(self, sample: Sample) -> Outcome:
        """Run the test on one sample, or on replicates along a first axis."""
        return self.procedure.run(_summary(self.problem, self.procedure.summary, sample), self.setting.options)

    def on_data(self, observed: Observed) -> TestResult:
        if self.procedure.summary is Errors:
            observed.require_errors()
        sample, unit = observed.sample, self.problem.unit
        if self.procedure.reads_means:
            (as_measured,), _ = self.problem.design.sample_of(observed.data, self.problem.mean, centred=False)
            sample = (sample[0]._replace(mean=np.asarray(as_measured.mean) / unit),)
        outcome = self.outcome(sample)
        variances = {name: value * unit * unit for name, value in outcome.variances.items()}
        return TestResult(
            float(outcome.statistic),
            outcome.df,
            as_pvalue(outcome.pvalue),
            "exact" if outcome.exact else "approximate",
            outcome.exact,
            outcome.mean,
            approximations={name: as_pvalue(value) for name, value in outcome.approximations.items()},
            details={**outcome.details, **variances},
        )

    def on_replicates(self, replicates: Replicates) -> Outcomes:
        try:
            outcome = self.outcome(replicates.whole_sample())
        except DataError as error:
            raise DataError(f"The test {self.name!r} does not apply. {error}") from None
        return replicates.outcomes(outcome.statistic, outcome.pvalue)


def _procedures(problem: Problem) -> Mapping[str, Procedure]:
    return PROCEDURES.get(problem.question.key or "", {})


def offered(setting: Setting) -> list[Test]:
    return [ClassicalTest(name, setting) for name in _procedures(setting.problem)]


def _summary(problem: Problem, kind: type, sample: Sample) -> Errors | Paired | Eigensums | OccasionSums:
    """Return the sample in the form that a procedure reads. All but `Errors` need complete data, in one term."""
    design = problem.design
    if kind is Errors:
        squares = design.error_squares(sample, problem.question.means[1])
        return Errors(*(np.stack(figures, -1) for figures in zip(*squares, strict=True)))
    subjects, *errors = (np.asarray(block.scatter)[..., 0, :, :] for block in sample)
    if kind is Paired:
        p, q = design.patterns[0][0, 0].astype(int).tolist()
        return Paired(int(design.n[0]), p, q, subjects[..., 0, :, :], *(scatter[..., 0, 0, 0] for scatter in errors))
    if design.rotation.is_exchangeable:
        return Eigensums(design.n, design.p, *(scatter[..., 0, 0] for scatter in (subjects, *errors)))
    moments = OccasionSums(design.n, np.asarray(sample[0].mean)[..., 0, :], subjects)
    return moments if kind is OccasionSums else moments.eigensums()
