"""The settings of a formula's columns at which marginal means are found, and the rows of the design matrix there."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from eqjax import limits
from eqjax.data.arrays import Floats, number_label
from eqjax.data.long_table import Variable
from eqjax.data.phrases import quoted
from eqjax.design.formula import Formula
from eqjax.design.formula.coding import Parts
from eqjax.errors import DataError, unknown

_MOST_VALUES = 100  # of a column of numbers that is to have a mean at each


class Setting(NamedTuple):
    """The values that one column takes."""

    values: Floats  # numbers, or positions among the column's levels
    labels: list[str] | list[float]
    source: Literal["data", "mean", "given"]


class ReferenceGrid:
    """Every combination of the settings. Each combination of the `shown` columns has a mean, over all the others.

    Attributes:
        shown: Those columns, by the formula's names for them. The first varies fastest.
        settings: Those of every column that the mean reads.
    """

    def __init__(self, formula: Formula, shown: Sequence[str], at: Mapping[str, object] | None) -> None:
        if not isinstance(at, Mapping | None):
            raise DataError(f"at takes columns and their values, such as {{'age': 50}}, not {at!r}.")
        self._formula, self.shown = formula, [formula.column_named(name) for name in shown]
        if len(set(self.shown)) < len(shown):
            raise DataError(f"A column may be named only once among {', '.join(map(quoted, shown))}.")
        given = {formula.column_named(name): values for name, values in (at or {}).items()}
        expressions = list(formula.factors.values())
        used = [expressions[index] for term in formula.expansion.terms for index in term]
        categories = {*self.shown, *(name for expression in used for name in expression.as_categories)}

        self.settings: dict[str, Setting] = {}
        for name in dict.fromkeys([*self.shown, *(name for expression in used for name in expression.columns)]):
            column = formula.columns[name]
            if name in given:
                self.settings[name] = setting_of(name, column, given[name])
            elif column.levels or name in categories:
                self.settings[name] = _setting(column, np.unique(column.values), "data")
            else:
                self.settings[name] = _setting(column, column.values.mean(keepdims=True), "mean")
        for name in self.shown:
            if name not in given and not formula.columns[name].levels and self.size_of([name]) > _MOST_VALUES:
                raise DataError(f"{quoted(name)} has over {_MOST_VALUES} different numbers. Choose some with `at`.")

    def size_of(self, names: Iterable[str]) -> int:
        return math.prod(len(self.settings[name].values) for name in names)

    def positions(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Return, for each combination of some columns, each one's position among its values. The first is fastest."""
        combinations, positions = np.arange(self.size_of(names)), {}
        for name in names:
            combinations, positions[name] = np.divmod(combinations, len(self.settings[name].values))
        return positions

    def rows(self, parts: Sequence[Parts]) -> Float[np.ndarray, "means parts"]:
        """Return the design matrix, averaged over the columns that are not shown."""
        expressions, count = list(self._formula.factors.values()), self.size_of(self.shown)
        limits.require_design_matrix(count, len(parts))
        rows = np.zeros((count, len(parts)))
        for factors in dict.fromkeys(map(frozenset, parts)):
            # A product is constant in every column that its factors do not read, so it needs only part of the grid.
            read = (name for index in factors for name in expressions[index].columns)
            names = list(dict.fromkeys([*self.shown, *read]))
            size = self.size_of(names)
            limits.require_design_matrix(size, sum(self._formula.evaluated[index].contrasts + 1 for index in factors))
            settings = {name: self.settings[name].values[places] for name, places in self.positions(names).items()}
            values = {index: self._formula.factor_at(index, settings, size).as_columns() for index in factors}
            for column, levels in enumerate(parts):
                if levels.keys() == factors:
                    product = np.prod([np.ones(size), *(values[index][:, at] for index, at in levels.items())], axis=0)
                    rows[:, column] = product.reshape(-1, count).mean(0)
        return rows


def _setting(column: Variable, values: Floats, source: Literal["data", "mean", "given"]) -> Setting:
    labels = [column.levels[int(value)] for value in values] if column.levels else values.tolist()
    return Setting(values, labels, source)


def setting_of(name: str, column: Variable, given: object) -> Setting:
    """Return the setting of one value, or of several, as the user wrote them."""
    each = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    values = [_position(name, column, value) if column.levels else _number(name, value) for value in each]
    if not values or len(set(values)) < len(values):
        raise DataError(f"{quoted(name)} needs one value or several different ones, not {given!r}.")
    return _setting(column, np.array(values), "given")


def _position(name: str, column: Variable, given: object) -> float:
    assert column.levels is not None
    occurring = {column.levels[int(position)]: float(position) for position in np.unique(column.values)}
    label = number_label(float(given)) if isinstance(given, Real) and not isinstance(given, bool) else str(given)
    if label not in occurring:
        raise unknown(f"level of {quoted(name)}:", given, occurring)
    return occurring[label]


def _number(name: str, given: object) -> float:
    try:
        value = float(given) if isinstance(given, Real | str) else math.nan
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise DataError(f"{quoted(name)} holds numbers, so it needs a finite number, not {given!r}.")
    return value
