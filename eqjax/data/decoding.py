"""Turn the bytes of a text file into UTF-8 with plain line feeds."""

import codecs

from eqjax.data.phrases import quoted
from eqjax.errors import DataError

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32",
    codecs.BOM_UTF32_BE: "UTF-32",
    codecs.BOM_UTF16_LE: "UTF-16",
    codecs.BOM_UTF16_BE: "UTF-16",
    codecs.BOM_UTF8: "UTF-8",
}
_SAMPLE_BYTES = 4096
_DOS_END_OF_FILE = b"\x1a"


def plain_utf8(content: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """Return the text in UTF-8, without a byte-order mark or carriage returns."""
    chosen = _unicode_or_given(content, encoding)
    if chosen is None and not _is_utf8(content):
        # A damaged UTF-8 file is refused: as Windows-1252 it would spell one label in two ways.
        chosen = "Windows-1252" if content.decode(errors="ignore").isascii() else "UTF-8"
        notes.append("The file is not UTF-8 and was read as Windows-1252. If labels look wrong, set encoding.")
    elif chosen not in (None, encoding, "UTF-8"):
        notes.append(f"The file was read as {chosen}.")
    if chosen is not None:
        content = _recoded(content, chosen)
    if b"\0" in content:
        raise DataError("The file holds binary data, not text. Save it as CSV, xlsx or Parquet, or set encoding.")
    content = content.removeprefix(codecs.BOM_UTF8).removesuffix(_DOS_END_OF_FILE)
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _unicode_or_given(content: bytes, encoding: str | None) -> str | None:
    """Return the encoding that a byte-order mark states, or else the given one, or else UTF-16 if it looks so."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if marked is not None:
        return marked
    return encoding if encoding else _unmarked_utf16(content)


def _unmarked_utf16(content: bytes) -> str | None:
    """Return the kind of UTF-16 that the content looks like. Its digits and delimiters leave every second byte zero."""
    sample = content[:_SAMPLE_BYTES]
    even_zeros = sample[::2].count(0)
    odd_zeros = sample[1::2].count(0)
    if abs(even_zeros - odd_zeros) <= len(sample) // 4:
        return None
    return "UTF-16-BE" if even_zeros > odd_zeros else "UTF-16-LE"


def _is_utf8(content: bytes) -> bool:
    try:
        return content.isascii() or bool(content.decode())
    except UnicodeDecodeError:
        return False


def _recoded(content: bytes, encoding: str) -> bytes:
    try:
        return content.decode(encoding).encode()
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"The byte {content[error.start]:#04x} in line {line} is not {quoted(encoding)} text. "
            "Set encoding to the one the file was saved in, or save it as UTF-8 CSV, xlsx or Parquet."
        ) from None
    except (LookupError, ValueError, TypeError):
        raise DataError(f"Unknown encoding {quoted(encoding)}. Try 'utf-8', 'utf-16' or 'cp1252'.") from None


def iconv_name(encoding: str | None) -> str | None:
    """Return a name of the encoding that the C library knows, as it does not know Python's "latin-1"."""
    if encoding is None:
        return None
    try:
        name = codecs.lookup(encoding).name
    except (LookupError, ValueError, TypeError):
        return str(encoding)
    special = {"utf-8-sig": "utf-8", "mac-roman": "macintosh", "shift_jis": "shift_jis"}
    return special.get(name, name.replace("iso8859", "iso-8859").replace("_", "-")).upper()
