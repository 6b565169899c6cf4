"""Open a source, and pass it to the reader that its content calls for."""

import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

import pandas as pd

from eqjax.data import size_limits
from eqjax.data.decoding import plain_utf8
from eqjax.data.delimited import read_delimited
from eqjax.data.frames import read_arrow, read_pandas, read_parquet
from eqjax.data.options import Spelling
from eqjax.data.phrases import quoted
from eqjax.data.statistical_files import read_statistical, statistical_format
from eqjax.data.table import SourceTable
from eqjax.data.workbook import is_workbook, read_workbook
from eqjax.errors import DataError

_CHUNK = 2**24
_PARQUET_START = b"PAR1\x15"
_OTHER_FORMATS = {
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"%PDF": "a PDF document. Save the table as CSV or xlsx",
}


class _Readable(Protocol):
    def read(self, size: int, /) -> str | bytes: ...


class _Content(NamedTuple):
    raw: bytes
    is_decoded: bool  # the bytes are UTF-8, made from text that was already decoded


class Source(NamedTuple):
    """A path, or the bytes of standard input, which could otherwise be read only once."""

    path: str
    piped: bytes | None

    @classmethod
    def of(cls, path: str) -> "Source":
        is_a_stream = path == "-" or Path(path).is_fifo()
        return cls(path, _content(path).raw if is_a_stream else None)

    def again(self) -> str | io.BytesIO:
        """Return something from which `load` can read the source from its start."""
        return self.path if self.piped is None else io.BytesIO(self.piped)


def column_names(source: object, spelling: Spelling) -> list[str]:
    """Return the names in the likeliest header, which the refusal of a name that no table has lists."""
    try:
        return list(load(source, ["\0"], spelling, []).columns)
    except DataError as error:
        if not error.choices:
            raise
        return list(error.choices)


def load(source: object, wanted: Sequence[str], spelling: Spelling, notes: list[str]) -> SourceTable:
    """Return the wanted columns of a path, standard input, an open file or a frame."""
    if isinstance(source, pd.DataFrame):
        return read_pandas(source, wanted)
    if hasattr(source, "__arrow_c_stream__"):
        return read_arrow(source, wanted)
    content, is_decoded = _content(source)
    if is_workbook(content):
        return read_workbook(content, wanted, spelling.sheet, notes)
    if spelling.sheet is not None:
        raise DataError("sheet was given, but the file is no workbook. Leave sheet out.")
    if content.startswith(_PARQUET_START):
        return read_parquet(content, wanted)
    if kind := statistical_format(content):
        return read_statistical(content, kind, wanted, spelling.encoding, notes)
    for start, description in _OTHER_FORMATS.items():
        if content.startswith(start):
            raise DataError(f"The file is {description}.")
    content = plain_utf8(content, None if is_decoded else spelling.encoding, notes)
    return read_delimited(content, wanted, spelling.delimiter, notes)


def _content(source: object) -> _Content:
    if isinstance(source, str) and source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise DataError("Nothing is piped to standard input. Pipe a table in, or name a file.")
        return _drain(getattr(sys.stdin, "buffer", sys.stdin))
    if isinstance(source, str | os.PathLike):
        return _read_path(os.fsdecode(source))
    if isinstance(source, io.BytesIO) and source.tell() == 0:  # its bytes need no copy
        content = source.read()
        _require_size(len(content))
        return _Content(content, is_decoded=False)
    if hasattr(source, "read"):
        return _drain(source)
    raise DataError(
        f"Cannot read a table from this {type(source).__name__}. Give a path, an open file, or a pandas "
        "or Polars frame (collect a lazy one first). Arrays go to Data.from_arrays."
    )


def _read_path(name: str) -> _Content:
    if "://" in name:
        raise DataError(f"{quoted(name)} is a URL, and only local files are read. Download it first.")
    if "\0" in name or "\n" in name:
        raise DataError(f"{quoted(name)} is no path. Wrap the text of a table in io.StringIO.")
    try:
        with Path(os.path.expanduser(name)).open("rb") as file:  # noqa: PTH111 (Path's raises on "~$a.xlsx")
            _require_size(os.fstat(file.fileno()).st_size)
            return _drain(file)
    except OSError as error:
        raise DataError(f"Cannot open {name!r}: {error.strerror}. Check the path.") from None


def _drain(file: _Readable) -> _Content:
    chunks: list[bytes] = []
    size = 0
    is_decoded = False
    try:
        while chunk := file.read(_CHUNK):
            is_decoded = isinstance(chunk, str)
            chunks.append(chunk.encode() if isinstance(chunk, str) else chunk)
            size += len(chunks[-1])
            _require_size(size)
    except UnicodeError:
        raise DataError("The open file is not text in its encoding. Open it with 'rb', or give its path.") from None
    return _Content(b"".join(chunks), is_decoded)


def _require_size(size: int) -> None:
    size_limits.require_within(
        size, size_limits.MAX_FILE_BYTES, "bytes in a file", "Save only the columns in use, or save as Parquet."
    )
