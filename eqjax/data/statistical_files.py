"""Read the files of SPSS, Stata and SAS, through ReadStat."""

import io
import math
import re
import struct
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from eqjax.data import size_limits
from eqjax.data.decoding import iconv_name
from eqjax.data.display_formats import as_displayed
from eqjax.data.frames import read_pandas
from eqjax.data.header import locate
from eqjax.data.phrases import listed, quoted
from eqjax.data.table import Column, SourceTable, cell_text, mixed_column
from eqjax.errors import DataError, import_extra

if TYPE_CHECKING:
    from pyreadstat import metadata_container

_Code = TypeVar("_Code", bound=float | str)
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
    return next((kind for kind in _FORMATS if re.match(kind.start, content)), None)


def read_statistical(
    content: bytes, kind: Format, wanted: Sequence[str], encoding: str | None, notes: list[str]
) -> SourceTable:
    """Return the wanted variables. Values that the file declares missing are gaps."""
    library = import_extra("pyreadstat", "formats")

    def read(**options: object) -> tuple[pd.DataFrame, "metadata_container"]:
        try:
            return getattr(library, kind.reader)(io.BytesIO(content), encoding=iconv_name(encoding), **options)
        except (library.ReadstatError, library.PyreadstatError, UnicodeError, OverflowError) as error:
            raise DataError(
                f"The {kind.program} file cannot be read ({quoted(error)}). If it is not cut short, set encoding, "
                "or save it again."
            ) from None

    _, metadata = read(metadataonly=True)
    names = [metadata.column_names[position] for position in locate(metadata.column_names, wanted)]
    declared_cases = 0 if metadata.number_rows is None else metadata.number_rows
    size_limits.require_cells(declared_cases, len(names))
    weight = _weight_variable(content, metadata) if kind.program == "SPSS" else None
    frame, _ = read(usecols=list({*names, weight} - {None}), disable_datetime_conversion=True)
    if len(frame) < declared_cases or _ends_early(content, kind, metadata):
        raise DataError(f"The {kind.program} file is cut short, after {len(frame):,} cases. Copy or download it again.")

    labels = {name: by_code for name, by_code in metadata.variable_value_labels.items() if name in names}
    for name in names:
        stored_as = metadata.readstat_variable_types[name]
        if name not in labels and stored_as != "string":
            numbers = frame[name].astype(np.float32) if stored_as == "float" else frame[name]
            frame[name] = as_displayed(name, numbers, kind.program, metadata.original_variable_types[name] or "")
    table = read_pandas(frame, wanted)
    columns = {
        asked: _labelled(name, frame[name].tolist(), labels[name]) if name in labels else table.columns[asked]
        for asked, name in zip(wanted, names, strict=True)
    }
    if labels:
        notes.append(f"Took the value labels of {listed(map(quoted, labels))} as names; measurements keep their codes.")
    weights = None if weight is None else read_pandas(frame, [weight]).columns[weight]
    return replace(table, columns=columns, place=lambda row: f"case {row + 1}", weights=weights)


def _labelled(name: str, codes: Sequence[_Code], labels: Mapping[_Code, str]) -> Column:
    uses = Counter(labels.values())  # two codes with one label stay apart
    texts = {code: text if uses[text] == 1 else f"{text} ({cell_text(code)})" for code, text in labels.items() if text}
    names = mixed_column(name, [texts.get(code, code) for code in codes])
    numeric = {float(code): text for code, text in labels.items() if text and not isinstance(code, str)}
    return replace(names, stored=mixed_column(name, codes).stored, is_coded=True, value_labels=numeric)


def _weight_variable(content: bytes, metadata: "metadata_container") -> str | None:
    """Return the name of an SPSS file's case weight, which pyreadstat does not report.

    The header gives its place among the records of the dictionary, in which a long text takes several.
    """
    (layout_code,) = struct.unpack_from("<i", content, 64)
    byte_order = "<" if layout_code in (2, 3) else ">"
    (place,) = struct.unpack_from(f"{byte_order}i", content, 76)
    numeric = [name for name in metadata.column_names if metadata.readstat_variable_types[name] != "string"]
    offset = 176  # the dictionary follows the header
    numeric_before = 0
    for record in range(1, place + 1):
        tag, width, has_label, missing_values = struct.unpack_from(f"{byte_order}4i", content, offset)
        if tag != 2:
            break
        if width == 0:  # the record is that of a numeric variable
            if record == place:
                return numeric[numeric_before]
            numeric_before += 1
        offset += 32
        if has_label:
            (label_length,) = struct.unpack_from(f"{byte_order}i", content, offset)
            offset += 4 + 4 * math.ceil(label_length / 4)
        offset += 8 * abs(missing_values)
    if place > 0:
        raise DataError("The SPSS file weights its cases by a variable that it does not have. Save it again.")
    return None


def _ends_early(content: bytes, kind: Format, metadata: "metadata_container") -> bool:
    """Say whether a file lacks its end, where ReadStat would return the cases or labels before it in silence."""
    if content.startswith(b"<stata_dta>"):
        return b"</stata_dta>" not in content[-100:]
    if kind.reader != "read_xport":
        return False
    header = re.search(rb"HEADER RECORD\*{7}OBS", content)
    cases = content[header.start() + _CARD :] if header else b""
    left_over = len(cases) % max(sum(metadata.variable_storage_width.values()), 1)
    has_part_of_a_case = bool(cases[len(cases) - left_over :].strip(b" \0"))
    return len(content) % _CARD != 0 or left_over >= _CARD or has_part_of_a_case
