"""Turn a column of labels into codes. Only its distinct labels are cleaned and compared."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from eqjax.data.arrays import Integers
from eqjax.data.phrases import listed, quoted
from eqjax.data.table import Column, as_text, flags

_INVISIBLE = "[\u200b\ufeff\u00ad]"
_SPACES = r"(?:[\s\p{Zs}]|_x00(?:0[9AD]|20|A0)_)+"  # these include the spaces that a workbook escaped
_NOT_PLAIN = "[^!-~]|_x00"
_OTHER_WIDTH = "[\uff01-\uffee]"
_ERROR_CELL = r"^(?:#[\x{a1}\x{bf}]?\pL[\pL\d/_.]*[!?]|#N/[AD]|#NV|Err:\d{3}|###+)$"


@dataclass(frozen=True)
class Labels:
    """A column's distinct `names`, and each row's index into them: -1 for an empty cell.

    `ordered` says that the names come in the order that an ordered category declares.
    """

    column: Column
    codes: Integers
    names: pa.Array
    ordered: bool

    def error_rows(self) -> np.ndarray:
        """Return which rows hold a spreadsheet's error, such as #REF!, in place of a label."""
        is_error = flags(pc.match_substring_regex(self.names, _ERROR_CELL))
        return np.append(is_error, False)[self.codes]  # the code of an empty cell, -1, finds the appended entry

    def at(self, row: int) -> str:
        """Return the label of a row, quoted for a message."""
        return quoted(self.names[self.codes[row]].as_py())


def read_labels(column: Column, case_sensitive: bool, notes: list[str]) -> Labels:
    """Return the labels. Those that differ only in spacing, width or case become one, under its commonest spelling."""
    encoded = column.cells.dictionary_encode().combine_chunks()
    spellings = keys = as_text(column.name, encoded.dictionary)
    if flags(pc.match_substring_regex(spellings, _NOT_PLAIN)).any():
        visible = pc.replace_substring_regex(spellings, _INVISIBLE, "")
        spellings = pc.utf8_trim_whitespace(pc.replace_substring_regex(visible, _SPACES, " "))
        keys = _normalised(spellings)
    if not case_sensitive:
        keys = pc.utf8_lower(keys)
    merged = pc.if_else(pc.equal(keys, ""), None, keys).dictionary_encode()
    label_of = merged.indices.fill_null(-1).to_numpy().astype(np.int64)
    spelling_of = encoded.indices.cast(pa.int64()).fill_null(-1).to_numpy()

    uses = np.bincount(spelling_of + 1, minlength=len(spellings) + 1)[1:]
    ranked = np.lexsort((-uses, label_of))
    commonest = ranked[np.diff(label_of[ranked], prepend=-1) > 0]
    names = spellings.take(commonest)
    respelled = np.setdiff1d(np.flatnonzero((uses > 0) & (label_of >= 0)), commonest, assume_unique=True)
    _note_case(column, spellings.take(respelled), names.take(label_of[respelled]), notes)
    return Labels(column, np.append(label_of, -1)[spelling_of], names, encoded.type.ordered)


def _normalised(texts: pa.Array) -> pa.Array:
    """Return the texts with one form for accents, and for full-width letters.

    All of NFKC would be too much: it turns 10 squared into 102.
    """
    if flags(pc.match_substring_regex(texts, _OTHER_WIDTH)).any():
        texts = pa.array([_in_usual_width(text) for text in texts.to_pylist()], texts.type)
    return pc.utf8_normalize(texts, "NFD")


def _in_usual_width(text: str) -> str:
    return re.sub(_OTHER_WIDTH, lambda match: unicodedata.normalize("NFKC", match[0]), text)


def _note_case(column: Column, written: pa.Array, taken: pa.Array, notes: list[str]) -> None:
    differs = pc.not_equal(_normalised(written), _normalised(taken))
    pairs = zip(written.filter(differs), taken.filter(differs), strict=True)
    if examples := listed(f"{quoted(old.as_py())} as {quoted(new.as_py())}" for old, new in pairs):
        notes.append(
            f"Merged labels that differ only in case in column {quoted(column.name)}: {examples}. "
            "Set case_sensitive to keep them apart."
        )


def natural_ranks(names: pa.Array) -> Integers:
    """Return each name's rank by length and then by text, which puts S2 before S10."""
    keys = pa.table({"length": pc.utf8_length(names), "text": pc.utf8_lower(names), "exact": names})
    order = pc.sort_indices(keys, [(key, "ascending") for key in keys.column_names]).to_numpy()
    ranks = np.empty(len(names), dtype=np.int64)
    ranks[order] = np.arange(len(names))
    return ranks
