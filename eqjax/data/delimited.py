"""Read CSV, TSV and their kin. Every cell stays text."""

import csv
import io
import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from eqjax.data import size_limits
from eqjax.data.arrays import Integers
from eqjax.data.header import likeliest_header, locate, note_title
from eqjax.data.phrases import counted, listed, quoted
from eqjax.data.table import Column, SourceTable
from eqjax.errors import DataError

_DELIMITERS = (",", ";", "\t", "|", " ")
_BLOCK_BYTES = 2**24
_SPARE_SPACES = re.compile(rb"^ +| +$| +(?= )", re.MULTILINE)
_changing_limit = threading.Lock()


@dataclass(frozen=True)
class _Header:
    delimiter: str
    names: list[str]
    above: list[list[str]]
    last_line: int
    matches: int


@contextmanager
def _cells_of_any_length() -> Iterator[None]:
    """Lift the csv module's limit on a cell, and put it back afterwards, since it is the whole process's."""
    with _changing_limit:
        before = csv.field_size_limit(max(csv.field_size_limit(), 2**31 - 1))
        try:
            yield
        finally:
            csv.field_size_limit(before)


def _without_spare_spaces(content: bytes, delimiter: str) -> bytes:
    """Return the text without the spaces that would mislead a parser.

    Where spaces are the delimiter, those are all but one between two cells. Otherwise they are the spaces before a
    quoted cell, behind which its quotation marks would be part of it.
    """
    if delimiter == " ":
        return _SPARE_SPACES.sub(b"", content)
    if b' "' not in content:
        return content
    mark = re.escape(delimiter.encode())
    # The first form only steps over a well-quoted cell, whatever it holds.
    cell = rb'(?:^|(?<=%b))(?:("(?:[^"]++|"")*+")| +("(?:[^"\n]++|"")*+") *(?=%b|$))' % (mark, mark)
    return re.sub(cell, rb"\1\2", content, flags=re.MULTILINE)


@_cells_of_any_length()
def read_delimited(content: bytes, wanted: Sequence[str], delimiter: str | None, notes: list[str]) -> SourceTable:
    """Return the wanted columns of UTF-8 text. The delimiter is the one under which a row holds their names."""
    header = _find_header(content, wanted, delimiter)
    positions = locate(header.names, wanted)
    note_title(header.above, notes)
    content = _without_spare_spaces(content, header.delimiter)
    start = sum(map(len, islice(io.BytesIO(content), header.last_line)))
    line_count = content.count(b"\n", start)
    if start < len(content) and not content.endswith(b"\n"):
        line_count += 1
    if line_count == 0:
        raise DataError(f"There are no rows below the header in line {header.last_line}. Check the file.")
    size_limits.require_cells(line_count, len(wanted))

    cells, irregular = _parse(pa.py_buffer(content)[start:], header, positions, _BLOCK_BYTES)
    lines = header.last_line + 1 + np.arange(line_count)
    if len(cells) + len(irregular) != line_count:
        lines = _first_lines(content, start, header, notes)
    if irregular:
        cells = _with_irregular_rows(cells, irregular, header, positions, lines, notes)
    return SourceTable(
        columns={
            name: Column(header.names[position].strip(), column)
            for name, position, column in zip(wanted, positions, cells.columns, strict=True)
        },
        header=[header.names[position] for position in positions],
        place=lambda row: f"line {lines[row]}",
        delimiter=header.delimiter,
    )


def _find_header(content: bytes, wanted: Sequence[str], delimiter: str | None) -> _Header:
    head = b"".join(islice(io.BytesIO(content[:_BLOCK_BYTES]), size_limits.HEADER_SEARCH_ROWS))
    candidates: list[_Header] = []
    for mark in _DELIMITERS if delimiter is None else (delimiter,):
        if mark == " " and any(header.matches == len(wanted) for header in candidates):
            break
        text = _without_spare_spaces(head, mark).decode(errors="replace")
        reader = csv.reader(io.StringIO(text), delimiter=mark)
        rows = []
        last_lines = []
        with suppress(csv.Error):
            for row in reader:
                rows.append(row)
                last_lines.append(reader.line_num)
        if not rows:
            continue
        index, matches = likeliest_header(rows, wanted)
        candidates.append(_Header(mark, rows[index], rows[:index], last_lines[index], matches))
    if not candidates:
        raise DataError("The file has no header. It needs a row with the column names, and rows below it.")

    def merit(header: _Header) -> tuple[int, bool, int]:
        # A title splits at spaces, and "1,5;3,2" under a wrong delimiter holds the names 1 and 2.
        tie_break = -header.last_line if header.matches == len(wanted) else len(header.names)
        return header.matches, header.delimiter != " ", tie_break

    return max(candidates, key=merit)


def _parse(body: pa.Buffer, header: _Header, positions: list[int], block_bytes: int) -> tuple[pa.Table, dict[int, str]]:
    """Return the rows as wide as the header, and the text of the others by their index among all rows."""
    irregular: dict[int, str] = {}

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        irregular[row.number - 1] = row.text
        return "skip"

    kept = [str(position) for position in positions]
    try:
        cells = arrow_csv.read_csv(
            pa.BufferReader(body),
            # Arrow numbers the irregular rows only when it reads with one thread.
            arrow_csv.ReadOptions(
                column_names=[str(position) for position in range(len(header.names))],
                use_threads=False,
                block_size=block_bytes,
            ),
            arrow_csv.ParseOptions(
                delimiter=header.delimiter,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            arrow_csv.ConvertOptions(include_columns=kept, column_types=dict.fromkeys(kept, pa.string())),
        )
    except pa.ArrowInvalid as error:
        if block_bytes < body.size:  # a row may be longer than a block
            return _parse(body, header, positions, body.size)
        raise DataError(
            f"The rows cannot be told apart ({quoted(error)}). Look for an unclosed quotation mark."
        ) from None
    return cells, irregular


def _first_lines(content: bytes, start: int, header: _Header, notes: list[str]) -> Integers:
    """Return the line on which each row begins. A stray quotation mark must not swallow rows unnoticed."""
    stream = io.BytesIO(content)
    stream.seek(start)
    reader = csv.reader(map(bytes.decode, stream), delimiter=header.delimiter, strict=True)
    ends = [0]
    try:
        ends.extend(reader.line_num for _ in reader)
    except csv.Error:
        raise DataError(
            f"A quotation mark in line {header.last_line + 1 + ends[-1]} is not closed where its cell ends. "
            "Close it or remove it."
        ) from None
    lines = header.last_line + 1 + np.array(ends[:-1])
    spanning = lines[np.diff(ends) > 1]
    notes.append(
        f"A quoted cell runs over several lines in {counted(len(spanning), 'row')}: "
        f"{listed(f'line {line}' for line in spanning)}."
    )
    return lines


def _with_irregular_rows(
    cells: pa.Table,
    irregular: dict[int, str],
    header: _Header,
    positions: list[int],
    lines: Integers,
    notes: list[str],
) -> pa.Table:
    """Put back the rows that only lack, or only add, empty cells at their end."""
    width = len(header.names)
    restored: list[list[str]] = [[] for _ in positions]
    short = []
    for index, text in irregular.items():
        row = next(csv.reader([text], delimiter=header.delimiter))
        # Between spaces an empty cell leaves no trace, so there is no telling which one is absent.
        if "".join(row[width:]).strip() or (header.delimiter == " " and len(row) < width):
            raise DataError(
                f"Found {counted(len(row), 'cell')} in line {lines[index]}, but {width} in the header: "
                f"{quoted(text)}. Give each column a name and each row a cell for it, "
                f"and put quotes around cells that contain {header.delimiter!r}."
            )
        if "".join(row).strip() and any(name.strip() for name in header.names[len(row) :]):
            short.append(lines[index])
        for column, position in zip(restored, positions, strict=True):
            column.append(row[position] if position < len(row) else "")
    if short:
        notes.append(
            f"Took the last cells to be empty in {counted(len(short), 'row')} shorter than the header: "
            f"{listed(f'line {line}' for line in short)}."
        )
    set_aside = np.fromiter(irregular, dtype=np.int64)
    regular = np.delete(np.arange(len(lines)), set_aside)
    file_order = np.argsort(np.append(regular, set_aside), kind="stable")
    return pa.concat_tables([cells, pa.table(restored, schema=cells.schema)]).take(file_order)
