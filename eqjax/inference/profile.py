"""The profile of one scalar quantity, as the test of a hypothesis that pins it to a value.

A parameter is pinned by fixing it. A difference or a ratio is pinned by tying two entries and moving one's origin
or width. Only numbers change from value to value, so one compiled fit traces the whole curve. In a small
model the ties are numbers too, and that fit serves every target.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from eqjax.backend.programs import to_host
from eqjax.core.analysis import FAILED, Analysis, analyse_maxima
from eqjax.core.parameterization import Parameterization, entries_at
from eqjax.core.search import QUICK, Maximum, maximise
from eqjax.core.ties import FIXED, Ties, TiesAsData
from eqjax.design.means import is_formula
from eqjax.design.sample import Sample, times_power
from eqjax.errors import FitError
from eqjax.inference.observed import Observed
from eqjax.models.domains import Interval, Positive
from eqjax.models.model import Hypothesis, Model
from eqjax.models.named import ask
from eqjax.models.question import Question
from eqjax.problem.from_data import observe
from eqjax.problem.problem import Problem
from eqjax.problem.solve import first_effort, solve_model, solve_observed

WANTED = ("log_delta",)
_FEW_ENTRIES = 12  # of all the groups; up to here, dense matrices cost less than a program for each kind of target


@dataclass(frozen=True)
class Target:
    """A parameter's "value", or a "difference" or "ratio": of groups, or within one group of its `instruments`."""

    parameter: str
    kind: str
    groups: tuple[str, ...]
    instruments: tuple[int, ...] = ()


def pinning_question(model: Model, mean: str, target: Target, p: int) -> Question:
    """The hypothesis, with a placeholder for the value. Profiles always use the residual likelihood.

    The target's instruments must come first.
    """
    name = target.parameter
    if target.kind == "value":
        lower, upper = model.structure.domains[name].bounds(p)
        inside: Any = (lower + upper) / 2 if np.isfinite(upper) else 1.0
        if target.instruments:
            others = model.structure.domains[name].entries(p) - len(target.instruments)
            inside = [inside] * len(target.instruments) + [None] * others
        null = replace(model, fixed={**(model.fixed or {}), name: dict.fromkeys(target.groups, inside)})
    elif len(target.groups) == 2:
        shared = model.shared if isinstance(model.shared, dict) else dict.fromkeys(model.shared, "all")
        null = replace(model, shared={**shared, name: list(target.groups)})
    else:
        null = replace(model, equal={name: [0, 1]})
    return ask(Hypothesis(null, model), mean, "reml")


def _entries(model: Parameterization, point: Any) -> np.ndarray:
    return to_host(entries_at(model.untied(), point))


class Pinned:
    """A problem whose null holds the target at any value. Values are in the data's units."""

    def __init__(self, problem: Problem, target: Target) -> None:
        self.problem, self.target = problem, target
        _, self.domain, rows = next(each for each in problem.null.parameters() if each[0] == target.parameter)
        groups = [problem.groups.index(label) for label in target.groups]
        self.cells = [(group, rows.start) for group in groups]
        if target.kind != "value" and len(groups) == 1:
            self.cells.append((groups[0], rows.start + 1))
        self.power = 0.0 if target.kind == "ratio" else self.domain.power or 0.0

    def limits(self) -> tuple[float, float]:
        """The range of the target."""
        free = self.problem.alternative
        ends = [(free.origin[cell].item(), (free.origin + free.width)[cell].item()) for cell in self.cells]
        if isinstance(self.domain, Interval) and self.target.kind != "ratio":
            return (ends[0][0] - ends[1][1], ends[0][1] - ends[1][0]) if self.target.kind == "difference" else ends[0]
        return (0.0 if isinstance(self.domain, Positive) and self.target.kind != "difference" else -np.inf), np.inf

    def at(self, value: float) -> Problem:
        null, value = self.problem.null, times_power(value, self.problem.unit, -self.power)
        origin, width, fixed = map(np.array, (null.origin, null.width, null.fixed))
        first = self.cells[0]
        if self.target.kind == "value":
            slots = self.problem.alternative.ties.slots
            fixed[slots == slots[first]] = value
        elif self.target.kind == "ratio":
            width[first] = value * width[self.cells[1]]
        else:
            second, free = self.cells[1], self.problem.alternative
            origin[second] = np.maximum(free.origin[second], free.origin[first] - value)
            origin[first] = origin[second] + value
            if isinstance(self.domain, Interval):
                upper = free.origin + free.width
                width[first] = width[second] = np.minimum(upper[second], upper[first] - value) - origin[second]
        return replace(self.problem, null=replace(null, origin=origin, width=width, fixed=fixed))

    def estimate(self, point: Any) -> Any:
        """The target at a point of the alternative."""
        entries = _entries(self.problem.alternative, point)
        first, *other = (entries[cell] for cell in self.cells)
        if self.target.kind != "ratio":
            return times_power(
                first if self.target.kind == "value" else first - other[0], self.problem.unit, self.power
            )
        with np.errstate(divide="ignore", invalid="ignore"):
            return first / other[0]


def signed_roots(analysis: Analysis, excess: Any) -> tuple[Any, Any]:
    """r and Barndorff-Nielsen's r*, given the estimate less the pinned value. On a boundary r* is r."""
    r = np.sign(excess) * np.sqrt(analysis.statistics["w"])
    with np.errstate(divide="ignore", invalid="ignore"):
        corrected = r - analysis.statistics["log_delta"] / r
    return r, np.where(np.isfinite(corrected), corrected, r)


def _holding(problem: Problem, groups: np.ndarray, entries: np.ndarray) -> Problem:
    """With these groups fixed in both models, so that they cancel from the likelihood ratio."""

    def held(model: Parameterization) -> Parameterization:
        ties = Ties(np.where(groups[:, None], FIXED, model.ties.slots), joined=model.ties.joined)
        return replace(model, ties=ties, fixed=np.where(groups[:, None], entries, model.fixed))

    return replace(problem, null=held(problem.null), alternative=held(problem.alternative))


def _any_ties(model: Parameterization) -> Parameterization:
    """A small model in the form whose programs serve every target, and both hypotheses."""
    return replace(model, ties=TiesAsData.of(model.ties)) if model.ties.slots.size <= _FEW_ENTRIES else model


class _Posed(NamedTuple):
    problem: Problem
    sample: Sample
    hat: Maximum  # the fit without the constraint


def _pose(problem: Problem, sample: Sample) -> _Posed:
    return _Posed(problem, sample, solve_model(_any_ties(problem.alternative), sample, first_effort(problem)))


class Profile:
    """A target's signed likelihood roots on one data set."""

    def __init__(self, observed: Observed, which: int, target: Target) -> None:
        data, question = observed.data, observed.problem.question
        model, mean = question.models[which], question.means[which]
        self.model, self.target = model, target
        self._pinning = pinning_question(replace(model, mean=None), mean, target, data.p)
        if target.instruments:
            rest = [index for index in range(len(data.instruments or ())) if index not in target.instruments]
            data = data.of_instruments([*target.instruments, *rest])
        self._data, self._others = data, [label for label in data.groups if label not in target.groups]
        # Groups that have nothing in common with the target's do not affect it. A few stay in all the same,
        # since the program then has the shapes of every other target's.
        self._apart = not (model.shared or model.fixed or mean == "parallel" or is_formula(mean))
        if self._apart and len(data.groups) * observed.problem.pair[which].covariance_rows > _FEW_ENTRIES:
            self._others = []
        self._observed = self._observe(self._others)

    def _observe(self, others: list[str]) -> tuple[Problem, Sample]:
        """The target's groups come first, so that every choice of them has the same ties."""
        problem, sample = observe(self._data.select([*self.target.groups, *others]), self._pinning)
        return problem, problem.fitted(sample)

    def rehearse(self) -> None:
        problem, sample = self._observed
        null, alternative = map(_any_ties, problem.pair)
        tilde, hat = (maximise(model, sample, np.int64(QUICK)) for model in (null, alternative))
        analyse_maxima(null, alternative, sample, tilde, hat, wanted=WANTED)

    @cached_property
    def _posed(self) -> _Posed:
        problem, sample, hat = posed = _pose(*self._observed)
        if self._apart and self._others:
            others = np.isin(problem.groups, self._others)
            if hat.converged and not hat.at_edge[others].any():
                return _Posed(_holding(problem, others, _entries(problem.alternative, hat.point)), sample, hat)
            posed = _pose(*self._observe([]))  # another group's trouble is not the target's
        if not posed.hat.converged:
            raise FitError(f"The residual likelihood of {self.model} could not be maximised, so it has no profile.")
        return posed

    @cached_property
    def pinned(self) -> Pinned:
        return Pinned(self._posed.problem, self.target)

    @cached_property
    def estimate(self) -> float:
        return float(self.pinned.estimate(self._posed.hat.point))

    @property
    def corrected(self) -> bool:
        return not self._posed.hat.at_edge.any()

    def roots(self, value: float, *, quickly: bool = False) -> tuple[float, float]:
        """`quickly`, the constrained fit may stop at a lower maximum, which makes the roots too large."""
        problem, (_, sample, hat) = self.pinned.at(value), self._posed
        null, alternative = map(_any_ties, problem.pair)
        tilde = solve_model(null, sample, QUICK if quickly else first_effort(problem))
        analysis = to_host(analyse_maxima(null, alternative, sample, tilde, hat, wanted=WANTED))
        if analysis.status & FAILED:  # the alternative may yet climb from the null's fit; or else this says why not
            analysis = solve_observed(replace(problem, null=null, alternative=alternative), WANTED, sample)
        r, r_star = signed_roots(analysis, self.estimate - value)
        return float(r), float(r_star)
