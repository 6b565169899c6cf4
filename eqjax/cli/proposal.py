"""For a table whose measurements were not named: what its columns hold, and a command that reads it."""

import shlex
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from eqjax.cli.guessing import Guess, Guesser
from eqjax.data.labels import read_labels
from eqjax.data.numerals import MISSING_WORDS, not_numbers
from eqjax.data.options import Spelling
from eqjax.data.sources import Source, column_names, load
from eqjax.data.table import Column, is_one_of
from eqjax.errors import DataError
from eqjax.report.document import Table, as_text, printable

_MOST_COLUMNS = 200
_LONGEST_SHOWN = 40
_SLIPS = 0.1  # of a column's distinct cells, those that may be words if it is to count as numbers
_ROLES = ("group", "subject", "instrument", "occasion", "value")


def _columns(source: Source, names: list[str], spelling: Spelling) -> dict[str, Column | None]:
    """Return the columns, with None for any that cannot be read, which need not be one that matters."""
    try:
        table = load(source.again(), names, spelling, [])
        weights = None if table.weights is None else table.weights.name
        return {name: column for name, column in table.columns.items() if name != weights}
    except DataError:
        if len(names) == 1:
            return {names[0]: None}
    half = len(names) // 2
    return _columns(source, names[:half], spelling) | _columns(source, names[half:], spelling)


def _cells(columns: Mapping[str, Column | None], spelling: Spelling) -> tuple[pd.DataFrame, list[str]]:
    """Return the cells as categories, and the names of the columns that hold numbers."""
    cells, numeric = {}, []
    for name, column in columns.items():
        if column is None:
            continue
        labels = read_labels(column, spelling.case_sensitive, [])
        is_gap = is_one_of(labels.names, MISSING_WORDS + spelling.missing)
        codes = np.where(np.append(is_gap, True)[labels.codes], -1, labels.codes)
        cells[name] = pd.Categorical.from_codes(codes, labels.names.to_pylist())
        is_word = not_numbers(pa.chunked_array([labels.names])) & ~is_gap
        is_a_scale = len(column.value_labels) > 2 and any(map(str.isdigit, name))  # such as the items q1 to q5
        has_few_slips = is_word.sum() < _SLIPS * np.count_nonzero(~is_gap)
        if is_a_scale or has_few_slips:
            numeric.append(name)
    return pd.DataFrame(cells).dropna(how="all"), numeric


def _listing(names: Sequence[str], columns: Collection[str], cells: pd.DataFrame, numeric: Sequence[str]) -> str:
    def row(name: str) -> list[str]:
        shown = name if len(name) <= _LONGEST_SHOWN else f"{name[:_LONGEST_SHOWN]}..."
        if name not in cells:
            return [shown, "unreadable cells" if name in columns else "case weights", "", ""]
        examples = ", ".join(text[:20] for text in cells[name].dropna().unique()[:4])
        return [shown, "numbers" if name in numeric else "text", f"{cells[name].nunique():,}", examples]

    header = ["column", "holds", "distinct", "such as"]
    return as_text([Table(f"The table has {len(cells):,} rows.", header, list(map(row, names)), (0, 1, 3))])


def _flags(guess: Guess) -> dict[str, str]:
    """Return each role's flag as it would be typed. A header's spacing is ignored, so any can be a plain space."""

    def typed(role: str, name: str) -> str:
        plain = " ".join(name.split())
        return plain.replace(",", "\\,") if role in ("subject", "value") else plain

    return {role: ",".join(typed(role, name) for name in guess[role]) for role in _ROLES if guess.get(role)}


def _words(guess: Guess, given: Guess) -> Iterator[str]:
    """Yield the flags and values that a guess adds to the command."""
    for role, value in _flags(guess).items():
        if role not in given:
            yield from [f"--{role}={value}"] if value.startswith("-") else [f"--{role}", value]


def proposal(
    source: Source, spelling: Spelling, given: Guess, typed: Sequence[str], read: Callable[[Guess], object]
) -> str:
    """Return a list of the columns, and the command that was `typed` with flags for the roles that were not `given`.

    `read` raises DataError if the table cannot be read with some roles.
    """
    every_name = column_names(source.again(), spelling)
    names = [name for name in every_name if every_name.count(name) == 1][:_MOST_COLUMNS]
    if not names:
        raise DataError("No column has a name of its own. Give the table a header with distinct names.")
    columns = _columns(source, names, spelling)
    if not any(columns.values()):
        load(source.again(), names, spelling, [])  # for its error
    cells, numeric = _cells(columns, spelling)
    listing, faults = _listing(names, columns, cells, numeric), []
    if len(every_name) > _MOST_COLUMNS:
        return f"{listing}\n\nThese are the first of {len(every_name):,} columns."
    for guess in Guesser(cells, numeric, given).guesses():
        if not guess.get("value"):
            return listing
        try:
            read(guess)
        except DataError as error:
            faults.append(error)
        else:
            command = shlex.join([*typed, *_words(guess, given)])
            return f"{listing}\n\nThis is a guess, so check it:\n\n  {printable(command)}\n"
    return f"{listing}\n\nNo guess at the roles could be read. With the likeliest: {printable(str(faults[0]))}\n"
