"""What "greater" and "less" mean for a hypothesis with one constraint: a parameter against a value, or two of them."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from eqjax.backend.programs import to_host
from eqjax.core.analysis import project
from eqjax.core.parameterization import entries_at
from eqjax.core.search import EXHAUSTIVE
from eqjax.design.regression import RegressionDesign
from eqjax.design.sample import times_power
from eqjax.problem.problem import Problem
from eqjax.problem.validity import probes

Cell = tuple[int, int]


def why_two_sided(problem: Problem) -> str:
    if problem.df > 1:
        return f"a direction needs one constraint, and this hypothesis has {problem.df}"
    if problem.pinned or problem.law is None or problem.law.boundaries:
        return "the null involves a boundary, beyond which there is no other side"
    return "the constraint is no comparison of a parameter with a value or with another"


def directed(problem: Problem, side: str, entry_names: tuple[str, ...]) -> Problem:
    """With the contrast and the words of a one-sided alternative, if it has them. `entry_names` are of instruments."""
    if side == "two-sided" or problem.df > 1 or problem.pinned or problem.law is None or problem.law.boundaries:
        return problem
    if problem.null.narrower_mean and isinstance(problem.design, RegressionDesign):
        found = _coefficient(problem, problem.design)
    else:
        found = _entries(problem, entry_names)
    if found is None:
        return problem
    contrast, first, second = found
    alternative = replace(problem.alternative, contrast=contrast if side == "greater" else -contrast)
    return replace(problem, alternative=alternative, direction=f"{first} is {side} than {second}")


def _coefficient(problem: Problem, design: RegressionDesign) -> tuple[np.ndarray, str, str] | None:
    narrow, wide = (design.columns[mean] for mean in problem.question.means)
    to_written = np.linalg.inv(wide.triangle)
    in_null = to_written @ wide.basis.T @ narrow.basis / len(wide.basis)
    for absent in np.flatnonzero(np.abs(in_null).max(1) < 1e-7 * np.abs(to_written).max(1)):
        contrast = np.zeros(problem.alternative.origin.shape)
        contrast[0, problem.alternative.is_mean] = to_written[absent]
        return contrast, f"the coefficient {wide.names[absent]}", "0"
    return None


def _under_the_null(problem: Problem) -> np.ndarray:
    """[points, groups, rows]: the alternative's entries at some points of the null."""
    null, alternative = problem.pair
    if null.has_rows_of(alternative):
        return np.where(
            null.ties.free,
            np.random.default_rng(0).normal(size=(2, null.ties.size + 1))[:, null.ties.slots],
            null.fixed,
        )
    points = probes(problem.question.models[0], null, np.ones(len(problem.groups)))
    fits = (to_host(project(null, point, alternative, np.int64(EXHAUSTIVE)))[0] for point in points)
    return np.array([to_host(entries_at(alternative, found.point)) for found in fits])


def _entries(problem: Problem, entry_names: tuple[str, ...]) -> tuple[np.ndarray, str, str] | None:
    model, values = problem.alternative, _under_the_null(problem)
    slots, labels, contrast = model.ties.slots, model.labels(), np.zeros(model.origin.shape)
    firsts = np.sort(np.unique(slots, return_index=True)[1])
    cells: list[Cell] = [divmod(index, slots.shape[1]) for index in firsts.tolist() if slots.flat[index] >= 0]

    def named(cell: Cell) -> str:
        (group, row), name = cell, labels[cell[1]]
        entry = row - labels.index(name)
        if labels.count(name) > 1:
            name += f" of {entry_names[entry]!r}" if labels.count(name) == len(entry_names) else f"[{entry + 1}]"
        return f"the {name}" + f" in {problem.groups[group]!r}" * (len(slots) > 1 and not model.ties.tied[cell])

    tolerance = 0.0 if problem.null.has_rows_of(model) else 1e-6
    for cell in cells:
        if np.ptp(values[:, *cell]) <= tolerance:
            contrast[cell], value = 1.0, values[0, *cell]
            value = times_power(value * (abs(value) > tolerance), problem.unit, model.powers[cell[1]])
            return contrast, named(cell), f"{value:.6g}"
    for first, second in combinations(cells, 2):
        if np.abs(values[:, *first] - values[:, *second]).max() <= tolerance:
            contrast[first], contrast[second] = 1.0, -1.0
            return contrast, named(first), named(second)
    return None
