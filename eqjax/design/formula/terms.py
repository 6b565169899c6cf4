"""Expand a formula's operators into terms, by the rules of R's `terms.formula`. Faults are raised as SyntaxError."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

MOST_TERMS = 2_000
_MOST_PAIRS = 200_000  # of terms that one formula may join, however many of the results are the same
_DEEPEST = 30
_MISFIT = "its operators do not fit together. Put arithmetic within I(...)"
_LOOSEST_FIRST = (("*", "/"), ("%in%",), (":",))

Term = tuple[int, ...]  # its factors, in the order in which they were written
Token = str | int  # an operator, a bracket or a number as text, or the number of a factor


class Expansion(NamedTuple):
    has_intercept: bool
    terms: list[Term]  # those of the lowest order first
    raises_a_lone_factor: bool  # as in `x^2`, which is x crossed with itself, and so just x


def expand(tokens: Sequence[Token]) -> Expansion:
    parser = _Parser(tokens)
    terms = parser.sum()
    if parser.at < len(tokens):
        raise SyntaxError(_MISFIT)
    return Expansion(parser.has_intercept, sorted(terms, key=len), parser.raises_a_lone_factor)


def _distinct(terms: Iterable[Term]) -> list[Term]:
    by_factors: dict[frozenset[int], Term] = {}
    for term in terms:
        by_factors.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
        if len(by_factors) > MOST_TERMS:
            raise SyntaxError(f"it expands to more than {MOST_TERMS:,} terms")
    return list(by_factors.values())


def _all_factors(terms: list[Term]) -> Term:
    return tuple(dict.fromkeys(factor for term in terms for factor in term))


class _Parser:
    """Recursive descent. Wherever 0 or 1 stands, it is no term: it sets the intercept of the whole formula."""

    def __init__(self, tokens: Sequence[Token]) -> None:
        self.tokens, self.at = tokens, 0
        self.has_intercept, self.raises_a_lone_factor = True, False
        self._is_removed, self._depth, self._pairs = False, 0, 0

    def _take(self, *operators: str) -> str | None:
        token = self.tokens[self.at] if self.at < len(self.tokens) else None
        if not (isinstance(token, str) and token in operators):
            return None
        self.at += 1
        return token

    def _next(self) -> Token:
        if self.at == len(self.tokens):
            raise SyntaxError(_MISFIT)
        self.at += 1
        return self.tokens[self.at - 1]

    def sum(self) -> list[Term]:
        terms = self._product()
        while operator := self._take("+", "-"):
            if operator == "+":
                terms = _distinct([*terms, *self._product()])
                continue
            self._is_removed = not self._is_removed
            removed = set(map(frozenset, self._product()))
            self._is_removed = not self._is_removed
            terms = [term for term in terms if frozenset(term) not in removed]
        return terms

    def _product(self, level: int = 0) -> list[Term]:
        if level == len(_LOOSEST_FIRST):
            return self._signed()
        terms = self._product(level + 1)
        while operator := self._take(*_LOOSEST_FIRST[level]):
            terms = self._combined(operator, terms, self._product(level + 1))
        return terms

    def _combined(self, operator: str, left: list[Term], right: list[Term]) -> list[Term]:
        if not (left and right):
            raise SyntaxError(f"one side of {operator} has no term. Write 0, 1 and - at the end, as in 'a * b - 1'")
        if operator == "%in%":
            return self._joined(left, [_all_factors(right)])
        if operator == "/":
            return _distinct([*left, *self._joined([_all_factors(left)], right)])
        joined = self._joined(left, right)
        return joined if operator == ":" else _distinct([*left, *right, *joined])

    def _joined(self, left: list[Term], right: list[Term]) -> list[Term]:
        self._pairs += len(left) * len(right)
        if self._pairs > _MOST_PAIRS:
            raise SyntaxError(f"it expands to more than {MOST_TERMS:,} terms")
        return _distinct(first + second for first in left for second in right)

    def _signed(self) -> list[Term]:
        signs = []
        while sign := self._take("+", "-"):
            signs.append(sign)
        is_flipped = signs.count("-") % 2 == 1
        self._is_removed ^= is_flipped
        terms = self._power()
        self._is_removed ^= is_flipped
        return [] if "-" in signs else terms

    def _power(self) -> list[Term]:
        base = terms = self._operand()
        if not self._take("^", "**"):
            return base
        exponent = self._next()
        if not (isinstance(exponent, str) and exponent.isdecimal() and int(exponent) > 0) or self._take("^", "**"):
            raise SyntaxError("an exponent must be one whole number, from 1 up")
        self.raises_a_lone_factor |= len(base) == 1
        for _ in range(min(int(exponent), len(base)) - 1):
            terms = self._joined(terms, base)
        return terms

    def _operand(self) -> list[Term]:
        token = self._next()
        if isinstance(token, int):
            return [(token,)]
        if token in ("0", "1"):
            self.has_intercept = (token == "1") != self._is_removed
            return []
        if token.isdecimal():
            raise SyntaxError("a number other than 0 and 1 can only be an exponent. Put arithmetic within I(...)")
        if token != "(":
            raise SyntaxError(_MISFIT)
        self._depth += 1
        if self._depth > _DEEPEST:
            raise SyntaxError(f"its brackets are more than {_DEEPEST} deep")
        terms = self.sum()
        self._depth -= 1
        if not self._take(")"):
            raise SyntaxError("a bracket is not closed")
        return terms
