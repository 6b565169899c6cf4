"""Read numbers from text. The decimal mark is the one that every cell agrees with."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from eqjax.data.arrays import Floats
from eqjax.data.options import DECIMAL_MARKS, Spelling
from eqjax.data.phrases import Place, quoted
from eqjax.data.table import Column, SourceTable, as_text, flags, is_one_of
from eqjax.errors import DataError

MISSING_WORDS = ("", ".", "NA", "N/A", "#N/A", "<NA>", "n.a.", "NaN", "null", "None")

_MINUS_SIGN = "\u2212"
_GROUPING = " '\u2019\u00a0\u202f\u2009"
_OTHER_MARK = {".": ",", ",": "."}
_INFINITY = ("inf", "+inf", "-inf", "infinity", "+infinity", "-infinity", "\u221e", "-\u221e")
_SAMPLE = 1000


def _fits(text: pa.ChunkedArray, mark: str) -> np.ndarray:
    """Return which cells are empty, or numbers when `mark` is the decimal mark."""
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{_OTHER_MARK[mark]}{_GROUPING}]\d{{3}})+"
    pattern = rf"^[-+{_MINUS_SIGN}]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?$"
    return flags(pc.match_substring_regex(text, pattern).fill_null(True))


def _converted(text: pa.ChunkedArray, mark: str) -> Floats:
    if mark == "," and not pc.any(pc.match_substring(text, ".")).as_py():
        # Without thousands separators, the slow patterns below have nothing to remove.
        with suppress(pa.ArrowInvalid):
            return pc.replace_substring(text, ",", ".").cast(pa.float64()).to_numpy()
    digits = pc.replace_substring_regex(text, f"[{_OTHER_MARK[mark]}{_GROUPING}]", "")
    plain = pc.replace_substring(pc.replace_substring(digits, mark, "."), _MINUS_SIGN, "-")
    return plain.cast(pa.float64()).to_numpy()


def not_numbers(text: pa.ChunkedArray) -> np.ndarray:
    """Return which cells are no number under either decimal mark."""
    return ~(_fits(text, ".") | _fits(text, ","))


def parse_numbers(
    text: pa.ChunkedArray, decimal: str | None, delimiter: str | None, place: Place, notes: list[str]
) -> Floats:
    """Return trimmed text as correctly rounded float64, with NaN for a null."""
    # The common case needs no pattern matching: plain numbers, of which an early one rules a comma out.
    if decimal == "." or (decimal is None and not _fits(text[:_SAMPLE], ",").all()):
        with suppress(pa.ArrowInvalid):
            numbers = text.cast(pa.float64()).to_numpy()
            if np.isfinite(numbers).sum() == len(text) - text.null_count:
                return numbers
    return _converted(text, _checked_mark(text, decimal, delimiter, place, notes))


def _checked_mark(
    text: pa.ChunkedArray, decimal: str | None, delimiter: str | None, place: Place, notes: list[str]
) -> str:
    """Return the decimal mark under which every cell is a number. Refuse the cells if none fits, or it is in doubt."""
    fits = {mark: _fits(text, mark) for mark in DECIMAL_MARKS}

    def first_cell(mask: np.ndarray) -> str:
        index = int(np.argmax(mask))
        return f"{quoted(text[index].as_py())} in {place(index)}"

    if (neither := ~(fits["."] | fits[","])).any():
        index = int(np.argmax(neither))
        fault = "is infinite" if is_one_of(text[index : index + 1], _INFINITY)[0] else "is not a number"
        raise DataError(f"{first_cell(neither)} {fault}. Correct it, or list it in missing if it marks a gap.")
    if decimal is not None:
        if not fits[decimal].all():
            raise DataError(
                f"{first_cell(~fits[decimal])} is no number with the decimal mark {decimal!r}. "
                "Correct it, or change decimal or thousands."
            )
        return decimal
    possible = [mark for mark in DECIMAL_MARKS if fits[mark].all()]
    if not possible:
        raise DataError(
            f"{first_cell(~fits[','])} needs a decimal point, but {first_cell(~fits['.'])} a decimal comma. "
            "Write all the numbers one way."
        )
    has = {mark: flags(pc.match_substring(text, mark).fill_null(False)) for mark in DECIMAL_MARKS}
    mark = possible[0]
    if len(possible) == 2:
        # Semicolons suggest a locale in which a point groups thousands.
        doubtful = has[","] | (has["."] & (delimiter == ";"))
        if doubtful.any():
            raise DataError(
                f"{first_cell(doubtful)} is ambiguous: its mark may set off decimals or thousands. "
                "Set decimal to '.' or ','."
            )
        if delimiter != "," and 0 < has["."].sum() < len(text) - text.null_count:
            notes.append(f"Read {first_cell(has['.'])} with a decimal point. For thousands, set thousands to '.'.")
    if mark == ",":
        notes.append(f"Read numbers with a decimal comma, as {first_cell(~fits['.'])}.")
    separator = _OTHER_MARK[mark]
    if has[separator].any():
        notes.append(f"Read {separator!r} as a thousands separator, as {first_cell(has[separator])}.")
    return mark


def read_values(table: SourceTable, columns: Sequence[Column], spelling: Spelling, notes: list[str]) -> Floats:
    """Return the value columns as a rows x columns matrix, with NaN for a gap."""
    values = np.array([column.stored_numbers() for column in columns])
    written = [index for index, column in enumerate(columns) if not column.is_numeric]
    rows = values.shape[1]

    def place(column: int, row: int) -> str:
        return f"column {quoted(columns[column].name)}, {table.place(row)}"

    if written and rows:
        # All columns are read as one, so that they settle the decimal mark together.
        text = _joined_text([columns[index] for index in written])
        stored = values[written].ravel()
        if spelling.missing:  # a value label may be listed in place of its code
            is_coded = np.repeat([columns[index].is_coded for index in written], rows)
            stored[is_coded & is_one_of(text, spelling.missing)] = np.nan
        skipped = is_one_of(text, MISSING_WORDS + spelling.missing) | ~np.isnan(stored)
        parsed = parse_numbers(
            pc.if_else(skipped, None, text) if skipped.any() else text,
            spelling.decimal,
            table.delimiter,
            lambda index: place(written[index // rows], index % rows),
            notes,
        )
        values[written] = np.where(skipped, stored, parsed).reshape(len(written), rows)
    decimal = "." if spelling.decimal is None else spelling.decimal
    for word in spelling.missing:
        with suppress(ValueError):
            marker = float(word.replace(decimal, "."))
            for column, numbers in zip(columns, values, strict=True):
                numbers[_is_marker(numbers, marker, column.precision)] = np.nan
    if np.isinf(values).any():
        column, row = np.argwhere(np.isinf(values))[0]
        raise DataError(f"The value in {place(column, row)} is infinite. Correct it, or leave the cell empty.")
    return values.T


def _is_marker(numbers: Floats, marker: float, precision: type) -> np.ndarray:
    """Return which numbers are the marker of a gap, in the precision in which they may once have been stored.

    -99.9 is another number in single precision, and stays that one when it is widened or written out.
    """
    if precision is np.float64 and not marker.is_integer():
        precision = np.float32
    with np.errstate(over="ignore"):
        rounded = precision(marker)
        if 0 < abs(rounded) < np.inf:
            return numbers.astype(precision) == rounded
    return numbers == marker


def _joined_text(columns: Sequence[Column]) -> pa.ChunkedArray:
    texts = [as_text(column.name, column.cells).cast(pa.large_string()) for column in columns]
    return pa.chunked_array([chunk for text in texts for chunk in text.chunks], pa.large_string())
