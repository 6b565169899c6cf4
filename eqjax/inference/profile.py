"""The profile of one scalar quantity, as the test of a hypothesis that pins it to a value.

A parameter is pinned by fixing it. A difference or a ratio is pinned by tying two entries and moving one's origin
or width. Only numbers change from value to value, so one compiled fit traces the whole curve.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from eqjax.backend.programs import to_host
from eqjax.core.analysis import ALTERNATIVE_FAILED, Analysis
from eqjax.core.parameterization import entries_at
from eqjax.design.means import is_formula
from eqjax.design.sample import times_power
from eqjax.errors import FitError
from eqjax.inference.observed import Observed
from eqjax.models.domains import Interval, Positive
from eqjax.models.model import Hypothesis, Model
from eqjax.models.named import ask
from eqjax.models.question import Question
from eqjax.problem.from_data import observe
from eqjax.problem.problem import Problem
from eqjax.problem.solve import first_effort, solve_observed, solve_once

WANTED = ("log_delta",)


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
        entries = to_host(entries_at(self.problem.alternative, point))
        first, *other = (entries[cell] for cell in self.cells)
        if self.target.kind != "ratio":
            return times_power(
                first if self.target.kind == "value" else first - other[0], self.problem.unit, self.power
            )
        with np.errstate(divide="ignore"):
            return first / other[0]


def signed_roots(analysis: Analysis, excess: Any) -> tuple[Any, Any]:
    """r and Barndorff-Nielsen's r*, given the estimate less the pinned value. On a boundary r* is r."""
    r = np.sign(excess) * np.sqrt(analysis.statistics["w"])
    with np.errstate(divide="ignore", invalid="ignore"):
        corrected = r - analysis.statistics["log_delta"] / r
    return r, np.where(np.isfinite(corrected), corrected, r)


class Profile:
    """A target's signed likelihood roots on one data set."""

    def __init__(self, observed: Observed, which: int, target: Target) -> None:
        data, question = observed.data, observed.problem.question
        model, mean = question.models[which], question.means[which]
        # Groups that have nothing in common with the target's do not affect it. The target's come first, so
        # that every choice of them is the same compiled problem.
        apart = not (model.shared or model.fixed or mean == "parallel" or is_formula(mean))
        others = [] if apart else [label for label in data.groups if label not in target.groups]
        pinning = pinning_question(replace(model, mean=None), mean, target, data.p)
        if target.instruments:
            rest = [index for index in range(len(data.instruments or ())) if index not in target.instruments]
            data = data._of_instruments([*target.instruments, *rest])
        problem, sample = observe(data.select([*target.groups, *others]), pinning)
        self.pinned, self.sample = Pinned(problem, target), problem.fitted(sample)
        self.model = model

    def _at_any_value(self) -> Analysis:
        problem = self.pinned.problem
        return solve_once(problem, WANTED, self.sample, None, first_effort(problem))

    def rehearse(self) -> None:
        self._at_any_value()

    @cached_property
    def _free(self) -> Analysis:
        """Its second fit is the one without the constraint."""
        found = self._at_any_value()
        if found.status & ALTERNATIVE_FAILED:
            raise FitError(f"The residual likelihood of {self.model} could not be maximised, so it has no profile.")
        return found

    @cached_property
    def estimate(self) -> float:
        return float(self.pinned.estimate(self._free.points[1]))

    @property
    def corrected(self) -> bool:
        return not self._free.at_edge[1].any()

    def roots(self, value: float) -> tuple[float, float]:
        analysis = solve_observed(self.pinned.at(value), WANTED, self.sample)
        r, r_star = signed_roots(analysis, self.estimate - value)
        return float(r), float(r_star)
