"""Arrange the cells of a long or wide table into `Data`. A reading is one observed cell; a wide row has several."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from eqjax.data import row_checks
from eqjax.data.arrays import Floats, Integers
from eqjax.data.column_types import ColumnReader
from eqjax.data.container import ONLY_GROUP, Data
from eqjax.data.factors import Factor
from eqjax.data.labelled_codes import doubtful_codes
from eqjax.data.labels import Labels, read_labels
from eqjax.data.layout import ColumnRoles
from eqjax.data.long_table import LongTable, Roles
from eqjax.data.misspellings import misspellings
from eqjax.data.numerals import read_values
from eqjax.data.occasions import Occasions, crossed
from eqjax.data.options import Spelling
from eqjax.data.phrases import counted, listed, quoted
from eqjax.data.readings import Readings
from eqjax.data.repeats import many_repeats, note_repeated_visits, two_values
from eqjax.data.schedule import Schedule
from eqjax.data.subjects import combined_ids, shared_ids, subject_numbers
from eqjax.data.summary_rows import summary_rows
from eqjax.data.table import SourceTable, cell_text
from eqjax.data.table_schedule import long_schedule, occasions_of_column, wide_schedule
from eqjax.data.typed_table import typed_table, with_header_columns, with_instruments
from eqjax.data.weights import weighted
from eqjax.errors import DataError


class _Origins(NamedTuple):
    """The origin of every reading. Each array has one entry a reading, in the order of the table's cells."""

    rows: Integers
    subject: Integers
    group: Integers  # an index into `groups`
    instrument: Integers  # an index into `instruments`
    groups: list[str]
    instruments: list[str]
    ids: Labels | None
    group_labels: Labels | None

    @property
    def series(self) -> Integers:
        """The series of each reading: a number for its pair of a subject and an instrument."""
        return len(self.instruments) * self.subject + self.instrument


def assemble(table: SourceTable, layout: ColumnRoles, spelling: Spelling, notes: list[str]) -> Data:
    """Return the table's values as `Data`, with a note on whatever was skipped or decided."""
    roles = layout.roles
    cautions: list[str] = []
    table, copies = weighted(table, roles, layout.is_wide, spelling, notes, cautions)
    matrix, labels, on_cells = _cells(table, layout, spelling)
    if (is_summary := summary_rows(table, matrix, labels, roles, cautions)).any():
        kept = np.flatnonzero(~is_summary)
        table, copies = table.take(kept), copies and replace(copies, codes=copies.codes[kept])
        matrix, labels, on_cells = _cells(table, layout, spelling)
    notes += on_cells
    observed = ~np.isnan(matrix)
    rows, columns = np.nonzero(observed)
    ids = _checked_ids(table, layout, labels, copies, np.count_nonzero(observed, axis=1) > 0, notes)
    origins = _origins(roles, labels, ids, rows, notes)
    in_header = layout.has_instruments_in_header
    if in_header:
        origins = _with_instruments_of_header(origins, layout, table.header[-len(layout.values) :], columns, notes)

    first, series = _first_factor(table, layout, labels, origins, spelling, notes)
    if layout.is_wide and not in_header:
        schedule = wide_schedule(table, len(layout.values), columns, series, spelling, notes)
    else:
        schedule = long_schedule(table, roles, labels, rows, series, spelling, notes)
    occasions, factors, has_instruments = schedule.occasions, None, roles.instrument is not None or in_header
    instrument_of = replicate_of = None
    if first is not None:
        second = schedule.occasions
        occasions, first_of = crossed(second, first.codes, first.labels)
        second_of = _replicate_of(occasions, second)
        factors = (
            Factor.of(
                roles.crossed or roles.instrument or "instrument", first.labels, first.times, first_of, first.guessed
            ),
            Factor.of(roles.occasion or "occasion", second.labels, second.times, second_of, second.guessed),
        )
        if has_instruments:
            instrument_of, replicate_of = first_of, second_of

    order = _reading_order(table, origins, occasions, schedule.own_times, layout)
    readings = _sorted_readings(matrix[observed], origins, occasions, schedule.own_times, order, notes)

    reader = ColumnReader(spelling, table.delimiter, len(readings.group), _stores_numbers(table, layout))
    level_orders = _level_orders(roles, origins, schedule, first)
    long_table = typed_table(table, roles, labels, reader, rows[order], origins.subject[order], level_orders, notes)
    if in_header:
        long_table = with_instruments(long_table, origins.instruments, origins.instrument[order])
    elif layout.is_wide:
        long_table = with_header_columns(long_table, schedule.occasions, order)

    cautions += doubtful_codes(table, _numeric_columns(layout, matrix, long_table))
    cautions += _misspellings(labels, rows, long_table)
    cautions += many_repeats(readings, long_table, schedule.is_positional)
    note_repeated_visits(readings, occasions.labels, notes)
    return Data(
        groups=tuple(origins.groups),
        occasions=tuple(occasions.labels),
        times=occasions.times,
        n=tuple(np.bincount(readings.group).tolist()),
        exchangeable=schedule.is_positional and not has_instruments,
        instruments=tuple(origins.instruments) if has_instruments else None,
        notes=(*notes, *cautions),
        table=long_table,
        readings=readings,
        instrument_of=instrument_of,
        replicate_of=replicate_of,
        factors=factors,
        guessed=occasions.guessed,
        is_wide=layout.is_wide and not in_header,
        cautions=tuple(cautions),
    )


def _cells(table: SourceTable, layout: ColumnRoles, spelling: Spelling) -> tuple[Floats, dict[str, Labels], list[str]]:
    """Return the value columns as numbers, the labels of the columns with a role, and the notes on reading them."""
    notes: list[str] = []
    matrix = read_values(table, [table.columns[name] for name in layout.values], spelling, notes)
    if np.isnan(matrix).all():
        raise DataError(f"There are no values in {listed(map(quoted, layout.values))}. Check the columns.")
    labels = {name: read_labels(table.columns[name], spelling.case_sensitive, notes) for name in layout.labelled}
    return matrix, labels, notes


def _misspellings(labels: dict[str, Labels], rows: Integers, long_table: LongTable) -> Iterator[str]:
    for name, own in labels.items():
        if not own.column.is_numeric and name != long_table.roles.time:
            uses = np.bincount(own.codes[rows], minlength=len(own.names))
            yield from misspellings(name, own.names, uses, are_times=name == long_table.roles.occasion)
    for name in long_table.roles.covariates:
        if levels := (covariate := long_table[name]).levels:
            codes = covariate.values[~np.isnan(covariate.values)].astype(int)
            yield from misspellings(name, pa.array(levels), np.bincount(codes, minlength=len(levels)))


def _checked_ids(
    table: SourceTable,
    layout: ColumnRoles,
    labels: dict[str, Labels],
    copies: Labels | None,
    has_value: np.ndarray,
    notes: list[str],
) -> Labels | None:
    """Check that every row with a value has its labels, and return the subjects' ids if the table has any."""
    roles = layout.roles
    for name, role in layout.labelled.items():
        row_checks.require_labels(table, role, labels[name], has_value)
    row_checks.note_rows_without_value(table, list(labels.values()), has_value, notes)
    parts = [labels[name] for name in roles.subject]
    for part in parts:
        used = np.flatnonzero(np.bincount(part.codes[has_value]))
        row_checks.note_missing_words(part, used, notes)
    if not parts:
        return None
    ids = combined_ids(parts if copies is None else [*parts, copies])
    row_checks.note_subjects_without_value(ids, _labels_of(roles.group, labels), has_value, notes)
    return ids


def _labels_of(name: str | None, labels: dict[str, Labels]) -> Labels | None:
    """Return the labels in the column of a role, which may have no column."""
    return None if name is None else labels.get(name)


def _origins(roles: Roles, labels: dict[str, Labels], ids: Labels | None, rows: Integers, notes: list[str]) -> _Origins:
    group_labels = _labels_of(roles.group, labels)
    group, groups = _by_appearance(group_labels, rows, notes)
    subject = subject_numbers(ids, rows, group)
    instrument, instruments = _by_appearance(_labels_of(roles.instrument, labels), rows, notes)
    if roles.instrument is not None and len(instruments) < 2:
        raise DataError(
            f"Column {quoted(roles.instrument)} has {counted(len(instruments), 'instrument')}: "
            f"{listed(map(quoted, instruments))}. Give the readings of two or more."
        )
    return _Origins(rows, subject, group, instrument, groups, instruments, ids, group_labels)


def _first_factor(
    table: SourceTable,
    layout: ColumnRoles,
    labels: dict[str, Labels],
    origins: _Origins,
    spelling: Spelling,
    notes: list[str],
) -> tuple[Occasions | None, Integers]:
    """Return the factor that the occasions are crossed with, if there is one, and the series in which those run."""
    roles, subject = layout.roles, origins.subject
    if roles.crossed is None or roles.occasion is None:
        count = len(origins.instruments)
        instruments = Occasions(origins.instrument, origins.instruments, np.arange(count, dtype=float), "order")
        return (instruments if count > 1 else None), origins.series
    second = labels[roles.occasion]
    series = subject * len(second.names) + second.codes[origins.rows]
    first = occasions_of_column(
        table, roles, labels, origins.rows, series, roles.crossed, replace(spelling, occasion_times=None), notes
    )
    return first, subject * len(first.labels) + first.codes


def _with_instruments_of_header(
    origins: _Origins, layout: ColumnRoles, header: Sequence[object], columns: Integers, notes: list[str]
) -> _Origins:
    used, instrument = np.unique(columns, return_inverse=True)
    names = [cell_text(header[index]) for index in used]
    if len(used) < 2:
        raise DataError(f"Only the column {quoted(names[0])} has values. Give the readings of two or more instruments.")
    empty = [quoted(cell_text(name)) for index, name in enumerate(header) if index not in used]
    notes.append(
        f"The value columns are taken as instruments or raters, and {quoted(layout.roles.occasion)} as their "
        f"replicates.{f' No value is in {listed(empty)}.' if empty else ''}"
    )
    return origins._replace(instrument=instrument, instruments=names)


def _by_appearance(labels: Labels | None, rows: Integers, notes: list[str]) -> tuple[Integers, list[str]]:
    """Return each reading's index into the labels, and the labels in the order of their first value."""
    if labels is None:
        return np.zeros(len(rows), dtype=np.int64), [ONLY_GROUP]
    codes, used = pd.factorize(labels.codes[rows])
    row_checks.note_unused(labels, used, notes)
    row_checks.note_missing_words(labels, used, notes)
    return codes, labels.names.take(used).to_pylist()


def _replicate_of(occasions: Occasions, replicates: Occasions) -> Integers:
    """Return each occasion's level of the second factor, such as a replicate or an item."""
    replicate_of = np.zeros(len(occasions.labels), np.int64)
    replicate_of[occasions.codes] = replicates.codes
    return replicate_of


def _reading_order(
    table: SourceTable, origins: _Origins, occasions: Occasions, own_times: Floats | None, layout: ColumnRoles
) -> Integers:
    """Return the order by subject, occasion and time. Only readings with their own times may share an occasion."""
    cell = origins.subject * len(occasions.labels) + occasions.codes
    if own_times is not None:
        return np.lexsort((own_times, cell))
    order = np.argsort(cell, kind="stable")
    repeats = np.flatnonzero(np.diff(cell[order]) == 0)
    if repeats.size:
        pair = order[repeats[0] : repeats[0] + 2]
        first_row, second_row = origins.rows[pair]
        occasion = occasions.labels[occasions.codes[pair[0]]]
        raise two_values(table, origins.ids, origins.group_labels, first_row, second_row, occasion, layout)
    return order


def _sorted_readings(
    values: Floats, origins: _Origins, occasions: Occasions, own_times: Floats | None, order: Integers, notes: list[str]
) -> Readings:
    ids = origins.ids
    starts = np.flatnonzero(np.diff(origins.subject[order], prepend=-1))
    first_readings = order[starts]
    first_rows = origins.rows[first_readings]
    return Readings(
        values=values[order],
        occasion=occasions.codes[order],
        starts=np.append(starts, len(order)),
        group=origins.group[first_readings],
        names=first_rows + 1 if ids is None else ids.names.take(ids.codes[first_rows]),
        ids=None if ids is None else shared_ids(ids, first_rows, notes),
        times=None if own_times is None else own_times[order],
    )


def _stores_numbers(table: SourceTable, layout: ColumnRoles) -> bool:
    """Return whether the source stores any measurement as a number, as a text file does not."""
    columns = [table.columns[name] for name in layout.values]
    return any(column.is_numeric or column.has_stored_numbers for column in columns)


def _level_orders(
    roles: Roles, origins: _Origins, schedule: Schedule, first: Occasions | None
) -> dict[str, Sequence[str]]:
    """Return the labels of the columns of groups, instruments and occasions, in the order that the data give them."""
    orders = {roles.group: origins.groups, roles.instrument: origins.instruments, roles.occasion: schedule.visit_labels}
    orders[roles.crossed] = first.labels if first else ()
    return {name: levels for name, levels in orders.items() if name is not None}


def _numeric_columns(layout: ColumnRoles, matrix: Floats, long_table: LongTable) -> dict[str, Floats]:
    """Return the value columns and the covariates that were read as numbers, by name."""
    numbers = {name: matrix[:, index] for index, name in enumerate(layout.values)}
    for name in layout.roles.covariates:
        covariate = long_table[name]
        if covariate.levels is None:
            numbers[name] = covariate.values
    return numbers
