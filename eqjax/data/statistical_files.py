"""Read the files of SPSS, Stata and SAS, through ReadStat."""

import io
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from eqjax.data import size_limits
from eqjax.data.frames import read_pandas
from eqjax.data.header import locate
from eqjax.data.phrases import listed, quoted
from eqjax.data.table import Column, Table, cell_text, mixed_column
from eqjax.errors import DataError, import_extra

_FORMATS = (
    (rb"\$FL[23]", "SPSS", "read_sav"),
    (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", "Stata", "read_dta"),
    (rb"\0{12}\xc2\xea\x81\x60", "SAS", "read_sas7bdat"),
    (rb"HEADER RECORD\*{7}LIB", "SAS transport", "read_xport"),
)
_DURATION_FORMAT = re.compile(r"([DM]?TIME|HHMM|MMSS|HOUR)[\d.]*")


def statistical_format(content: bytes) -> tuple[str, str] | None:
    """The program that wrote the file, and the name of its reader."""
    return next(((program, reader) for start, program, reader in _FORMATS if re.match(start, content)), None)


def read_statistical(content: bytes, wanted: Sequence[str], encoding: str | None, notes: list[str]) -> Table:
    """The wanted variables. Values that the file declares missing are gaps."""
    program, reader = statistical_format(content) or ("", "")
    library = import_extra("pyreadstat", "formats")

    def read(**options: Any) -> tuple[pd.DataFrame, Any]:
        try:
            return getattr(library, reader)(io.BytesIO(content), encoding=encoding, **options)
        except (library.ReadstatError, library.PyreadstatError, UnicodeError, OverflowError) as error:
            raise DataError(
                f"The {program} file cannot be read ({quoted(error)}). Set encoding, or save it again."
            ) from None

    about = read(metadataonly=True)[1]
    names = [about.column_names[position] for position in locate(about.column_names, wanted)]
    size_limits.require_cells(about.number_rows or 0, len(names))
    frame = read(usecols=names)[0]
    if durations := [name for name in names if _DURATION_FORMAT.fullmatch(about.original_variable_types[name] or "")]:
        seconds = read(usecols=durations, disable_datetime_conversion=True)[0]  # a time of day would wrap at 24 hours
        frame[durations] = seconds[durations].apply(pd.to_timedelta, unit="s")

    table = read_pandas(frame, wanted)
    labels = {name: each for name, each in about.variable_value_labels.items() if name in names}
    columns = {
        asked: _labelled(name, frame[name].tolist(), labels[name]) if name in labels else table.columns[asked]
        for asked, name in zip(wanted, names, strict=True)
    }
    if labels:
        notes.append(f"Took the value labels of {listed(map(quoted, labels))} as names; measurements keep their codes.")
    return replace(table, columns=columns, place=lambda row: f"case {row + 1}")


def _labelled(name: str, codes: list[Any], labels: Mapping[Any, str]) -> Column:
    uses = Counter(labels.values())  # two codes with one label stay apart
    texts = {code: text if uses[text] == 1 else f"{text} ({cell_text(code)})" for code, text in labels.items() if text}
    names = mixed_column(name, [texts.get(code, code) for code in codes])
    return replace(names, stored=mixed_column(name, codes).stored, is_coded=True)
