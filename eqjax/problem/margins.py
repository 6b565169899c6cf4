"""The null of an equivalence test: some two groups, or instruments, differ by the margin or more.

It is the union of one-sided nulls, each of which puts one ordered pair at the margin. Equivalence is shown when
every one of them is rejected.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from numbers import Real
from typing import NamedTuple

import numpy as np

from eqjax.errors import DataError
from eqjax.models.domains import Positive
from eqjax.models.functions import CheckedFunction, named_parameter
from eqjax.models.named import WITH_MARGINS
from eqjax.problem.direction import directed_by
from eqjax.problem.equations import Equation, constrained
from eqjax.problem.problem import Problem

_MOST_PAIRS = 200


class Margin(NamedTuple):
    value: float
    is_ratio: bool
    sides: tuple[Problem, ...]  # two for each pair, one after the other


class _Entry(NamedTuple):
    position: int  # among a parameter's values in all groups
    words: str


def _pairs(problem: Problem, parameter: CheckedFunction, instruments: tuple[str, ...]) -> Iterator[tuple[_Entry, ...]]:
    groups, of_instruments = problem.groups, problem.question.of_instruments

    def entry(position: int) -> _Entry:
        name, group = parameter.label(position, groups)
        if of_instruments:
            index = position % parameter.shape[1]
            name = f"{parameter.name} of {instruments[index] if instruments else str(index + 1)!r}"
        return _Entry(position, f"the {name}" + (f" in {group!r}" if len(groups) > 1 else ""))

    by_group = np.arange(parameter.size).reshape(len(groups), -1)
    for compared in (by_group if of_instruments else by_group.T).tolist():
        yield from combinations(map(entry, compared), 2)


def _checked_value(margin: object, is_ratio: bool) -> float:
    if isinstance(margin, Real) and not isinstance(margin, bool) and (1 if is_ratio else 0) < float(margin) < np.inf:
        return float(margin)
    wanted = "variances is a ratio above 1, such as 1.5" if is_ratio else "correlations is a difference, such as 0.1"
    raise DataError(f"The margin for {wanted}, not {margin!r}.")


def margin_of(problem: Problem, margin: object, instruments: tuple[str, ...]) -> Margin:
    """Return the one-sided problems that a margin makes of a hypothesis of equality."""
    question, model = problem.question, problem.alternative
    if not question.compared:
        raise DataError(f"{question.hypothesis} takes no margin. That is for {', '.join(WITH_MARGINS)}.")
    is_ratio = isinstance(model.structure.domains[question.compared[0]], Positive)
    value = _checked_value(margin, is_ratio)
    parameters = (named_parameter(name, model.structure, model.p, len(problem.groups)) for name in question.compared)
    pairs = [(parameter, pair) for parameter in parameters for pair in _pairs(problem, parameter, instruments)]
    if len(pairs) > _MOST_PAIRS:
        raise DataError(f"A margin is tested on each pair, and {len(pairs):,} are above the limit of {_MOST_PAIRS}.")

    def side(parameter: CheckedFunction, higher: _Entry, lower: _Entry) -> Problem:
        target, factor = (0.0, value) if is_ratio else (value, 1.0)
        equation = Equation(parameter, higher.position, target, lower.position, factor)
        try:
            null = constrained(model, [equation], problem.groups, problem.unit)
        except DataError:
            raise DataError(f"The margin {value:g} is too wide: no two values can differ by that much.") from None
        at_margin = replace(problem, question=replace(question, key=None, pivotal=()), null=null)
        bound = f"{value:g} times {lower.words}" if is_ratio else f"{lower.words} plus {value:g}"
        return replace(directed_by(at_margin, equation, "less"), direction=f"{higher.words} is less than {bound}")

    sides = (side(parameter, *ordered) for parameter, pair in pairs for ordered in (pair, pair[::-1]))
    return Margin(value, is_ratio, tuple(sides))
