"""The Type III hypothesis of each term of a formula, as rows of its design matrix."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from eqjax.design.formula import Formula
from eqjax.design.formula.coding import Factor, Margin, Parts, margins_of


class TermHypothesis(NamedTuple):
    label: str
    rows: Float[np.ndarray, "rows parts"]
    at_zero: tuple[str, ...]  # the numbers that interact with the term


def hypotheses_of_terms(formula: Formula, parts: Sequence[Parts]) -> Iterator[TermHypothesis]:
    """Yield the hypothesis of each term that has one.

    A term answers for every margin that no earlier term has: in `a + a:b`, the second also tests b. The overall level
    is never tested, so `0 + a` too asks whether the levels of a differ.
    """
    factors, terms, taken = formula.evaluated, formula.expansion.terms, {Margin()}
    for term in terms:
        margins = [margin for margin in margins_of(term, factors) if margin not in taken]
        taken.update(margins)
        by_margin = [_rows_of(margin, factors, parts) for margin in margins]
        if not sum(map(len, by_margin)):  # a category with one level
            continue
        joined = dict.fromkeys(index for other in terms if set(term) < set(other) for index in other)
        at_zero = tuple(factors[index].label for index in joined if index not in term and not factors[index].levels)
        yield TermHypothesis(":".join(factors[index].label for index in term), np.vstack(by_margin), at_zero)


def _contrasts(factor: Factor) -> np.ndarray:
    """Return each level minus the first; or, for numbers, each slope."""
    identity = np.eye(factor.contrasts)
    return np.column_stack([-np.ones(factor.contrasts), identity]) if factor.levels else identity


def _rows_of(margin: Margin, factors: Sequence[Factor], parts: Sequence[Parts]) -> Float[np.ndarray, "rows parts"]:
    """Return every product of the margin's contrasts. Other categories have equal weights, and other numbers are 0."""
    contrasts = {index: _contrasts(factors[index]) for index in sorted(margin)}
    rows = np.zeros((np.prod([len(each) for each in contrasts.values()]), len(parts)))
    for column, levels in enumerate(parts):
        others = [factors[index].levels for index in levels if index not in margin]
        if margin <= levels.keys() and all(others):
            product = reduce(np.kron, (each[:, levels[index]] for index, each in contrasts.items()))
            rows[:, column] = product / np.prod([len(categories or ()) for categories in others])
    return rows
