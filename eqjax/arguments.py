"""Checks of the plain arguments that several public functions take."""

from collections.abc import Iterator, KeysView, Mapping, ValuesView
from numbers import Integral, Real
from typing import Any

import numpy as np

from eqjax.errors import DataError

_LARGEST_INT64 = 2**63 - 1


def whole_number(name: str, value: object, least: int, most: int = _LARGEST_INT64) -> int:
    """Return the argument `name` as an int, or refuse it unless it is a whole number from `least` to `most`."""
    number = _as_int(value)
    if number is None or not least <= number <= most:
        limit = f"from {least:,} to {most:,}" if most < _LARGEST_INT64 else f"of at least {least:,}"
        raise DataError(f"{name} must be a whole number {limit}, not {value!r}.")
    return number


def _as_int(value: object) -> int | None:
    if isinstance(value, bool):
        return None
    if isinstance(value, Integral) or (isinstance(value, float) and value.is_integer()):
        return int(value)
    return None


def fraction(name: str, value: object) -> float:
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise DataError(f"{name} must lie between 0 and 1, not {value!r}.")
    return float(value)


def true_or_false(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise DataError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def reusable(given: Any) -> Any:
    """Return `given` with a list for every iterator in it, which would be empty at its second use or on a worker."""
    if isinstance(given, Mapping):
        return {name: reusable(value) for name, value in given.items()}
    if isinstance(given, Iterator | KeysView | ValuesView) or type(given) is list:
        return list(map(reusable, given))
    return tuple(map(reusable, given)) if type(given) is tuple else given


def seed_of(seed: object) -> int:
    return 0 if seed is None else whole_number("seed", seed, 0)
