"""One factor of a formula: a column, or one of a few functions of columns. Nothing is ever executed.

Python's parser gives the tree, and only the nodes named here mean anything. Faults are raised as SyntaxError.
"""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from eqjax.data.arrays import number_label
from eqjax.data.phrases import counted, listed, quoted
from eqjax.data.readings import Variable

NAME = r"`[^`]+`|[^\W\d][\w.]*"

_WORD = re.compile(rf"""("[^"]*"|'[^']*'|\.?\d[\d.]*(?:[eE][-+]?\d+)?)|({NAME})(\s*(?:\(|=(?!=)))?""")
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


def _poly(values: np.ndarray, degree: Any = 1) -> np.ndarray:
    """Orthonormal polynomials, as in R."""
    most = min(len(np.unique(values)) - 1, 20)
    if np.ndim(degree) or degree not in range(1, most + 1):
        raise SyntaxError(f"the degree of poly must be a whole number from 1 to {most} for these data")
    basis, triangle = np.linalg.qr(np.vander((values - values.mean()) / values.std(), int(degree) + 1, increasing=True))
    return (basis * np.sign(np.diag(triangle)))[:, 1:]


_NUMERIC: dict[str, Callable[..., np.ndarray]] = {
    "I": lambda x: x,
    **{
        name: (lambda x, name=name: getattr(np, name)(x))
        for name in ("abs", "cos", "exp", "log", "log10", "log1p", "log2", "sin", "sqrt")
    },
    "center": lambda x: x - x.mean(),
    "scale": lambda x: (x - x.mean()) / x.std(ddof=1),
    "poly": _poly,
    "pmin": lambda x, y: np.minimum(x, y),
    "pmax": lambda x, y: np.maximum(x, y),
}
_CATEGORICAL = ("C", "factor")


def _categories(variable: Variable, reference: Any = None) -> Variable:
    """With only the levels that occur, and the reference first."""
    used, codes = np.unique(variable.values, return_inverse=True)
    levels = [variable.levels[int(each)] if variable.levels else number_label(each) for each in used]
    if reference is not None:
        label = reference if isinstance(reference, str) else number_label(float(reference))
        if label not in levels:
            raise SyntaxError(f"{quoted(label)} is none of the levels {listed(map(quoted, levels))}")
        first = levels.index(label)
        codes, levels = (
            np.where(codes == first, 0, codes + (codes < first)),
            [label, *levels[:first], *levels[first + 1 :]],
        )
    return Variable(codes.astype(float), tuple(levels))


class Expression:
    """`column` gives the data's own name for one that was written."""

    def __init__(self, text: str, column: Callable[[str], str]) -> None:
        self.columns: list[str] = []

        def placeholder(found: re.Match[str]) -> str:
            if found[1] or (found[3] or "").endswith("="):
                return found[0]
            if found[3]:
                if found[2] not in (*_NUMERIC, *_CATEGORICAL):
                    known = ", ".join(sorted([*_CATEGORICAL, *_NUMERIC], key=str.lower))
                    raise SyntaxError(f"{quoted(found[2])} is none of its functions, which are {known}")
                return found[0]
            self.columns.append(column(found[2].strip("`")))
            return f"x{len(self.columns) - 1}"

        source = _WORD.sub(placeholder, " ".join(text.splitlines())).replace("^", "**")
        try:
            self._tree = ast.parse(source, mode="eval").body
        except (SyntaxError, ValueError, MemoryError, RecursionError):
            raise SyntaxError(f"{quoted(text)} is no valid expression") from None
        self.label = self.columns[0] if isinstance(self._tree, ast.Name) else " ".join(text.split())

    def evaluate(self, columns: Mapping[str, Variable], count: int) -> Variable:
        try:
            with np.errstate(all="ignore"):
                found = self._value(self._tree, columns, count)
        except (TypeError, ValueError, OverflowError, RecursionError):
            raise SyntaxError(f"{quoted(self.label)} has the wrong arguments") from None
        if isinstance(found, Variable):
            return _categories(found)
        return Variable(self._finite(found, count))

    def _finite(self, values: Any, count: int) -> np.ndarray:
        if isinstance(values, Variable | str):
            raise SyntaxError(f"{quoted(self.label)} does arithmetic on categories")
        values = np.broadcast_to(np.asarray(values, float), (count, *np.shape(values)[1:]))
        if broken := np.count_nonzero(~np.isfinite(values).reshape(count, -1).all(1)):
            raise SyntaxError(f"{quoted(self.label)} is infinite or undefined on {counted(int(broken), 'row')}")
        return values

    def _value(self, node: ast.expr, columns: Mapping[str, Variable], count: int) -> Any:
        """Numbers, a categorical `Variable`, or a text."""

        def value(each: ast.expr) -> Any:
            return self._value(each, columns, count)

        def numbers(each: ast.expr) -> np.ndarray:
            found = self._finite(value(each), count)
            return found.reshape(count)

        match node:
            case ast.Constant(value=str() as text):
                return text
            case ast.Constant(value=int() | float() as number):
                return np.float64(number)
            case ast.Name(id=name) if re.fullmatch(r"x\d+", name):
                variable = columns[self.columns[int(name[1:])]]
                return variable.values if variable.levels is None else variable
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](numbers(operand))
            case ast.Compare(left, [ast.Eq() | ast.NotEq() as op], [ast.Constant(value=str() as level)]):
                found = value(left)
                coded = _categories(found if isinstance(found, Variable) else Variable(numbers(left)), level)
                return 1.0 * _OPERATORS[type(op)](coded.values, 0)
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if type(op) in _OPERATORS:
                return 1.0 * _OPERATORS[type(op)](numbers(left), numbers(right))
            case ast.Call(ast.Name(id=name), [first, *rest], keywords) if name in (*_NUMERIC, *_CATEGORICAL):
                options = {str(each.arg): value(each.value) for each in keywords}
                if name in _NUMERIC:
                    return _NUMERIC[name](numbers(first), *map(value, rest), **options)
                found = value(first)
                variable = found if isinstance(found, Variable) else Variable(numbers(first))
                return _categories(variable, *map(value, rest), **options)
        raise SyntaxError(f"{quoted(self.label)} has something other than columns, numbers, arithmetic and functions")
