"""The words of `Data.describe`: one phrase for the subjects, and one for each kind of occasions."""

import numpy as np

from eqjax.data.arrays import Integers
from eqjax.data.phrases import counted, listed
from eqjax.data.readings import Readings

_FEW_INSTRUMENTS = 5


def of_subjects(n: tuple[int, ...]) -> str:
    subjects = counted(sum(n), "subject")
    if len(n) > 1:
        return f"{subjects} ({listed(map(str, n))})"
    return subjects


def of_correlations(sizes: Integers) -> str:
    return f"{_span(sizes, 'reading')} each, from published intraclass correlations"


def of_summaries(p: int) -> str:
    return f"{counted(p, 'occasion')}, from summaries"


def of_exchangeable(readings: Readings) -> str:
    if readings.times is not None:
        return f"{_span(readings.sizes, 'measurement')} each, at their own times"
    return f"{_span(readings.sizes, 'exchangeable measurement')} each"


def of_irregular(readings: Readings, p: int) -> str:
    return f"{_span(readings.sizes, 'measurement')} each, on {p:,} different occasions"


def of_instruments(readings: Readings, occasions_by_instrument: Integers, gaps: int) -> str:
    if len(occasions_by_instrument) > _FEW_INSTRUMENTS:
        counts = f"{_span(occasions_by_instrument, 'reading')} each"
    else:
        *others, last = occasions_by_instrument
        counts = f"{', '.join(map(str, others))} and {last} readings"
    return _with_gaps_and_repeats(f"{len(occasions_by_instrument)} instruments with {counts}", gaps, readings)


def of_complete(readings: Readings, p: int) -> str:
    return _with_gaps_and_repeats(counted(p, "occasion"), 0, readings)


def of_incomplete(readings: Readings, n: tuple[int, ...], p: int) -> str:
    # An occasion that a whole group lacks is part of the design, not a gap.
    group_of_reading = np.repeat(readings.group, readings.sizes)
    cells = np.unique(group_of_reading * p + readings.occasion)
    occasions_by_group = np.bincount(cells // p)
    occasions = _span(occasions_by_group, "occasion")
    if occasions_by_group.min() < p:
        occasions += " a group"
    gaps = int(occasions_by_group @ n) - len(readings.values) + len(readings.repeated_rows)
    return _with_gaps_and_repeats(occasions, gaps, readings)


def _with_gaps_and_repeats(occasions: str, gaps: int, readings: Readings) -> str:
    parts = [occasions, counted(gaps, "gap") if gaps else "no gaps"]
    if repeats := len(readings.repeated_rows):
        parts.append(counted(repeats, "repeat"))
    if readings.times is not None:
        parts.append("at the subjects' own times")
    return ", ".join(parts)


def _span(counts: Integers, noun: str) -> str:
    """Return the range of the counts with their noun: "4 occasions", or "2 to 4 occasions"."""
    low, high = int(counts.min()), int(counts.max())
    return counted(high, noun) if low == high else f"{low:,} to {counted(high, noun)}"
