"""When the readings were taken, given a column of times and perhaps one of occasions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eqjax.data.arrays import Floats, Integers
from eqjax.data.occasions import Occasions, order_of_rows, positions
from eqjax.data.readings import aligned_times
from eqjax.data.repeats import MANY, share_repeated

_SPARSEST = 2  # times that outnumber the fullest subject's readings by more than this are no common schedule


class Schedule(NamedTuple):
    """The occasions of the readings, and their times where the occasions do not give them."""

    occasions: Occasions
    own_times: Floats | None = None  # each reading's time, unless its occasion gives it
    is_positional: bool = False  # the occasions only count a subject's readings
    visit_labels: Sequence[str] = ()  # the labels in the column of occasions, in order

    @classmethod
    def of_visits(cls, visits: Occasions, own_times: Floats | None = None) -> "Schedule":
        return cls(visits, own_times, visit_labels=visits.labels)


def schedule(times: Occasions, visits: Occasions | None, series: Integers, notes: list[str]) -> Schedule:
    """Take the visits as the occasions if there are any, and otherwise the times if the subjects share them."""
    own = times.times[times.codes]
    are_few = len(times.labels) <= _SPARSEST * np.bincount(series).max()
    are_shared = are_few and not share_repeated(series, times.codes)
    if visits is None:
        return Schedule(times) if are_shared else Schedule(positions(series, own), own, is_positional=True)
    repeated = share_repeated(series, visits.codes)
    if are_shared and repeated > MANY:
        notes.append(
            "Most occasions hold several of a subject's readings, and the subjects share their times. So the times "
            "serve as the occasions, and the column of occasions is there for formulas."
        )
        return Schedule(times, visit_labels=visits.labels)

    if visits.guessed == "order":
        visits = _in_order_of_time(visits, own, series)
    average = _averages(visits.codes, own)
    is_own = bool(repeated) or np.any(own != average[visits.codes])
    if np.any(np.diff(average) < 0):  # those who entered late have missed other visits than those who entered early
        average = aligned_times(own, series, visits.codes)
    return Schedule.of_visits(replace(visits, times=average, guessed=""), own if is_own else None)


def _averages(codes: Integers, own: Floats) -> Floats:
    """Return each visit's average time, which is exact where all its readings have the same."""
    _, first_reading = np.unique(codes, return_index=True)
    first = own[first_reading]
    return first + np.bincount(codes, own - first[codes]) / np.bincount(codes)


def _in_order_of_time(visits: Occasions, own: Floats, series: Integers) -> Occasions:
    """Order visits that have no order of their own as each subject had them, and otherwise by their average time."""
    order = np.argsort(_averages(visits.codes, own), kind="stable")
    rank_of_visit = np.argsort(order)[visits.codes]
    by_time = np.lexsort((rank_of_visit, own))
    amended = order_of_rows(rank_of_visit[by_time], series[by_time], len(order))
    if amended is not None:
        order = order[amended]
    return replace(visits, codes=np.argsort(order)[visits.codes], labels=[visits.labels[index] for index in order])
