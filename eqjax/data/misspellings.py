"""Labels of one column that are probably two spellings of the same thing. They are reported, and never merged."""

import re
from collections.abc import Iterator
from itertools import islice, permutations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from eqjax.data.phrases import counted, listed, quoted

_MARKS = " .,;:_'\"`/\\-"
_MOST_ALIKE = 1_000  # of the labels that are looked at one by one
_MOST_COMPARED = 100  # among more labels, two differ in one letter by chance
_SHORTEST = 4
_RARER = 5  # times


def _without_marks(label: str, are_times: bool) -> str:
    """Drop punctuation, except where it is part of a number, parts two of them, or is a sign as in ER- or D-7."""
    sign = r"-(?=\d)" if are_times else r"(?<!\S)-(?=\S)"
    tokens = re.findall(rf"{sign}|-$|(?<![^\W\d])\.(?=\d)|\d+|[^{re.escape(_MARKS)}]", label)
    return "".join(f"<{token}>" if token.isdigit() else token for token in tokens)


def _by_punctuation(names: pa.Array, are_times: bool) -> Iterator[tuple[int, int]]:
    stripped = pc.replace_substring_regex(names, f"[{re.escape(_MARKS)}]", "").dictionary_encode().indices.to_numpy()
    alike = np.flatnonzero(np.bincount(stripped)[stripped] > 1)
    first: dict[str, int] = {}
    for index in alike[np.argsort(stripped[alike], kind="stable")][:_MOST_ALIKE].tolist():
        if (earlier := first.setdefault(_without_marks(names[index].as_py(), are_times), index)) != index:
            yield earlier, index


def _is_a_slip(usual: str, rare: str) -> bool:
    """Say whether one letter was added, dropped, changed or swapped. A last letter often numbers a series."""
    while usual and rare and usual[0] == rare[0]:
        usual, rare = usual[1:], rare[1:]
    is_at_the_end = len(usual) == len(rare) == 1
    while usual and rare and usual[-1] == rare[-1]:
        usual, rare = usual[:-1], rare[:-1]
    is_one_edit = max(len(usual), len(rare)) == 1 or (len(usual) == 2 and usual == rare[::-1])
    return is_one_edit and (usual + rare).isalpha() and not is_at_the_end


def _by_a_letter(names: pa.Array, uses: np.ndarray) -> Iterator[tuple[int, int]]:
    if len(names) <= _MOST_COMPARED:
        texts = [name.casefold() for name in names.to_pylist()]
        for usual, rare in permutations(range(len(texts)), 2):
            is_rare = _RARER * uses[rare] <= uses[usual] and len(texts[usual]) >= _SHORTEST
            if is_rare and _is_a_slip(texts[usual], texts[rare]):
                yield usual, rare


def misspellings(column: str, names: pa.Array, uses: np.ndarray, *, are_times: bool = False) -> Iterator[str]:
    """Yield a caution on a column whose distinct labels stand on so many rows."""
    names, uses = names.filter(uses > 0), uses[uses > 0]
    pairs = islice(dict.fromkeys([*_by_punctuation(names, are_times), *_by_a_letter(names, uses)]), _MOST_ALIKE)
    shown = (
        " and ".join(f"{quoted(names[index].as_py())} ({counted(int(uses[index]), 'value')})" for index in pair)
        for pair in pairs
    )
    if examples := listed(shown):
        yield (
            f"Column {quoted(column)} has labels that are nearly the same, and are taken as different: {examples}. "
            "If they are one, give it one spelling."
        )
