"""A formula, or a named mean, on the columns of some data."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np

from eqjax import limits
from eqjax.data.arrays import Floats
from eqjax.data.container import Data
from eqjax.data.long_table import Variable
from eqjax.data.phrases import quoted
from eqjax.design.formula.coding import DesignMatrix, Factor, design_matrix
from eqjax.design.formula.expressions import NAME, Expression
from eqjax.design.formula.terms import Token, expand
from eqjax.design.mean_kinds import is_formula, kind_of
from eqjax.errors import DataError, unknown

_LONGEST = 2_000
_TOKEN = re.compile(rf"\s*(?:(?P<operator>\*\*|%in%|[-+*/:^()])|(?P<number>[0-9]+(?![\w.]))|(?P<name>{NAME}))")


class Formula:
    """A formula reads the table's columns. A named mean reads the data's groups, occasions and instruments."""

    def __init__(self, mean: str, data: Data) -> None:
        self.text, self._data = mean, data
        self.factors: dict[str, Expression] = {}
        with self._reporting():
            tokens = list(self._tokens(kind_of(mean).terms or self._right_side()))
            if not tokens:
                raise SyntaxError("it has nothing after the ~. For one common mean, write '~ 1'")
            self.expansion = expand(tokens)

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except SyntaxError as error:
            raise DataError(f"The formula {quoted(self.text)} cannot be used: {error.msg}.") from None

    def _right_side(self) -> str:
        if len(self.text) > _LONGEST:
            raise SyntaxError(f"it is longer than {_LONGEST:,} characters")
        assert self._data.table is not None
        value, (left, _, right) = self._data.table.roles.value, self.text.partition("~")
        if left.strip().strip("`").casefold() not in ("", "value", value.casefold()):
            raise SyntaxError(f"only {quoted(value)} can stand before the ~. Transform the values in the table")
        return right.strip()

    def column_named(self, written: object) -> str:
        """Return the name under which it reads a column. For a named mean that is the column's role."""
        from eqjax.data.header import folded

        known = {name: name for name in self.columns}
        if not is_formula(self.text) and self._data.table is not None:
            roles = self._data.table.roles
            by_role = {"group": roles.group, "instrument": roles.instrument, "occasion": roles.occasion or roles.time}
            known |= {by_role[role] or role: role for role in self.columns}
        if isinstance(written, str) and written in known:
            return known[written]
        near = {name for spelling, name in known.items() if folded(spelling) == folded(str(written))}
        if len(near) != 1:
            raise unknown(f"column of the mean {quoted(self.text)}:", written, known)
        return near.pop()

    def _column(self, written: str) -> str:
        """Return the table's own name for a column."""
        from eqjax.data.header import column_meant, folded  # It imports pandas, as Formulaic will.

        table = self._data.table
        if not is_formula(self.text) or table is None:
            return written
        if (name := column_meant(written, table.columns)) is not None:
            return name
        if folded(written) == folded(table.roles.value):
            raise DataError(f"{table.roles.value!r} holds the measurements, which cannot explain their own mean.")
        error = unknown("column in the formula", written, table.columns)
        raise DataError(f"{error} To use another column, list it in covariates.")

    def _tokens(self, text: str) -> Iterator[Token]:
        at = 0
        while at < len(text):
            if not (token := _TOKEN.match(text, at)):
                hint = ". Random effects are structures, such as random_slope" if "|" in text else ""
                raise SyntaxError(f"{quoted(text[at:].strip())} is no column, function or operator{hint}")
            start, at = token.start(token.lastgroup or 0), token.end()
            if token.lastgroup != "name":
                yield token[0].strip()
                continue
            if text[at:].lstrip().startswith("("):
                at = _end_of_call(text, at)
            expression = Expression(text[start:at], self._column)
            self.factors.setdefault(expression.label, expression)
            yield list(self.factors).index(expression.label)

    @cached_property
    def columns(self) -> dict[str, Variable]:
        """The columns that it reads, by name."""
        data, names = self._data, dict.fromkeys(name for factor in self.factors.values() for name in factor.columns)
        if not is_formula(self.text):
            return {role: _categories_of(data, role) for role in names}
        assert data.table is not None
        return {name: data.table[name] for name in names}

    @cached_property
    def evaluated(self) -> list[Factor]:
        """Each factor on the data's rows. No column that it reads may have a gap."""
        rows, factors, width = len(self._data.reading_times), [], 0
        with self._reporting():
            for expression in self.factors.values():
                factors.append(expression.evaluate(self.columns, rows))
                width += factors[-1].values.size // rows
                limits.require_design_matrix(rows, width)
        return factors

    def matrix(self) -> DesignMatrix:
        with self._reporting():
            return design_matrix(self.expansion, self.evaluated, len(self._data.reading_times))

    def factor_at(self, index: int, settings: Mapping[str, Floats], count: int) -> Factor:
        """Return a factor at `count` settings of its columns, with the constants and the levels of the data."""
        expression, rows = list(self.factors.values())[index], len(self._data.reading_times)
        columns = {
            name: replace(self.columns[name], values=np.append(self.columns[name].values, settings[name]))
            for name in expression.columns
        }
        try:
            factor = expression.evaluate(columns, rows, count)
        except SyntaxError as error:
            raise DataError(f"The mean cannot be found at these settings: {error.msg}.") from None
        if new := [level for level in factor.levels or () if level not in (self.evaluated[index].levels or ())]:
            raise DataError(f"{quoted(factor.label)} is never {new[0]} in the data. Give `at` a value that occurs.")
        return factor._replace(values=factor.values[rows:])


def _end_of_call(text: str, start: int) -> int:
    depth = 0
    for piece in re.finditer(r"""`[^`]*`|"[^"]*"|'[^']*'|[()]""", text[start:]):
        depth += {"(": 1, ")": -1}.get(piece[0], 0)
        if depth == 0:
            return start + piece.end()
    raise SyntaxError("a bracket is not closed")


def _categories_of(data: Data, role: str) -> Variable:
    readings = data.readings
    assert readings is not None
    if role == "occasion":
        return Variable(readings.occasion.astype(float), data.occasions)
    if role == "instrument":
        assert data.instrument_of is not None
        return Variable(data.instrument_of[readings.occasion].astype(float), data.instruments)
    assert data.table is not None
    groups = Variable(readings.group[readings.subject].astype(float), data.groups)
    column = data.table[data.table.roles.group] if data.table.roles.group else groups
    return groups.with_levels_first(column.levels or ()) if column.is_declared else groups
