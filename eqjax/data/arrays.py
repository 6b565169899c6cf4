"""Turn what callers pass as arrays and labels into checked float64 arrays and text."""

from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import date
from decimal import Decimal
from numbers import Real
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from eqjax.data.factors import Factor, Factors
from eqjax.data.phrases import counted, quoted
from eqjax.data.times import Guess, spelled_times
from eqjax.errors import DataError

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
_Item = TypeVar("_Item")


def read_only(array: ArrayLike, dtype: type) -> np.ndarray:
    """Return a copy that cannot be written to."""
    copy: np.ndarray = np.array(array, dtype=dtype, order="C")
    copy.setflags(write=False)
    return copy


def as_floats(given: object, what: str) -> Floats:
    """Return real numbers as float64, with NaN for a gap. `what` names the array in a refusal."""
    try:
        masked: np.ma.MaskedArray = np.ma.asarray(given)
    except ValueError:
        raise DataError(
            f"The rows of {what} differ in length. Fill the short ones with NaN, which marks a gap."
        ) from None
    array = np.asarray(np.ma.getdata(masked))
    if array.dtype.kind == "O":
        array = np.reshape([_as_float(item, what) for item in masked.filled(np.nan).flat], array.shape)
    elif array.dtype.kind not in "biuf":
        content = {"c": "complex numbers", "M": "dates", "m": "durations"}.get(array.dtype.kind, "text")
        raise DataError(f"Found {content} in {what}. Give real numbers, with NaN for a gap.")
    with np.errstate(over="ignore"):
        floats = np.where(np.ma.getmaskarray(masked), np.nan, array.astype(np.float64))
    if np.isinf(floats).any():
        index = np.argwhere(np.isinf(floats))[0].tolist()
        raise DataError(f"Found infinity in {what} at index {index}. Correct it, or use NaN for a gap.")
    return floats


def _as_float(item: object, what: str) -> float:
    # pandas.NA is known by name, so that arrays need no import of pandas.
    if item is None or type(item).__name__ == "NAType":
        return np.nan
    if isinstance(item, Real | Decimal):
        return float(item)
    raise DataError(f"Found {quoted(item)} in {what}. Give real numbers in rows of one length.")


def number_label(number: float) -> str:
    """Return the shortest text that reads back as `number`, without a trailing ".0"."""
    return repr(float(number) + 0.0).removesuffix(".0")


def as_labels(given: Iterable[object] | None, count: int, noun: str) -> tuple[str, ...]:
    """Return `count` distinct labels; "1", "2", ... when none are given."""
    if given is None:
        return tuple(str(number + 1) for number in range(count))
    labels = tuple(map(str, _as_list(given, noun)))
    if len(labels) != count:
        raise DataError(f"Got {counted(len(labels), 'label')} for {counted(count, noun)}. Give one each.")
    repeated = [label for label, uses in Counter(labels).items() if uses > 1]
    if repeated:
        raise DataError(f"The {noun} label {quoted(repeated[0])} is used twice. Make the labels distinct.")
    return labels


def as_occasions(given: Iterable[object] | None, p: int, notes: list[str]) -> tuple[tuple[str, ...], Floats, Guess]:
    """Return the labels and times of p occasions, from numbers, dates, labels or nothing; and what was guessed."""
    items = None if given is None else _as_list(given, "occasion")
    if items and all(isinstance(item, Real) for item in items):
        times = np.array(items, dtype=np.float64)
        if not np.isfinite(times).all():
            raise DataError("The occasions hold NaN or infinity. Give finite numbers, or labels.")
        return as_labels(map(number_label, times), p, "occasion"), times, ""
    labels = as_labels(items, p, "occasion")
    if items and all(isinstance(item, date | np.datetime64) for item in items):
        moments = np.array(items, dtype="datetime64[us]")
        if np.isnat(moments).any():
            raise DataError("One of the occasions' dates is missing. Give a date for each.")
        return labels, days_since_first(moments), ""
    if not items:
        return labels, np.arange(p, dtype=np.float64), ""
    notes_on_times: list[str] = []
    spelled = _times_of_labels(labels, notes_on_times)
    if spelled is None or len(set(spelled)) < p:
        return labels, np.arange(p, dtype=np.float64), "spacing"
    notes += notes_on_times
    return labels, spelled, ""


def as_factors(given: Mapping[str, Iterable[object] | int], notes: list[str]) -> Factors:
    """Return two crossed factors, from each one's levels or their number."""
    counts = [own if isinstance(own, int | np.integer) else None for own in given.values()]
    if (
        len(given) != 2
        or not all(isinstance(name, str) for name in given)
        or any(count is not None and not 0 < count < 10**4 for count in counts)
    ):
        raise DataError(
            f"Two factors map two names to their levels, as in {{'side': 2, 'visit': [0, 4, 12]}}, not {given!r}."
        )
    items = [
        list(range(own)) if isinstance(own, int | np.integer) else _as_list(own, "occasion") for own in given.values()
    ]
    cells = np.indices(list(map(len, items))).reshape(2, -1)
    levels = (as_occasions(own, len(own), notes) for own in items)
    first, second = (
        Factor.of(name, labels, times, of_occasion, guessed)
        for name, (labels, times, guessed), of_occasion in zip(given, levels, cells, strict=True)
    )
    return first, second


def days_since_first(moments: np.ndarray) -> Floats:
    return (moments - moments.min()) / np.timedelta64(1, "D")


def _times_of_labels(labels: tuple[str, ...], notes: list[str]) -> Floats | None:
    from eqjax.data.dates import parse_dates  # It imports pandas, which arrays need for nothing else.

    with suppress(DataError):  # dates that can be read in two ways remain labels
        if (moments := parse_dates(list(labels), None, str, notes)) is not None:
            return days_since_first(moments)
        if (spelled := spelled_times(labels)) is not None:
            notes.append(spelled.note)
            return spelled.times
    return None


def _as_list(given: Iterable[_Item], noun: str) -> list[_Item]:
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        raise DataError(f"Expected a list with one label for each {noun}, not {quoted(given)}.")
    return list(given)
