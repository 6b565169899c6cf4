"""When the readings were taken, given a column of times and perhaps one of occasions."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eqjax.data.arrays import Floats, Integers
from eqjax.data.occasions import Occasions, positions

_SPARSEST = 2  # times that outnumber the fullest subject's readings by more than this are no common schedule


class Schedule(NamedTuple):
    occasions: Occasions
    own_times: Floats | None = None  # each reading's, unless its occasion gives it
    is_positional: bool = False  # the occasions only count a subject's readings


def schedule(times: Occasions, visits: Occasions | None, series: Integers) -> Schedule:
    """`visits` are the occasions if no subject repeats one. Otherwise the times are, if the subjects share them."""
    own = times.times[times.codes]
    if visits is not None and not _repeats(visits, series):
        return _of_visits(visits, own)
    if len(times.labels) <= _SPARSEST * np.bincount(series).max() and not _repeats(times, series):
        return Schedule(times)
    return Schedule(positions(series, own), own, is_positional=True)


def _repeats(occasions: Occasions, series: Integers) -> bool:
    return len(np.unique(series * len(occasions.labels) + occasions.codes)) < len(series)


def _of_visits(visits: Occasions, own: Floats) -> Schedule:
    first = own[np.unique(visits.codes, return_index=True)[1]]
    offsets = own - first[visits.codes]
    average = first + np.bincount(visits.codes, offsets) / np.bincount(visits.codes)
    order = np.argsort(average, kind="stable")
    labels = [visits.labels[index] for index in order]
    found = replace(visits, codes=np.argsort(order)[visits.codes], labels=labels, times=average[order], guessed="")
    return Schedule(found, own if offsets.any() else None)
