"""Read one sheet of an xlsx, xls or ods workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from datetime import timedelta
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING

from eqjax.data import open_document, size_limits
from eqjax.data.header import likeliest_header, locate, note_title
from eqjax.data.phrases import listed, quoted
from eqjax.data.table import SourceTable, cell_text, mixed_column
from eqjax.errors import DataError, MissingExtraError, import_extra, unknown

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet
    from xlrd.sheet import Cell as XlsCell
    from xlrd.sheet import Sheet as XlsSheet

_ZIP_START = b"PK\x03\x04"
_XLS_START = b"\xd0\xcf\x11\xe0"
_FIRST_SERIAL_DATE = 1_000  # xls stores dates and durations alike, as days; no study took place in 1902
_ESCAPE = re.compile("_x([0-9A-C][0-9A-F]{3})_")

Sheet = Callable[[], Iterator[Sequence[object]]]  # it yields the rows from the first, afresh each time


def is_workbook(content: bytes) -> bool:
    return content.startswith((_ZIP_START, _XLS_START))


def read_workbook(content: bytes, wanted: Sequence[str], sheet: str | int | None, notes: list[str]) -> SourceTable:
    """Return the wanted columns of `sheet`, or of the only sheet that has them. Formulas give their saved values."""
    try:
        with _sheets(content) as sheets:
            title = _choose_sheet(sheets, wanted, sheet, notes)
            return _read_sheet(title, sheets[title], wanted, notes)
    except (DataError, MissingExtraError, MemoryError):
        raise
    except Exception as error:  # damage fails in the zip, XML or cell layer
        kind = "a zip archive but no readable xlsx or ods workbook"
        if content.startswith(_XLS_START):
            kind = "no readable xls workbook, or has a password"
        raise DataError(f"The file is {kind} ({quoted(error)}). Save the table again as plain xlsx or CSV.") from None


def _sheets(content: bytes) -> AbstractContextManager[dict[str, Sheet]]:
    if content.startswith(_XLS_START):
        return _xls_sheets(content)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        size_limits.require_within(
            unpacked, size_limits.MAX_UNPACKED_XLSX_BYTES, "bytes in an unpacked workbook", "Save it as CSV."
        )
        if "content.xml" not in archive.namelist():
            return _xlsx_sheets(content)
    titles = open_document.sheet_titles(content)
    return nullcontext({title: partial(open_document.sheet_rows, content, title) for title in titles})


@contextmanager
def _xlsx_sheets(content: bytes) -> Iterator[dict[str, Sheet]]:
    import openpyxl  # It is slow to import, and only this format needs it.

    def rows(worksheet: "ReadOnlyWorksheet") -> Iterator[Sequence[object]]:
        worksheet.reset_dimensions()  # some programs record a wrong extent, which would cut rows off
        return worksheet.iter_rows(values_only=True)

    with warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it would lose on saving.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
        with closing(book):
            yield {worksheet.title: partial(rows, worksheet) for worksheet in book.worksheets}


@contextmanager
def _xls_sheets(content: bytes) -> Iterator[dict[str, Sheet]]:
    xlrd = import_extra("xlrd", "formats")

    def value(cell: "XlsCell", date_system: int) -> object:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype != xlrd.XL_CELL_DATE:
            return cell.value
        if cell.value < _FIRST_SERIAL_DATE:
            return timedelta(milliseconds=round(86_400_000 * cell.value))
        moment = xlrd.xldate_as_datetime(cell.value, date_system)
        return moment.date() if cell.value.is_integer() else moment

    def rows(sheet: "XlsSheet") -> Iterator[Sequence[object]]:
        return ([value(cell, book.datemode) for cell in row] for row in sheet.get_rows())

    with xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True) as book:
        yield {sheet.name: partial(rows, sheet) for sheet in book.sheets()}


def _unescaped(cell: object) -> object:
    """Return a cell with the characters that XML cannot hold, which a workbook writes by number, as _x000D_."""
    if isinstance(cell, str) and "_x" in cell:
        return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), cell)
    return cell


def _top_rows(sheet: Sheet) -> list[Sequence[object]]:
    return [list(map(_unescaped, row)) for row in islice(sheet(), size_limits.HEADER_SEARCH_ROWS)]


def _choose_sheet(sheets: Mapping[str, Sheet], wanted: Sequence[str], sheet: object, notes: list[str]) -> str:
    if isinstance(sheet, int) and 0 <= sheet < len(sheets):
        return list(sheets)[sheet]
    if sheet is not None:
        alike = [title for title in sheets if title.strip().casefold() == str(sheet).strip().casefold()]
        if not alike:
            raise unknown("sheet", sheet, sheets)
        return str(sheet) if sheet in alike else alike[0]
    matches = {title: likeliest_header(_top_rows(sheets[title]), wanted)[1] for title in sheets}
    fitting = [title for title, count in matches.items() if count == len(wanted)]
    if len(fitting) > 1:
        raise DataError(f"The sheets {listed(map(quoted, fitting))} all have these columns. Set sheet to one.")
    title = max(matches, key=matches.__getitem__)
    if len(sheets) > 1:
        notes.append(f"Read sheet {quoted(title)}, the only one with these columns.")
    return title


def _read_sheet(title: str, sheet: Sheet, wanted: Sequence[str], notes: list[str]) -> SourceTable:
    top = _top_rows(sheet)
    if not top:
        top = [()]  # `locate` refuses an empty header
    index, _ = likeliest_header(top, wanted)
    positions = locate(top[index], wanted)
    note_title(top[:index], notes)
    cells: list[list[object]] = [[] for _ in positions]
    for count, row in enumerate(islice(sheet(), index + 1, None), start=1):
        size_limits.require_within(count, size_limits.MAX_SHEET_ROWS, "rows in a sheet", "Save it as CSV.")
        wanted_cells = [row[position] if position < len(row) else None for position in positions] if row else []
        if any(cell is not None for cell in wanted_cells):  # a stray note may lie a million empty rows below the table
            size_limits.require_cells(count, len(positions))
            for column, cell in zip(cells, wanted_cells, strict=True):
                column.extend([None] * (count - 1 - len(column)))
                column.append(_unescaped(cell))
    header = [top[index][position] for position in positions]
    return SourceTable(
        columns={
            name: mixed_column(cell_text(cell).strip(), column)
            for name, cell, column in zip(wanted, header, cells, strict=True)
        },
        header=header,
        place=lambda row: f"row {index + 2 + row} of sheet {quoted(title)}",
    )
