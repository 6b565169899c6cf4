"""Decide what the occasions are (numbers, dates or labels), and with that their order and times."""

import heapq
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from eqjax.data import size_limits
from eqjax.data.arrays import Floats, Integers, number_label
from eqjax.data.dates import date_labels, parse_dates
from eqjax.data.labels import Labels
from eqjax.data.numerals import MISSING_WORDS, not_numbers, parse_numbers
from eqjax.data.options import Spelling
from eqjax.data.phrases import listed, quoted
from eqjax.data.table import Place, is_one_of
from eqjax.errors import DataError

# More distinct successions than this come from shuffled rows, which have no order to recover.
_MOST_SUCCESSIONS = 200_000


@dataclass(frozen=True)
class Occasions:
    """The occasions in order, and each reading's index into them."""

    codes: Integers
    labels: list[str]
    times: Floats


def _require_few(count: int) -> None:
    size_limits.require_within(count, size_limits.MAX_OCCASIONS, "occasions", "Check the subject and occasion columns.")


def _numbered(codes: Integers, labels: list[str]) -> Occasions:
    return Occasions(codes, labels, np.arange(len(labels), dtype=np.float64))


def positions(series: Integers) -> Occasions:
    """Number the readings of each series in the order of their rows."""
    order = np.argsort(series, kind="stable")
    starts = np.flatnonzero(np.diff(series[order], prepend=-1))
    sizes = np.diff(starts, append=len(series))
    _require_few(sizes.max())
    codes = np.empty(len(series), dtype=np.int64)
    codes[order] = np.arange(len(series)) - np.repeat(starts, sizes)
    return _numbered(codes, [str(position + 1) for position in range(sizes.max())])


def by_instrument(replicates: Occasions, instrument: Integers, names: list[str]) -> tuple[Occasions, Integers]:
    """One occasion for each instrument and replicate, and the instrument of each such occasion."""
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
    """The occasions of the readings, whose labels are in `cells` and whose subjects are `series`."""
    codes, used = pd.factorize(labels.codes[cells])
    _require_few(len(used))
    first_cell = cells[np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))]
    names = labels.names.take(used)

    def place_of(index: int | np.integer) -> str:
        return place(first_cell[index])

    stored = labels.column.stored_numbers()[first_cell]
    scale = _numbers_or_dates(names, stored, spelling, delimiter, place_of, notes)
    if scale is not None:
        distinct, rank = np.unique(scale, return_inverse=True)
        if distinct.dtype.kind == "M":
            days = (distinct - distinct[0]) / np.timedelta64(1, "D")
            return Occasions(rank[codes], date_labels(distinct), days)
        return Occasions(rank[codes], [number_label(number) for number in distinct], distinct)
    order = np.argsort(used) if labels.ordered else _order_of_rows(codes, series, len(used))
    ordered = names.take(np.arange(len(used)) if order is None else order).to_pylist()
    if order is None:
        notes.append(
            "Subjects list the occasions in different orders, so they are taken as they first appear: "
            f"{listed(map(quoted, ordered))}. Where order matters, give numbers or dates."
        )
        return _numbered(codes, ordered)
    return _numbered(np.argsort(order)[codes], ordered)


def _numbers_or_dates(
    names: pa.Array, stored: Floats, spelling: Spelling, delimiter: str | None, place: Place, notes: list[str]
) -> np.ndarray | None:
    """The number or moment that each name stands for; None if they are labels."""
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
    moments = parse_dates(texts, None, place, notes)
    if moments is None and not is_text.all():
        notes.append(
            f"{quoted(texts[index])} in {place(index)} is not a number, "
            "so all occasions are taken as equally spaced labels."
        )
    return moments


def _order_of_rows(codes: Integers, series: Integers, count: int) -> Integers | None:
    """The order of first appearance, amended to agree with every subject's rows; None if none does.

    Without the amendment, an occasion that the first subject missed would come last.
    """
    by_series = np.argsort(series, kind="stable")
    earlier, later = codes[by_series[:-1]], codes[by_series[1:]]
    follows = (np.diff(series[by_series]) == 0) & (earlier != later)
    if (earlier < later)[follows].all():
        return np.arange(count)
    successions = pd.unique((earlier * count + later)[follows])
    if len(successions) > _MOST_SUCCESSIONS:
        return None
    sorter: TopologicalSorter[int] = TopologicalSorter(dict.fromkeys(range(count), ()))
    for succession in successions.tolist():
        sorter.add(succession % count, succession // count)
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
