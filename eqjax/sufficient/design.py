"""Who was measured when: the subjects of each group, gathered into terms of like subjects.

A rotation turns a subject's covariance into small blocks, and decides which subjects are alike:

    exchangeable   a 1 x 1 block for the subject's mean and one for its contrasts    same cluster size
    instruments    2 x 2 for the two instruments' means, 1 x 1 for each one's error   same two counts
    dense          one p x p block                                                    same gaps
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from eqjax import limits
from eqjax.data.container import Data, Readings


@dataclass(frozen=True, eq=False)
class Design:
    """Groups with fewer terms than others are padded with terms of no subjects."""

    rotation: str
    times: np.ndarray
    instrument_of: np.ndarray | None
    shapes: np.ndarray  # [entries, terms, groups]: the cluster size, the two counts, or the observed mask
    subjects: np.ndarray  # [terms, groups]
    aligned: bool  # within a group, every subject has the same occasions

    @property
    def p(self) -> int:
        return len(self.times)

    @property
    def n(self) -> np.ndarray:
        return self.subjects.sum(0)

    @property
    def sizes(self) -> np.ndarray:
        """The number of measurements on a subject of each term."""
        return self.shapes.sum(0)

    @property
    def complete(self) -> bool:
        return self.aligned and bool(np.all(self.sizes == self.p))

    def terms(self) -> Iterator[tuple[int, int]]:
        """Every (term, group) that has subjects."""
        return zip(*self.subjects.nonzero(), strict=True)

    def occasions(self, term: int, group: int) -> np.ndarray:
        """Occasions that a subject of this term could have been measured on."""
        shape = self.shapes[:, term, group]
        if self.rotation == "dense":
            return np.flatnonzero(shape)
        if self.rotation == "exchangeable":
            return np.arange(shape[0])
        return np.concatenate([np.flatnonzero(self.instrument_of == i)[: shape[i]] for i in range(2)])


class Membership(NamedTuple):
    """The subjects sorted by group and term; `first[term, group]` is where a term's subjects begin."""

    order: np.ndarray
    first: np.ndarray


def complete_design(
    rotation: str,
    n: np.ndarray,
    sizes: np.ndarray,
    times: np.ndarray,
    instrument_of: np.ndarray | None = None,
) -> Design:
    """Every subject of group g has the first `sizes[g]` occasions."""
    if rotation == "dense":
        limits.require_dense(len(times), len(n))
        shapes: np.ndarray = np.arange(len(times))[:, None] < sizes
    elif instrument_of is not None and rotation == "instruments":
        shapes = np.bincount(instrument_of)[:, None].repeat(len(n), 1)
    else:
        shapes = sizes[None]
    return Design(rotation, times, instrument_of, shapes[:, None].astype(int), n[None], aligned=True)


def is_aligned(data: Data) -> bool:
    readings = data._readings
    if readings is None or data.complete:
        return True
    sizes = np.diff(readings.starts)
    leader = np.searchsorted(readings.group, readings.group)
    if np.any(sizes != sizes[leader]):
        return False
    offset = np.repeat(readings.starts[leader] - readings.starts[:-1], sizes)
    return bool(np.all(readings.occasion == readings.occasion[np.arange(len(offset)) + offset]))


def observed_design(data: Data, rotation: str) -> tuple[Design, Membership]:
    n, readings = np.array(data.n), data._readings
    if readings is None or data.complete:
        design = complete_design(rotation, n, np.full(len(n), data.p), data.times, data._instrument_of)
        return design, Membership(np.arange(n.sum()), (np.cumsum(n) - n)[None])

    if rotation == "dense":
        limits.require_dense(data.p, len(n))
    keys = _keys(readings, rotation, data)
    order = np.lexsort((*keys, readings.group))
    ordered = np.vstack([keys, readings.group])[:, order]
    first = np.flatnonzero(np.append(True, np.any(ordered[:, 1:] != ordered[:, :-1], axis=0)))
    group = readings.group[order[first]]
    term = np.arange(len(first)) - np.searchsorted(group, group)
    grid = (int(term.max()) + 1, len(n))

    if rotation == "dense":
        limits.require_dense(data.p, grid[0] * grid[1])
        occasion = np.arange(data.p)
        found = keys[:, order[first]][occasion // 62] >> (occasion % 62)[:, None] & 1
    else:
        found = keys[:, order[first]]
    shapes = np.full((len(found), *grid), int(rotation == "exchangeable"))
    subjects, begins = np.zeros(grid, int), np.zeros(grid, int)
    shapes[:, term, group] = found
    subjects[term, group] = np.diff(first, append=len(order))
    begins[term, group] = first
    design = Design(rotation, data.times, data._instrument_of, shapes, subjects, is_aligned(data))
    return design, Membership(order, begins)


def _keys(readings: Readings, rotation: str, data: Data) -> np.ndarray:
    """[words, subjects]: equal for subjects that are alike."""
    starts, sizes = readings.starts[:-1], np.diff(readings.starts)
    if rotation == "exchangeable":
        return sizes[None]
    if rotation == "instruments" and data._instrument_of is not None:
        second = np.add.reduceat(data._instrument_of[readings.occasion], starts)
        return np.array([sizes - second, second])
    word, bit = np.divmod(readings.occasion, 62)
    return np.array([np.add.reduceat((word == i) * (1 << bit), starts) for i in range(data.p // 62 + 1)])
