"""Strict JSON, CSV that a spreadsheet will not run, and files that are whole or absent."""

import csv
import json
import math
import os
import re
import secrets
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from eqjax.errors import DataError, require_choice

if TYPE_CHECKING:
    import pandas as pd

PathLike = str | os.PathLike[str]


def plain(value: object) -> Any:
    """Return lists, dicts, strings, finite numbers and None, from any nest of arrays and mappings."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(value: object) -> str:
    return json.dumps(plain(value), indent=2, allow_nan=False)


def as_csv(frame: "pd.DataFrame") -> str:
    """Return text in which no cell starts a formula, even for a spreadsheet that splits at semicolons or tabs."""

    def inert(cell: object, *, is_first: bool) -> object:
        if not isinstance(cell, str):
            return cell
        # Such a spreadsheet honours quotation marks only at the start of a line.
        start = r"^" if is_first else r"(?:^|(?<=[;\t\r\n]))"
        return re.sub(rf"""{start}(?=[\s"]*[-=+@])""", "'", cell)

    safe = frame.map(inert, is_first=False).rename(columns=partial(inert, is_first=False))
    if frame.shape[1]:
        safe.isetitem(0, frame.iloc[:, 0].map(partial(inert, is_first=True)))
    text = safe.to_csv(index=False)
    if ";" in text or "\t" in text:
        return safe.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC)
    return text


def write_atomically(path: PathLike, content: str | bytes) -> None:
    target = Path(path).resolve()
    temporary = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with temporary.open("xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        raise DataError(f"Cannot write {str(path)!r}: {error.strerror}. Choose another place.") from None
    finally:
        if temporary.parent.is_dir():
            temporary.unlink(missing_ok=True)


def save(
    path: PathLike,
    content: Callable[[], object],
    frame: "Callable[[], pd.DataFrame]",
    page: Callable[[], str] | None = None,
) -> None:
    """Write the content as JSON, the frame as CSV, or the page as HTML, by the name's ending."""
    forms: dict[str, Callable[[], str]] = {".json": lambda: as_json(content()), ".csv": lambda: as_csv(frame())}
    if page is not None:
        forms[".html"] = page
    ending = Path(path).suffix.lower()
    require_choice("file ending", ending, forms)
    write_atomically(path, forms[ending]())
