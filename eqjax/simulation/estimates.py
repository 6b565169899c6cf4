"""The estimates of a simulation's replicates, and whether their intervals cover the truth.

An interval covers exactly when the test of the true value does not reject. So coverage takes one more p-value a
replicate, and only a width needs the search for the limits.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from eqjax.arguments import fraction
from eqjax.backend import batches
from eqjax.backend.host.control import together
from eqjax.backend.programs import Program, to_host
from eqjax.core.analysis import ALTERNATIVE_FAILED
from eqjax.core.parameterization import Parameterization
from eqjax.core.search import settled_maximum
from eqjax.core.ties import Point
from eqjax.design.sample import Block, Sample, times_power
from eqjax.errors import DataError
from eqjax.intervals.anova import Anova, anova_of
from eqjax.intervals.estimate import Confidence
from eqjax.intervals.function_value import Settled
from eqjax.intervals.of_fit import Wanted, values_wanted
from eqjax.intervals.peaks import CORRECTION, OnePeak, Peak
from eqjax.intervals.pivots import may_have_pivot
from eqjax.intervals.profile import Profile
from eqjax.intervals.search import by_profile
from eqjax.intervals.tasks import finish, side_by_side
from eqjax.models.functions import Computation, Function
from eqjax.models.specification import OneModel
from eqjax.problem.chi_square import ChiSquare
from eqjax.problem.posing import ScaledDesign
from eqjax.problem.problem import Nested, Problem
from eqjax.procedures.base import Outcomes, Replicates
from eqjax.simulation.tally import Moments, Values, record_of
from eqjax.simulation.truth import Truth
from eqjax.solving.data_set import first_effort
from eqjax.solving.replicates import solve_replicates

_SAME = 1e-5  # in typical steps: a fit to the expected sample has found the truth
_WORK_OF_A_SEARCH = 2**21


class Valued(NamedTuple):
    """One estimated value."""

    name: str  # of its parameter or function
    parameter: str  # with its place, where that has several values a group
    groups: str
    truth: float


def level_of_limits(limits: object) -> float | None:
    return (0.95 if limits else None) if isinstance(limits, bool | np.bool_) else fraction("limits", limits)


@Program
def _values_at(
    model: Parameterization, units: Array, point: Point, *, functions: tuple[Computation, ...]
) -> list[Array]:
    params = model.as_reported(model.entries(point), units)
    return [function.values(params) for function in functions]


class Estimator:
    """The estimates are the alternative's, by the simulation's estimator. The intervals are REML's, as for data.

    Its records have a key for each function, and for each value's "errors", "coverage", "covered" and "width".
    """

    def __init__(self, problem: Problem, scaled: ScaledDesign, truth: Truth, wanted: Sequence[str | Function]) -> None:
        model, mean, groups = problem.question.models[1], problem.question.means[1], problem.groups
        found = [values_wanted(each, model, problem.alternative, groups) for each in dict.fromkeys(wanted)]
        self.problem, self.functions = problem, [function for function, _ in found]
        if len({function.name for function in self.functions}) < len(found):
            raise DataError("Two of the estimates have one name. Set each function's __name__.")
        self._wanted: list[tuple[int, Wanted]] = [(at, own) for at, (_, values) in enumerate(found) for own in values]

        restricted = scaled.parameterized(model, mean, reml=True)
        expected, specification = (
            truth.expected_sample(restricted, problem.unit),
            OneModel.of(replace(model, mean=None), mean, "reml"),
        )
        self._at_truth = Peak(specification, scaled, restricted, expected, np.zeros(len(groups), bool)).fitted()
        self._fitted = problem.design.as_fitted(mean, restricted.blocks)
        self._profiles = [Profile(OnePeak(self._at_truth), own.quantity) for _, own in self._wanted]
        given = [self._given_value(profile, truth) for profile in self._profiles]
        self.valued = [
            Valued(
                self.functions[at].name,
                own.quantity.parameter,
                own.label,
                float(f"{profile.estimate:.8g}") if value is None else value,
            )
            for (at, own), profile, value in zip(self._wanted, self._profiles, given, strict=True)
        ]
        self.notes = []
        if None in given:
            self.notes.append(f"The estimates' truth is that of {model} at its nearest to the true covariance.")

    def _given_value(self, profile: Profile, truth: Truth) -> float | None:
        """Return a value as the truth gives it, if that is in the model's own parameters and obeys its ties."""
        if truth.structure.fingerprint != self._at_truth.model.structure.fingerprint:
            return None
        value = float(profile.quantity.value(truth.params, self.problem.groups))
        return value if abs(value - profile.estimate) <= _SAME * max(abs(value), _SAME) + _SAME**2 else None

    @cached_property
    def _held(self) -> list[Nested | None]:
        """The pairs of models whose nulls hold each value at its truth; None where the model leaves it no choice."""

        def held(profile: Profile, value: float) -> Nested | None:
            try:
                return profile.quantity.reached(profile.quantity.held_at(profile.nested, value))
            except Settled:
                return None

        return [held(profile, own.truth) for profile, own in zip(self._profiles, self.valued, strict=True)]

    def _anova(self, index: int, sample: Sample) -> Anova | None:
        specification, quantity = self._at_truth.specification, self._wanted[index][1].quantity
        if specification.has_formula or not may_have_pivot(specification.model, quantity):
            return None
        return anova_of(specification, self.problem.design, self.problem.groups, sample, quantity)

    @cached_property
    def searches(self) -> list[int]:
        """The values that have no exact interval."""
        strata = self.problem.design.strata
        blank = tuple(
            Block(np.zeros(own.observed.shape), own.observed[..., None] * np.eye(own.observed.shape[-1]))
            for own in strata
        )
        return [index for index in range(len(self.valued)) if self._anova(index, blank) is None]

    def work(self, *, has_limits: bool) -> int:
        return self.problem.work + len(self.searches) * (self.problem.work + _WORK_OF_A_SEARCH * has_limits)

    def _estimates(self, replicates: Replicates) -> list[np.ndarray]:
        count, analysis, model = len(replicates.span), replicates.analyses[0], self.problem.alternative
        shared = model.untied().without_design, times_power(np.ones(len(model.powers)), self.problem.unit, model.powers)
        functions = tuple(function.computation for function in self.functions)
        found = _values_at.over(replicates.batch, count, shared, (analysis.points[1],), functions=functions)
        has_failed = to_host(analysis.status)[:count] & ALTERNATIVE_FAILED > 0
        return [
            np.moveaxis(np.where(has_failed, np.nan, values), -1, 0) for values in batches.fetch(found, slice(count))
        ]

    def _tests_of_truth(self, replicates: Replicates) -> Iterator[Outcomes]:
        count, whole = len(replicates.span), replicates.drawn.whole
        assert whole is not None
        on_host = replicates.whole_sample() if len(self.searches) < len(self.valued) else ()
        for index, own in enumerate(self.valued):
            if index not in self.searches and (anova := self._anova(index, on_host)):
                yield replicates.outcomes(*[anova.pvalues(own.truth)] * 2)
            elif (held := self._held[index]) is None:
                yield replicates.outcomes(*[np.full(count, np.nan)] * 2)
            else:
                analysis = solve_replicates(held, CORRECTION, self._fitted(whole), count, replicates.batch)
                yield Outcomes(analysis.statistics["w_star_or_w"], ChiSquare(1))

    def limits(self, replicates: Replicates, level: float) -> np.ndarray:
        """Return [replicates, values, sides], by the pivots and the search that data have."""
        whole, count = replicates.whole_sample(), len(replicates.span)
        limits = np.full((count, len(self.valued), 2), np.nan)
        for index in range(len(self.valued)):
            if anova := self._anova(index, whole):
                limits[:, index] = anova.limits((1 - level) / 2)
        if self.searches:
            peaks = self._peaks(
                [self._fitted(jax.tree.map(lambda array, at=at: array[at], whole)) for at in range(count)]
            )
            profiles = (
                Profile(OnePeak(peak), self._wanted[index][1].quantity) for peak in peaks for index in self.searches
            )
            found = finish(side_by_side(by_profile(profile, Confidence(level)) for profile in profiles))
            limits[:, self.searches] = np.reshape([estimate[1:3] for estimate in found], (count, -1, 2))
        return limits

    def _peaks(self, samples: list[Sample]) -> list[Peak]:
        model, peaks = self._at_truth.model, [replace(self._at_truth, sample=sample) for sample in samples]
        effort = np.int64(first_effort(self._at_truth.around(model)))
        for peak, hat in zip(peaks, together(settled_maximum, [(model, own, effort) for own in samples]), strict=True):
            peak.hat = hat
        return peaks

    def records(
        self, replicates: Replicates, levels: tuple[float, ...] | None, of_limits: float | None
    ) -> dict[str, Any]:
        """Return what a batch adds to a `Tally`. Without `levels`, every value is kept."""
        count, estimates = len(replicates.span), self._estimates(replicates)
        records: dict[str, Any] = {}
        if levels is None:
            records |= {
                f"{function.name} values": Values(own) for function, own in zip(self.functions, estimates, strict=True)
            }
        limits = None if of_limits is None else self.limits(replicates, of_limits)
        for index, outcomes in enumerate(self._tests_of_truth(replicates)):
            (at, wanted), truth = self._wanted[index], self.valued[index].truth
            records[f"{index} errors"] = Moments.of(estimates[at].reshape(count, -1)[:, wanted.position] - truth)
            records[f"{index} coverage"] = record_of(outcomes, count, levels)
            if limits is not None:
                lower, upper = limits[:, index].T
                covers = np.where(np.isnan(lower) | np.isnan(upper), np.nan, (lower <= truth) & (truth <= upper))
                records |= {f"{index} covered": Moments.of(covers), f"{index} width": Moments.of(upper - lower)}
        return records
