"""For a table whose columns were not named: what they hold, and a guess at the command."""

import io
import re
import shlex
import sys
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from eqjax.data.labels import read_labels
from eqjax.data.numerals import MISSING_WORDS, not_numbers
from eqjax.data.options import Spelling, delimiter_character
from eqjax.data.sources import load
from eqjax.data.table import is_one_of
from eqjax.errors import DataError
from eqjax.report.document import Table, as_text, printable

_MOST_COLUMNS = 60
_NAMES = {
    "subject": r"^id|id$|subj|patient|person|child|particip|animal|cluster|litter|school",
    "group": r"group|^arm|treat|trt|diet|cohort",
    "instrument": r"instrument|rater|device|method|observer|meter",
    "occasion": r"occasion|visit|week|month|day|time|age$|wave|session|repl|trial|date",
    "value": r"value|score|outcome|response|result|reading|measure|^y$",
}


def _cells(file: str, table: dict[str, Any]) -> tuple[pd.DataFrame, list[str]]:
    """Every column's cells as text, and the names of those that are all numbers."""
    piped = sys.stdin.buffer.read() if file == "-" and not sys.stdin.isatty() else None
    spelling = Spelling(
        table["sheet"], table["encoding"], delimiter_character(table["delimiter"]), None, None, (), False, None
    )

    def read(names: list[str]) -> Any:
        return load(file if piped is None else io.BytesIO(piped), names, spelling, [])

    try:
        names = list(read(["\0"]).columns)
    except DataError as error:  # the refusal of a name that no table has lists those that it has
        if not error.choices:
            raise
        names = [name for name in error.choices if error.choices.count(name) == 1][:_MOST_COLUMNS]
    cells, numeric = {}, []
    for name, column in read(names).columns.items():
        labels = read_labels(column, False, [])
        is_gap = is_one_of(labels.names, MISSING_WORDS)
        cells[name] = pd.Categorical.from_codes(
            np.where(np.append(is_gap, True)[labels.codes], -1, labels.codes), labels.names.to_pylist()
        )
        numeric += [name] * bool(
            (~is_gap).any() and not (not_numbers(pa.chunked_array([labels.names])) & ~is_gap).any()
        )
    return pd.DataFrame(cells).dropna(how="all"), numeric


def _roles(cells: pd.DataFrame, numeric: list[str]) -> dict[str, str]:
    distinct, roles = cells.nunique(), dict[str, str]()

    def choose(role: str, candidates: list[str], by_name_only: bool = False) -> None:
        free = [name for name in candidates if name not in roles.values()]
        found = [name for name in free if re.search(_NAMES[role], name, re.IGNORECASE)] or free * (not by_name_only)
        roles.update({role: found[0]} if found else {})

    fractional = [name for name in numeric if cells[name].cat.categories.str.contains("[.,]").any()]
    by_variety = distinct.sort_values(ascending=False, kind="stable").index
    repeating = [name for name in by_variety if 2 < distinct[name] <= 0.75 * len(cells) and name not in fractional]
    choose("subject", repeating, by_name_only=True)
    if "subject" not in roles and not any(re.search(_NAMES["subject"], name, re.IGNORECASE) for name in cells):
        choose("subject", [name for name in repeating if distinct[name] >= max(5, len(cells) / 30)])
    few = [name for name in by_variety[::-1] if 1 < distinct[name] <= max(len(cells) / 4, 2) and name not in fractional]
    if "subject" not in roles:  # a wide table
        choose(
            "group", [name for name in few if name not in numeric or re.search(_NAMES["group"], name, re.IGNORECASE)]
        )
        values = [
            name
            for name in numeric
            if name not in roles.values() and not re.search(_NAMES["subject"], name, re.IGNORECASE)
        ]
        return {**roles, "value": ",".join(name.replace(",", "\\,") for name in values)}

    choose("group", few, by_name_only=True)
    varies = cells.groupby(list(roles.values()), observed=True).nunique().max() > 1
    varying = [name for name in cells if varies.get(name, False)]
    if "group" not in roles:
        choose("group", [name for name in few if name not in varying])
    choose("instrument", [name for name in few if name in varying], by_name_only=True)
    choose(
        "value",
        [
            name
            for name in by_variety
            if name in numeric and name in varying and not re.fullmatch(_NAMES["occasion"], name, re.IGNORECASE)
        ],
    )
    keys = [name for role, name in roles.items() if role != "value"]
    once = [
        name
        for name in by_variety[::-1]
        if name in varying and name not in keys and not cells.duplicated([*keys, name]).any()
    ]
    choose("occasion", once, by_name_only=True)
    if "occasion" not in roles:
        choose("occasion", [name for name in once if name in few])
    return roles


def proposal(command: str, file: str, table: dict[str, Any]) -> str:
    cells, numeric = _cells(file, table)
    rows = [
        [
            name,
            "numbers" if name in numeric else "text",
            f"{column.nunique():,}",
            ", ".join(text[:20] for text in column.dropna().unique()[:4]),
        ]
        for name, column in cells.items()
    ]
    listing = as_text(
        [Table(f"The table has {len(cells):,} rows.", ["column", "holds", "distinct", "such as"], rows, (0, 1, 3))]
    )
    roles = _roles(cells, numeric)
    if not roles.get("value"):
        return listing
    given = {name: value for name, value in table.items() if isinstance(value, str)}
    flags = {
        role: roles[role] for role in ("group", "subject", "instrument", "occasion", "value") if role in roles
    } | given
    words = [word for flag, value in flags.items() for word in (f"--{flag.replace('_', '-')}", value)]
    line = printable(shlex.join(["eqjax", *command.split(), file, *words]))
    return f"{listing}\n\nThis is a guess, so check it:\n\n  {line}\n"
