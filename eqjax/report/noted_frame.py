"""A pandas frame that prints its notes. Import this where it is needed, since pandas is slow to import."""

from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from eqjax.report.document import as_html, as_text

_MOST_COLUMNS = 14


class NotedFrame(pd.DataFrame):
    """A frame whose printout ends with the sentences in `attrs["notes"]`. Selecting and rounding keep them."""

    @property
    def _constructor(self) -> "type[NotedFrame]":
        return NotedFrame

    def _paragraphs(self) -> list[str]:
        notes = self.attrs.get("notes") or ()
        warnings = [note for note in notes if note.startswith("Warning:")]
        return list(filter(None, [" ".join(note for note in notes if note not in warnings), *warnings]))

    def __repr__(self) -> str:
        with pd.option_context("display.max_columns", _MOST_COLUMNS, "display.expand_frame_repr", False):
            table = super().__repr__()  # a narrow terminal would hide the standard errors
        return "\n\n".join(filter(None, [table, as_text(self._paragraphs())]))

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()  # type: ignore[operator]
        return table + as_html(paragraphs) if table and (paragraphs := self._paragraphs()) else table


def noted(content: pd.DataFrame | Mapping[str, object] | Sequence[object], notes: Iterable[str]) -> pd.DataFrame:
    frame = NotedFrame(content)
    frame.attrs["notes"] = tuple(notes)
    return frame


def with_notes(rows: Sequence[object], notes: Iterable[str]) -> pd.DataFrame:
    """Return a frame that prints these notes, each once; or a plain one if there are none."""
    return noted(rows, distinct) if (distinct := list(dict.fromkeys(notes))) else pd.DataFrame(rows)
