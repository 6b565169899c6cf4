"""The user's table as `Data` keeps it: one row a reading, typed columns, and roles that point at columns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from eqjax.data.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class Variable:
    """A column of numbers or categories.

    Attributes:
        values: One number an entry, NaN for a gap. With `levels`, the numbers are positions in them.
        levels: The categories, with the reference first.
        is_declared: Whether the source declares the order of the levels.
        is_date: Whether the numbers count days since the table's day 0.
        note: What had to be decided about the column, for whoever uses it in a formula.
    """

    values: Floats
    levels: tuple[str, ...] | None = None
    is_declared: bool = False
    is_date: bool = False
    note: str = ""

    def take(self, rows: np.ndarray) -> "Variable":
        return replace(self, values=self.values[rows])

    def with_levels_first(self, labels: Sequence[str]) -> "Variable":
        """Return the same categories, with those among `labels` first and in that order."""
        if self.levels is None:
            return self
        rank = {label: index for index, label in enumerate(labels)}
        order = np.argsort([rank.get(level, len(rank)) for level in self.levels], kind="stable")
        levels = tuple(self.levels[index] for index in order)
        return replace(self, values=self.by_level(np.argsort(order)), levels=levels)

    def by_level(self, numbers: Sequence[float] | np.ndarray) -> Floats:
        """Return for each entry the number that belongs to its level, and NaN for a gap."""
        level = np.nan_to_num(self.values, nan=-1).astype(np.int64)
        return np.append(numbers, np.nan)[level]  # a gap, as -1, finds the appended NaN


@dataclass(frozen=True, eq=False)
class Lookup:
    """A column stored as its entries, and the entry of each reading.

    The entries may be a function that makes them. That suits the subjects' ids, which are many and seldom used.
    """

    entries: Variable | Callable[[], Variable]
    index: Integers

    def variable(self) -> Variable:
        entries = self.entries if isinstance(self.entries, Variable) else self.entries()
        return entries.take(self.index)


@dataclass(frozen=True)
class Roles:
    """The names of the columns that have a role. Several columns may name a subject together."""

    value: str = "value"
    group: str | None = None
    subject: tuple[str, ...] = ()
    occasion: str | None = None
    time: str | None = None
    instrument: str | None = None
    covariates: tuple[str, ...] = ()
    crossed: str | None = None  # the first of two factors within a subject; `occasion` is then the second


@dataclass(frozen=True, eq=False)
class LongTable:
    """Every column that was read but the measurements. Its rows are those of the data's `Readings`."""

    roles: Roles
    columns: Mapping[str, Lookup]

    def __getitem__(self, name: str) -> Variable:
        return self.columns[name].variable()

    def take(self, rows: Integers) -> "LongTable":
        columns = {name: Lookup(column.entries, column.index[rows]) for name, column in self.columns.items()}
        return LongTable(self.roles, columns)

    def with_groups_in_order(self, groups: Sequence[str]) -> "LongTable":
        """Return the table with the first of `groups` as their reference level, unless the source declares one."""
        name = self.roles.group
        if name is None:
            return self
        variable = self[name]
        if variable.is_declared:
            return self
        column = Lookup(variable.with_levels_first(groups), np.arange(len(variable.values)))
        return LongTable(self.roles, {**self.columns, name: column})
