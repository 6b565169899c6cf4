"""A formula's design matrix. Formulaic expands and codes the terms, but is shown none of the user's text.

A formula may come from a study's file, so it is data. Each name and function call in it is evaluated here and
replaced by a placeholder, and Formulaic gets those with the operators between them.
"""

import re
from collections.abc import Callable, Iterator
from functools import partial
from math import comb, prod
from typing import Any

import numpy as np

from eqjax import limits
from eqjax.data.container import Data
from eqjax.data.phrases import quoted
from eqjax.data.readings import Variable
from eqjax.data.variables import role_variable, variables
from eqjax.design.expressions import NAME, Expression
from eqjax.design.means import is_formula
from eqjax.errors import DataError, unknown

_LONGEST = 2_000
_MOST_TERMS = 2_000
_TOKEN = re.compile(rf"\s*(?:(?P<operator>\*\*|%in%|[-+*/:^()])|(?P<number>\d+(?![\w.]))|(?P<name>{NAME}))")
_PLACEHOLDER = re.compile(r"v(\d+)(?:\[(T\.)?(\d+)\])?")
_NAMED = {
    "constant": "group",
    "instrument": "group * instrument",
    "parallel": "group + occasion",
    "free": "group * occasion",
}


class Formula:
    """A formula, or a named mean, on the columns of some data."""

    def __init__(self, mean: str, data: Data) -> None:
        self.text, self._count = mean, len(data._reading_times)
        self._variables: dict[str, Callable[[], Variable]]
        if is_formula(mean):
            self._variables, right = variables(data), self._right_side(data._roles.names["value"])
        else:
            roles = [role for role in ("group", "instrument", "occasion") if role in _NAMED[mean]]
            self._variables = {role: partial(role_variable, data, role, categorical=True) for role in roles}
            right = _NAMED[mean]
        self.factors: dict[str, Expression] = {}
        self._terms = " ".join(self._tokens(right))
        if not self._terms:
            raise self._fault("it has nothing after the ~. For one common mean, write '~ 1'")

    def _fault(self, cause: str) -> DataError:
        return DataError(f"The formula {quoted(self.text)} cannot be used: {cause}.")

    def _right_side(self, value: str) -> str:
        if len(self.text) > _LONGEST:
            raise self._fault(f"it is longer than {_LONGEST:,} characters")
        left, _, right = self.text.partition("~")
        if left.strip().strip("`").casefold() not in ("", "value", value.casefold()):
            raise self._fault(f"only {quoted(value)} can stand before the ~. Transform the values in the table")
        return right.strip()

    def _column(self, name: str) -> str:
        from eqjax.data.header import folded  # It imports pandas, as Formulaic will.

        near = [known for known in self._variables if folded(known) == folded(name)]
        if name in self._variables or len(near) == 1:
            return name if name in self._variables else near[0]
        error = unknown("column in the formula", name, self._variables)
        raise DataError(f"{error} To use another column, list it in covariates.")

    def _tokens(self, text: str) -> Iterator[str]:
        at = 0
        while at < len(text):
            if not (found := _TOKEN.match(text, at)):
                hint = ". Random effects are structures, such as random_slope" * ("|" in text)
                raise self._fault(f"{quoted(text[at:].strip())} is no column, function or operator{hint}")
            start, at = found.start(found.lastgroup or 0), found.end()
            if found.lastgroup != "name":
                yield found[0].strip()
                continue
            if text[at:].lstrip().startswith("("):
                at = self._end_of_call(text, at)
            try:
                expression = Expression(text[start:at], self._column)
            except SyntaxError as error:
                raise self._fault(error.msg) from None
            self.factors.setdefault(expression.label, expression)
            yield f"v{list(self.factors).index(expression.label)}"

    def _end_of_call(self, text: str, start: int) -> int:
        depth = 0
        for found in re.finditer(r"""`[^`]*`|"[^"]*"|'[^']*'|[()]""", text[start:]):
            depth += {"(": 1, ")": -1}.get(found[0], 0)
            if depth == 0:
                return start + found.end()
        raise self._fault("a bracket is not closed")

    @property
    def columns(self) -> dict[str, Variable]:
        """Those of the data that it reads."""
        return {name: self._variables[name]() for each in self.factors.values() for name in each.columns}

    @property
    def raises_a_lone_factor(self) -> bool:
        """As in `x^2`, which is x crossed with itself, and so just x."""
        return bool(re.search(r"v\d+ (\^|\*\*)", self._terms))

    def matrix(self) -> tuple[list[str], np.ndarray]:
        """The columns' names, and the matrix. No variable may have a gap."""
        import formulaic
        import pandas as pd

        try:
            columns = self.columns
            factors = [each.evaluate(columns, self._count) for each in self.factors.values()]
        except SyntaxError as error:
            raise self._fault(error.msg) from None
        self._require_few_terms()
        try:
            terms: Any = formulaic.Formula(self._terms)
        except (formulaic.errors.FormulaicError, ValueError, TypeError, IndexError, RecursionError):
            raise self._fault("its operators do not fit together. Put arithmetic within I(...)") from None
        widths = {
            f"v{i}": len(levels) if levels else values.size // self._count for i, (values, levels) in enumerate(factors)
        }
        if any(factor.expr not in (*widths, "1") for term in terms for factor in term.factors):
            raise self._fault("a number other than 0 and 1 can only be an exponent. Put arithmetic within I(...)")
        limits.require_design_matrix(
            self._count, max((prod(widths.get(f.expr, 1) for f in t.factors) for t in terms), default=1)
        )
        limits.require_design_matrix(
            self._count, sum(prod(max(widths.get(f.expr, 1) - 1, 1) for f in t.factors) for t in terms)
        )

        frame, context = pd.DataFrame(index=range(self._count)), {}
        for name, (values, levels) in zip(widths, factors, strict=True):
            if values.ndim == 2:
                context[name] = values
            else:
                frame[name] = pd.Categorical.from_codes(values.astype(int), range(len(levels))) if levels else values
        with np.errstate(over="ignore"):
            made = formulaic.model_matrix(terms, frame, output="numpy", context=context, na_action="ignore")
        matrix = np.asarray(made, float).reshape(self._count, len(made.model_spec.column_names))
        if not np.isfinite(matrix).all():
            raise self._fault("a product in it is too large for a float")
        return [self._named(name, factors) for name in made.model_spec.column_names], matrix

    def _require_few_terms(self) -> None:
        """Before they are expanded: crossing n factors makes 2^n terms, and a power is multiplied out."""

        def terms(flat: str) -> int:
            for base, exponent in re.findall(r"(\d+) (?:\^|\*\*) (\d+)", flat):
                if int(exponent) > 8 or int(base) ** int(exponent) > 100 * _MOST_TERMS:
                    return _MOST_TERMS + 1
            flat = re.sub(
                r"(\d+) (?:\^|\*\*) (\d+)", lambda x: str(sum(comb(int(x[1]), k + 1) for k in range(int(x[2])))), flat
            )
            sums = [re.split(r"\*|/", each) for each in re.split(r"[-+]", flat)]
            return sum(prod(1 + prod(map(int, re.findall(r"\d+", x))) for x in each) - 1 for each in sums)

        if re.search(r"(\^|\*\*) (?!\d+(?: [^*^]| \* |$))", self._terms):
            raise self._fault("an exponent must be one whole number")
        counted = re.sub(r"v\d+", "1", self._terms)
        while inner := re.search(r"\(([^()]*)\)", counted):
            counted = counted.replace(inner[0], str(min(terms(inner[1]), _MOST_TERMS + 1)))
        if terms(counted) > _MOST_TERMS:
            raise self._fault(f"it expands to more than {_MOST_TERMS:,} terms")

    def _named(self, name: str, factors: list[Variable]) -> str:
        def spelled(found: re.Match[str]) -> str:
            label, levels = list(self.factors)[int(found[1])], factors[int(found[1])].levels
            return label if found[3] is None else f"{label}[{levels[int(found[3])] if levels else int(found[3]) + 1}]"

        return _PLACEHOLDER.sub(spelled, name)
