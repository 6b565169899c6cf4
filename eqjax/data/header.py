"""Find the header row, and the named columns in it."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Sequence

from eqjax.data import size_limits
from eqjax.data.arrays import number_label
from eqjax.data.phrases import counted, listed, quoted
from eqjax.data.table import cell_text
from eqjax.errors import DataError, unknown

_IGNORED_IN_NAMES = re.compile(r"_x000[9AD]_|[\s_\u200b\ufeff]")
_NUMBER = re.compile(r"[-+]?\d+([.,]\d+)?([eE][-+]?\d+)?")


def folded(name: str) -> str:
    """Return a name without its case and spacing, and a number without its spelling."""
    text = unicodedata.normalize("NFKC", name).strip()
    if _NUMBER.fullmatch(text):
        return number_label(float(text.replace(",", ".")))
    return _IGNORED_IN_NAMES.sub("", text).casefold()


def column_meant(written: str, names: Collection[str]) -> str | None:
    """Return the name as it is written, or else the only one that `folded` makes the same."""
    near = [written] if written in names else [name for name in names if folded(name) == folded(written)]
    return near[0] if len(near) == 1 else None


def likeliest_header(rows: Sequence[Sequence[object]], wanted: Sequence[str]) -> tuple[int, int]:
    """Return the index of the first row that holds the most wanted names, and how many it holds.

    Among rows that hold none, the first of the widest is taken, so that a refusal can list its names.
    """
    keys = [folded(name) for name in wanted]
    best_index = 0
    best_score = (0, 0)
    for index, row in enumerate(rows):
        size_limits.require_columns(len(row))
        names = [folded(cell_text(cell)) for cell in row]
        present = set(names)
        matches = sum(key in present for key in keys)
        if matches == len(keys):
            return index, matches
        width = sum(map(bool, names))
        if (matches, width) > best_score:
            best_index = index
            best_score = (matches, width)
    most_matches, _ = best_score
    return best_index, most_matches


def locate(header: Sequence[object], wanted: Sequence[str]) -> list[int]:
    """Return the position of each wanted name. Case, spacing and 8 against 8.0 count only to break a tie."""
    names = [cell_text(cell).strip() for cell in header]
    if not any(names):
        raise DataError("The table is empty. It needs a header row with the column names, and rows below it.")
    alike = defaultdict(list)
    for position, name in enumerate(names):
        alike[folded(name)].append(position)
    positions: dict[int, str] = {}
    for name in wanted:
        near = alike.get(folded(name), [])
        exact = [position for position in near if names[position] == name.strip()]
        candidates = exact if exact else near
        if not candidates:
            raise unknown("column", name, filter(None, names))
        if len(candidates) > 1:
            numbers = listed(str(position + 1) for position in candidates)
            raise DataError(f"Columns {numbers} are all called {quoted(name)}. Give them distinct names.")
        if candidates[0] in positions:
            raise DataError(f"Column {quoted(name)} is named twice. Give each column one role.")
        positions[candidates[0]] = name
    return list(positions)


def note_title(rows: Sequence[Sequence[object]], notes: list[str]) -> None:
    """Report the rows above the header, unless they are all empty."""
    texts = [text for row in rows for cell in row if (text := cell_text(cell).strip())]
    if texts:
        notes.append(f"Skipped {counted(len(rows), 'line')} above the header, starting {quoted(texts[0])}.")
