"""Decide what a column holds: numbers, dates, durations or categories. Its role plays no part in that."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from eqjax.data.arrays import Floats, Integers
from eqjax.data.dates import matches_format, parse_dates
from eqjax.data.labels import Labels, read_labels
from eqjax.data.long_table import Variable
from eqjax.data.numerals import MISSING_WORDS, not_numbers, read_values
from eqjax.data.options import Spelling
from eqjax.data.phrases import Place, listed, quoted, written_name
from eqjax.data.table import Column, SourceTable, flags, is_one_of
from eqjax.data.times import clock_days
from eqjax.errors import DataError

_GAP_WORDS = tuple(word for word in MISSING_WORDS if word != "None")  # "none" is a grade of many a symptom
_MOST_NUMBERED_LEVELS = 5  # as in 0, 1, 2, 3+; text among more numbers than this is a slip
_FEW_CODES = 12  # so few whole numbers are never plainly measurements
_SUBJECTS_A_CODE = 4  # many subjects share the code of a site, and few a measurement
_DILUTION = re.compile(r"1:\d+")


@dataclass(frozen=True)
class Dates:
    """A column of moments, NaT for a gap. It becomes numbers once the table's day 0 is known."""

    moments: np.ndarray

    def since(self, day_zero: np.datetime64, note: str) -> Variable:
        return Variable((self.moments - day_zero) / np.timedelta64(1, "D"), is_date=True, note=note)


@dataclass(frozen=True)
class ColumnReader:
    """A reader of single columns, which knows what the whole table says about how to read them.

    Attributes:
        subjects: The number of subjects.
        has_types: Whether the source stores its measurements as numbers, so that text was a choice.
    """

    spelling: Spelling
    delimiter: str | None
    subjects: int
    has_types: bool

    def covariate(self, column: Column, place: Place, notes: list[str]) -> Variable | Dates:
        """Read a column that may have gaps."""
        if self._holds_plain_numbers(column):
            return self.numbers(column, place, notes)
        labels = read_labels(column, self.spelling.case_sensitive, notes)
        is_gap = is_one_of(labels.names, _GAP_WORDS + self.spelling.missing)
        if column.is_coded and column.has_stored_numbers:  # `missing` may list a code
            is_listed = np.isnan(self.numbers(column, place, notes).values)
            is_gap[labels.codes[(labels.codes >= 0) & is_listed]] = True
        is_gap_row = np.append(is_gap, True)[labels.codes]  # the code of an empty cell, -1, finds the appended entry
        labels = replace(labels, codes=np.where(is_gap_row, -1, labels.codes))
        broken = np.flatnonzero(labels.error_rows())
        if broken.size:
            raise DataError(
                f"Column {quoted(column.name)} has the spreadsheet error {labels.at(broken[0])} in "
                f"{place(broken[0])}. Mend the formula, or leave the cell empty."
            )
        return self.typed(labels, place, notes)

    def labels(self, distinct: Column) -> Variable | Dates:
        """Read the distinct labels of a column that has a role. No label is a gap, and any text is a category."""
        reader = self._without_missing()
        if self._holds_plain_numbers(distinct):
            return reader.numbers(distinct, str, [])
        labels = read_labels(distinct, case_sensitive=True, notes=[])
        if not is_one_of(labels.names, MISSING_WORDS).any():
            with suppress(DataError):
                return reader.typed(labels, str, [])
        return _categories(labels, np.unique(labels.codes))

    def _holds_plain_numbers(self, column: Column) -> bool:
        return column.is_numeric and not column.is_category and not self._has_days_in_digits()

    def _has_days_in_digits(self) -> bool:
        """Return whether `date_format` could make a date of a whole number, such as 20240131."""
        return bool(re.fullmatch(r"(%[dmyY]){3}", self.spelling.date_format or ""))

    def _without_missing(self) -> "ColumnReader":
        return replace(self, spelling=replace(self.spelling, missing=()))

    def numbers(self, column: Column, place: Place, notes: list[str]) -> Variable:
        """Read a column as numbers, and refuse a cell that is neither a number nor a gap."""
        table = SourceTable(columns={}, header=[], place=place, delimiter=self.delimiter)
        values = read_values(table, [column], self.spelling, notes)[:, 0]
        return Variable(values, note=duration_note(column.name) if column.is_duration else "")

    def typed(self, labels: Labels, place: Place, notes: list[str]) -> Variable | Dates:
        """Read a column as whatever its labels show it to be."""
        column = labels.column
        used, first_row = np.unique(labels.codes, return_index=True)
        first_row = first_row[used >= 0]
        used = used[used >= 0]
        if column.is_category:
            return replace(_categories(labels, used), is_declared=True)

        def place_of(index: int | np.integer) -> str:
            return f"column {quoted(column.name)}, {place(first_row[index])}"

        names = labels.names.take(used)
        is_text = not_numbers(pa.chunked_array([names]))
        is_word = is_text & ~is_one_of(names, MISSING_WORDS)
        date_format = self.spelling.date_format
        if date_format and (is_word.any() or self._has_days_in_digits()):
            texts = names.to_pylist()
            is_date = matches_format(texts, date_format)
            if is_date[is_word].any() or (texts and is_date.all()):
                return _dates(labels, used, parse_dates(texts, date_format, place_of, []))
        if not is_word.any():
            return self._numbers_or_codes(labels, used, place, notes)
        if (~is_text).sum() > max(_MOST_NUMBERED_LEVELS, is_word.sum()):
            return self.numbers(column, place, notes)
        if column.is_coded:
            by_code = np.argsort(column.stored_numbers()[first_row], kind="stable")
            return _categories(labels, used[by_code])

        texts = names.to_pylist()
        if (moments := parse_dates(texts, None, place_of, [])) is not None:
            return _dates(labels, used, moments)
        if (days := clock_days(texts)) is not None and not all(map(_DILUTION.fullmatch, texts)):
            return Variable(_by_row(labels, used, days), note=duration_note(column.name))
        alphabetical = sorted(range(len(texts)), key=lambda index: texts[index].casefold())
        categories = _categories(labels, used[alphabetical])
        if is_text.all():
            return categories
        words = listed(map(quoted, names.filter(is_text).to_pylist()))
        return replace(
            categories, note=f"Read {quoted(column.name)} as categories, since it has {words} among its numbers."
        )

    def _numbers_or_codes(self, labels: Labels, used: Integers, place: Place, notes: list[str]) -> Variable:
        """Read a column in which every label is a number."""
        column = labels.column
        if column.is_coded:  # a value label such as "12" says more than the code that it names
            shown = pc.if_else(labels.codes >= 0, labels.names.take(np.maximum(labels.codes, 0)), None)
            return self._without_missing().numbers(Column(column.name, pa.chunked_array([shown])), place, notes)

        names = labels.names.take(used)
        name = quoted(column.name)
        written = written_name(column.name)
        is_whole = len(names) > 0 and flags(pc.match_substring_regex(names, r"^[0-9]+$")).all()
        is_typed_text = self.has_types and len(names) > 0 and not column.has_stored_numbers
        padded = names.filter(pc.match_substring_regex(names, r"^0[0-9]"))
        if is_whole and len(padded):
            reason = f"it has leading zeros, as in {quoted(padded[0].as_py())}"
        elif is_whole and is_typed_text and len(names) <= max(_FEW_CODES, self.subjects / _SUBJECTS_A_CODE):
            reason = "it holds whole numbers that are stored as text"
        else:
            note = f"Read {name} as numbers, though it is stored as text. For categories, write C({written})."
            numbers = self.numbers(column, place, notes)
            return replace(numbers, note=note) if is_typed_text else numbers
        texts = names.to_pylist()
        order = sorted(range(len(texts)), key=lambda index: (float(texts[index]), texts[index]))
        note = f"Read {name} as categories, since {reason}. For numbers, write number({written})."
        return replace(_categories(labels, used[order]), note=note)


def duration_note(name: str) -> str:
    written = written_name(name)
    return (
        f"Read {quoted(name)} as durations or clock times, in days. In a formula, write I(24 * {written}) for "
        f"hours, or C({written}) for categories."
    )


def _by_row(labels: Labels, used: Integers, values: np.ndarray) -> Floats:
    """Return each row's value, given that of each `used` label; NaN for any other row."""
    by_code = np.full(len(labels.names) + 1, np.nan)
    by_code[used] = values
    return by_code[labels.codes]


def _dates(labels: Labels, used: Integers, moments: np.ndarray | None) -> Dates:
    assert moments is not None
    by_code = np.full(len(labels.names) + 1, "NaT", "datetime64[us]")
    by_code[used] = moments
    return Dates(by_code[labels.codes])


def _categories(labels: Labels, in_order: Integers) -> Variable:
    levels = tuple(labels.names.take(in_order).to_pylist())
    return Variable(_by_row(labels, in_order, np.arange(len(levels))), levels)
