"""Turn terms into columns. Formulaic codes the categories, and is shown placeholders in place of the user's text."""

import re
from collections.abc import Iterator, Sequence
from itertools import combinations
from math import prod
from typing import NamedTuple

import numpy as np

from eqjax import limits
from eqjax.design.formula.terms import Expansion, Term

_MOST_CATEGORIES = 6  # in one term; the time to code it grows faster than 2 to this power
_MOST_FACTORS = 12
_PLACEHOLDER = re.compile(r"v(\d+)(?:\[(T\.)?(\d+)\])?")

Margin = frozenset[int]  # the factors of a term, less some of its categories
Parts = dict[int, int]  # a column is a product of these factors, each at this level or at this one of its columns


class Factor(NamedTuple):
    """A factor's values on every reading: one column of numbers, several, or positions in its `levels`."""

    label: str
    values: np.ndarray
    levels: tuple[str, ...] | None = None
    is_comparison: bool = False  # then the column for TRUE needs no level in its name

    @property
    def contrasts(self) -> int:
        """The columns that it adds beside an intercept."""
        return len(self.levels) - 1 if self.levels else prod(self.values.shape[1:])

    def as_columns(self) -> np.ndarray:
        """Return its numbers as columns, or else one column of 0 and 1 for each level."""
        if self.levels:
            return (self.values[:, None] == np.arange(len(self.levels))).astype(float)
        return self.values.reshape(len(self.values), -1)


class DesignMatrix(NamedTuple):
    names: list[str]
    values: np.ndarray
    parts: list[Parts]


def design_matrix(expansion: Expansion, factors: Sequence[Factor], rows: int) -> DesignMatrix:
    """Return the design matrix of these terms. Faults are raised as SyntaxError."""
    import formulaic
    import pandas as pd

    margins = _margins(expansion, factors)
    limits.require_design_matrix(rows, sum(prod(max(factors[i].contrasts, 1) for i in margin) for margin in margins))
    _require_as_in_r(expansion, factors, margins)

    context = {}
    for index in {index for term in expansion.terms for index in term}:
        _, values, levels, _ = factors[index]
        context[f"v{index}"] = pd.Categorical.from_codes(values.astype(int), range(len(levels))) if levels else values
    written = [":".join(f"v{index}" for index in term) for term in expansion.terms]
    formula = formulaic.Formula(" + ".join([str(int(expansion.has_intercept)), *written]))
    vectors = {name: values for name, values in context.items() if values.ndim == 1}
    frame = pd.DataFrame(vectors, index=range(rows))
    with np.errstate(over="ignore", invalid="ignore"):
        made = formulaic.model_matrix(formula, frame, output="numpy", context=context, na_action="ignore")
    names = made.model_spec.column_names
    matrix = np.asarray(made, float).reshape(rows, len(names))
    if not np.isfinite(matrix).all():
        raise SyntaxError("a product in it is too large for a float")
    parts = [{int(index): int(level or 0) for index, _, level in _PLACEHOLDER.findall(name)} for name in names]
    return DesignMatrix([_spelled(name, factors) for name in names], matrix, parts)


def margins_of(term: Term, factors: Sequence[Factor]) -> list[Margin]:
    """Return the margins that a term spans, the widest first."""
    return list(_without_any(term, _categories(term, factors)))


def _without_any(term: Term, categories: Sequence[int]) -> Iterator[Margin]:
    for count in range(len(categories) + 1):
        yield from (frozenset(term).difference(dropped) for dropped in combinations(categories, count))


def _categories(term: Term, factors: Sequence[Factor]) -> list[int]:
    return [index for index in term if factors[index].levels]


def _margins(expansion: Expansion, factors: Sequence[Factor]) -> set[Margin]:
    """Return the margins that the terms span, if each has a column for every combination of its levels."""
    margins = {Margin()} if expansion.has_intercept else set()
    for term in expansion.terms:
        categories = _categories(term, factors)
        if len(categories) > _MOST_CATEGORIES or len(term) > _MOST_FACTORS:
            raise SyntaxError(f"a term joins more than {_MOST_CATEGORIES} categories or {_MOST_FACTORS} factors")
        margins.update(margins_of(term, factors))
        limits.require_design_matrix(1, len(margins))
    return margins


def _require_as_in_r(expansion: Expansion, factors: Sequence[Factor], margins: set[Margin]) -> None:
    """Refuse a formula that R would give a smaller model.

    R leaves out a category's first level where the rest of its term is part of an earlier term, even one that does
    not span it. In `x:z + x:f`, the first level of f then has no slope in x.
    """
    spanned = {Margin()} if expansion.has_intercept else set()
    lacks_intercept, earlier = not expansion.has_intercept, list[Margin]()
    for term in expansion.terms:
        categories = _categories(term, factors)
        rests = {index: frozenset(term) - {index} for index in categories}
        in_full = [index for index, rest in rests.items() if rest and not any(rest <= before for before in earlier)]
        if lacks_intercept and categories:  # the first category stands in for it
            in_full, lacks_intercept = list({*in_full, min(categories)}), False
        spanned.update(_without_any(term, in_full))
        earlier.append(frozenset(term))
    if missing := margins - spanned:
        _, smallest = min((len(margin), sorted(margin)) for margin in missing)
        written = ":".join(factors[index].label for index in smallest) or "1"
        raise SyntaxError(f"R would leave out a level in one of its interactions. Add the term {written}")


def _spelled(name: str, factors: Sequence[Factor]) -> str:
    def spelled(placeholder: re.Match[str]) -> str:
        factor, is_contrast, level = factors[int(placeholder[1])], placeholder[2], placeholder[3]
        if level is None or (factor.is_comparison and is_contrast):
            return factor.label
        return f"{factor.label}[{factor.levels[int(level)] if factor.levels else int(level) + 1}]"

    return _PLACEHOLDER.sub(spelled, name)
