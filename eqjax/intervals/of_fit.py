"""The intervals of one fitted model: for a parameter by its name, or for a function of the parameters."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from eqjax.data.container import Data
from eqjax.errors import DataError, require_choice
from eqjax.fitting.solution import Solution
from eqjax.intervals.estimands import Estimand, estimate_each
from eqjax.intervals.estimate import Confidence
from eqjax.intervals.function_value import FunctionValue
from eqjax.intervals.quantities import Quantity, Value
from eqjax.intervals.targets import label_of_groups, of_groups
from eqjax.models.functions import Function, checked_function, named_parameter


def _of_parameter(solution: Solution, name: str, groups: tuple[str, ...]) -> Iterator[tuple[Quantity, str]]:
    """Yield each of a parameter's distinct values, with its groups in words."""
    model = solution.parameterization
    require_choice("parameter", name, model.structure.domains)
    domain, rows = next((domain, rows) for own, domain, rows in model.parameters() if own == name)
    function = named_parameter(name, model.structure, model.p, len(groups))
    positions = domain.pack(np.arange(function.size).reshape(function.shape), model.p)
    is_plain = domain.shape(model.p) == () and name not in (solution.model.fixed or ())
    for (group, entry), slot in np.ndenumerate(slots := model.ties.slots[:, rows]):
        tied = np.flatnonzero(slots[:, entry] == slot).tolist() if slot >= 0 else [group]
        if group == tied[0]:
            labels = tuple(groups[index] for index in tied)
            quantity = (
                Value(of_groups(name, labels))
                if is_plain
                else FunctionValue(function, int(positions[group, entry]), groups)
            )
            yield quantity, label_of_groups(labels, groups)


def interval_rows(
    data: Data, solution: Solution, of: str | Function, confidence: Confidence
) -> Iterator[dict[str, object]]:
    model, groups = replace(solution.model, mean=solution.mean), data.groups
    if isinstance(of, str):
        quantities = list(_of_parameter(solution, of, groups))
    elif callable(of):
        function = checked_function(of, model.structure, solution.parameterization.p, len(groups))
        quantities = [(value, value.own_group or "all") for value in FunctionValue.all_of(function, groups)]
    else:
        raise DataError(f"interval takes a parameter's name, or a function of the parameters, not {of!r}.")
    estimates = estimate_each((Estimand(data, model, quantity) for quantity, _ in quantities), confidence)
    for (quantity, label), estimate in zip(quantities, estimates, strict=True):
        yield {"parameter": quantity.parameter, "groups": label, **estimate.columns}
