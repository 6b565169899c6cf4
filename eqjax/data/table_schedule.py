"""Read when the readings were taken: from the columns of a long table, or from the header of a wide one."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from eqjax.data import row_checks
from eqjax.data.arrays import Integers
from eqjax.data.dates import matches_format
from eqjax.data.labels import Labels, read_labels
from eqjax.data.long_table import Roles
from eqjax.data.numerals import not_numbers
from eqjax.data.occasions import Occasions, interpret, positions
from eqjax.data.options import Spelling
from eqjax.data.phrases import listed, quoted
from eqjax.data.schedule import Schedule, schedule
from eqjax.data.table import Column, SourceTable, mixed_column
from eqjax.errors import DataError


def occasions_of_column(
    table: SourceTable,
    roles: Roles,
    labels: Mapping[str, Labels],
    rows: Integers,
    series: Integers,
    name: str,
    spelling: Spelling,
    notes: list[str],
) -> Occasions:
    def place(row: int | np.integer) -> str:
        return f"column {quoted(labels[name].column.name)}, {table.place(row)}"

    others = [table.columns[other] for other in (*labels, *roles.covariates) if other != name]
    spelling = _spelling_of(table.columns[name], others, spelling)
    row_checks.note_unused(labels[name], pd.unique(labels[name].codes[rows]), notes)
    return interpret(labels[name], rows, series, spelling, table.delimiter, place, notes)


def long_schedule(
    table: SourceTable,
    roles: Roles,
    labels: Mapping[str, Labels],
    rows: Integers,
    series: Integers,
    spelling: Spelling,
    notes: list[str],
) -> Schedule:
    """Return when a long table's readings were taken. `rows` and `series` have one entry a reading."""

    occasions_in = partial(occasions_of_column, table, roles, labels, rows, series)
    if roles.time is None:
        if roles.occasion is None:
            return Schedule(positions(series), is_positional=True)
        return Schedule.of_visits(occasions_in(roles.occasion, spelling, notes))

    visits = None if roles.occasion is None else occasions_in(roles.occasion, spelling, notes=[])
    times = occasions_in(roles.time, replace(spelling, occasion_times=None), notes)
    if times.guessed:
        is_word = not_numbers(pa.chunked_array([times.labels]))
        words = [times.labels[index] for index in np.flatnonzero(is_word)]
        raise DataError(
            f"Column {quoted(labels[roles.time].column.name)} gives no times: it has {listed(map(quoted, words))}. "
            "time takes numbers, dates or durations, and clock times that pass midnight need dates. "
            "Labels go in occasion."
        )
    return schedule(times, visits, series, notes)


def wide_schedule(
    table: SourceTable, value_count: int, columns: Integers, series: Integers, spelling: Spelling, notes: list[str]
) -> Schedule:
    """Return the occasions that the last `value_count` columns name. `columns` says which of them holds a reading."""
    header = mixed_column("the value columns", table.header[-value_count:])
    names = read_labels(header, case_sensitive=True, notes=notes)
    if (names.codes < 0).any():
        raise DataError("A value column has no name. Name it after its occasion.")
    row_checks.note_unused(names, names.codes[pd.unique(columns)], notes)
    if spelling.date_format:
        others = list(table.columns.values())[:-value_count]
        spelling = _spelling_of(header, others, spelling)
    in_given_order = replace(names, ordered=True)
    occasions = interpret(in_given_order, columns, series, spelling, table.delimiter, lambda _: "the header", notes)
    return Schedule.of_visits(occasions)


def _spelling_of(column: Column, others: list[Column], spelling: Spelling) -> Spelling:
    """Return the spelling without its `date_format` if that is meant for one of the other columns.

    If the format fits no column it stays, so that this column's refusal says so.
    """
    date_format = spelling.date_format
    if date_format is None or _has_dates(column, date_format):
        return spelling
    if any(_has_dates(other, date_format) for other in others):
        return replace(spelling, date_format=None)
    return spelling


def _has_dates(column: Column, date_format: str) -> bool:
    texts = read_labels(column, case_sensitive=True, notes=[]).names.to_pylist()
    return bool(matches_format(texts, date_format).any())
