"""A model's constraints on functions of its parameters, as equations: listed, checked, and handed to the core."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from eqjax import limits
from eqjax.core.equations import Equations
from eqjax.core.parameterization import Parameterization
from eqjax.core.ties import Ties
from eqjax.design.sample import times_power
from eqjax.errors import DataError
from eqjax.models.functions import CheckedFunction, not_differentiable
from eqjax.models.model import Model
from eqjax.problem import reach
from eqjax.problem.constraints import shared_sets, values_by_group

_ROUNDING = 1e-13


class Constant(DataError):
    """The values of a function that some equations use do not change with the parameters."""


@dataclass(frozen=True, eq=False)
class Equation:
    """One of a function's values equals `target`, plus `factor` times an `other` of its values if there is one."""

    function: CheckedFunction
    position: int
    target: float = 0.0
    other: int | None = None
    factor: float = 1.0

    @property
    def content(self) -> tuple[object, ...]:
        """All that tells it from another equation."""
        return self.function.computation, self.position, self.target, self.other, self.factor

    def sides(self, groups: tuple[str, ...]) -> tuple[str, str]:
        """Return its two sides in words."""

        def named(position: int) -> str:
            name, group = self.function.label(position, groups)
            return f"the {name}" if group is None or len(groups) == 1 else f"the {name} in {group!r}"

        return named(self.position), f"{self.target:.10g}" if self.other is None else named(self.other)


def _positions_by_group(function: CheckedFunction, groups: tuple[str, ...], use: str) -> np.ndarray:
    if not function.is_by_group(len(groups)):
        raise DataError(
            f"{use}, {function.name} must give one value for each of the {len(groups)} groups, and its result has "
            f"the shape {function.shape}. Each parameter has the groups along its first axis."
        )
    return np.arange(function.size).reshape(len(groups), *function.shape[1:])


def _at_values(function: CheckedFunction, positions: np.ndarray, given: object) -> Iterator[Equation]:
    """Yield the equations that give these positions their values. None in a list leaves that one free."""
    try:
        entries = np.array(given, object)
        values = np.array(entries, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
        entries = values
    is_given = np.not_equal(entries, np.array(None))
    if given is None or not np.isfinite(values[is_given]).all() or values.shape not in ((), positions.shape):
        wanted = f", or an array of the shape {positions.shape}" if positions.shape else ""
        raise DataError(f"The value of {function.name} must be a finite number{wanted}, not {given!r}.")
    for position, value, is_held in np.broadcast(positions, values, is_given):
        if is_held:
            yield Equation(function, int(position), float(value))


def equations_of(model: Model, groups: tuple[str, ...]) -> Iterator[Equation]:
    """Yield the equations of a model whose functions have been checked."""
    for function in model.shared:
        if isinstance(function, CheckedFunction):
            positions = _positions_by_group(function, groups, "To be shared").reshape(len(groups), -1).tolist()
            for first, *rest in shared_sets(model, function, groups):
                pairs = (pair for group in rest for pair in zip(positions[first], positions[group], strict=True))
                yield from (Equation(function, position, other=other) for position, other in pairs)
    for function, given in (model.fixed or {}).items():
        if isinstance(function, CheckedFunction) and isinstance(given, Mapping):
            by_group = _positions_by_group(function, groups, "To be fixed by group")
            for group, value in values_by_group(given, groups):
                yield from _at_values(function, by_group[group], value)
        elif isinstance(function, CheckedFunction):
            yield from _at_values(function, np.arange(function.size).reshape(function.shape), given)


def spells_equations(null: Model, alternative: Model, groups: tuple[str, ...]) -> bool:
    """Say whether the null has each of the alternative's equations, in the same form."""
    return not added_equations(alternative, null, groups)


def added_equations(model: Model, beyond: Model, groups: tuple[str, ...]) -> list[Equation]:
    """Return the equations of one model that another does not have."""
    known = {equation.content for equation in equations_of(beyond, groups)}
    return [equation for equation in equations_of(model, groups) if equation.content not in known]


def assembled(equations: Sequence[Equation], model: Parameterization, unit: float) -> Equations:
    """Return equations as the core takes them, for a model of the data divided by `unit`."""
    sizes = {equation.function.computation: equation.function.size for equation in equations}
    starts = dict(zip(sizes, accumulate(sizes.values(), initial=0), strict=False))
    weights = np.zeros((len(equations), sum(sizes.values())))
    for row, equation in zip(weights, equations, strict=True):
        start = starts[equation.function.computation]
        row[start + equation.position] = 1.0
        if equation.other is not None:
            row[start + equation.other] -= equation.factor
    targets = np.array([equation.target for equation in equations], float)
    units = times_power(np.ones(len(model.powers)), unit, model.powers)
    return Equations(tuple(sizes), weights, targets, units, anchor=np.zeros(model.ties.slots.shape))


def with_equations(model: Parameterization, equations: Sequence[Equation], unit: float) -> Parameterization:
    """Return the model with these equations in place of any others. They are not checked."""
    if not equations:
        return replace(model, ties=Ties(model.ties.slots, joined=model.ties.joined), equations=None)
    limits.require_parameters(model.structure.name, 0, 0, model.ties.size)
    ties = Ties(model.ties.slots, joined=model.ties.joined, coupled=True)
    return replace(model, ties=ties, equations=assembled(equations, model, unit))


def without_copies(model: Parameterization, equations: Sequence[Equation], unit: float) -> list[Equation]:
    """Return the equations but for copies of others, and those that always hold. A symmetric matrix makes both kinds.

    Ties make copies too, as when groups that share all have one value. Raise if a function has no slope to work with.
    """
    if not equations:
        return []
    local = reach.in_general_position(with_equations(model, equations, unit))
    if local is None:
        names = " and ".join(dict.fromkeys(equation.function.name for equation in equations))
        raise not_differentiable(names, "its value or its slope was not finite at any trial value of the parameters")
    kept: list[int] = []
    for index, equation in enumerate(equations):
        same = [other for other, each in enumerate(equations) if each.function is equation.function]
        steepest, gap = local.sizes[same].max(), abs(local.gaps[index])
        if steepest <= _ROUNDING * gap:
            raise Constant(*not_differentiable(equation.function.name, "it is constant, or changes only by jumps").args)
        if local.sizes[index] > _ROUNDING * min(steepest, max(gap, abs(equation.target), 1e-2)):
            if not any(local.is_copy(index, other) for other in same if other in kept):
                kept.append(index)
        elif gap > _ROUNDING * max(abs(equation.target), 1):
            name, _ = equation.function.label(equation.position, ())
            raise DataError(f"{name} is constant, and no value of the parameters makes it {equation.target:.10g}.")
    return [equations[index] for index in kept]


def first_repeated(model: Parameterization) -> int | None:
    """Return the first equation whose sum is settled by the ties, the fixed values and the equations before it."""
    local = reach.in_general_position(model)
    assert local is not None
    return local.first_repeated()


def constrained(
    model: Parameterization, equations: Sequence[Equation], groups: tuple[str, ...], unit: float
) -> Parameterization:
    """Return the model with these equations, or refuse them."""
    if not (equations := without_copies(model, equations, unit)):
        return model
    model = with_equations(model, equations, unit)
    claims = ["{} equals {}".format(*equation.sides(groups)) for equation in equations]
    if (repeated := first_repeated(model)) is not None:
        raise DataError(
            f"The constraints repeat each other: whether {claims[repeated]} is already settled by the model's other "
            "ties and fixed values. Leave one of them out."
        )
    return reach.anchored(model, " and ".join(claims[:3]) + (", and so on" if len(claims) > 3 else ""))
