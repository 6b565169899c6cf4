"""All that a test of one hypothesis found. Reports, pages and figures are made from it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from eqjax import checks
from eqjax.backend.precision import float64
from eqjax.data.container import Data
from eqjax.fitting.estimates import Fit, estimates_of
from eqjax.inference.influence import deciding_subject
from eqjax.inference.request import Request
from eqjax.intervals import jackknife
from eqjax.intervals.estimate import Confidence
from eqjax.intervals.reliability import reliability_rows
from eqjax.models.question import Question
from eqjax.problem.margins import Margin
from eqjax.problem.problem import Problem
from eqjax.procedures.answer import TestResult
from eqjax.procedures.battery import Battery
from eqjax.procedures.calibrated import CALIBRATED
from eqjax.procedures.observed import Observed
from eqjax.procedures.robust import ROBUST
from eqjax.report.document import LEVEL
from eqjax.report.progress import waiting


@dataclass(frozen=True, eq=False)
class Findings:
    data: Data
    request: Request
    observed: Observed  # its data are others if sphericity was tested on differences
    battery: Battery  # the tests that were run, and those left out
    tests: dict[str, TestResult]
    detours: tuple[str, ...]  # why the data or the estimator are not those that were asked for

    @property
    def problem(self) -> Problem:
        return self.observed.problem

    @property
    def question(self) -> Question:
        return self.problem.question

    @property
    def margin(self) -> Margin | None:
        return self.observed.setting.margin

    @property
    def hypothesis(self) -> str:
        return str(self.question.hypothesis)

    @property
    def reliable(self) -> list[str]:
        """The names of the tests that gave a sound p-value, the best first."""
        names = (name for name, result in self.tests.items() if result.is_reliable)
        return sorted(names, key=lambda name: self.battery.tests[name].precedence)

    @cached_property
    def recommended(self) -> str:
        if not self.request.normal:
            return ROBUST
        return [*self.reliable, *(name for name in self.tests if name != CALIBRATED), CALIBRATED][0]

    @property
    def pvalue(self) -> float | None:
        return self.tests[self.recommended].pvalue

    def is_disowned(self, name: str) -> bool:
        """Say whether a test rests on a chi-square law that an estimate on a boundary makes a poor guide."""
        if not self.battery.tests[name].rests_on_chi_square:
            return False
        return any(solution.boundary for side in self.observed.sides for solution in side.solutions)

    @property
    def rejects(self) -> bool:
        return self.pvalue is not None and self.pvalue <= LEVEL and not self.is_disowned(self.recommended)

    @cached_property
    def null(self) -> Fit:
        return estimates_of(self.observed.solutions[0])

    @cached_property
    def alternative(self) -> Fit:
        return estimates_of(self.observed.solutions[1])

    @property
    def exact_reliability(self) -> list[dict[str, Any]]:
        """The rows of the table of intraclass correlations that need no search."""
        return list(reliability_rows(self.observed, Confidence(0.95), only_exact=True))

    @property
    def doubts_normality(self) -> bool:
        """Whether the user or the checks do, and intervals that need no normality can be had."""
        is_doubted = not self.request.normal or bool(self.checks[checks.HEAVY_TAILS])
        return is_doubted and jackknife.obstacle(self.observed.data) is None

    @property
    def robust_reliability(self) -> list[dict[str, Any]]:
        """The rows of `exact_reliability` without normality, if that is in doubt."""
        if not self.doubts_normality:
            return []
        return list(reliability_rows(self.observed, Confidence(0.95, normal=False), only_exact=True))

    @cached_property
    @float64()
    @waiting("Checking assumptions")
    def checks(self) -> Mapping[str, str | None]:
        """Each check's warning, or None, under the name of what it looks for."""
        observed, advice = self.observed, "Add the test 'robust'"
        if ROBUST in self.tests:
            advice = "Prefer the robust p-value (normal=False, --no-normal)"
        elif ROBUST in self.battery.omitted:
            advice = "Consider a transformation"
        deciding = None if self.is_disowned(self.recommended) else deciding_subject(observed, self.pvalue)
        of_assumptions = checks.check(checks.FittedData.of(observed.data, observed.solutions, self.question), advice)
        return {**of_assumptions, "One subject that decides the verdict": deciding}

    @property
    def compares(self) -> str:
        """What the hypothesis is about: "groups" or "instruments"."""
        return "instruments" if self.question.of_instruments else "groups"

    @property
    def invites_pairs(self) -> bool:
        """Whether it is natural to ask next which two differ."""
        is_pooled = self.data.summary is not None and self.data.summary.pooled
        some_differ = self.rejects and self.margin is None
        return some_differ and len(self.observed.compared) > 2 and self.question.treats_all_alike and not is_pooled
