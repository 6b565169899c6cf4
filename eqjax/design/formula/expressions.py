"""One factor of a formula: a column, or one of a few functions of columns. Nothing is ever executed.

Python's parser gives the tree, and only the nodes named here mean anything. Faults are raised as SyntaxError.
"""

import ast
import operator
import re
import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from eqjax.data.arrays import Floats, number_label
from eqjax.data.long_table import Variable
from eqjax.data.phrases import counted, listed, quoted
from eqjax.data.times import spelled_times
from eqjax.design.formula.coding import Factor

NAME = r"`[^`]+`|[^\W\d][\w.]*"

_WORD = re.compile(
    rf"""(?P<literal>"[^"]*"|'[^']*'|\.?\d[\d.]*(?:[eE][-+]?\d+)?)|(?P<power>\^)"""
    rf"""|(?P<name>{NAME})(?P<after>\s*(?:\(|=(?!=)))?"""
)
_ARITHMETIC: dict[type, Callable[..., Floats]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_COMPARISONS: dict[type, Callable[..., np.ndarray]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_OF_ONE_COLUMN: dict[str, Callable[[Floats], Floats]] = {
    "abs": np.abs,
    "cos": np.cos,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "sin": np.sin,
    "sqrt": np.sqrt,
}
_WITH_CONSTANTS: dict[str, Callable[[Floats, Floats], Floats]] = {  # which the data's own rows set
    "center": lambda x, data: x - data.mean(),
    "scale": lambda x, data: (x - data.mean()) / data.std(ddof=1) if len(data) > 1 else x * np.nan,
}
_OF_TWO_COLUMNS: dict[str, Callable[[Floats, Floats], Floats]] = {"pmin": np.minimum, "pmax": np.maximum}
_SECOND_ARGUMENT = {"C": "reference", "factor": "reference", "poly": "degree", "pmin": "y", "pmax": "y"}
_FUNCTIONS = sorted({"I", "number", *_OF_ONE_COLUMN, *_WITH_CONSTANTS, *_SECOND_ARGUMENT}, key=str.lower)
_TRUTHS = ("FALSE", "TRUE")

Value = float | str | np.ndarray | Variable  # an array of truths is a comparison, and a Variable has levels


def _poly(values: Floats, rows_of_data: int, degree: Value) -> Floats:
    """Return the polynomials that are orthonormal on the data's rows, as R does."""
    data = slice(rows_of_data)
    most = min(len(np.unique(values[data])) - 1, 20)
    if not isinstance(degree, float) or degree not in range(1, most + 1):
        raise SyntaxError(f"the degree of poly must be a whole number from 1 to {most} for these data")
    standardised = (values - values[data].mean()) / values[data].std()
    basis = np.full((len(values), 1), rows_of_data**-0.5)
    for _ in range(int(degree)):
        higher = standardised * basis[:, -1]
        for _ in range(2):  # the second pass removes the rounding of the first
            higher -= basis @ (higher[data] @ basis[data])
        basis = np.column_stack([basis, higher / np.linalg.norm(higher[data])])
    return basis[:, 1:]


def _categories(variable: Variable) -> Variable:
    """Return numbers or categories as categories, with only the levels that occur."""
    used, codes = np.unique(variable.values, return_inverse=True)
    levels = [variable.levels[int(value)] if variable.levels else number_label(value) for value in used]
    return Variable(codes.astype(float), tuple(levels))


def _level(variable: Variable, written: str | float) -> str:
    """Return the level that a text or a number names. 7 names the code "007" too."""
    levels = variable.levels or ()
    label = written if isinstance(written, str) else number_label(written)
    alike = [level for level in levels if level.isdecimal() and label.isdecimal() and float(level) == float(label)]
    if label not in levels and len(alike) != 1:
        raise SyntaxError(f"{quoted(label)} is none of the levels {listed(map(quoted, levels))}")
    return label if label in levels else alike[0]


class Expression:
    """A factor as it was written. `column` gives the table's own name for a written one."""

    def __init__(self, text: str, column: Callable[[str], str]) -> None:
        self.columns: list[str] = []

        def in_python(word: re.Match[str]) -> str:
            if word["power"]:
                return "**"
            if word["literal"] or (word["after"] or "").endswith("="):
                return word[0]
            if word["after"]:
                if word["name"] not in _FUNCTIONS:
                    known = ", ".join(_FUNCTIONS)
                    raise SyntaxError(f"{quoted(word['name'])} is none of its functions, which are {known}")
                return word[0]
            self.columns.append(column(word["name"].strip("`")))
            return f"x{len(self.columns) - 1}"

        source = _WORD.sub(in_python, " ".join(text.splitlines()))
        try:
            with warnings.catch_warnings(action="ignore"):  # of a backslash in a quoted level, for one
                self._tree = ast.parse(source, mode="eval").body
        except (SyntaxError, ValueError, MemoryError, RecursionError):
            raise SyntaxError(f"{quoted(text)} is no valid expression") from None
        self.label = self.columns[0] if isinstance(self._tree, ast.Name) else " ".join(text.split())

    @property
    def as_categories(self) -> list[str]:
        """The columns that it turns into categories as they stand, as `C(dose)` does."""
        found = []
        for node in ast.walk(self._tree):
            match node:
                case ast.Call(ast.Name(id="C" | "factor"), [ast.Name(id=name), *_]):
                    found.append(self.columns[int(name[1:])])
        return found

    def evaluate(self, columns: Mapping[str, Variable], rows: int, added: int = 0) -> Factor:
        """Return the factor on the data's rows, and on any added after them, which set none of its constants."""
        evaluation = _Evaluation(self.label, [columns[name] for name in self.columns], rows + added, rows)
        try:
            with np.errstate(all="ignore"):
                value = evaluation.value(self._tree)
        except (OverflowError, RecursionError, np.linalg.LinAlgError):
            raise SyntaxError(f"{quoted(self.label)} is too large or too deeply nested") from None
        if isinstance(value, Variable):
            categories = _categories(value)
            return Factor(self.label, categories.values, categories.levels)
        if isinstance(value, np.ndarray) and value.dtype == bool:  # R takes a comparison for two categories
            return Factor(self.label, value.astype(float), _TRUTHS, is_comparison=True)
        is_matrix = isinstance(value, np.ndarray) and value.ndim == 2
        return Factor(self.label, evaluation.finite(np.asarray(value)) if is_matrix else evaluation.numbers(value))


class _Evaluation(NamedTuple):
    """An expression on some rows. Each node of its tree is evaluated once."""

    label: str
    columns: list[Variable]
    rows: int
    rows_of_data: int  # the first ones

    def fault(self, cause: str) -> SyntaxError:
        return SyntaxError(f"{quoted(self.label)} {cause}")

    def value(self, node: ast.expr) -> Value:
        match node:
            case ast.Constant(value=str() as text):
                return text
            case ast.Constant(value=int() | float() as number):
                return float(number)
            case ast.Name(id=name) if re.fullmatch(r"x\d+", name):
                variable = self.columns[int(name[1:])]
                return variable.values if variable.levels is None else variable
            case ast.UnaryOp(sign, operand) if type(sign) in _ARITHMETIC:
                value = self.value(operand)
                return _ARITHMETIC[type(sign)](value if isinstance(value, float) else self.numbers(value))
            case ast.BinOp(left, sign, right) if type(sign) in _ARITHMETIC:
                return _ARITHMETIC[type(sign)](self.numbers(self.value(left)), self.numbers(self.value(right)))
            case ast.Compare(left, [sign], [right]) if type(sign) in _COMPARISONS:
                return self.compared(self.value(left), sign, self.value(right))
            case ast.Call(ast.Name(id=name), [first, *others], keywords) if name in _FUNCTIONS:
                others += [keyword.value for keyword in keywords]
                allowed = _SECOND_ARGUMENT.get(name)
                if len(others) > (allowed is not None) or any(keyword.arg != allowed for keyword in keywords):
                    raise self.fault("has the wrong arguments")
                return self.called(name, self.value(first), self.value(others[0]) if others else None)
        raise self.fault("has something other than columns, numbers, arithmetic and functions")

    def called(self, name: str, first: Value, second: Value | None) -> Value:
        if name == "I":
            return first
        if name == "number":
            return self.spelled_numbers(first) if isinstance(first, Variable) else self.numbers(first)
        if name == "poly":
            return _poly(self.numbers(first), self.rows_of_data, 1.0 if second is None else second)
        if name in _WITH_CONSTANTS:
            numbers = self.numbers(first)
            return _WITH_CONSTANTS[name](numbers, numbers[: self.rows_of_data])
        if name in _OF_ONE_COLUMN:
            return _OF_ONE_COLUMN[name](self.numbers(first))
        if name in _OF_TWO_COLUMNS and second is not None:
            return _OF_TWO_COLUMNS[name](self.numbers(first), self.numbers(second))
        if name in _OF_TWO_COLUMNS or not isinstance(second, str | float | None):
            raise self.fault("has the wrong arguments")
        categories = self.categories(first)
        return categories if second is None else categories.with_levels_first([_level(categories, second)])

    def compared(self, left: Value, sign: ast.cmpop, right: Value) -> np.ndarray:
        compare = _COMPARISONS[type(sign)]
        for column, constant in ((left, right), (right, left)):
            names_a_level = isinstance(constant, str) or (isinstance(constant, float) and isinstance(column, Variable))
            if isinstance(sign, ast.Eq | ast.NotEq) and names_a_level:
                assert isinstance(constant, str | float)
                categories = self.categories(column)
                return compare(categories.values, (categories.levels or ()).index(_level(categories, constant)))
        return compare(self.numbers(left), self.numbers(right))

    def categories(self, value: Value) -> Variable:
        return _categories(value if isinstance(value, Variable) else Variable(self.numbers(value)))

    def numbers(self, value: Value) -> Floats:
        """Return one finite number a row. Codes such as "701" serve as their numbers, and truths as 0 and 1."""
        if isinstance(value, Variable) and all(level.isdecimal() for level in value.levels or ()):
            value = self.spelled_numbers(value)
        if isinstance(value, Variable | str):
            raise self.fault("does arithmetic on categories")
        if np.ndim(value) == 2 and np.shape(value)[1] > 1:
            raise self.fault("does arithmetic on several columns at once")
        return self.finite(np.broadcast_to(np.ravel(value).astype(float), self.rows))

    def finite(self, values: Floats) -> Floats:
        if broken := np.count_nonzero(~np.isfinite(values).reshape(self.rows, -1).all(1)):
            raise self.fault(f"is infinite or undefined on {counted(int(broken), 'row')}")
        return values

    def spelled_numbers(self, categories: Variable) -> Floats:
        """Return the number that each label spells: 701 for "701", and 2 for "Week 2"."""
        levels = categories.levels or ()
        try:
            return categories.by_level([float(level) for level in levels])
        except ValueError:
            if (spelled := spelled_times(levels)) is None:
                raise self.fault(f"finds no numbers in {listed(map(quoted, levels))}") from None
            return categories.by_level(spelled.times)
