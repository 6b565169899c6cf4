"""The settings of a formula's columns at which marginal means are found, and the rows of the design matrix there."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from eqjax import limits
from eqjax.data.arrays import Floats, number_label
from eqjax.data.container import Data
from eqjax.data.long_table import Variable
from eqjax.data.phrases import quoted
from eqjax.design.formula import Formula
from eqjax.design.formula.coding import Parts
from eqjax.design.levels import combined
from eqjax.errors import DataError, require_choice, unknown
from eqjax.fitting.effects.dependence import Dependence

_MOST_VALUES = 100  # of a column of numbers that is to have a mean at each

Settings = dict[str, Floats]  # some rows of the grid, by column


class Axis(NamedTuple):
    """The values that one column takes."""

    values: Floats  # numbers, or positions among the column's levels
    labels: list[str] | list[float]
    source: Literal["data", "mean", "given"]

    def positions(self, values: Floats) -> np.ndarray:
        order = np.argsort(self.values)
        return order[np.searchsorted(self.values, values, sorter=order)]


class ReferenceGrid:
    """The combinations of the axes that could occur. Each of the `shown` columns has a mean, over all the others.

    Attributes:
        shown: Those columns, by the formula's names for them.
        axes: Those of the columns that the mean reads, apart from its `followers`.
        nests: The pairs of axes of which only the combinations in the data occur.
        cells: For each mean, the positions of the shown columns on their axes. The first varies fastest.
    """

    def __init__(
        self, data: Data, formula: Formula, shown: Sequence[str], at: Mapping[str, object] | None, weights: str
    ) -> None:
        if not isinstance(at, Mapping | None):
            raise DataError(f"at takes columns and their values, such as {{'age': 50}}, not {at!r}.")
        require_choice("weights", weights, ("equal", "proportional"))
        self.formula, self.weights, self.shown = formula, weights, [formula.column_named(name) for name in shown]
        if len(set(self.shown)) < len(shown):
            raise DataError(f"A column may be named only once among {', '.join(map(quoted, shown))}.")
        expressions = list(formula.factors.values())
        used = [expressions[index] for term in formula.expansion.terms for index in term]
        read = dict.fromkeys([*self.shown, *(name for expression in used for name in expression.columns)])
        self._categories = {name for expression in used for name in expression.as_categories}
        self._categories |= {name for name in read if formula.columns[name].levels}
        given = {formula.column_named(name): values for name, values in (at or {}).items()}
        self.axes = {name: self._axis(name, given) for name in read}

        assert data.readings is not None and data.table is not None
        varied = [name for name, axis in self.axes.items() if axis.source != "mean"]
        dependence = Dependence(formula, data.readings.subject, varied, self._categories)
        found = {name: dependence.follower(name) for name in self.axes if name not in varied}
        self.followers = {name: follower for name, follower in found.items() if follower}
        self.axes = {name: axis for name, axis in self.axes.items() if name not in self.followers}
        from_data = [name for name in varied if name in self._categories or name not in given]
        self.nests = list(dependence.nests(from_data, crossed=(data.table.roles.group, data.table.roles.occasion)))

        self._blocks = [self._block(names) for names in self._joined_by_nests()]
        settings, _ = self._product(self.shown)
        first_rows = np.unique(self._cell_of(settings), return_index=True)[1]
        self.cells = {name: self.axes[name].positions(settings[name][first_rows]) for name in self.shown}

    def _axis(self, name: str, given: Mapping[str, object]) -> Axis:
        column = self.formula.columns[name]
        if name in given:
            return axis_of(name, column, given[name])
        if name not in self._categories and name not in self.shown:
            return _axis(column, column.values.mean(keepdims=True), "mean")
        if len(values := np.unique(column.values)) > _MOST_VALUES and name in self.shown and not column.levels:
            raise DataError(f"{quoted(name)} has over {_MOST_VALUES} different numbers. Choose some with `at`.")
        return _axis(column, values, "data")

    def _joined_by_nests(self) -> list[list[str]]:
        sets = {name: frozenset([name]) for name in self.axes}
        for inner, outer in self.nests:
            sets |= dict.fromkeys(joined := sets[inner] | sets[outer], joined)
        return [[name for name in self.axes if name in names] for names in dict.fromkeys(sets.values())]

    def _in_data(self, names: Iterable[str]) -> np.ndarray:
        """Return which readings lie on the axes of some columns."""
        is_on_axes = [np.isin(self.formula.columns[name].values, self.axes[name].values) for name in names]
        return np.all([np.ones(len(next(iter(self.formula.columns.values())).values), bool), *is_on_axes], 0)

    def _block(self, names: list[str]) -> Settings:
        """Return the rows of one axis, or the combinations that occur of some that nests join."""
        if len(names) == 1:
            return {names[0]: self.axes[names[0]].values}
        if not (kept := np.flatnonzero(self._in_data(names))).size:
            raise DataError(f"The values in `at` never occur together in {' and '.join(map(quoted, names))}.")
        columns = {name: self.formula.columns[name].values[kept] for name in names}
        rows = np.unique(combined(*columns.values()), return_index=True)[1]
        return {name: values[rows] for name, values in columns.items()}

    def _equal_weights(self, block: Settings) -> Floats:
        """Each level has an equal share of the level that it is nested in."""
        outer = np.zeros(len(next(iter(block.values()))), int)
        weights = np.ones(len(outer))
        for name in sorted(block, key=lambda name: sum(nest.inner == name for nest in self.nests)):
            inner = combined(outer, block[name])
            weights, outer = weights / np.bincount(outer[np.unique(inner, return_index=True)[1]])[outer], inner
        return weights

    def _counts(self, settings: Settings) -> Floats | float:
        """Return the number of readings at each setting of the categories among some columns."""
        if not (names := [name for name in settings if name in self._categories]):
            return 1.0
        kept = self._in_data(self._categories & self.axes.keys())
        codes = combined(*(np.append(self.formula.columns[name].values[kept], settings[name]) for name in names))
        return np.bincount(codes[: kept.sum()], minlength=codes.max() + 1)[codes[kept.sum() :]].astype(float)

    def _product(self, names: Iterable[str]) -> tuple[Settings, Floats]:
        """Return every combination of the blocks that these axes are in, with its weight."""
        blocks = [block for block in self._blocks if not block.keys().isdisjoint(names)]
        sizes = [len(next(iter(block.values()))) for block in blocks]
        limits.require_design_matrix(size := math.prod(sizes), len(blocks))
        settings, hidden, weights = Settings(), Settings(), np.ones(size)
        for block, rows in zip(blocks, np.unravel_index(np.arange(size), sizes), strict=True):
            settings |= (own := {name: values[rows] for name, values in block.items()})
            if self.weights == "equal":
                weights = weights * self._equal_weights(block)[rows]
            elif block.keys().isdisjoint(self.shown):
                hidden |= own
            elif block.keys() - set(self.shown):
                weights = weights * self._counts(own)
        return settings, weights * self._counts(hidden)

    def _cell_of(self, settings: Settings) -> np.ndarray:
        return combined(*(self.axes[name].positions(settings[name]) for name in reversed(self.shown)))

    def __len__(self) -> int:
        return len(self.cells[self.shown[0]])

    def rows(self, parts: Sequence[Parts]) -> Float[np.ndarray, "means parts"]:
        """Return the design matrix, averaged over what is not shown. It is NaN where a follower has no known value."""
        formula, expressions = self.formula, list(self.formula.factors.values())
        limits.require_design_matrix(len(self), len(parts))
        rows = np.zeros((len(self), len(parts)))
        for factors in dict.fromkeys(map(frozenset, parts)):
            # A product is constant in every column that its factors do not read, so it needs only part of the grid.
            read = {name for index in factors for name in expressions[index].columns}
            followers = {name: self.followers[name] for name in read & self.followers.keys()}
            leaders = (name for follower in followers.values() for name in follower.leaders)
            settings, weights = self._product({*self.shown, *read, *leaders})
            size, cell = len(weights), self._cell_of(settings)
            limits.require_design_matrix(size, sum(formula.evaluated[index].contrasts + 1 for index in factors))
            for name, follower in followers.items():
                is_unknown = np.isnan(followed := follower.at(settings))
                settings[name] = np.where(is_unknown, follower.values[0], followed)
                weights = np.where(is_unknown & (weights > 0), np.nan, weights)
            with np.errstate(invalid="ignore"):
                shares = weights / np.bincount(cell, weights)[cell]
            values = {index: formula.factor_at(index, settings, size).as_columns() for index in factors}
            for column, levels in enumerate(parts):
                if levels.keys() == factors:
                    product = np.prod([shares, *(values[index][:, at] for index, at in levels.items())], axis=0)
                    rows[:, column] = np.bincount(cell, product)
        return rows


def _axis(column: Variable, values: Floats, source: Literal["data", "mean", "given"]) -> Axis:
    labels = [column.levels[int(value)] for value in values] if column.levels else values.tolist()
    return Axis(values, labels, source)


def axis_of(name: str, column: Variable, given: object) -> Axis:
    """Return the axis of one value, or of several, as the user wrote them."""
    each = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    values = [_position(name, column, value) if column.levels else _number(name, value) for value in each]
    if not values or len(set(values)) < len(values):
        raise DataError(f"{quoted(name)} needs one value or several different ones, not {given!r}.")
    return _axis(column, np.array(values), "given")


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
