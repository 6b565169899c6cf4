"""What a test's result gives intervals for, and what it calls them."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from eqjax.core.parameterization import Parameterization
from eqjax.errors import DataError, require_choice
from eqjax.intervals.function_value import FunctionValue
from eqjax.intervals.quantities import Difference, Entry, Quantity, Ratio, Value
from eqjax.models.domains import Positive
from eqjax.models.functions import CheckedFunction
from eqjax.problem.given_values import listed
from eqjax.procedures.observed import Observed

NULL, ALTERNATIVE = 0, 1
_MOST_GROUPS_PAIRED = 6

Pair = tuple[str, ...]  # of labels


class Target(NamedTuple):
    which: int  # the model that it is taken in: NULL or ALTERNATIVE
    quantity: Quantity


def of_groups(parameter: str, groups: Sequence[str]) -> tuple[Entry, ...]:
    return tuple(Entry(parameter, group) for group in groups)


def of_instruments(parameter: str, group: str, indices: Sequence[int]) -> tuple[Entry, ...]:
    return tuple(Entry(parameter, group, index) for index in indices)


def _free_scalars(model: Parameterization) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each scalar parameter that is fixed nowhere, with its slot in each group."""
    for name, domain, rows in model.parameters():
        if domain.shape(model.p) == () and model.ties.free[:, rows].all():
            yield name, model.ties.slots[:, rows.start]


def _targets_of_instruments(observed: Observed, pairs: list[Pair]) -> Iterator[Target]:
    """Yield, group by group, those of the parameter under test."""
    about, names = observed.problem.question.about_instruments, observed.compared
    assert about is not None
    name, everyone = about.parameter, range(len(names))
    comparison = Ratio if isinstance(observed.problem.alternative.structure.domains[name], Positive) else Difference
    for group in observed.data.groups:
        if about.only_two:
            yield Target(ALTERNATIVE, Ratio(of_instruments(name, group, everyone)))
            continue
        for index in everyone:
            yield Target(ALTERNATIVE, Value(of_instruments(name, group, [index])))
        for pair in pairs:
            yield Target(ALTERNATIVE, comparison(of_instruments(name, group, list(map(names.index, pair)))))
        yield Target(NULL, Value(of_instruments(name, group, everyone)))


def _targets_of_groups(observed: Observed, pairs: list[Pair]) -> Iterator[Target]:
    """Yield each group's values, the contrasts of those that the null ties, and then their common values."""
    problem, groups = observed.problem, observed.data.groups
    tied_by_null = [name for name, slots in _free_scalars(problem.null) if np.all(slots == slots[0])]
    already_common = set()
    for name, slots in _free_scalars(problem.alternative):
        if name == "variance" and not observed.data.has_scale:
            continue
        distinct = len(set(slots.tolist()))
        if distinct == 1:
            already_common.add(name)
            yield Target(ALTERNATIVE, Value(of_groups(name, groups)))
        elif distinct == len(groups):
            yield from (Target(ALTERNATIVE, Value(of_groups(name, [group]))) for group in groups)
            if name in tied_by_null:
                is_scale = isinstance(problem.alternative.structure.domains[name], Positive)
                for comparison in (Difference, Ratio) if is_scale else (Difference,):
                    yield from (Target(ALTERNATIVE, comparison(of_groups(name, pair))) for pair in pairs)
    yield from (Target(NULL, Value(of_groups(name, groups))) for name in tied_by_null if name not in already_common)


def targets_of_functions(observed: Observed) -> Iterator[Target]:
    """Yield the values of each function that the null constrains, and the common value of one that it shares."""
    (null, alternative), groups = observed.problem.question.models, observed.data.groups
    for function in null.functions if null.structure is alternative.structure else ():
        assert isinstance(function, CheckedFunction)
        yield from (Target(ALTERNATIVE, value) for value in FunctionValue.all_of(function, groups))
        if function in null.shared and isinstance(null.shared, tuple) and function.size == len(groups):
            yield Target(NULL, FunctionValue(function, 0, groups, is_common=True))


def _pairs(observed: Observed, contrasts: bool | Sequence[str]) -> list[Pair]:
    about = observed.problem.question.about_instruments
    labels = observed.data.groups if about is not None and about.only_two else observed.compared
    if isinstance(contrasts, bool):
        return list(combinations(labels, 2)) if contrasts and len(labels) <= _MOST_GROUPS_PAIRED else []
    pair = tuple(map(str, listed(contrasts)))
    if len(pair) != 2 or pair[0] == pair[1]:
        raise DataError(f"contrasts takes True, False or the labels of two different groups, not {contrasts!r}.")
    for label in pair:
        require_choice("group", label, labels)
    return [pair]


def targets_of(observed: Observed, contrasts: bool | Sequence[str]) -> list[Target]:
    listing = _targets_of_instruments if observed.problem.question.of_instruments else _targets_of_groups
    return [*listing(observed, _pairs(observed, contrasts)), *targets_of_functions(observed)]


def label_of_groups(chosen: tuple[str, ...], groups: tuple[str, ...]) -> str:
    """Return the name of some groups that have one value."""
    return "common" if len(chosen) == len(groups) > 1 else ", ".join(chosen)


def label_of(observed: Observed, quantity: Quantity) -> str:
    """Return a quantity's entry in the column "groups"."""
    if isinstance(quantity, FunctionValue):
        return "common" if quantity.is_common else quantity.own_group or "all"
    labels = [observed.compared[index] for index in quantity.indices] or quantity.groups
    name = quantity.sign.join(labels) if quantity.sign or len(labels) == 1 else "common"
    return f"{name} in {quantity.groups[0]}" if quantity.indices and len(observed.data.groups) > 1 else name
