"""One data set under one hypothesis, with its fits computed when they are first needed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from eqjax.backend.policy import Batch
from eqjax.backend.precision import float64
from eqjax.core.analysis import Analysis
from eqjax.core.search import CAREFUL
from eqjax.data.container import Data
from eqjax.design.by_subject import centred_values
from eqjax.design.means import is_formula
from eqjax.design.regression import RegressionDesign
from eqjax.design.sample import Sample
from eqjax.errors import FitError
from eqjax.inference.maximised import Maximised
from eqjax.problem.battery import Battery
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

    @cached_property
    def analysis(self) -> Analysis:
        problem = self.problem
        with float64():
            try:
                return solve_observed(problem, self.battery.wanted, problem.fitted(self.sample), self._batch)
            except FitError as error:
                cause = singularity(problem, self.sample, self.data.occasions)
                raise FitError(f"{error} {cause}" if cause else str(error)) from None

    @cached_property
    def adjusted(self) -> Data:
        """The data for the checks of assumptions: less the alternative's least squares mean, if that is a formula."""
        design, mean = self.problem.design, self.problem.question.means[1]
        if not (isinstance(design, RegressionDesign) and is_formula(mean)):
            return self.data
        values = design.columns[mean].residuals(design.readings.values)
        return replace(self.data, _readings=replace(design.readings, values=np.asarray(values)))

    @cached_property
    def maxima(self) -> tuple[Maximised, ...]:
        """The null's and the alternative's."""
        problem, question, sample = self.problem, self.problem.question, self.problem.fitted(self.sample)
        each = zip(
            question.models, question.means, problem.pair, self.analysis.points[:2], self.analysis.at_edge, strict=True
        )
        return tuple(
            Maximised(model, mean, question.estimator, problem.design, problem.unit, parameterized, sample, *found)
            for model, mean, parameterized, *found in each
        )
