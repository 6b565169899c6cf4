"""Read one sheet of an xlsx workbook."""

import io
import warnings
import zipfile
from collections.abc import Sequence
from contextlib import closing
from itertools import islice
from typing import Any

from eqjax.data import size_limits
from eqjax.data.header import likeliest_header, locate, note_title
from eqjax.data.phrases import listed, quoted
from eqjax.data.table import Table, cell_text, mixed_column
from eqjax.errors import DataError, unknown


def read_workbook(content: bytes, wanted: Sequence[str], sheet: str | int | None, notes: list[str]) -> Table:
    """The wanted columns of `sheet`, or of the only sheet that has them. Formulas give their saved values."""
    import openpyxl  # Slow to import, and needed for this format alone.

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        size_limits.require_within(
            unpacked, size_limits.MAX_UNPACKED_XLSX_BYTES, "bytes in an unpacked workbook", "Save it as CSV."
        )
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it would lose on saving.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
            with closing(book):
                return _read_sheet(_choose_sheet(book.worksheets, wanted, sheet, notes), wanted, notes)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # A damaged workbook fails in the zip, XML or cell layer, each in its own way.
        raise DataError(
            f"The file is a zip archive but no readable xlsx workbook ({quoted(error)}). "
            "Unpack it, or save the table again as xlsx or CSV."
        ) from None


def _top_rows(worksheet: Any) -> list[Sequence[object]]:
    # Some programs record a wrong extent for the sheet, which would cut rows off.
    worksheet.reset_dimensions()
    return list(islice(worksheet.iter_rows(values_only=True), size_limits.HEADER_SEARCH_ROWS))


def _choose_sheet(worksheets: list[Any], wanted: Sequence[str], sheet: object, notes: list[str]) -> Any:
    by_title = {worksheet.title: worksheet for worksheet in worksheets}
    if isinstance(sheet, int) and 0 <= sheet < len(worksheets):
        return worksheets[sheet]
    if sheet is not None:
        alike = [title for title in by_title if title.strip().casefold() == str(sheet).strip().casefold()]
        if not alike:
            raise unknown("sheet", sheet, by_title)
        return by_title[sheet if sheet in alike else alike[0]]
    matches = {title: likeliest_header(_top_rows(each), wanted)[1] for title, each in by_title.items()}
    fitting = [title for title, count in matches.items() if count == len(wanted)]
    if len(fitting) > 1:
        raise DataError(f"The sheets {listed(map(quoted, fitting))} all have these columns. Set sheet to one.")
    title = max(matches, key=matches.__getitem__)
    if len(worksheets) > 1:
        notes.append(f"Read sheet {quoted(title)}, the only one with these columns.")
    return by_title[title]


def _read_sheet(worksheet: Any, wanted: Sequence[str], notes: list[str]) -> Table:
    top = _top_rows(worksheet) or [()]
    index, _ = likeliest_header(top, wanted)
    positions = locate(top[index], wanted)
    note_title(top[:index], notes)
    first_row = index + 2
    cells: list[list[object]] = [[] for _ in positions]
    rows = worksheet.iter_rows(min_row=first_row, max_col=max(positions) + 1, values_only=True)
    for count, row in enumerate(rows, start=1):
        size_limits.require_within(count, size_limits.MAX_SHEET_ROWS, "rows in a sheet", "Save it as CSV.")
        size_limits.require_cells(count, len(positions))
        for column, position in zip(cells, positions, strict=True):
            column.append(row[position])
    header = [top[index][position] for position in positions]
    title = quoted(worksheet.title)
    return Table(
        columns={
            name: mixed_column(cell_text(cell).strip(), column)
            for name, cell, column in zip(wanted, header, cells, strict=True)
        },
        header=header,
        place=lambda row: f"row {first_row + row} of sheet {title}",
    )
