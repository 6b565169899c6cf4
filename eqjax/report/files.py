"""Strict JSON, CSV that a spreadsheet will not run, and files that are whole or absent."""

import json
import math
import os
import secrets
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from eqjax.errors import DataError, require_choice

if TYPE_CHECKING:
    import pandas as pd

PathLike = str | os.PathLike[str]


def plain(value: Any) -> Any:
    """Lists, dicts, strings, finite numbers and None, from any nest of arrays and mappings."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(value: Any) -> str:
    return json.dumps(plain(value), indent=2, allow_nan=False)


def as_csv(frame: "pd.DataFrame") -> str:
    def inert(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if risky else cell

    return frame.map(inert).rename(columns=inert).to_csv(index=False)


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
    content: Callable[[], Any],
    frame: "Callable[[], pd.DataFrame]",
    page: Callable[[], str] | None = None,
) -> None:
    """The content as JSON, the frame as CSV, or the page as HTML, by the name's ending."""
    forms = {".json": lambda: as_json(content()), ".csv": lambda: as_csv(frame()), **({".html": page} if page else {})}
    require_choice("file ending", ending := Path(path).suffix.lower(), forms)
    write_atomically(path, forms[ending]())
