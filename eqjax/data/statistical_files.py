"""Read the files of SPSS, Stata and SAS, through ReadStat."""

import io
import re
import struct
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eqjax.data import size_limits
from eqjax.data.decoding import iconv_name
from eqjax.data.display_formats import as_displayed
from eqjax.data.frames import read_pandas
from eqjax.data.header import locate
from eqjax.data.phrases import listed, quoted
from eqjax.data.table import Column, Table, cell_text, mixed_column
from eqjax.errors import DataError, import_extra

_CARD = 80  # a transport file is a whole number of records of this many bytes


class Format(NamedTuple):
    start: bytes  # a pattern for the first bytes of a file
    program: str
    reader: str  # the name of pyreadstat's function


_FORMATS = (
    Format(rb"\$FL[23]", "SPSS", "read_sav"),
    Format(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", "Stata", "read_dta"),
    Format(rb"\0{12}\xc2\xea\x81\x60", "SAS", "read_sas7bdat"),
    Format(rb"HEADER RECORD\*{7}LIB", "SAS transport", "read_xport"),
)


def statistical_format(content: bytes) -> Format | None:
    return next((each for each in _FORMATS if re.match(each.start, content)), None)


def read_statistical(
    content: bytes, kind: Format, wanted: Sequence[str], encoding: str | None, notes: list[str]
) -> Table:
    """Return the wanted variables. Values that the file declares missing are gaps."""
    library = import_extra("pyreadstat", "formats")

    def read(**options: Any) -> tuple[pd.DataFrame, Any]:
        try:
            return getattr(library, kind.reader)(io.BytesIO(content), encoding=iconv_name(encoding), **options)
        except (library.ReadstatError, library.PyreadstatError, UnicodeError, OverflowError) as error:
            raise DataError(
                f"The {kind.program} file cannot be read ({quoted(error)}). If it is not cut short, set encoding, "
                "or save it again."
            ) from None

    about = read(metadataonly=True)[1]
    names = [about.column_names[position] for position in locate(about.column_names, wanted)]
    size_limits.require_cells(about.number_rows or 0, len(names))
    weight = _weight_variable(content, about) if kind.program == "SPSS" else None
    frame = read(usecols=list({*names, weight} - {None}), disable_datetime_conversion=True)[0]
    if len(frame) < (about.number_rows or 0) or _ends_early(content, kind, about):
        raise DataError(f"The {kind.program} file is cut short, after {len(frame):,} cases. Copy or download it again.")

    labels = {name: each for name, each in about.variable_value_labels.items() if name in names}
    for name in names:
        if name not in labels and about.readstat_variable_types[name] != "string":
            numbers = frame[name].astype(np.float32) if about.readstat_variable_types[name] == "float" else frame[name]
            frame[name] = as_displayed(name, numbers, kind.program, about.original_variable_types[name] or "")
    table = read_pandas(frame, wanted)
    columns = {
        asked: _labelled(name, frame[name].tolist(), labels[name]) if name in labels else table.columns[asked]
        for asked, name in zip(wanted, names, strict=True)
    }
    if labels:
        notes.append(f"Took the value labels of {listed(map(quoted, labels))} as names; measurements keep their codes.")
    weights = None if weight is None else read_pandas(frame, [weight]).columns[weight]
    return replace(table, columns=columns, place=lambda row: f"case {row + 1}", weights=weights)


def _labelled(name: str, codes: list[Any], labels: Mapping[Any, str]) -> Column:
    uses = Counter(labels.values())  # two codes with one label stay apart
    texts = {code: text if uses[text] == 1 else f"{text} ({cell_text(code)})" for code, text in labels.items() if text}
    names = mixed_column(name, [texts.get(code, code) for code in codes])
    numeric = {float(code): text for code, text in labels.items() if text and not isinstance(code, str)}
    return replace(names, stored=mixed_column(name, codes).stored, is_coded=True, value_labels=numeric)


def _weight_variable(content: bytes, about: Any) -> str | None:
    """Return the name of an SPSS file's case weight, which pyreadstat does not report.

    The header gives its place among the records of the dictionary, in which a long text takes several.
    """
    byte_order = "<" if struct.unpack_from("<i", content, 64)[0] in (2, 3) else ">"
    (place,) = struct.unpack_from(f"{byte_order}i", content, 76)
    numeric = [name for name in about.column_names if about.readstat_variable_types[name] != "string"]
    at, numeric_before = 176, 0
    for record in range(1, place + 1):
        tag, width, has_label, missing_values = struct.unpack_from(f"{byte_order}4i", content, at)
        if tag != 2:
            break
        if record == place and width == 0:
            return numeric[numeric_before]
        numeric_before += width == 0
        at += 32
        if has_label:
            at += 4 + -(-struct.unpack_from(f"{byte_order}i", content, at)[0] // 4) * 4
        at += 8 * abs(missing_values)
    if place > 0:
        raise DataError("The SPSS file weights its cases by a variable that it does not have. Save it again.")
    return None


def _ends_early(content: bytes, kind: Format, about: Any) -> bool:
    """Say whether a file lacks its end, where ReadStat would return the cases or labels before it in silence."""
    if content.startswith(b"<stata_dta>"):
        return b"</stata_dta>" not in content[-100:]
    if kind.reader != "read_xport":
        return False
    header = re.search(rb"HEADER RECORD\*{7}OBS", content)
    cases = content[header.start() + _CARD :] if header else b""
    left_over = len(cases) % max(sum(about.variable_storage_width.values()), 1)
    return bool(len(content) % _CARD or left_over >= _CARD or cases[len(cases) - left_over :].strip(b" \0"))
