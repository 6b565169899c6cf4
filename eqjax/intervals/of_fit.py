"""The intervals of one fitted model: for a parameter by its name, or for a function of the parameters."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eqjax.core.parameterization import Parameterization
from eqjax.data.container import Data
from eqjax.errors import DataError, require_choice
from eqjax.fitting.solution import Solution
from eqjax.intervals.estimands import Estimand, estimate_each
from eqjax.intervals.estimate import Confidence
from eqjax.intervals.function_value import FunctionValue
from eqjax.intervals.quantities import Quantity, Value
from eqjax.intervals.targets import label_of_groups, of_groups
from eqjax.models.functions import CheckedFunction, Function, checked_function, named_parameter
from eqjax.models.model import Model


class Wanted(NamedTuple):
    """One of the values of a parameter or of a function."""

    quantity: Quantity
    label: str  # of its groups
    position: int  # among the function's values


def _of_parameter(
    model: Parameterization, fixed: Collection[object], function: CheckedFunction, groups: tuple[str, ...]
) -> Iterator[Wanted]:
    """Yield each of a parameter's distinct values."""
    name = function.name
    domain, rows = next((domain, rows) for own, domain, rows in model.parameters() if own == name)
    positions = domain.pack(np.arange(function.size).reshape(function.shape), model.p)
    is_plain = domain.shape(model.p) == () and name not in fixed
    for (group, entry), slot in np.ndenumerate(slots := model.ties.slots[:, rows]):
        tied = np.flatnonzero(slots[:, entry] == slot).tolist() if slot >= 0 else [group]
        if group == tied[0]:
            labels = tuple(groups[index] for index in tied)
            position = int(positions[group, entry])
            quantity = (
                Value(of_groups(name, labels)) if is_plain and slot >= 0 else FunctionValue(function, position, groups)
            )
            yield Wanted(quantity, label_of_groups(labels, groups), position)


def values_wanted(
    of: str | Function, model: Model, posed: Parameterization, groups: tuple[str, ...]
) -> tuple[CheckedFunction, list[Wanted]]:
    """Return a parameter or a function of the parameters as a function, with its distinct values."""
    if isinstance(of, str):
        require_choice("parameter", of, posed.structure.domains)
        function = named_parameter(of, posed.structure, posed.p, len(groups))
        return function, list(_of_parameter(posed, model.fixed or (), function, groups))
    if not callable(of):
        raise DataError(f"This takes a parameter's name, or a function of the parameters, not {of!r}.")
    function = checked_function(of, model.structure, posed.p, len(groups))
    values = FunctionValue.all_of(function, groups)
    return function, [Wanted(value, value.own_group or "all", value.position) for value in values]


def interval_rows(
    data: Data, solution: Solution, of: str | Function, confidence: Confidence
) -> Iterator[dict[str, object]]:
    model = replace(solution.model, mean=solution.mean)
    _, wanted = values_wanted(of, model, solution.parameterization, data.groups)
    estimates = estimate_each((Estimand(data, model, own.quantity) for own in wanted), confidence)
    for (quantity, label, _), estimate in zip(wanted, estimates, strict=True):
        yield {"parameter": quantity.parameter, "groups": label, **estimate.columns}
