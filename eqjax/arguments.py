"""Checks of the plain arguments that several public functions take."""

from collections.abc import Iterator, KeysView, Mapping, ValuesView
from numbers import Integral, Real
from typing import Any

from eqjax.errors import DataError


def whole_number(name: str, value: object, least: int, most: int = 2**63 - 1) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or not least <= int(value) <= most:  # type: ignore[call-overload]
        limit = f"from {least:,} to {most:,}" if most < 2**63 - 1 else f"of at least {least:,}"
        raise DataError(f"{name} must be a whole number {limit}, not {value!r}.")
    return int(value)  # type: ignore[call-overload]


def fraction(name: str, value: object) -> float:
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise DataError(f"{name} must lie between 0 and 1, not {value!r}.")
    return float(value)


def reusable(given: Any) -> Any:
    """With a list for every iterator in it, which would be empty at its second use or on a worker."""
    if isinstance(given, Mapping):
        return {name: reusable(value) for name, value in given.items()}
    if isinstance(given, Iterator | KeysView | ValuesView) or type(given) is list:
        return list(map(reusable, given))
    return tuple(map(reusable, given)) if type(given) is tuple else given


def seed_of(seed: object) -> int:
    return 0 if seed is None else whole_number("seed", seed, 0)
