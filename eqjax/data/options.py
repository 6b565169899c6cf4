"""The options of `read` that say how a table is spelled."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from math import isfinite
from numbers import Real

from eqjax.data.phrases import quoted
from eqjax.data.table import cell_text
from eqjax.errors import DataError, require_choice

DECIMAL_MARKS = (".", ",")
_THOUSANDS_MARKS = (",", ".", " ", "'")
_NAMED_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclass(frozen=True)
class Spelling:
    """How the caller says that a table is written. None leaves the choice to the evidence in it."""

    sheet: str | int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    missing: tuple[str, ...] = ()
    case_sensitive: bool = False
    occasion_times: Mapping[str, float] | None = None


def decimal_mark(decimal: str | None, thousands: str | None) -> str | None:
    """Return the decimal mark that the two options state or imply."""
    if decimal is not None:
        require_choice("decimal mark", decimal, DECIMAL_MARKS)
    if thousands is None:
        return decimal
    require_choice("thousands separator", thousands, _THOUSANDS_MARKS)
    if thousands == decimal:
        raise DataError(f"decimal and thousands are both {decimal!r}. Give two different marks.")
    if decimal is not None:
        return decimal
    return {",": ".", ".": ","}.get(thousands)


def delimiter_character(delimiter: str | None) -> str | None:
    """Return the character that `delimiter` is, or names."""
    if delimiter is None:
        return None
    character = _NAMED_DELIMITERS.get(str(delimiter), str(delimiter))
    if len(character) != 1 or not character.isascii() or character in '"\r\n\0':
        raise DataError(f"The delimiter {quoted(delimiter)} cannot be used. Give one character, or 'tab'.")
    return character


def times_by_label(given: object) -> dict[str, float] | None:
    if given is None:
        return None
    if not isinstance(given, Mapping) or not all(isinstance(time, Real) and isfinite(time) for time in given.values()):
        raise DataError(
            f"occasion_times must map each occasion to a number, as {{'Baseline': 0}}, not {quoted(given)}."
        )
    return {cell_text(label): float(time) for label, time in given.items()}


def as_texts(given: object) -> tuple[str, ...]:
    """Return an option that takes nothing, one item or several, as a tuple of text."""
    if given is None:
        return ()
    if isinstance(given, Iterable) and not isinstance(given, str):
        return tuple(map(cell_text, given))
    return (cell_text(given),)
