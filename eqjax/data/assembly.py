"""Arrange the cells of a long or wide table into `Data`. A reading is one observed cell; a wide row has several."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from eqjax.data import row_checks
from eqjax.data.arrays import Integers
from eqjax.data.column_types import ColumnReader
from eqjax.data.container import ONLY_GROUP, Data
from eqjax.data.dates import matches_format
from eqjax.data.labelled_codes import doubtful_codes
from eqjax.data.labels import Labels, read_labels
from eqjax.data.long_table import LongTable, Lookup, Roles, Variable
from eqjax.data.numerals import not_numbers, read_values
from eqjax.data.occasions import Occasions, by_instrument, interpret, positions
from eqjax.data.options import Spelling
from eqjax.data.phrases import counted, listed, quoted
from eqjax.data.readings import Readings
from eqjax.data.repeats import many_repeats, note_repeated_visits, two_values
from eqjax.data.schedule import Schedule, schedule
from eqjax.data.subjects import combined_ids, shared_ids, subject_numbers
from eqjax.data.table import Column, Table, mixed_column
from eqjax.data.typed_table import typed_table
from eqjax.data.weights import weighted
from eqjax.errors import DataError


@dataclass(frozen=True)
class Layout:
    """Which column has which role. A wide table has several `values`, whose names are its occasions."""

    roles: Roles
    values: tuple[str, ...]
    is_wide: bool

    @property
    def labelled(self) -> dict[str, str]:
        """The role of each column that labels the readings, by its name."""
        roles = self.roles
        pairs = [(name, "subject") for name in roles.subject]
        pairs += [(getattr(roles, role), role) for role in ("group", "occasion", "time", "instrument")]
        return {name: role for name, role in pairs if name is not None}

    @property
    def wanted(self) -> list[str]:
        """Every column in use, the values last."""
        return [*self.labelled, *self.roles.covariates, *self.values]


def assemble(table: Table, layout: Layout, spelling: Spelling, notes: list[str]) -> Data:
    """Return the table's values as `Data`, with a note on whatever was skipped or decided."""
    roles, cautions = layout.roles, list[str]()
    table, copies = weighted(table, roles, layout.is_wide, spelling, notes, cautions)
    value_columns = [table.columns[name] for name in layout.values]
    matrix = read_values(table, value_columns, spelling, notes)
    observed = ~np.isnan(matrix)
    if not observed.any():
        raise DataError(f"There are no values in {listed(map(quoted, layout.values))}. Check the columns.")
    rows, columns = np.nonzero(observed)
    labels = {name: read_labels(table.columns[name], spelling.case_sensitive, notes) for name in layout.labelled}
    ids = _checked_ids(table, layout, labels, copies, np.count_nonzero(observed, axis=1) > 0, notes)

    group_labels, instrument_labels = labels.get(roles.group or ""), labels.get(roles.instrument or "")
    group, groups = _by_appearance(group_labels, rows, notes)
    subject = subject_numbers(ids, rows, group)
    instrument, instruments = _by_appearance(instrument_labels, rows, notes)
    if roles.instrument is not None and len(instruments) < 2:
        raise DataError(
            f"Column {quoted(roles.instrument)} has {counted(len(instruments), 'instrument')}: "
            f"{listed(map(quoted, instruments))}. Give the readings of two or more."
        )
    series = len(instruments) * subject + instrument
    if layout.is_wide:
        timing = Schedule.of_visits(_header_occasions(table, columns, series, matrix.shape[1], spelling, notes))
    else:
        timing = _schedule(table, roles, labels, rows, series, spelling, notes)
    occasions, instrument_of = timing.occasions, None
    if roles.instrument is not None:
        occasions, instrument_of = by_instrument(occasions, instrument, instruments)

    cell = subject * len(occasions.labels) + occasions.codes
    order = np.argsort(cell, kind="stable") if timing.own_times is None else np.lexsort((timing.own_times, cell))
    repeats = np.flatnonzero(np.diff(cell[order]) == 0)
    if repeats.size and timing.own_times is None:
        first, second = order[repeats[0] : repeats[0] + 2]
        occasion = occasions.labels[occasions.codes[first]]
        raise two_values(table, ids, group_labels, rows[first], rows[second], occasion, layout.is_wide)
    starts = np.flatnonzero(np.diff(subject[order], prepend=-1))
    first_rows = rows[order[starts]]
    readings = Readings(
        values=matrix[observed][order],
        occasion=occasions.codes[order],
        starts=np.append(starts, len(order)),
        group=group[order[starts]],
        names=first_rows + 1 if ids is None else ids.names.take(ids.codes[first_rows]),
        ids=None if ids is None else shared_ids(ids, first_rows, notes),
        times=None if timing.own_times is None else timing.own_times[order],
    )

    has_types = any(column.is_numeric or not np.isnan(column.stored_numbers()).all() for column in value_columns)
    reader = ColumnReader(spelling, table.delimiter, len(starts), has_types)
    in_order = {roles.group: groups, roles.instrument: instruments, roles.occasion: timing.visit_labels}
    level_orders = {name: each for name, each in in_order.items() if name is not None}
    long_table = typed_table(table, roles, labels, reader, rows[order], subject[order], level_orders, notes)
    if layout.is_wide:
        long_table = _with_header(long_table, timing.occasions, order)

    numbers = {name: matrix[:, index] for index, name in enumerate(layout.values)}
    numbers |= {name: each.values for name in roles.covariates if (each := long_table[name]).levels is None}
    cautions += doubtful_codes(table, numbers)
    cautions += many_repeats(readings, long_table, timing.is_positional)
    note_repeated_visits(readings, occasions.labels, notes)
    return Data(
        groups=tuple(groups),
        occasions=tuple(occasions.labels),
        times=occasions.times,
        n=tuple(np.bincount(readings.group).tolist()),
        exchangeable=timing.is_positional and roles.instrument is None,
        instruments=None if instrument_of is None else tuple(instruments),
        notes=(*notes, *cautions),
        table=long_table,
        readings=readings,
        instrument_of=instrument_of,
        replicate_of=_replicate_of(occasions, timing.occasions) if roles.instrument is not None else None,
        guessed=occasions.guessed,
        cautions=tuple(cautions),
    )


def _checked_ids(
    table: Table,
    layout: Layout,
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
        row_checks.note_missing_words(part, np.flatnonzero(np.bincount(part.codes[has_value])), notes)
    if not parts:
        return None
    ids = combined_ids(parts if copies is None else [*parts, copies])
    row_checks.note_subjects_without_value(ids, labels.get(roles.group or ""), has_value, notes)
    return ids


def _by_appearance(labels: Labels | None, rows: Integers, notes: list[str]) -> tuple[Integers, list[str]]:
    """Return each reading's index into the labels, and the labels in the order of their first value."""
    if labels is None:
        return np.zeros(len(rows), dtype=np.int64), [ONLY_GROUP]
    codes, used = pd.factorize(labels.codes[rows])
    row_checks.note_unused(labels, used, notes)
    row_checks.note_missing_words(labels, used, notes)
    return codes, labels.names.take(used).to_pylist()


def _schedule(
    table: Table,
    roles: Roles,
    labels: dict[str, Labels],
    rows: Integers,
    series: Integers,
    spelling: Spelling,
    notes: list[str],
) -> Schedule:
    """Return when a long table's readings were taken."""

    def occasions_in(name: str, spelling: Spelling, notes: list[str]) -> Occasions:
        def place(row: int | np.integer) -> str:
            return f"column {quoted(labels[name].column.name)}, {table.place(row)}"

        row_checks.note_unused(labels[name], pd.unique(labels[name].codes[rows]), notes)
        return interpret(labels[name], rows, series, spelling, table.delimiter, place, notes)

    def spelling_of(name: str) -> Spelling:
        """`date_format` may be meant for another column. If it fits none, this column's refusal says so."""
        if spelling.date_format is None:
            return spelling
        dated = [each for each in (*labels, *roles.covariates) if _has_dates(table.columns[each], spelling.date_format)]
        return replace(spelling, date_format=None) if dated and name not in dated else spelling

    if roles.time is None:
        if roles.occasion is None:
            return Schedule(positions(series), is_positional=True)
        return Schedule.of_visits(occasions_in(roles.occasion, spelling_of(roles.occasion), notes))

    visits = None if roles.occasion is None else occasions_in(roles.occasion, spelling_of(roles.occasion), [])
    times = occasions_in(roles.time, replace(spelling_of(roles.time), occasion_times=None), notes)
    if times.guessed:
        words = [times.labels[index] for index in np.flatnonzero(not_numbers(pa.chunked_array([times.labels])))]
        raise DataError(
            f"Column {quoted(labels[roles.time].column.name)} gives no times: it has {listed(map(quoted, words))}. "
            "time takes numbers, dates or durations, and clock times that pass midnight need dates. "
            "Labels go in occasion."
        )
    return schedule(times, visits, series, notes)


def _has_dates(column: Column, date_format: str) -> bool:
    return bool(matches_format(read_labels(column, True, []).names.to_pylist(), date_format).any())


def _header_occasions(
    table: Table, columns: Integers, series: Integers, count: int, spelling: Spelling, notes: list[str]
) -> Occasions:
    names = read_labels(mixed_column("the value columns", table.header[-count:]), True, notes)
    if (names.codes < 0).any():
        raise DataError("A value column has no name. Name it after its occasion.")
    row_checks.note_unused(names, names.codes[pd.unique(columns)], notes)
    date_format, others = spelling.date_format, list(table.columns.values())[:-count]
    if date_format and not _has_dates(names.column, date_format) and any(_has_dates(x, date_format) for x in others):
        spelling = replace(spelling, date_format=None)
    in_given_order = Labels(names.column, names.codes, names.names, ordered=True)
    return interpret(in_given_order, columns, series, spelling, table.delimiter, lambda _: "the header", notes)


def _with_header(table: LongTable, header: Occasions, order: Integers) -> LongTable:
    """Add the columns `occasion` and `time`, which a wide table has in its header, unless it uses those names."""
    variables = {
        "occasion": Variable(np.arange(len(header.labels), dtype=float), tuple(header.labels)),
        "time": Variable(header.times),
    }
    index = header.codes[order]
    added = {name: Lookup(variable, index) for name, variable in variables.items() if name not in table.columns}
    roles = replace(table.roles, occasion="occasion") if "occasion" in added else table.roles
    return LongTable(roles, {**table.columns, **added})


def _replicate_of(occasions: Occasions, replicates: Occasions) -> Integers:
    """Return the replicate or item of each occasion, which is a pair of an instrument and a replicate."""
    found = np.zeros(len(occasions.labels), np.int64)
    found[occasions.codes] = replicates.codes
    return found
