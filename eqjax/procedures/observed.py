"""One data set under one hypothesis, with its fits computed when they are first needed."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from eqjax.backend.precision import float64
from eqjax.core.analysis import Analysis
from eqjax.data.container import Data
from eqjax.design.sample import Sample
from eqjax.errors import FitError
from eqjax.fitting.solution import Solution
from eqjax.models.question import Question
from eqjax.problem.from_data import Reduced
from eqjax.problem.instruments import require_errors
from eqjax.problem.problem import Problem
from eqjax.problem.singularity import with_cause
from eqjax.procedures.setting import Setting, Workload
from eqjax.solving.data_set import solve_observed


@dataclass(frozen=True, eq=False)
class Observed:
    data: Data
    sample: Sample
    setting: Setting
    workload: Workload

    @property
    def problem(self) -> Problem:
        return self.setting.problem

    @property
    def reduced(self) -> Reduced[Question]:
        problem = self.problem
        return Reduced(self.data, problem.question, problem.design, self.sample, problem.unit)

    @property
    def compared(self) -> tuple[str, ...]:
        """The labels of the instruments, if the hypothesis is about those, or else of the groups."""
        return (self.problem.question.of_instruments and self.data.instruments) or self.data.groups

    @cached_property
    def _sides_at_margin(self) -> tuple["Observed", ...]:
        return tuple(replace(self, setting=side) for side in self.setting.sides)

    @property
    def sides(self) -> tuple["Observed", ...]:
        """The data under each null that is tested."""
        return (self,) if self.setting.margin is None else self._sides_at_margin

    @cached_property
    def values(self) -> np.ndarray:
        return self.problem.values_of(self.data)

    def require_errors(self) -> None:
        """Refuse an instrument whose repeats always agree. Some of Kallenberg's tests can do without its errors."""
        problem = self.problem
        if problem.question.of_instruments:
            squares = problem.design.error_squares(self.sample, problem.question.means[1])
            require_errors(self.data, squares, problem.unit)

    @cached_property
    def analysis(self) -> Analysis:
        problem = self.problem
        self.require_errors()
        wanted = self.workload.wanted if self.setting.margin is None else ()  # the fits of equality only give estimates
        with float64():
            try:
                return solve_observed(problem, wanted, problem.fitted(self.sample))
            except FitError as error:
                raise FitError(with_cause(str(error), self.data, problem.alternative)) from None

    @cached_property
    def solutions(self) -> tuple[Solution, Solution]:
        """The null and the alternative, each at its maximum."""
        return self._solution(0), self._solution(1)

    def _solution(self, which: int) -> Solution:
        problem, question = self.problem, self.problem.question
        return Solution(
            model=question.models[which],
            mean=question.means[which],
            estimator=question.estimator,
            design=problem.design,
            unit=problem.unit,
            parameterization=problem.pair[which],
            sample=problem.fitted(self.sample),
            point=self.analysis.points[which],
            at_edge=self.analysis.at_edge[which],
        )
