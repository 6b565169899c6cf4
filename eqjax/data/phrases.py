"""Small pieces of wording shared by notes and refusals."""

from collections.abc import Callable, Iterable
from itertools import islice

import numpy as np

Place = Callable[[int | np.integer], str]
"""A function that words an index as the user would find it, such as "line 12"."""

DIFFERENT_IN_EACH_GROUP = "occur in several groups, and are a different subject in each."

_LONGEST_QUOTE = 60
_LONGEST_LIST = 5


def counted(count: int, noun: str) -> str:
    """Return a count with its noun: "1 row", "2,000 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quoted(text: object) -> str:
    """Return user text, shortened, with its control codes escaped."""
    shown = str(text)
    return repr(shown if len(shown) <= _LONGEST_QUOTE else shown[:_LONGEST_QUOTE] + "...")


def listed(items: Iterable[str]) -> str:
    """Return the first few items, joined by commas."""
    first = list(islice(items, _LONGEST_LIST + 1))
    return ", ".join(first[:_LONGEST_LIST]) + (", ..." if len(first) > _LONGEST_LIST else "")


def written_name(name: str) -> str:
    """Return a column's name as a formula takes it, in backquotes if it has spaces or signs."""
    return name if name.replace(".", "_").isidentifier() else f"`{name}`"
