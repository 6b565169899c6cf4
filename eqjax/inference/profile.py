"""The profile of one scalar quantity, as the test of a hypothesis that pins it to a value.

A parameter is pinned by fixing it. A difference or a ratio is pinned by tying two entries and moving one's origin
or width. Only numbers in the frame change from value to value, so one compiled fit traces the whole curve.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eqjax.data.container import Data
from eqjax.engine.analysis import BOUNDARY, Analysis
from eqjax.models.domains import Interval, Positive
from eqjax.models.model import Hypothesis, Model
from eqjax.models.named import question
from eqjax.problem.observed import observe
from eqjax.problem.problem import Problem, Request, request
from eqjax.problem.solve import solve_observed

QUANTITIES = frozenset({"log_delta"})


@dataclass(frozen=True)
class Target:
    """A parameter's "value" in one group, or a "difference" or "ratio" of two groups or of two entries."""

    parameter: str
    kind: str
    groups: tuple[str, ...]


def pinning_request(model: Model, mean: str, target: Target, p: int) -> Request:
    """The hypothesis, with a placeholder for the value. Profiles always use the residual likelihood."""
    name = target.parameter
    if target.kind == "value":
        lower, upper = model.structure.domains[name].bounds(p)
        inside = (lower + upper) / 2 if np.isfinite(upper) else 1.0
        null = replace(model, fixed={**(model.fixed or {}), name: dict.fromkeys(target.groups, inside)})
    elif len(target.groups) == 2:
        shared = model.shared if isinstance(model.shared, dict) else dict.fromkeys(model.shared, "all")
        null = replace(model, shared={**shared, name: list(target.groups)})
    else:
        null = replace(model, equal=[*model.equal, name])
    return request(question(Hypothesis(null, model)), mean, "reml")


class Pinned:
    """A problem whose null holds the target at any value. Values are in the data's units."""

    def __init__(self, problem: Problem, target: Target) -> None:
        self.problem, self.target = problem, target
        _, self.domain, rows = next(
            each for each in problem.null.spec.family.parameters() if each[0] == target.parameter
        )
        groups = [problem.setting.groups.index(label) for label in target.groups]
        self.cells = [(rows.start, group) for group in groups]
        if target.kind == "ratio" and len(groups) == 1:
            self.cells.append((rows.start + 1, groups[0]))
        self.unit = 1.0 if target.kind == "ratio" else problem.setting.unit ** (self.domain.power or 0)

    def limits(self) -> tuple[float, float]:
        """The range of the target."""
        frame = self.problem.alternative.frame
        ends = [(frame.origin[cell].item(), (frame.origin + frame.width)[cell].item()) for cell in self.cells]
        if isinstance(self.domain, Interval) and self.target.kind != "ratio":
            return (ends[0][0] - ends[1][1], ends[0][1] - ends[1][0]) if self.target.kind == "difference" else ends[0]
        return (0.0 if isinstance(self.domain, Positive) and self.target.kind != "difference" else -np.inf), np.inf

    def at(self, value: float) -> Problem:
        null, value = self.problem.null, value / self.unit
        origin, width, fixed = (np.array(array) for array in null.frame[:3])
        first = self.cells[0]
        if self.target.kind == "value":
            slots = self.problem.alternative.spec.layout.slots
            fixed[slots == slots[first]] = value
        elif self.target.kind == "ratio":
            width[first] = value * width[self.cells[1]]
        else:
            second, free = self.cells[1], self.problem.alternative.frame
            origin[second] = np.maximum(free.origin[second], free.origin[first] - value)
            origin[first] = origin[second] + value
            if isinstance(self.domain, Interval):
                upper = free.origin + free.width
                width[first] = width[second] = np.minimum(upper[second], upper[first] - value) - origin[second]
        frame = null.frame._replace(origin=origin, width=width, fixed=fixed)
        return replace(self.problem, null=replace(null, frame=frame))

    def estimate(self, point: np.ndarray) -> Any:
        """The target at a point of the alternative, which may have a replicate axis."""
        frame = self.problem.alternative.frame
        first, *other = (
            frame.origin[cell].item() + frame.width[cell].item() * np.asarray(self.domain.forward(point[cell]))
            for cell in self.cells
        )
        if self.target.kind == "value":
            return first * self.unit
        with np.errstate(divide="ignore"):
            return first / other[0] if self.target.kind == "ratio" else (first - other[0]) * self.unit


def signed_roots(analysis: Analysis, excess: Any) -> tuple[Any, Any]:
    """r and Barndorff-Nielsen's r*, given the estimate less the pinned value. On a boundary r* is r."""
    r = np.sign(excess) * np.sqrt(analysis.statistics["w"])
    with np.errstate(divide="ignore", invalid="ignore"):
        corrected = r - analysis.statistics["log_delta"] / r
    return r, np.where(np.isfinite(corrected) & (analysis.status & BOUNDARY == 0), corrected, r)


class Profile:
    """A target's signed likelihood roots on one data set."""

    def __init__(self, data: Data, model: Model, mean: str, target: Target) -> None:
        # Groups that have nothing in common with the target's do not affect it. The target's come first, so
        # that every choice of them is the same compiled problem.
        apart = not (model.shared or model.fixed or mean == "parallel")
        others = [] if apart else [label for label in data.groups if label not in target.groups]
        problem, sample = observe(data.select([*target.groups, *others]), pinning_request(model, mean, target, data.p))
        self.pinned, self.blocks = Pinned(problem, target), problem.blocks(sample)
        free = solve_observed(replace(problem, null=problem.alternative), frozenset(), self.blocks)
        self.estimate = float(self.pinned.estimate(free.peaks[1].point))
        self.corrected = not free.status & BOUNDARY

    def roots(self, value: float) -> tuple[float, float]:
        analysis = solve_observed(self.pinned.at(value), QUANTITIES, self.blocks)
        r, r_star = signed_roots(analysis, self.estimate - value)
        return float(r), float(r_star)
