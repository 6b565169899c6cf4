"""Which subjects the robust test exchanges, and how one subject's readings fill another's place."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Int

from eqjax.backend.aliases import Tensor
from eqjax.backend.namespace import take, xp
from eqjax.design.layout import Units
from eqjax.design.padding import lengthened
from eqjax.resampling.variates import Stream

_FEWEST_IN_A_CLASS = 8
_MOST_CLASSES = 4_000  # a class's number must fit the bits that a sorting key leaves it
_INDEX_BITS, _RANDOM_BITS = 24, 28


def _classes(sizes: np.ndarray, group: np.ndarray, across_groups: bool) -> Int[np.ndarray, " subjects"]:
    """Return the class of subjects who are sorted by size. A size that has too few joins its neighbours."""

    def is_enough(groups: np.ndarray) -> bool:
        return len(groups) >= _FEWEST_IN_A_CLASS and (not across_groups or np.ptp(groups) > 0)

    starts = [0]
    for end in (np.flatnonzero(np.diff(sizes)) + 1).tolist():
        if len(starts) < _MOST_CLASSES and is_enough(group[starts[-1] : end]) and is_enough(group[end:]):
            starts.append(end)
    return np.searchsorted(starts, np.arange(len(sizes)), "right") - 1


class SizeClasses(NamedTuple):
    """The subjects in a line by size, each with its readings. One that needs more than it is given reads on."""

    size_class: Int[Tensor, " subjects"]  # by place in the line, as are the next three
    first: Int[Tensor, " subjects"]  # the place where its class begins
    members: Int[Tensor, " subjects"]  # of its class
    start: Int[Tensor, " subjects"]  # of its readings
    place: Int[Tensor, " readings"]  # of each reading's subject
    position: Int[Tensor, " readings"]
    line: Int[Tensor, " twice"]  # the readings in the order of the line, and then from its beginning again

    @classmethod
    def of(cls, units: Units, across_groups: bool, subjects: int, count: int) -> "SizeClasses":
        """Return the classes of these units, padded to so many `subjects` and to `count` readings."""
        order, in_order = np.argsort(units.sizes, kind="stable"), units.order
        sizes, place = units.sizes[order], np.argsort(order)[units.of_reading]
        position = np.argsort(in_order) - (np.cumsum(units.sizes) - units.sizes)[units.of_reading]
        size_class = _classes(sizes, units.group[order], across_groups)
        size_class = np.append(size_class, np.full(subjects - len(order), size_class[-1] + 1))
        classes = cls(
            size_class=size_class,
            first=np.searchsorted(size_class, size_class),
            members=np.bincount(size_class)[size_class],
            start=lengthened(np.cumsum(sizes) - sizes, subjects),
            place=lengthened(place, count),
            position=lengthened(position, count),
            line=lengthened(np.tile(in_order[np.argsort(place[in_order], kind="stable")], 2), 2 * count),
        )
        return cls(*(indices.astype(np.int32) for indices in classes))

    def _donors(self, stream: Stream, *, replace: bool) -> Int[Tensor, " subjects"]:
        places = np.arange(len(self.size_class), dtype=np.uint64)
        if replace:
            return self.first + ((stream.centred(places + 1) + 1) / 2 * self.members).astype(np.int32)
        random = stream.bits(places + 1) >> (64 - _RANDOM_BITS)
        keys = (self.size_class.astype(np.uint64) << _RANDOM_BITS | random) << _INDEX_BITS | places
        return (xp.sort(keys, stable=False) & (1 << _INDEX_BITS) - 1).astype(np.int32)

    def shuffled(self, values: Tensor, stream: Stream, *, replace: bool) -> Array:
        starts = take(self.start, self._donors(stream, replace=replace))
        return take(values, take(self.line, take(starts, self.place) + self.position))
