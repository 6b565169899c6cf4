"""One data set under one hypothesis, with its fits computed when they are first needed."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from eqjax.backend.policy import Batch
from eqjax.backend.precision import float64
from eqjax.core.analysis import Analysis
from eqjax.core.search import CAREFUL
from eqjax.data.container import Data
from eqjax.design.by_subject import centred_values
from eqjax.design.sample import Sample
from eqjax.errors import FitError
from eqjax.inference.maximised import Maximised
from eqjax.problem.battery import LIKELIHOOD_TESTS, Battery
from eqjax.problem.instruments import require_errors
from eqjax.problem.problem import Problem
from eqjax.problem.singularity import singularity
from eqjax.problem.solve import solve_observed, solve_once


@dataclass(frozen=True, eq=False)
class Observed:
    data: Data
    sample: Sample
    battery: Battery
    options: Mapping[str, Any]  # the keywords of hypotest that a test of some of the groups repeats
    detours: tuple[str, ...] = ()  # why the data or the estimator are not those that were asked for

    @property
    def problem(self) -> Problem:
        return self.battery.problem

    @property
    def compared(self) -> tuple[str, ...]:
        """The labels of the instruments, if the hypothesis is about those, or else of the groups."""
        return (self.problem.question.of_instruments and self.data.instruments) or self.data.groups

    @property
    def _batch(self) -> Batch | None:
        return self.battery.batch if self.battery.resampled else None

    def solved_quickly(self, problem: Problem, sample: Sample) -> Analysis:
        """Another problem of the same shapes, by the program that this one compiled."""
        return solve_once(problem, self.battery.wanted, sample, self._batch, CAREFUL, insist=False)

    @cached_property
    def values(self) -> np.ndarray:
        """Every reading less a fitted mean, in the problem's unit and in the order of `by_subject`."""
        return centred_values(self.data, self.problem.design, self.problem.question.mean) / self.problem.unit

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
        with float64():
            try:
                return solve_observed(problem, self.battery.wanted, problem.fitted(self.sample), self._batch)
            except FitError as error:
                cause = singularity(problem, self.sample, self.data.occasions)
                raise FitError(f"{error} {cause}" if cause else str(error)) from None

    @property
    def disowned_tests(self) -> tuple[str, ...]:
        """The tests that rest on a chi-square law, if an estimate on a boundary makes that law a poor guide."""
        return LIKELIHOOD_TESTS if any(maximum.boundary for maximum in self.maxima) else ()

    @cached_property
    def maxima(self) -> tuple[Maximised, ...]:
        """The null's and the alternative's."""
        problem, question, sample = self.problem, self.problem.question, self.problem.fitted(self.sample)
        each = zip(
            question.models, question.means, problem.pair, self.analysis.points[:2], self.analysis.at_edge, strict=True
        )
        return tuple(
            Maximised(model, mean, question.estimator, problem.design, problem.unit, parameterized, sample, point, edge)
            for model, mean, parameterized, point, edge in each
        )
