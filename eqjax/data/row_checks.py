"""Account for every row of a table: refuse one that lacks a label, and report those that are left out."""

from collections.abc import Sequence

import numpy as np

from eqjax.data.arrays import Integers
from eqjax.data.labels import Labels
from eqjax.data.numerals import MISSING_WORDS
from eqjax.data.phrases import counted, listed, quoted
from eqjax.data.table import SourceTable, is_one_of
from eqjax.errors import DataError


def require_labels(table: SourceTable, role: str, labels: Labels, has_value: np.ndarray) -> None:
    broken = np.flatnonzero(has_value & labels.error_rows())
    if broken.size:
        raise DataError(
            f"Column {quoted(labels.column.name)} has the spreadsheet error {labels.at(broken[0])} for a {role} in "
            f"{listed(map(table.place, broken))}. Mend the formula, or remove the row."
        )
    unlabelled = np.flatnonzero(has_value & (labels.codes < 0))
    if unlabelled.size:
        raise DataError(
            f"There is a value but no {role} in {listed(map(table.place, unlabelled))}. Fill in column "
            f"{quoted(labels.column.name)} on every row, merged cells included, or remove the row."
        )


def note_rows_without_value(
    table: SourceTable, labels: Sequence[Labels], has_value: np.ndarray, notes: list[str]
) -> None:
    skipped = np.flatnonzero(~has_value)
    is_labelled = np.zeros(len(skipped), dtype=bool)
    for column_labels in labels:
        is_labelled |= column_labels.codes[skipped] >= 0
    for rows, noun, ending in (
        (skipped[~is_labelled], "empty row", ""),
        (skipped[is_labelled], "row", " with no value"),
    ):
        if rows.size:
            notes.append(f"Skipped {counted(len(rows), noun)}{ending}: {listed(map(table.place, rows))}.")


def note_subjects_without_value(ids: Labels, groups: Labels | None, has_value: np.ndarray, notes: list[str]) -> None:
    suspects = np.flatnonzero(~has_value & (ids.codes >= 0))
    if not suspects.size:
        return
    keys = ids.codes if groups is None else ids.codes + len(ids.names) * (groups.codes + 1)
    lost = suspects[~np.isin(keys[suspects], keys[has_value])]
    _, first_of_subject = np.unique(keys[lost], return_index=True)
    lost = lost[first_of_subject]
    if lost.size:
        notes.append(f"Left out {counted(len(lost), 'subject')} with no value at all: {listed(map(ids.at, lost))}.")


def note_unused(labels: Labels, used: Integers, notes: list[str]) -> None:
    """Report labels that occur only on rows without a value. Unused categories are on no row."""
    on_a_row = np.bincount(labels.codes + 1, minlength=len(labels.names) + 1)[1:] > 0
    on_a_row[used] = False
    if on_a_row.any():
        lost = listed(quoted(name.as_py()) for name in labels.names.filter(on_a_row))
        notes.append(f"Left out of {quoted(labels.column.name)}, for having no value at all: {lost}.")


def note_missing_words(labels: Labels, used: Integers, notes: list[str]) -> None:
    names = labels.names.take(used)
    if words := listed(quoted(name.as_py()) for name in names.filter(is_one_of(names, MISSING_WORDS))):
        notes.append(f"Read {words} in column {quoted(labels.column.name)} as a label, not as a gap.")
