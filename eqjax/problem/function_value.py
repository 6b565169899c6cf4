"""One value of a function of the parameters, as the quantity that an interval is about."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from eqjax.backend.aliases import SameKind, Tensor
from eqjax.models.functions import CheckedFunction, checked_function
from eqjax.models.model import Model
from eqjax.problem import reach
from eqjax.problem.equations import Equation, equations_of, first_repeated, with_equations, without_copies
from eqjax.problem.problem import Problem
from eqjax.problem.quantities import Quantity


class Settled(Exception):
    """The model's constraints leave the quantity only one value."""


@dataclass(frozen=True)
class FunctionValue(Quantity):
    """Its range is not known beforehand. A value is within it if some parameters are found to reach it."""

    function: CheckedFunction
    position: int
    all_groups: tuple[str, ...]
    is_common: bool = False  # the model gives every group this value

    kind = "function"

    @classmethod
    def all_of(cls, function: CheckedFunction, groups: tuple[str, ...]) -> Iterator["FunctionValue"]:
        return (cls(function, position, groups) for position in range(function.size))

    @classmethod
    def spelling(cls, quantity: Quantity, model: Model, p: int, groups: tuple[str, ...]) -> "FunctionValue":
        """Return any quantity in this form, which can be held beside a model's other functions."""
        if isinstance(quantity, cls):
            return quantity
        function = checked_function(partial(quantity.value, groups=groups), model.structure, p, len(groups))
        return cls(function, 0, groups)

    @property
    def parameter(self) -> str:
        return self.function.label(self.position, self.all_groups)[0]

    @property
    def groups(self) -> tuple[str, ...]:
        return self.all_groups

    @property
    def own_group(self) -> str | None:
        """The group whose value it is, if the function gives one a group."""
        return self.function.label(self.position, self.all_groups)[1]

    def value(self, params: Mapping[str, Tensor], groups: tuple[str, ...]) -> SameKind:
        return np.ravel(np.asarray(self.function(params)))[self.position]

    def range(self, problem: Problem) -> tuple[float, float]:
        return -np.inf, np.inf

    def held_in(self, model: Model, p: int) -> Model:
        return model  # `completed` adds the equation, since no value is known to be within the range

    def completed(self, problem: Problem) -> Problem:
        model, unit = problem.alternative, problem.unit
        others = without_copies(model, list(equations_of(problem.question.models[1], problem.groups)), unit)
        own = without_copies(model, [Equation(self.function, self.position)], unit)
        null = with_equations(model, [*others, *own], unit)
        if first_repeated(null) is not None:
            raise Settled
        return replace(problem, null=null)

    def near(self, problem: Problem, point: np.ndarray) -> Problem:
        return replace(
            problem, null=reach.with_anchor(problem.null, np.where(problem.null.closed, point + 0.05, point))
        )

    def typical_step(self, problem: Problem, entries: np.ndarray) -> float:
        assert problem.null.equations is not None
        slope = reach.local_at(problem.null, problem.null.equations.anchor).sizes[-1]
        return float(slope) if 0 < slope < np.inf else 1.0

    def held_at(self, problem: Problem, value: float) -> Problem:
        null, equations = problem.null, problem.null.equations
        assert equations is not None
        targets = np.append(equations.targets[:-1], value)
        return replace(problem, null=replace(null, equations=replace(equations, targets=targets)))

    def reached(self, held: Problem) -> Problem | None:
        assert held.null.equations is not None
        anchor = next(reach.landings(held.null, np.asarray(held.null.equations.anchor)), None)
        return None if anchor is None else replace(held, null=reach.with_anchor(held.null, anchor))
