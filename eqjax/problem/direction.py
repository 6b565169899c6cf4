"""What "greater" and "less" mean for a hypothesis with one constraint: which quantity the null holds, and where."""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from eqjax.core.ties import Cell
from eqjax.design.means.columns import Columns
from eqjax.design.sample import times_power
from eqjax.problem.equations import Equation, added_equations, assembled, spells_equations
from eqjax.problem.parameterize import entries_of
from eqjax.problem.problem import Problem
from eqjax.problem.validity import probes, projections

_SAME_ENTRY = 1e-6  # two fits agree on an entry if they differ by less than this


class _Sides(NamedTuple):
    """The two sides of a constraint in words, and the weights on the alternative's entries that give their gap."""

    weights: np.ndarray
    first: str
    second: str


def why_two_sided(problem: Problem) -> str | None:
    """Say why the null has no two sides, if its degrees of freedom or a boundary show that."""
    if problem.df > 1:
        return f"a direction needs one constraint, and this hypothesis has {problem.df}"
    if problem.null_on_boundary or problem.law is None or problem.law.boundaries:
        return "the null involves a boundary, beyond which there is no other side"
    return None


def directed(problem: Problem, side: str, instruments: tuple[str, ...]) -> Problem:
    """Return the problem with the contrast and the words of a one-sided alternative, if it has them."""
    if side == "two-sided" or why_two_sided(problem):
        return problem
    (null, alternative), groups = problem.question.models, problem.groups
    if not spells_equations(null, alternative, groups):  # which constraint is the new one is then unknown
        return problem
    if null.structure is alternative.structure and (added := added_equations(null, alternative, groups)):
        is_only_difference = problem.null.ties.size == problem.alternative.ties.size
        return directed_by(problem, added[0], side) if is_only_difference else problem
    narrow, wide = (problem.design.means[mean].columns for mean in problem.question.means)
    if problem.null.narrower_mean and narrow is not None and wide is not None:
        sides = _dropped_coefficient(problem, narrow, wide)
    else:
        sides = _held_entries(problem, instruments)
    if sides is None:
        return problem
    one_sided = replace(problem.alternative, contrast=sides.weights if side == "greater" else -sides.weights)
    return replace(problem, alternative=one_sided, direction=f"{sides.first} is {side} than {sides.second}")


def directed_by(problem: Problem, equation: Equation, side: str) -> Problem:
    """Return the problem with the alternative that one side of an equation is "greater" or "less" than the other."""
    gap = assembled([equation], problem.alternative, problem.unit)
    if side == "less":
        gap = replace(gap, weights=-gap.weights, targets=-gap.targets)
    first, second = equation.sides(problem.groups)
    one_sided = replace(problem.alternative, contrast=gap)
    return replace(problem, alternative=one_sided, direction=f"{first} is {side} than {second}")


def _dropped_coefficient(problem: Problem, narrow: Columns, wide: Columns) -> _Sides | None:
    to_written = np.linalg.inv(wide.triangle)
    in_null = to_written @ wide.basis.T @ narrow.basis / len(wide.basis)
    dropped = np.flatnonzero(np.abs(in_null).max(1) < 1e-7 * np.abs(to_written).max(1))
    if not dropped.size:
        return None
    weights = np.zeros(problem.alternative.origin.shape)
    weights[0, problem.alternative.is_mean] = to_written[dropped[0]]
    return _Sides(weights, f"the coefficient {wide.names[dropped[0]]}", "0")


def _constraints(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Return the values that the null fixes the alternative's entries at, or NaN; and labels that show its ties.

    A null with another structure does not spell its constraints, so they are read off its fits by the alternative.
    """
    null, alternative = problem.pair
    if null.has_rows_of(alternative):
        return np.where(null.ties.free, np.nan, null.fixed), null.ties.slots[None].astype(float)
    points = probes(problem.question.models[0], null, np.ones(len(problem.groups)))
    entries = np.array([entries_of(alternative, fit.point) for fit, _ in projections(null, points, alternative)])
    values = np.where(np.abs(entries[0]) > _SAME_ENTRY, entries[0], 0.0)
    return np.where(np.ptp(entries, axis=0) <= _SAME_ENTRY, values, np.nan), entries


def _held_entries(problem: Problem, instruments: tuple[str, ...]) -> _Sides | None:
    model, (values, labels) = problem.alternative, _constraints(problem)
    slots, weights = model.ties.slots, np.zeros(model.origin.shape)
    firsts = np.sort(np.unique(slots, return_index=True)[1]).tolist()
    free: list[Cell] = [divmod(index, slots.shape[1]) for index in firsts if slots.flat[index] >= 0]

    if fixed := next((cell for cell in free if not np.isnan(values[cell])), None):
        weights[fixed] = 1.0
        value = times_power(values[fixed], problem.unit, model.powers[fixed[1]])
        return _Sides(weights, _named(problem, fixed, instruments), f"{value:.6g}")

    def are_tied(first: Cell, second: Cell) -> bool:
        return np.abs(labels[:, *first] - labels[:, *second]).max() <= _SAME_ENTRY

    if tied := next((pair for pair in combinations(free, 2) if are_tied(*pair)), None):
        weights[tied[0]], weights[tied[1]] = 1.0, -1.0
        return _Sides(weights, *(_named(problem, cell, instruments) for cell in tied))
    return None


def _named(problem: Problem, cell: Cell, instruments: tuple[str, ...]) -> str:
    group, row = cell
    labels = problem.alternative.labels()
    name, entries = labels[row], labels.count(labels[row])
    index = row - labels.index(name)
    if entries > 1:
        name += f" of {instruments[index]!r}" if entries == len(instruments) else f"[{index + 1}]"
    if len(problem.groups) > 1 and not problem.alternative.ties.tied[cell]:
        name += f" in {problem.groups[group]!r}"
    return f"the {name}"
