"""The two errors eqjax raises, and the wording they share."""

from collections.abc import Iterable
from difflib import get_close_matches


class DataError(ValueError):
    """The input cannot be used. The message names the cause, the place and the remedy."""


class FitError(RuntimeError):
    """A likelihood could not be maximised. The message names the model and the remedy."""


def unknown(kind: str, name: object, known: Iterable[str]) -> DataError:
    """The error for a name outside `known`, suggesting the nearest one."""
    choices = list(known)
    by_folded = {choice.casefold(): choice for choice in choices}
    nearest = get_close_matches(str(name).casefold(), by_folded, n=1)
    hint = f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(map(repr, choices[:30])) + (", ..." if len(choices) > 30 else "")
    return DataError(f"Unknown {kind} {name!r}.{hint} Choose from: {listed}.")


def require_choice(kind: str, name: object, known: Iterable[str]) -> None:
    """Raise `unknown` unless `name` is one of `known`."""
    choices = list(known)
    if not isinstance(name, str) or name not in choices:
        raise unknown(kind, name, choices)
