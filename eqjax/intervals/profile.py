"""The profile of one quantity, as the test of a hypothesis that holds it at a value.

Only numbers change from value to value, so one compiled fit traces the whole curve. In a small model the ties are
numbers too, and that fit serves every quantity. Profiles always use the residual likelihood.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from eqjax.backend.programs import to_host
from eqjax.core.analysis import FAILED, analyse_maxima
from eqjax.core.parameterization import Parameterization
from eqjax.core.search import QUICK, Maximum, maximise
from eqjax.core.ties import TiesAsData
from eqjax.data.container import Data
from eqjax.design.mean_kinds import kind_of
from eqjax.design.sample import Sample
from eqjax.errors import FitError
from eqjax.models.model import Hypothesis, Model
from eqjax.models.named import ask
from eqjax.problem.from_data import observe
from eqjax.problem.function_value import FunctionValue
from eqjax.problem.parameterize import entries_of, holding
from eqjax.problem.problem import Problem
from eqjax.problem.quantities import Quantity
from eqjax.problem.solve import Needs, first_effort, solve_model, solve_observed

_WANTED = ("log_delta",)
_FEW_ENTRIES = 12  # of all the groups; up to here, dense matrices cost less than a program for each kind of quantity


class Roots(NamedTuple):
    """The signed root of w, and Barndorff-Nielsen's correction of it. Where that has no value, r stands in."""

    r: float
    r_star: float
    is_corrected: bool = True


def _with_groups_held(problem: Problem, is_held: np.ndarray, entries: np.ndarray) -> Problem:
    """Return the problem with some groups fixed in both models, so that they cancel from the likelihood ratio."""
    null, alternative = (holding(model, is_held[:, None], entries) for model in problem.pair)
    return replace(problem, null=null, alternative=alternative)


def with_ties_as_data(model: Parameterization) -> Parameterization:
    """Return a small model in the form whose programs serve every quantity, and both hypotheses."""
    return replace(model, ties=TiesAsData.of(model.ties)) if model.ties.slots.size <= _FEW_ENTRIES else model


class Peak(NamedTuple):
    data: Data
    problem: Problem
    sample: Sample
    hat: Maximum  # the fit without the constraint


def _peak_of(data: Data, problem: Problem, sample: Sample) -> Peak:
    hat = solve_model(with_ties_as_data(problem.alternative), sample, first_effort(problem))
    return Peak(data, problem, sample, hat)


class Profile:
    """A quantity's signed likelihood roots in one model of one data set."""

    def __init__(self, data: Data, model: Model, mean: str, quantity: Quantity) -> None:
        if model.functions:  # they know the groups by their places, so those must stay as they are
            quantity = FunctionValue.spelling(quantity, model, data.p, data.groups)
        if quantity.indices:
            rest = [index for index in range(len(data.instruments or ())) if index not in quantity.indices]
            data, quantity = data.of_instruments([*quantity.indices, *rest]), quantity.renumbered()
        self.model, self.quantity, self._data = replace(model, mean=None), quantity, data
        held = quantity.held_in(self.model, data.p)
        self.question = replace(ask(Hypothesis(held, self.model), mean, "reml"), is_of_one_model=held is self.model)

        # Groups that have nothing in common with the quantity's do not affect it. A few stay in all the same,
        # since the program then has the shapes of every other quantity's.
        kind = kind_of(mean)
        is_linked = model.shared or model.fixed or model.structure.terms
        self._groups_are_separate = not (is_linked or kind.shares_profile or kind.is_formula)
        self._other_groups = [label for label in data.groups if label not in quantity.groups]
        entries = len(data.groups) * sum(domain.entries(data.p) for domain in model.structure.domains.values())
        if self._groups_are_separate and entries > _FEW_ENTRIES:
            self._other_groups = []
        self._observed = self._observe(self._other_groups)

    def _observe(self, other_groups: list[str]) -> tuple[Data, Problem, Sample]:
        """The quantity's groups come first, so that every choice of them has the same ties."""
        data = self._data.select([*self.quantity.groups, *other_groups])
        problem, sample = observe(data, self.question)
        return data, self.quantity.completed(problem), problem.fitted(sample)

    def rehearse(self) -> None:
        """Call each of its programs once, for `compile_ahead`."""
        _, problem, sample = self._observed
        null, alternative = map(with_ties_as_data, problem.pair)
        tilde, hat = (maximise(model, sample, np.int64(QUICK)) for model in (null, alternative))
        analyse_maxima(null, alternative, sample, tilde, hat, wanted=_WANTED)

    @cached_property
    def peak(self) -> Peak:
        _, problem, _, hat = peak = _peak_of(*self._observed)
        if self._groups_are_separate and self._other_groups:
            is_other = np.isin(problem.groups, self._other_groups)
            if hat.converged and not hat.at_edge[is_other].any():
                held = _with_groups_held(problem, is_other, entries_of(problem.alternative, hat.point))
                return peak._replace(problem=held)
            peak = _peak_of(*self._observe([]))  # another group's trouble is not the quantity's
        if not peak.hat.converged:
            raise FitError(f"The residual likelihood of {self.model} could not be maximised, so it has no profile.")
        return peak._replace(problem=self.quantity.near(peak.problem, np.asarray(peak.hat.point)))

    @property
    def has_peak(self) -> bool:
        try:
            return bool(self.peak)
        except FitError:
            return False

    @property
    def range(self) -> tuple[float, float]:
        return self.quantity.range(self.peak.problem)

    @cached_property
    def estimate(self) -> float:
        return self.value_at(self.peak.hat)

    def value_at(self, maximum: Maximum) -> float:
        problem = self.peak.problem
        return self.quantity.at(problem, entries_of(problem.alternative, maximum.point))

    @property
    def typical_step(self) -> float:
        _, problem, _, hat = self.peak
        return self.quantity.typical_step(problem, entries_of(problem.alternative, hat.point))

    @property
    def is_corrected(self) -> bool:
        """Whether r* exists, which it does not with an estimate on a boundary."""
        return not self.peak.hat.at_edge.any()

    @property
    def may_turn_back(self) -> bool:
        """Whether r* may fall below a quantile again further out, as it does where few raters give a second maximum."""
        return bool(self.model.structure.terms)

    def reaches(self, value: float) -> bool:
        return value == self.estimate or self.quantity.held_at(self.peak.problem, value) is not None

    def roots(self, value: float, *, quickly: bool = False) -> Roots:
        """Return the roots at a value, or NaN if it is out of range.

        `quickly`, the fit may stop at a lower maximum, which makes them too large.
        """
        _, unheld, sample, hat = self.peak
        if value == self.estimate:
            return Roots(0.0, 0.0)
        if (problem := self.quantity.held_at(unheld, value)) is None:
            return Roots(np.nan, np.nan)
        null, alternative = map(with_ties_as_data, problem.pair)
        tilde = solve_model(null, sample, QUICK if quickly else first_effort(problem))
        analysis = to_host(analyse_maxima(null, alternative, sample, tilde, hat, wanted=_WANTED))
        if analysis.status & FAILED:  # the alternative may yet climb from the null's fit; or else this says why not
            analysis = solve_observed(replace(problem, null=null, alternative=alternative), Needs(_WANTED), sample)
        r = np.sign(self.estimate - value) * np.sqrt(analysis.statistics["w"])
        with np.errstate(divide="ignore", invalid="ignore"):
            r_star = r - analysis.statistics["log_delta"] / r
        is_corrected = bool(np.isfinite(r_star))
        return Roots(float(r), float(r_star if is_corrected else r), is_corrected)
