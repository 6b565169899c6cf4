"""Which combinations of a formula's columns can occur: nested categories, numbers that follow, and empty cells."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np

from eqjax.data.arrays import Floats
from eqjax.design.formula import Formula
from eqjax.design.levels import Codes, combined


class Nest(NamedTuple):
    inner: str
    outer: str


class Follower(NamedTuple):
    """A number that has one value at each setting of its leaders."""

    leaders: tuple[str, ...]
    settings: Floats  # [distinct, leaders]
    values: Floats

    def at(self, settings: Mapping[str, Floats]) -> Floats:
        """Return its values, with NaN where the data do not show one."""
        known = len(self.values)
        codes = combined(
            *(np.append(own, settings[name]) for name, own in zip(self.leaders, self.settings.T, strict=True))
        )
        by_code = np.full(codes.max() + 1, np.nan)
        by_code[codes[:known]] = self.values
        return by_code[codes[known:]]


def _determines(codes: Codes, values: np.ndarray) -> bool:
    by_code = np.empty(codes.max() + 1)
    by_code[codes] = values
    return bool((by_code[codes] == values).all())


class Dependence:
    """The dependence among the columns that a grid runs through. Some of those are `categories` in the formula."""

    def __init__(self, formula: Formula, subject: Codes, axes: Sequence[str], categories: Collection[str]) -> None:
        self._formula, self._categories = formula, categories
        self._codes = {name: combined(formula.columns[name].values) for name in axes}

        def recurs(codes: Codes) -> bool:
            return 2 * (codes.max() + 1) <= combined(codes, subject).max() + 1

        # A number that is each subject's own determines every trait of the subject, by accident.
        self._leading = [name for name in axes if name in categories]
        self._leading += [name for name in axes if name not in categories and recurs(self._codes[name])]

    def follower(self, name: str) -> Follower | None:
        """Return a number as the follower of one column or two, if they determine it."""
        values = self._formula.columns[name].values
        if not np.ptp(values):
            return None
        for leaders in (*combinations(self._leading, 1), *combinations(self._leading, 2)):
            codes = self._codes[leaders[0]] if len(leaders) == 1 else combined(*(self._codes[own] for own in leaders))
            # Two columns may also single out each subject or cluster. A flag or a dose repeats across their cells.
            if _determines(codes, values) and (len(leaders) == 1 or 2 * len(np.unique(values)) <= codes.max() + 3):
                rows = np.unique(codes, return_index=True)[1]
                settings = np.column_stack([self._formula.columns[own].values[rows] for own in leaders])
                return Follower(leaders, settings, values[rows])
        return None

    def nests(self, among: Collection[str], crossed: Collection[str | None]) -> Iterator[Nest]:
        """Yield the nests that the data show, and those that the formula writes. A `crossed` column is in no such."""
        expressions = list(self._formula.factors.values())
        terms = [
            {name for index in term for name in expressions[index].columns} for term in self._formula.expansion.terms
        ]

        def needs(inner: str, outer: str) -> bool:
            return all(outer in term for term in terms if inner in term)

        for inner, outer in permutations([name for name in self._leading if name in among], 2):
            inside, outside = self._codes[inner], self._codes[outer]
            are_categories = inner in self._categories and outer in self._categories
            if not outside.any():
                continue
            if _determines(inside, outside):
                if not (are_categories and _determines(outside, inside)):  # those two would be confounded
                    yield Nest(inner, outer)
            elif are_categories and inner not in crossed and needs(inner, outer) and not needs(outer, inner):
                yield Nest(inner, outer)


def empty_cells(formula: Formula, nests: Collection[Nest] = ()) -> Iterator[str]:
    """Yield, in words, each combination of a term's categories that has no reading. A nest leaves none empty."""
    expressions, factors = list(formula.factors.values()), formula.evaluated
    crossings = dict.fromkeys(
        tuple(index for index in term if factors[index].levels) for term in formula.expansion.terms
    )
    for indices in crossings:
        read = {name for index in indices for name in expressions[index].columns}
        if len(indices) < 2 or any(set(nest) <= read for nest in nests):
            continue
        levels = [factors[index].levels or () for index in indices]
        names = [
            " and ".join(expressions[index].columns) if expressions[index].as_categories else factors[index].label
            for index in indices
        ]
        is_empty = np.ones(list(map(len, levels)), bool)
        is_empty[tuple(factors[index].values.astype(int) for index in indices)] = False
        for cell in np.argwhere(is_empty):
            yield ", ".join(f"{name} {own[level]}" for name, own, level in zip(names, levels, cell, strict=True))
