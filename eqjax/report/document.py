"""A report is paragraphs and tables of plain strings, set as text or as HTML."""

import html
import math
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    import pandas as pd

LEVEL = 0.05  # the significance level of a verdict
SMALLEST_PRINTED = 1e-300
_WIDTH = 100


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: Sequence[int] = (0,)  # set flush left; the rest are numbers
    is_padded: bool = False  # whether spaces keep its numbers in line


Document = Sequence[str | Table]


def printable(text: str) -> str:
    """Write out control codes, line breaks and direction marks, so that a label cannot act on a terminal."""
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def number(value: float | None, digits: int = 4) -> str:
    if value is None or math.isnan(value):
        return "-"
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"


def probability(value: float | None) -> str:
    if value is None or math.isnan(value):
        return "-"
    if value < SMALLEST_PRINTED:
        return f"< {SMALLEST_PRINTED:g}"
    return f"{value:.4f}" if value >= 1e-4 else f"{value:.1e}"


def p_is(value: float | None) -> str:
    shown = probability(value)
    return f"p {shown}" if shown.startswith("<") else f"p = {shown}"


def as_frame(rows_or_columns: Iterable[object] | Mapping[str, object]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(rows_or_columns)


def frame_table(title: str, frame: "pd.DataFrame") -> Table:
    def cell(column: str, value: object) -> str:
        if isinstance(value, float):
            return probability(value) if column.endswith(("pvalue", "adjusted")) else number(value)
        return "-" if value is None else str(value)

    rows = [[cell(*item) for item in row.items()] for row in frame.to_dict("records")]
    text_columns = [i for i, dtype in enumerate(frame.dtypes) if dtype.kind not in "fiu"]
    return Table(title, list(frame.columns), rows, text_columns)


def _aligned(numbers: list[str]) -> list[str]:
    """Pad some numbers so that their decimal points, written or not, fall in one column."""
    parts = [re.split(r"(?=[.e])", text, maxsplit=1) for text in numbers]
    left, right = max(len(part[0]) for part in parts), max(len("".join(part[1:])) for part in parts)
    return [part[0].rjust(left) + "".join(part[1:]).ljust(right) for part in parts]


def with_decimals_aligned(table: Table) -> Table:
    """Return the table with the numbers of each column in line. So are both ends of ranges such as "1 to 2"."""
    columns = []
    for index, cells in enumerate(zip(*table.rows, strict=True)):
        if index not in table.text_columns:
            ends = zip_longest(*(cell.split(" to ") for cell in cells), fillvalue="")
            rows = zip(*(_aligned(list(numbers)) for numbers in ends), strict=True)
            cells = tuple(
                (" to " if " to " in cell else "    ").join(row) for cell, row in zip(cells, rows, strict=True)
            )
        columns.append(cells)
    return table._replace(rows=list(zip(*columns, strict=True)), is_padded=True)


def _table_text(table: Table) -> str:
    cells = [[printable(cell) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]

    def padded(column: int, cell: str) -> str:
        return cell.ljust(widths[column]) if column in table.text_columns else cell.rjust(widths[column])

    lines = [printable(table.title)]
    for row in cells:
        line = "  ".join(padded(column, cell) for column, cell in enumerate(row))
        lines.append(f"  {line}".rstrip())
    return "\n".join(lines)


def as_text(document: Document) -> str:
    return "\n\n".join(
        _table_text(part) if isinstance(part, Table) else textwrap.fill(printable(part), _WIDTH, break_on_hyphens=False)
        for part in document
    )


def markup(text: str) -> str:
    return html.escape(printable(text))


def paragraph(text: str) -> str:
    """Return the HTML of some sentences, with the names that stand between backticks as code."""
    return "<p>{}</p>".format(re.sub("`([^`]+)`", r"<code>\1</code>", markup(text)))


def _table_html(table: Table) -> str:
    def element(column: int, cell: str, tag: str) -> str:
        side = "left" if column in table.text_columns else "right"
        if table.is_padded and side == "right" and tag == "td":
            side += ";white-space:pre;font-family:monospace"
        return f'<{tag} style="text-align:{side}">{markup(cell)}</{tag}>'

    def row(cells: Sequence[str], tag: str) -> str:
        elements = "".join(element(column, cell, tag) for column, cell in enumerate(cells))
        return f"<tr>{elements}</tr>"

    body = "".join(row(cells, "td") for cells in table.rows)
    head = row(table.header, "th")
    title = f"<p><b>{markup(table.title)}</b></p>" if table.title else ""
    return f"{title}<table><thead>{head}</thead><tbody>{body}</tbody></table>"


def as_html(document: Document) -> str:
    parts = (_table_html(part) if isinstance(part, Table) else paragraph(part) for part in document)
    # The classes keep a notebook from reading dollar signs in a label as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Text(str):
    """A document's text, which prints as it is and renders in a notebook."""

    document: Document

    def __new__(cls, document: Document) -> "Text":
        text = super().__new__(cls, as_text(document))
        text.document = document
        return text

    def __getnewargs__(self) -> tuple[Any]:
        return (self.document,)

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return as_html(self.document)


class Printable(ABC):
    """An object that prints, and renders in a notebook, from one description."""

    @abstractmethod
    def document(self) -> Document:
        """Return the paragraphs and tables that printing shows."""

    def __str__(self) -> str:
        return as_text(self.document())

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return as_html(self.document())
