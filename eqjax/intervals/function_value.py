"""One value of a function of the parameters, as the quantity that an interval is about."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from eqjax.backend.aliases import SameKind, Tensor
from eqjax.backend.host.control import on_host
from eqjax.core.likelihood import fisher_information
from eqjax.intervals.quantities import AnyNested, Quantity
from eqjax.models.functions import CheckedFunction, checked_function
from eqjax.models.model import Model
from eqjax.problem import reach
from eqjax.problem.equations import Constant, Equation, equations_of, first_repeated, with_equations, without_copies
from eqjax.problem.problem import Nested

_ERRORS = 6.0  # a search's first step is a quarter of this


class Settled(Exception):
    """The model's constraints leave the quantity only one value."""


@dataclass(frozen=True)
class FunctionValue(Quantity):
    """Its range is at most `ends`. A value is within it if some parameters are found to reach it."""

    function: CheckedFunction
    position: int
    all_groups: tuple[str, ...]
    is_common: bool = False  # the model gives every group this value
    ends: tuple[float, float] = (-np.inf, np.inf)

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

    def range(self, nested: Nested) -> tuple[float, float]:
        return self.ends

    def held_in(self, model: Model, p: int) -> Model:
        return model  # `completed` adds the equation, since no value is known to be within the range

    def completed(self, nested: Nested, model: Model) -> Nested:
        free, unit = nested.alternative, nested.unit
        others = without_copies(free, list(equations_of(model, nested.groups)), unit)
        try:
            own = without_copies(free, [Equation(self.function, self.position)], unit)
        except Constant:
            if self.function.size <= len(nested.groups):
                raise
            raise Settled from None  # such as the diagonal of a matrix of correlations
        null = with_equations(free, [*others, *own], unit)
        if first_repeated(null) is not None:
            raise Settled
        return replace(nested, null=null)

    def near(self, nested: Nested, point: np.ndarray) -> Nested:
        return replace(nested, null=reach.with_anchor(nested.null, np.where(nested.null.closed, point + 0.05, point)))

    def typical_step(self, nested: Nested, entries: np.ndarray) -> float:
        """Return its steepest slope in a coordinate; or a few standard errors, if the data say that it moves less."""
        assert nested.null.equations is not None
        anchor, model = nested.null.equations.anchor, nested.alternative
        local = reach.local_at(nested.null, anchor)
        error = np.nan
        with on_host(), np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            information = np.asarray(model.ties.dense(fisher_information(model, anchor))[0])
            error = np.sqrt(local.by_slot[-1] @ np.linalg.solve(information, local.by_slot[-1]))
        steps = [float(step) for step in (local.sizes[-1], _ERRORS * error) if 0 < step < np.inf]
        return min(steps, default=1.0)

    def held_at(self, nested: AnyNested, value: float) -> AnyNested:
        null, equations = nested.null, nested.null.equations
        assert equations is not None
        targets = np.append(equations.targets[:-1], value)
        return replace(nested, null=replace(null, equations=replace(equations, targets=targets)))

    def reached(self, held: Nested) -> Nested | None:
        assert held.null.equations is not None
        anchor = next(reach.landings(held.null, np.asarray(held.null.equations.anchor)), None)
        return None if anchor is None else replace(held, null=reach.with_anchor(held.null, anchor))
