"""A report is paragraphs and tables of plain strings, set as text or as HTML."""

import html
import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    import pandas as pd

LEVEL = 0.05  # of a verdict
SMALLEST_PRINTED = 1e-300
_WIDTH = 100


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: Sequence[int] = (0,)  # set flush left; the rest are numbers


Document = Sequence[str | Table]


def printable(text: str) -> str:
    """Control codes, line breaks and direction marks written out, so that a label cannot act on a terminal."""
    return "".join(each if each.isprintable() else each.encode("unicode_escape").decode() for each in text)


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


def as_frame(rows_or_columns: Any) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(rows_or_columns)


def frame_table(title: str, frame: "pd.DataFrame") -> Table:
    def cell(column: str, value: object) -> str:
        if isinstance(value, float):
            return probability(value) if column.endswith("pvalue") else number(value)
        return "-" if value is None else str(value)

    rows = [[cell(*item) for item in row.items()] for row in frame.to_dict("records")]
    return Table(title, list(frame.columns), rows, [i for i, kind in enumerate(frame.dtypes) if kind.kind not in "fiu"])


def _table_text(table: Table) -> str:
    cells = [[printable(cell) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = (
        "  ".join(
            (cell.ljust if i in table.text_columns else cell.rjust)(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in cells
    )
    return "\n".join([printable(table.title), *(f"  {line}".rstrip() for line in lines)])


def as_text(document: Document) -> str:
    return "\n\n".join(
        _table_text(part) if isinstance(part, Table) else textwrap.fill(printable(part), _WIDTH, break_on_hyphens=False)
        for part in document
    )


def markup(text: str) -> str:
    return html.escape(printable(text))


def _table_html(table: Table) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        sides = ("left" if i in table.text_columns else "right" for i in range(len(cells)))
        pairs = zip(cells, sides, strict=True)
        return (
            "<tr>"
            + "".join(f'<{tag} style="text-align:{side}">{markup(cell)}</{tag}>' for cell, side in pairs)
            + "</tr>"
        )

    body = "".join(row(cells, "td") for cells in table.rows)
    head = row(table.header, "th")
    title = f"<p><b>{markup(table.title)}</b></p>" * bool(table.title)
    return f"{title}<table><thead>{head}</thead><tbody>{body}</tbody></table>"


def as_html(document: Document) -> str:
    parts = (_table_html(part) if isinstance(part, Table) else f"<p>{markup(part)}</p>" for part in document)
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
    """Prints, and renders in a notebook, from one description."""

    @abstractmethod
    def _document(self) -> Document: ...

    def __str__(self) -> str:
        return as_text(self._document())

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return as_html(self._document())
