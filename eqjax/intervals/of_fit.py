"""The intervals of one fitted model: for a parameter by its name, or for a function of the parameters."""

from collections.abc import Iterator, Mapping

import numpy as np

from eqjax.data.container import Data
from eqjax.errors import DataError, require_choice
from eqjax.fitting.solution import Solution
from eqjax.intervals.limits import Confidence
from eqjax.intervals.peaks import Peaks
from eqjax.intervals.profile import Profile
from eqjax.intervals.search import intervals_of
from eqjax.intervals.targets import label_of_groups, of_groups
from eqjax.models.functions import Function, checked_function, named_parameter
from eqjax.problem.function_value import FunctionValue
from eqjax.problem.quantities import Quantity, Value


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
    data: Data, solution: Solution, params: Mapping[str, np.ndarray], of: str | Function, confidence: Confidence
) -> Iterator[dict[str, object]]:
    model, groups = solution.model, data.groups
    if isinstance(of, str):
        quantities = list(_of_parameter(solution, of, groups))
    elif callable(of):
        function = checked_function(of, model.structure, solution.parameterization.p, len(groups))
        quantities = [(value, value.own_group or "all") for value in FunctionValue.all_of(function, groups)]
    else:
        raise DataError(f"interval takes a parameter's name, or a function of the parameters, not {of!r}.")
    peaks = Peaks(data, model, solution.mean)
    wanted = [(Profile(peaks, quantity), float(quantity.value(params, groups))) for quantity, _ in quantities]
    for (quantity, label), (_, estimate), limits in zip(
        quantities, wanted, intervals_of(wanted, confidence), strict=True
    ):
        yield {"parameter": quantity.parameter, "groups": label, "estimate": estimate, **limits._asdict()}
