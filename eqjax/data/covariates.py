"""Decide what a covariate's column holds: numbers, dates or categories."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from eqjax.data.dates import parse_dates
from eqjax.data.labels import Labels, read_labels
from eqjax.data.numerals import MISSING_WORDS, not_numbers, read_values
from eqjax.data.options import Spelling
from eqjax.data.phrases import listed, quoted
from eqjax.data.readings import Variable
from eqjax.data.table import Column, Table, is_one_of
from eqjax.errors import DataError

_GAP_WORDS = tuple(word for word in MISSING_WORDS if word != "None")  # "none" is a grade of many a symptom
_MOST_NUMBERED_LEVELS = 5  # as in 0, 1, 2, 3+; text among more numbers than this is a slip


def read_covariate(table: Table, column: Column, spelling: Spelling, notes: list[str]) -> Variable:
    """With one entry for each row of the table."""

    def numbers() -> Variable:
        return Variable(read_values(table, [column], spelling, notes)[:, 0])

    if column.is_numeric and not column.is_category:
        return numbers()
    labels = read_labels(column, spelling.case_sensitive, notes)
    is_gap = is_one_of(labels.names, _GAP_WORDS + spelling.missing)
    if column.is_coded and not np.isnan(column.stored_numbers()).all():  # `missing` may list a code
        is_gap[labels.codes[(labels.codes >= 0) & np.isnan(numbers().values)]] = True
    labels = replace(labels, codes=np.where(np.append(is_gap, True)[labels.codes], -1, labels.codes))
    for row in np.flatnonzero(labels.error_rows()).tolist():
        raise DataError(
            f"Column {quoted(column.name)} has the spreadsheet error {labels.at(row)} in {table.place(row)}. "
            "Mend the formula, or leave the cell empty."
        )
    used, first_row = np.unique(labels.codes, return_index=True)
    used, first_row = used[used >= 0], first_row[used >= 0]
    if column.is_category:
        return _categories(labels, used)

    names = labels.names.take(used)
    is_text = not_numbers(pa.chunked_array([names]))
    is_word = is_text & ~is_one_of(names, MISSING_WORDS)
    if not is_word.any() or (~is_text).sum() > max(_MOST_NUMBERED_LEVELS, is_word.sum()):
        return numbers()
    if column.is_coded:
        return _categories(labels, used[np.argsort(column.stored_numbers()[first_row], kind="stable")])

    texts = names.to_pylist()
    moments = parse_dates(texts, None, lambda at: f"column {quoted(column.name)}, {table.place(first_row[at])}", [])
    if moments is not None:
        notes.append(f"Read {quoted(column.name)} as dates, in days since {quoted(texts[moments.argmin()])}.")
        return Variable(_by_row(labels, used, (moments - moments.min()) / np.timedelta64(1, "D")))
    if not is_text.all():
        words = listed(quoted(text) for text, its in zip(texts, is_text, strict=True) if its)
        notes.append(f"Read {quoted(column.name)} as categories, since it has {words} among its numbers.")
    return _categories(labels, used[sorted(range(len(texts)), key=lambda index: texts[index].casefold())])


def _by_row(labels: Labels, used: np.ndarray, values: np.ndarray) -> np.ndarray:
    by_code = np.full(len(labels.names) + 1, np.nan)
    by_code[used] = values
    return by_code[labels.codes]


def _categories(labels: Labels, in_order: np.ndarray) -> Variable:
    return Variable(_by_row(labels, in_order, np.arange(len(in_order))), tuple(labels.names.take(in_order).to_pylist()))
