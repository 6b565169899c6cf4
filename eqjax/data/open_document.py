"""Stream the rows of an ods workbook.

The format writes a run of equal rows or cells once, with a count. Readers that lay a whole sheet out need gigabytes
for one far cell, and take the error of a formula for the number 0.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from datetime import timedelta
from itertools import repeat
from xml.etree.ElementTree import Element, iterparse

from eqjax.data import size_limits

_OFFICE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("office", "table", "text")
)
_SHEET = _TABLE + "table"
_ROW = _TABLE + "table-row"
_ERROR = re.compile(r"#\D\S*[!?]|#N/[AD]|#NV|Err:\d{3}")
_DURATION = re.compile(r"(-?)P(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?")


def sheet_titles(content: bytes) -> list[str]:
    return [_title(element) for event, element in _events(content) if event == "start" and element.tag == _SHEET]


def sheet_rows(content: bytes, title: str) -> Iterator[list[object]]:
    """Yield a sheet's rows up to the last that has a cell, each without the empty cells at its end."""
    is_chosen = False
    empty_rows = 0
    for event, element in _events(content):
        if element.tag == _SHEET:
            if event == "end" and is_chosen:
                return
            is_chosen = _title(element) == title
        elif is_chosen and event == "end" and element.tag == _ROW:
            cells = _cells(element)
            count = int(element.get(_TABLE + "number-rows-repeated", 1))
            if cells:
                yield from repeat([], empty_rows)
                yield from repeat(cells, count)
                empty_rows = 0
            else:
                empty_rows += count


def _events(content: bytes) -> Iterator[tuple[str, Element]]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive, archive.open("content.xml") as file:
        for event, element in iterparse(file, ("start", "end")):
            yield event, element
            if event == "end" and element.tag == _ROW:
                element.clear()


def _title(sheet: Element) -> str:
    return sheet.get(_TABLE + "name", "")


def _cells(row: Element) -> list[object]:
    cells: list[object] = []
    end = 0
    for cell in row:
        start = end
        end += int(cell.get(_TABLE + "number-columns-repeated", 1))
        if (value := _value(cell)) not in (None, ""):
            size_limits.require_columns(end)
            cells.extend(repeat(None, start - len(cells)))
            cells.extend(repeat(value, end - start))
    return cells


def _value(cell: Element) -> object:
    shown = "\n".join(map(_text, cell.findall(_TEXT + "p")))
    if _ERROR.fullmatch(shown):
        return shown
    match cell.get(_OFFICE + "value-type"):
        case "float" | "percentage" | "currency":
            return float(cell.attrib[_OFFICE + "value"])
        case "date":
            return cell.attrib[_OFFICE + "date-value"].replace("T", " ")
        case "time":
            return _duration(cell.attrib[_OFFICE + "time-value"])
        case "boolean":
            return cell.get(_OFFICE + "boolean-value") == "true"
    stored = cell.get(_OFFICE + "string-value")
    return stored if stored else shown


def _text(element: Element) -> str:
    if element.tag in (_TEXT + "s", _TEXT + "tab", _TEXT + "line-break"):
        return " "
    return (element.text or "") + "".join(_text(child) + (child.tail or "") for child in element)


def _duration(text: str) -> timedelta | str:
    match = _DURATION.fullmatch(text)
    if match is None:
        return text
    sign, *amounts = match.groups(default="")
    days, hours, minutes, seconds = (float(amount) if amount else 0.0 for amount in amounts)
    length = timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds)
    return -length if sign else length
