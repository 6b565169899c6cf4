"""The errors eqjax raises, and the wording they share."""

from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from types import ModuleType

_LONGEST_NAME = 100
_MOST_CHOICES = 30


class DataError(ValueError):
    """The input cannot be used. The message names the cause, the place and the remedy."""

    choices: tuple[str, ...] = ()  # the known names, if the error is that a name is unknown


class FitError(RuntimeError):
    """A likelihood could not be maximised. The message names the model and the remedy."""


class ClusterError(RuntimeError):
    """A cluster's workers could not run a study. The message names the cause and the remedy."""


class MissingExtraError(ImportError):
    """An optional package is not installed. The message names the extra that brings it."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Return an optional module, or raise an error that names the extra that brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module.partition('.')[0]}, which comes with the extra eqjax[{extra}]. "
            f"In the eqjax folder, run: pip install '.[{extra}]'"
        ) from error


def unknown(kind: str, name: object, known: Iterable[str]) -> DataError:
    """Return the error for a name outside `known`, suggesting the nearest one."""
    choices = list(known)
    shown = [choice[:_LONGEST_NAME] for choice in choices]
    by_folded = {choice.casefold(): choice for choice in shown}
    nearest = get_close_matches(str(name)[:_LONGEST_NAME].casefold(), by_folded, n=1)
    hint = f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(map(repr, shown[:_MOST_CHOICES]))
    if len(choices) > _MOST_CHOICES:
        listed += ", ..."
    error = DataError(f"Unknown {kind} {name!r}.{hint} Choose from: {listed}.")
    error.choices = tuple(choices)
    return error


def require_choice(kind: str, name: object, known: Iterable[str]) -> None:
    """Raise `unknown` unless `name` is one of `known`."""
    choices = list(known)
    if not isinstance(name, str) or name not in choices:
        raise unknown(kind, name, choices)
