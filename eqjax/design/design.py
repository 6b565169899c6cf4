"""Who was measured when: the subjects of each group, gathered into terms of like subjects."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from eqjax.data.container import Data
from eqjax.design.rotation import ByTerm, Patterns, Rotation
from eqjax.design.sample import Sample, Tensor


@dataclass(frozen=True, eq=False)
class Design:
    """Groups with fewer terms than others are padded with terms of no subjects."""

    rotation: Rotation
    times: Float[np.ndarray, " p"]
    instrument_of: Int[np.ndarray, " p"] | None
    patterns: Patterns
    subjects: ByTerm
    aligned: bool  # within a group, every subject has the same occasions

    @property
    def p(self) -> int:
        return len(self.times)

    @property
    def n(self) -> Int[np.ndarray, " groups"]:
        return self.subjects.sum(1)

    @property
    def sizes(self) -> ByTerm:
        """The number of measurements on a subject of each term."""
        return self.patterns.sum(-1)

    @property
    def complete(self) -> bool:
        return self.aligned and bool(np.all(self.sizes == self.p))

    @property
    def repeated(self) -> Bool[np.ndarray, " groups"]:
        """Whether any subject of a group was measured twice."""
        return (self.sizes * (self.subjects > 0)).max(1) > 1

    @property
    def structure_times(self) -> Float[np.ndarray, " p"]:
        return self.rotation.times(self)

    def terms(self) -> Iterator[tuple[int, int]]:
        """Every (group, term) that has subjects."""
        return zip(*self.subjects.nonzero(), strict=True)

    def occasions(self, group: int, term: int) -> Int[np.ndarray, " size"]:
        return self.rotation.occasions(self.patterns[group, term], self.instrument_of)

    def mean_squares(self, sample: Sample) -> tuple[Float[Tensor, " groups"], Float[Tensor, " groups"]]:
        """The variation of the subjects' levels and that within subjects, in a sample of centred data."""
        spread = sample[0].spread(self.subjects, 0.0) if self.subjects.shape[1] > 1 else sample[0].scatter
        between, within = self.rotation.squares(self, spread, sample)
        contrasts = (self.subjects * np.maximum(self.sizes - 1, 0)).sum(1)
        return between.sum(1) / self.n, within.sum(1) / np.maximum(contrasts, 1)


def complete_design(
    rotation: Rotation, n: np.ndarray, sizes: np.ndarray, times: np.ndarray, instrument_of: np.ndarray | None = None
) -> Design:
    """Every subject of group g has the first `sizes[g]` occasions."""
    rotation.require_size(len(times), len(n))
    patterns = rotation.first_occasions(sizes, len(times), instrument_of)[:, None].astype(int)
    return Design(rotation, times, instrument_of, patterns, n[:, None], aligned=True)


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


def observed_design(data: Data, rotation: Rotation) -> tuple[Design, Int[np.ndarray, " subjects"]]:
    """The design, and the data's subjects in the order of its terms."""
    n, readings = np.array(data.n), data._readings
    if readings is None or data.complete:
        design = complete_design(rotation, n, np.full(len(n), data.p), data.times, data._instrument_of)
        return design, np.arange(n.sum())

    rotation.require_size(data.p, len(n))
    keys = rotation.keys(readings, data.p, data._instrument_of)
    order = np.lexsort((*keys, readings.group))
    ordered = np.vstack([keys, readings.group])[:, order]
    first = np.flatnonzero(np.append(True, np.any(ordered[:, 1:] != ordered[:, :-1], axis=0)))
    group = readings.group[order[first]]
    term = np.arange(len(first)) - np.searchsorted(group, group)
    grid = (len(n), int(term.max()) + 1)

    rotation.require_size(data.p, grid[0] * grid[1])
    found = rotation.patterns(keys[:, order[first]], data.p)
    patterns, subjects = np.full((*grid, found.shape[1]), rotation.no_pattern()), np.zeros(grid, int)
    patterns[group, term], subjects[group, term] = found, np.diff(first, append=len(order))
    return Design(rotation, data.times, data._instrument_of, patterns, subjects, is_aligned(data)), order
