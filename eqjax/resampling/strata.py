"""Which subjects the robust test exchanges, and how one subject's readings fill another's place."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from eqjax.data.readings import Readings
from eqjax.design.by_subject import lengthened
from eqjax.design.sample import Tensor
from eqjax.resampling.variates import Stream

_FEWEST = 8
_INDEX_BITS, _RANDOM_BITS = 24, 28


def _strata(sizes: np.ndarray, group: np.ndarray, groups_needed: int) -> np.ndarray:
    """For subjects sorted by size. Those of one size stay together, with their neighbours if they are too few."""
    ends, starts = [*(np.flatnonzero(np.diff(sizes)) + 1).tolist(), len(sizes)], [0]
    for end in ends[:-1]:
        sides = group[starts[-1] : end], group[end:]
        if len(starts) < 4_000 and all(
            len(each) >= _FEWEST and (groups_needed < 2 or np.ptp(each) > 0) for each in sides
        ):
            starts.append(end)
    return np.searchsorted(starts, np.arange(len(sizes)), "right") - 1


class Strata(NamedTuple):
    """The subjects in a line by size, each with its readings. One that needs more than it is given reads on."""

    stratum: Int[Tensor, " subjects"]  # by place in the line, as are the next three
    first: Int[Tensor, " subjects"]  # the place where its stratum begins
    members: Int[Tensor, " subjects"]  # of its stratum
    start: Int[Tensor, " subjects"]  # of its readings
    place: Int[Tensor, " readings"]  # of each reading's subject
    position: Int[Tensor, " readings"]
    line: Int[Tensor, " twice"]  # the readings in the order of the line, and then from its beginning again

    @classmethod
    def of(cls, readings: Readings, across_groups: bool, subjects: int, count: int) -> "Strata":
        """Padded to so many subjects and readings."""
        order = np.argsort(readings.sizes, kind="stable")
        sizes, place = readings.sizes[order], np.argsort(order)[readings.subject]
        stratum = _strata(sizes, readings.group[order], 1 + across_groups)
        stratum = np.append(stratum, np.full(subjects - len(order), stratum[-1] + 1))
        by_subject = (
            stratum,
            np.searchsorted(stratum, stratum),
            np.bincount(stratum)[stratum],
            lengthened(np.cumsum(sizes) - sizes, subjects),
        )
        line = lengthened(np.tile(np.argsort(place, kind="stable"), 2), 2 * count)
        return cls(
            *(
                each.astype(np.int32)
                for each in (*by_subject, lengthened(place, count), lengthened(readings.position, count), line)
            )
        )

    def _donors(self, stream: Stream, *, replace: bool) -> Int[Tensor, " subjects"]:
        places = np.arange(len(self.stratum), dtype=np.uint64)
        if replace:
            return self.first + ((stream.centred(places + 1) + 1) / 2 * self.members).astype(np.int32)
        random = stream.bits(places + 1) >> (64 - _RANDOM_BITS)
        keys = (self.stratum.astype(np.uint64) << _RANDOM_BITS | random) << _INDEX_BITS | places
        return (lax.sort(keys, is_stable=False) & (1 << _INDEX_BITS) - 1).astype(np.int32)

    def shuffled(self, values: Tensor, stream: Stream, *, replace: bool) -> Array:
        def take(array: Tensor, index: Tensor) -> Array:
            return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

        starts = take(self.start, self._donors(stream, replace=replace))
        return take(values, take(self.line, take(starts, self.place) + self.position))
