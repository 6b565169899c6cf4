"""Arrange the cells of a long or wide table into `Data`, and account for every row."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from eqjax.data.arrays import Integers
from eqjax.data.container import ONLY_GROUP, Data
from eqjax.data.covariates import read_covariate
from eqjax.data.labels import Labels, natural_ranks, read_labels
from eqjax.data.numerals import MISSING_WORDS, not_numbers, read_values
from eqjax.data.occasions import Occasions, by_instrument, interpret, positions
from eqjax.data.options import Spelling
from eqjax.data.phrases import counted, listed, quoted
from eqjax.data.readings import Readings, Roles, Variable
from eqjax.data.schedule import Schedule, schedule
from eqjax.data.table import Table, is_one_of, mixed_column
from eqjax.errors import DataError


@dataclass(frozen=True)
class Layout:
    """Which column has which role. `roles` maps group, subject, occasion, time and instrument to names."""

    roles: dict[str, str]
    values: tuple[str, ...]
    is_wide: bool
    covariates: tuple[str, ...]

    @property
    def wanted(self) -> list[str]:
        """Every column in use, the values last."""
        return [*self.roles.values(), *self.covariates, *self.values]


def assemble(table: Table, layout: Layout, spelling: Spelling, notes: list[str]) -> Data:
    """The table's values as `Data`. A reading is one observed cell; a wide row has several."""
    matrix = read_values(table, [table.columns[name] for name in layout.values], spelling, notes)
    observed = ~np.isnan(matrix)
    if not observed.any():
        raise DataError(f"There are no values in {listed(map(quoted, layout.values))}. Check the columns.")
    rows, value_columns = np.nonzero(observed)
    labels = {
        role: read_labels(table.columns[name], spelling.case_sensitive, notes) for role, name in layout.roles.items()
    }
    has_value = np.count_nonzero(observed, axis=1) > 0
    _require_labels(table, labels, has_value)
    _note_rows_without_value(table, labels, has_value, notes)

    group, groups = _by_appearance(labels.get("group"), rows, notes)
    subject = _subject_keys(labels.get("subject"), rows, group, notes)
    instrument, instruments = _by_appearance(labels.get("instrument"), rows, notes)
    if "instrument" in labels and len(instruments) < 2:
        raise DataError(
            f"Column {quoted(layout.roles['instrument'])} has {counted(len(instruments), 'instrument')}: "
            f"{listed(map(quoted, instruments))}. Give the readings of two or more."
        )
    series = len(instruments) * subject + instrument
    covariates = {
        name: read_covariate(table, table.columns[name], spelling, notes).take(rows) for name in layout.covariates
    }
    visits = None
    if layout.is_wide:
        visits = _header_occasions(table, value_columns, series, matrix.shape[1], spelling, notes)
    elif "occasion" in labels:
        visits = _column_occasions(table, labels["occasion"], rows, series, spelling, [] if "time" in labels else notes)
    roles = _roles(layout, labels, visits)
    if "time" in labels:
        times = _column_times(table, labels["time"], rows, series, spelling, notes)
        occasions, own_times, is_positional = schedule(times, visits, series)
        if visits is not None:  # a formula takes the column as it was written, whatever times the occasions get
            name = layout.roles["occasion"]
            covariates[name], roles = _as_variable(visits, "occasion" in roles.numeric), _without(roles, "occasion")
    else:
        occasions, own_times, is_positional = Schedule(visits or positions(series), is_positional=visits is None)
    instrument_of = None
    if "instrument" in labels:
        occasions, instrument_of = by_instrument(occasions, instrument, instruments)

    cell = subject * len(occasions.labels) + occasions.codes
    order = np.argsort(cell, kind="stable")
    repeats = np.flatnonzero(np.diff(cell[order]) == 0)
    if len(repeats):
        first, second = order[repeats[0] : repeats[0] + 2]
        raise _repeated(table, labels, rows[first], rows[second], occasions.labels[occasions.codes[first]])
    starts = np.flatnonzero(np.diff(subject[order], prepend=-1))
    first_rows, ids, names = rows[order[starts]], None, rows[order[starts]] + 1
    if "subject" in labels:
        ids = _shared_ids(labels["subject"], first_rows, notes)
        names = labels["subject"].names.take(labels["subject"].codes[first_rows])
    readings = Readings(
        matrix[observed][order],
        occasions.codes[order],
        np.append(starts, len(order)),
        group[order[starts]],
        names,
        ids,
        None if own_times is None else own_times[order],
        {name: variable.take(order) for name, variable in covariates.items()},
    )
    return Data(
        groups=tuple(groups),
        occasions=tuple(occasions.labels),
        times=occasions.times,
        n=tuple(np.bincount(readings.group).tolist()),
        exchangeable=is_positional and "instrument" not in labels,
        instruments=None if instrument_of is None else tuple(instruments),
        notes=tuple(notes),
        _readings=readings,
        _instrument_of=instrument_of,
        _guessed=occasions.guessed,
        _roles=roles,
    )


def _roles(layout: Layout, labels: dict[str, Labels], visits: Occasions | None) -> Roles:
    names = {**layout.roles, "value": "value" if layout.is_wide else layout.values[0]}
    numeric, order = set(), []
    if layout.is_wide:
        names |= {role: role for role in ("occasion", "time") if role not in layout.wanted}
    elif visits is not None and visits.is_numeric and not labels["occasion"].column.is_category:
        numeric.add("occasion")
    if (groups := labels.get("group")) is not None:
        if groups.column.is_category:
            order = groups.names.to_pylist()
        elif not not_numbers(pa.chunked_array([groups.names])).any():
            numeric.add("group")
    return Roles(names, frozenset(numeric), tuple(order))


def _without(roles: Roles, role: str) -> Roles:
    return roles._replace(names={each: name for each, name in roles.names.items() if each != role})


def _as_variable(occasions: Occasions, is_numeric: bool) -> Variable:
    if is_numeric:
        return Variable(occasions.times[occasions.codes])
    return Variable(occasions.codes.astype(float), tuple(occasions.labels))


def _require_labels(table: Table, labels: dict[str, Labels], has_value: np.ndarray) -> None:
    for role, found in labels.items():
        broken = np.flatnonzero(has_value & found.error_rows())
        if len(broken):
            raise DataError(
                f"Column {quoted(found.column.name)} has the spreadsheet error {found.at(broken[0])} for a {role} in "
                f"{listed(map(table.place, broken))}. Mend the formula, or remove the row."
            )
        unlabelled = np.flatnonzero(has_value & (found.codes < 0))
        if len(unlabelled):
            raise DataError(
                f"There is a value but no {role} in {listed(map(table.place, unlabelled))}. Fill in column "
                f"{quoted(found.column.name)} on every row, merged cells included, or remove the row."
            )


def _note_rows_without_value(table: Table, labels: dict[str, Labels], has_value: np.ndarray, notes: list[str]) -> None:
    skipped = np.flatnonzero(~has_value)
    is_labelled = np.zeros(len(skipped), dtype=bool)
    for found in labels.values():
        is_labelled |= found.codes[skipped] >= 0
    for rows, noun, ending in (
        (skipped[~is_labelled], "empty row", ""),
        (skipped[is_labelled], "row", " with no value"),
    ):
        if len(rows):
            notes.append(f"Skipped {counted(len(rows), noun)}{ending}: {listed(map(table.place, rows))}.")
    if "subject" not in labels or not is_labelled.any():
        return
    ids = labels["subject"]
    keys = ids.codes + (len(ids.names) * (labels["group"].codes + 1) if "group" in labels else 0)
    suspects = skipped[ids.codes[skipped] >= 0]
    lost = suspects[~np.isin(keys[suspects], keys[has_value])]
    lost = lost[np.unique(keys[lost], return_index=True)[1]]
    if len(lost):
        notes.append(f"Left out {counted(len(lost), 'subject')} with no value at all: {listed(map(ids.at, lost))}.")


def _note_unused(labels: Labels, used: Integers, notes: list[str]) -> None:
    """Report labels that occur only on rows without a value. Unused categories are on no row."""
    on_a_row = np.bincount(labels.codes + 1, minlength=len(labels.names) + 1)[1:] > 0
    on_a_row[used] = False
    if on_a_row.any():
        lost = listed(quoted(name.as_py()) for name in labels.names.filter(on_a_row))
        notes.append(f"Left out of {quoted(labels.column.name)}, for having no value at all: {lost}.")


def _note_missing_words(labels: Labels, used: Integers, notes: list[str]) -> None:
    names = labels.names.take(used)
    if words := listed(quoted(name.as_py()) for name in names.filter(is_one_of(names, MISSING_WORDS))):
        notes.append(f"Read {words} in column {quoted(labels.column.name)} as a label, not as a gap.")


def _by_appearance(labels: Labels | None, rows: Integers, notes: list[str]) -> tuple[Integers, list[str]]:
    """Each reading's index into the labels, which come in the order of their first value."""
    if labels is None:
        return np.zeros(len(rows), dtype=np.int64), [ONLY_GROUP]
    codes, used = pd.factorize(labels.codes[rows])
    _note_unused(labels, used, notes)
    _note_missing_words(labels, used, notes)
    return codes, labels.names.take(used).to_pylist()


def _subject_keys(ids: Labels | None, rows: Integers, group: Integers, notes: list[str]) -> Integers:
    """Numbers from 0 that sort subjects by group and then by id, so that the order of rows is immaterial."""
    if ids is None:
        within = rows
    else:
        _note_missing_words(ids, np.flatnonzero(np.bincount(ids.codes[rows])), notes)
        within = natural_ranks(ids.names)[ids.codes[rows]]
    return pd.factorize(group * (within.max() + 1) + within, sort=True)[0]


def _shared_ids(ids: Labels, row_of_subject: Integers, notes: list[str]) -> Integers | None:
    """A number for each subject's id, if any id occurs in several groups."""
    codes = ids.codes[row_of_subject]
    shared = np.bincount(codes)[codes] > 1
    if not shared.any():
        return None
    example = ids.at(row_of_subject[np.argmax(shared)])
    notes.append(f"Ids such as {example} occur in several groups, and are a different subject in each.")
    return codes


def _column_occasions(
    table: Table, labels: Labels, rows: Integers, series: Integers, spelling: Spelling, notes: list[str]
) -> Occasions:
    def place(row: int | np.integer) -> str:
        return f"column {quoted(labels.column.name)}, {table.place(row)}"

    _note_unused(labels, pd.unique(labels.codes[rows]), notes)
    return interpret(labels, rows, series, spelling, table.delimiter, place, notes)


def _column_times(
    table: Table, labels: Labels, rows: Integers, series: Integers, spelling: Spelling, notes: list[str]
) -> Occasions:
    times = _column_occasions(table, labels, rows, series, spelling, notes)
    if times.guessed:
        words = [times.labels[index] for index in np.flatnonzero(not_numbers(pa.chunked_array([times.labels])))]
        raise DataError(
            f"Column {quoted(labels.column.name)} gives no times: it has {listed(map(quoted, words))}. time takes "
            "numbers, dates or durations, and clock times that pass midnight need dates. Labels go in occasion."
        )
    return times


def _header_occasions(
    table: Table, value_columns: Integers, series: Integers, count: int, spelling: Spelling, notes: list[str]
) -> Occasions:
    names = read_labels(mixed_column("the value columns", table.header[-count:]), True, notes)
    if (names.codes < 0).any():
        raise DataError("A value column has no name. Name it after its occasion.")
    _note_unused(names, names.codes[pd.unique(value_columns)], notes)
    in_given_order = Labels(names.column, names.codes, names.names, ordered=True)
    return interpret(in_given_order, value_columns, series, spelling, table.delimiter, lambda _: "the header", notes)


def _repeated(table: Table, labels: dict[str, Labels], first: int, second: int, occasion: str) -> DataError:
    if first == second:
        return DataError(f"Two value columns both stand for occasion {quoted(occasion)}. Use one of them.")
    subject = labels["subject"].at(first)
    if "group" in labels:
        subject += f" of group {labels['group'].at(first)}"
        remedy = "Correct the id or the occasion, or keep one of the two"
    else:
        remedy = "Keep one of the two, or set group if ids restart in each group"
    return DataError(
        f"Subject {subject} has two values at occasion {quoted(occasion)}: "
        f"in {table.place(first)} and {table.place(second)}. {remedy}."
    )
