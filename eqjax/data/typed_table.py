"""Make the `LongTable` of a file or a frame: type every column, and give all its dates one day 0."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from eqjax.data.arrays import Integers
from eqjax.data.column_types import ColumnReader, Dates
from eqjax.data.dates import date_labels
from eqjax.data.labels import Labels
from eqjax.data.long_table import LongTable, Lookup, Roles, Variable
from eqjax.data.occasions import Occasions
from eqjax.data.phrases import listed, quoted
from eqjax.data.table import Column, SourceTable


def typed_table(
    table: SourceTable,
    roles: Roles,
    labels: Mapping[str, Labels],
    reader: ColumnReader,
    rows: Integers,
    subject: Integers,
    level_orders: Mapping[str, Sequence[str]],
    notes: list[str],
) -> LongTable:
    """Return the table with one row a reading.

    Args:
        labels: The columns that have a role, by name.
        rows, subject: Each reading's row in `table`, and its subject. A subject's readings are together.
        level_orders: For some columns with a role, the order in which that role puts their labels.
    """
    entries: dict[str, Variable | Dates] = {}
    index: dict[str, Integers] = {}
    ids = None
    for name, column_labels in labels.items():
        distinct, index[name] = _distinct(column_labels, rows)
        if (name,) == roles.subject:
            ids = distinct
        else:
            entries[name] = reader.labels(distinct)
    for name in roles.covariates:
        entries[name] = reader.covariate(table.columns[name], table.place, notes)
        index[name] = rows

    dates = {name: column.moments[index[name]] for name, column in entries.items() if isinstance(column, Dates)}
    day_zero = _day_zero(list(dates.values()), subject)
    columns = {}
    for name, column in entries.items():
        variable = _in_days(column, day_zero, list(dates))
        if name in level_orders and not (variable.is_declared and name == roles.group):
            variable = variable.with_levels_first(level_orders[name])
        is_news = name in roles.covariates or table.columns[name].is_duration  # the occasions have notes of their own
        if is_news and variable.note and variable.note not in notes:
            notes.append(variable.note)
        columns[name] = Lookup(variable, index[name])
    if ids is not None:
        (id_name,) = roles.subject
        columns[id_name] = Lookup(partial(_ids, reader, ids, day_zero), index[id_name])
    return LongTable(roles, columns)


def with_header_columns(table: LongTable, header: Occasions, order: Integers) -> LongTable:
    """Add the columns `occasion` and `time`, which a wide table has in its header, unless it uses those names."""
    variables = {
        "occasion": Variable(np.arange(len(header.labels), dtype=float), tuple(header.labels)),
        "time": Variable(header.times),
    }
    index = header.codes[order]
    added = {name: Lookup(variable, index) for name, variable in variables.items() if name not in table.columns}
    roles = replace(table.roles, occasion="occasion") if "occasion" in added else table.roles
    return LongTable(roles, {**table.columns, **added})


def with_instruments(table: LongTable, names: Sequence[str], instrument: Integers) -> LongTable:
    """Add the column `instrument`, which a wide table with a row for each replicate has in its header."""
    name = "instrument" if "instrument" not in table.columns else "value column"
    column = Lookup(Variable(np.arange(len(names), dtype=float), tuple(names)), instrument)
    return LongTable(replace(table.roles, instrument=name), {**table.columns, name: column})


def _distinct(labels: Labels, rows: Integers) -> tuple[Column, np.ndarray]:
    """Return a column with each label of these rows once, and each row's index into it."""
    codes = labels.codes[rows]
    row_of = np.full(len(labels.names), -1)
    row_of[codes] = rows
    used = np.flatnonzero(row_of >= 0)
    column = labels.column
    if column.is_numeric and not column.is_category:
        distinct = column.take(row_of[used])
    else:
        stored = None if column.stored is None else column.stored[row_of[used]]
        distinct = replace(column, cells=pa.chunked_array([labels.names.take(used)]), stored=stored)
    position_among_used = np.cumsum(row_of >= 0, dtype=np.int32) - 1
    return distinct, position_among_used[codes]


def _day_zero(dates: list[np.ndarray], subject: Integers) -> np.datetime64 | None:
    """Return the earliest date of the columns that vary within a subject, or failing those of any.

    A date of birth then leaves day 0 at the study's first visit.
    """
    dates = [column for column in dates if not np.isnat(column).all()]
    has_previous = np.diff(subject) == 0

    def varies_within_a_subject(column: np.ndarray) -> bool:
        changes = np.abs(np.diff(column)) > np.timedelta64(0, "us")
        return bool(changes[has_previous].any())

    varying = list(filter(varies_within_a_subject, dates))
    candidates = varying if varying else dates
    return min((np.nanmin(column) for column in candidates), default=None)


def _in_days(column: Variable | Dates, day_zero: np.datetime64 | None, names: list[str]) -> Variable:
    if isinstance(column, Variable):
        return column
    if day_zero is None:
        day_zero = np.nanmin(column.moments)
    (first,) = date_labels(np.array([day_zero]))
    return column.since(day_zero, f"Read {listed(map(quoted, names))} as dates, in days since {quoted(first)}.")


def _ids(reader: ColumnReader, ids: Column, day_zero: np.datetime64 | None) -> Variable:
    # However many there are, ids that are stored as text are no measurements.
    every_id_a_code = replace(reader, subjects=np.iinfo(np.int64).max)
    return _in_days(every_id_a_code.labels(ids), day_zero, [ids.name])
