"""Decide what the occasions are (numbers, dates or labels), and with that their order and times."""

import heapq
from collections.abc import Mapping
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from eqjax.data import size_limits
from eqjax.data.arrays import Floats, Integers, days_since_first, number_label
from eqjax.data.dates import date_labels, parse_dates
from eqjax.data.header import folded
from eqjax.data.labels import Labels
from eqjax.data.numerals import MISSING_WORDS, not_numbers, parse_numbers
from eqjax.data.options import Spelling
from eqjax.data.phrases import Place, listed, quoted
from eqjax.data.table import is_one_of
from eqjax.data.times import Guess, spelled_times
from eqjax.errors import DataError

# More distinct successions than this come from shuffled rows, which have no order to recover.
_MOST_SUCCESSIONS = 200_000


@dataclass(frozen=True)
class Occasions:
    """The occasions in order, and each reading's index into them."""

    codes: Integers
    labels: list[str]
    times: Floats
    guessed: Guess = ""


def _require_few(count: int) -> None:
    size_limits.require_within(count, size_limits.MAX_OCCASIONS, "occasions", "Check the subject and occasion columns.")


def _numbered(codes: Integers, labels: list[str]) -> Occasions:
    return Occasions(codes, labels, np.arange(len(labels), dtype=np.float64))


def positions(series: Integers, times: Floats | None = None) -> Occasions:
    """Number the readings of each series in the order of their times, or else of their rows."""
    order = np.argsort(series, kind="stable") if times is None else np.lexsort((times, series))
    starts = np.flatnonzero(np.diff(series[order], prepend=-1))
    sizes = np.diff(starts, append=len(series))
    _require_few(sizes.max())
    codes = np.empty(len(series), dtype=np.int64)
    codes[order] = np.arange(len(series)) - np.repeat(starts, sizes)
    return _numbered(codes, [str(position + 1) for position in range(sizes.max())])


def crossed(replicates: Occasions, instrument: Integers, names: list[str]) -> tuple[Occasions, Integers]:
    """Return one occasion for each instrument and replicate, or levels of two factors, and each one's first."""
    count = len(replicates.labels)
    codes, pairs = pd.factorize(instrument * count + replicates.codes, sort=True)
    labels = [f"{names[pair // count]} {replicates.labels[pair % count]}" for pair in pairs]
    return _numbered(codes, labels), pairs // count


def interpret(
    labels: Labels,
    cells: Integers,
    series: Integers,
    spelling: Spelling,
    delimiter: str | None,
    place: Place,
    notes: list[str],
) -> Occasions:
    """Return the occasions of the readings, whose labels are in `cells` and whose subjects are `series`."""
    codes, used = pd.factorize(labels.codes[cells])
    _require_few(len(used))
    # The codes count up in order of appearance, so a label is new where their running maximum rises.
    is_new = np.diff(np.maximum.accumulate(codes), prepend=-1) > 0
    first_cell = cells[is_new]
    names = labels.names.take(used)

    def place_of(index: int | np.integer) -> str:
        return place(first_cell[index])

    texts = names.to_pylist()
    stored = labels.column.stored_numbers()[first_cell]
    if spelling.occasion_times is not None:
        return _at_times(codes, texts, _given_times(texts, spelling.occasion_times))
    # Value labels, such as Week 12 for visit 3, say more than the codes that they name.
    is_coded = labels.column.is_coded and not np.isnan(stored).any()
    numbers = np.full(len(stored), np.nan) if is_coded else stored + 0.0  # the sum turns -0.0 into 0.0
    scale = _numbers_or_dates(names, numbers, spelling, delimiter, place_of, notes)
    if scale is not None:
        distinct, rank = np.unique(scale, return_inverse=True)
        if distinct.dtype.kind == "M":
            return Occasions(rank[codes], date_labels(distinct), days_since_first(distinct))
        return Occasions(rank[codes], [number_label(number) for number in distinct], distinct)

    order = np.argsort(used) if labels.ordered else order_of_rows(codes, series, len(used))
    if (spelled := spelled_times(texts)) is not None:
        notes.append(spelled.note)
        in_order = order is not None and bool(np.all(np.diff(spelled.times[order]) >= 0))
        past_midnight = spelled.is_clock and not in_order and np.ptp(spelled.times) > 0.5 and spelled.times.max() < 1
        return replace(_at_times(codes, texts, spelled.times), guessed="order" if past_midnight else "")
    if is_coded:
        notes.append(f"Took the occasions' codes as their times: {listed(map(number_label, np.sort(stored)))}.")
        return replace(_at_times(codes, texts, stored), guessed="spacing")

    position = np.arange(len(used)) if order is None else np.argsort(order)
    equally_spaced = _at_times(codes, texts, position.astype(np.float64))
    shown = listed(map(quoted, equally_spaced.labels))
    if order is None:
        notes.append(
            "Subjects list the occasions in different orders, so they are taken as they first appear: "
            f"{shown}. Where order matters, set occasion_times."
        )
    elif len(used) > 2:
        notes.append(f"Not every occasion gives a time, so they are taken as equally spaced: {shown}.")
    return replace(equally_spaced, guessed="spacing" if labels.ordered else "order")


def _at_times(codes: Integers, texts: list[str], times: Floats) -> Occasions:
    distinct, first, rank = np.unique(times, return_index=True, return_inverse=True)
    return Occasions(rank[codes], [texts[index] for index in first], distinct)


def _given_times(texts: list[str], given: Mapping[str, float]) -> Floats:
    by_name = {folded(label): time for label, time in given.items()}
    if absent := [quoted(text) for text in texts if folded(text) not in by_name]:
        raise DataError(f"occasion_times has no time for {listed(absent)}. Give one for every occasion.")
    times = np.array([given.get(text, by_name[folded(text)]) for text in texts])
    in_order = np.sort(times)
    repeated = in_order[1:][np.diff(in_order) == 0]
    if repeated.size:
        same = listed(quoted(text) for text, time in zip(texts, times, strict=True) if time == repeated[0])
        raise DataError(f"occasion_times puts {same} all at {repeated[0]:g}. Give each occasion a time of its own.")
    return times


def _numbers_or_dates(
    names: pa.Array, stored: Floats, spelling: Spelling, delimiter: str | None, place: Place, notes: list[str]
) -> np.ndarray | None:
    """Return the number or moment that each name stands for; None if they are labels."""
    texts = names.to_pylist()
    if spelling.date_format is not None:
        return parse_dates(texts, spelling.date_format, place, notes)
    written = pa.chunked_array([pc.if_else(np.isnan(stored), names, None)])
    is_text = not_numbers(written)
    if not is_text.any():
        parsed = parse_numbers(written, spelling.decimal, delimiter, place, notes)
        numbers = np.where(np.isnan(stored), parsed, stored)
        if np.isinf(numbers).any():
            raise DataError(f"The occasion in {place(int(np.argmax(np.isinf(numbers))))} is infinite. Correct it.")
        return numbers
    index = int(np.argmax(is_text))
    if is_one_of(names.filter(is_text), MISSING_WORDS).all():
        raise DataError(f"{quoted(texts[index])} in {place(index)} is no occasion. Fill it in, or remove the row.")
    return parse_dates(texts, None, place, notes)


def order_of_rows(codes: Integers, series: Integers, count: int) -> Integers | None:
    """Return the order of first appearance, amended to agree with every subject's rows; None if none does.

    Without the amendment, an occasion that the first subject missed would come last.
    """
    by_series = np.argsort(series, kind="stable")
    earlier = codes[by_series[:-1]]
    later = codes[by_series[1:]]
    follows = (np.diff(series[by_series]) == 0) & (earlier != later)
    if (earlier < later)[follows].all():
        return np.arange(count)
    successions = pd.unique((earlier * count + later)[follows])
    if len(successions) > _MOST_SUCCESSIONS:
        return None
    sorter: TopologicalSorter[int] = TopologicalSorter(dict.fromkeys(range(count), ()))
    for succession in successions.tolist():
        predecessor, successor = divmod(succession, count)
        sorter.add(successor, predecessor)
    try:
        sorter.prepare()
    except CycleError:
        return None
    order: list[int] = []
    ready: list[int] = []
    while sorter.is_active():
        for code in sorter.get_ready():
            heapq.heappush(ready, code)
        order.append(heapq.heappop(ready))
        sorter.done(order[-1])
    return np.array(order)
