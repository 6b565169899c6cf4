"""The design of a named mean on shared occasions: each group's subjects, gathered into terms by their patterns."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int

from eqjax import limits
from eqjax.data.container import Data
from eqjax.design.compression import roomy
from eqjax.design.design import Design, Law, Squares
from eqjax.design.means import MEANS
from eqjax.design.measurements import observed_sample
from eqjax.design.rotation import ByTerm, PatternRotation, Patterns
from eqjax.design.sample import BlockDesign, Sample, Tensor

_CHEAP = 100_000  # beyond this work, running the padding would cost more than compiling again


@dataclass(frozen=True, eq=False)
class PatternDesign(Design):
    """Groups with fewer terms than others are padded with terms of no subjects."""

    rotation: PatternRotation
    patterns: Patterns
    subjects: ByTerm
    reordered: Int[np.ndarray, " subjects"] | None

    @classmethod
    def of(
        cls,
        rotation: PatternRotation,
        times: np.ndarray,
        instrument_of: np.ndarray | None,
        patterns: Patterns,
        subjects: ByTerm,
        aligned: bool = True,
        reordered: np.ndarray | None = None,
    ) -> "PatternDesign":
        sizes = patterns.sum(-1)
        counts = subjects.sum(1), (sizes * (subjects > 0)).max(1), int((subjects * sizes).sum())
        complete = aligned and bool(np.all(sizes == len(times)))
        return cls(rotation, times, instrument_of, *counts, aligned, complete, patterns, subjects, reordered)

    @property
    def order(self) -> Int[np.ndarray, " subjects"]:
        """The data's subjects, in the order of the terms."""
        return np.arange(self.n.sum()) if self.reordered is None else self.reordered

    @property
    def sizes(self) -> ByTerm:
        """The number of measurements on a subject of each term."""
        return self.patterns.sum(-1)

    @property
    def model_times(self) -> np.ndarray:
        return self.structure_times if self.rotation.knows_occasions else np.arange(2.0)

    @property
    def block_patterns(self) -> tuple[np.ndarray, ...]:
        return (self.patterns.astype(float),)

    def terms(self) -> Iterator[tuple[int, int]]:
        """Every (group, term) that has subjects."""
        return zip(*self.subjects.nonzero(), strict=True)

    def occasions(self, group: int, term: int) -> Int[np.ndarray, " size"]:
        return self.rotation.occasions(self.patterns[group, term], self.instrument_of)

    @property
    def _terms(self) -> int:
        return int((self.subjects > 0).sum(1).max())

    def with_room(self) -> "PatternDesign":
        least = 6 if self.rotation.knows_occasions else 12
        spare = 0 if self._terms == 1 or self.work(1, False)[0] > _CHEAP else roomy(self._terms, least) - self._terms
        patterns = np.pad(self.patterns, ((0, 0), (0, spare), (0, 0)), constant_values=self.rotation.no_pattern())
        return replace(self, patterns=patterns, subjects=np.pad(self.subjects, ((0, 0), (0, spare))))

    def blocks(self, mean: str, *, reml: bool, absorb: bool) -> tuple[tuple[BlockDesign, ...], np.ndarray]:
        absorbed = self.rotation.absorbed(self, mean) if absorb and self.subjects.shape[1] == 1 else None
        regressors, shared = None, np.zeros(0, bool)
        if absorbed is None:
            regressors, shared = self.rotation.regressors(self, mean)
            regressors = regressors * (self.subjects > 0)[..., None, None]
            if reml and shared.any() and len(self.n) > 1:
                limits.require_dense(self.p + len(self.n), self.subjects.size)
                regressors = _side_by_side(regressors, shared)
        blocks = []
        for i, (count, observed) in enumerate(self.rotation.counts(self)):
            own = np.zeros(count.shape) if absorbed is None else absorbed[i].astype(float)
            # Under REML, a copy that has a mean of its own tells nothing of the covariance.
            blocks.append(BlockDesign(count - own * reml, own * (not reml), observed, None if i else regressors))
        return tuple(blocks), shared

    def profiled(self, mean: str, blocks: tuple[BlockDesign, ...]) -> tuple[int, float]:
        if (regressors := blocks[0].regressors) is not None:
            return int(regressors.any(axis=(0, 1, 2) if mean == "parallel" else (1, 2)).sum()), 0.0
        if mean == "free":
            return int(self.sizes.sum()), float((self.sizes[:, 0] * np.log(self.n)).sum())
        return self.patterns.size, float(np.log(self.patterns[:, 0] * self.n[:, None]).sum())

    def holds(self, wide: str, narrow: str) -> bool:
        return MEANS.index(narrow) <= MEANS.index(wide)

    def identifies(self, least_occasions: int, *, saturated: bool, pooled: bool) -> bool:
        if self.n.min() < 2 or self.largest.min() < least_occasions:
            return False
        if self.complete or not self.rotation.knows_occasions:
            return True
        if ((self.sizes == self.p) * self.subjects).sum(1).min() > 1:
            return True
        if not saturated:
            return False
        pairs = np.einsum("gti,gtj,gt->gij", self.patterns, self.patterns, self.subjects)
        beside_a_mean = np.maximum(pairs - 1, 0)
        return bool((beside_a_mean.sum(0) if pooled else beside_a_mean).all())

    def laws(self, regressed: bool) -> list[Law]:
        averaged = self.subjects if regressed or self.rotation.knows_occasions else None
        return [Law(*law, None if i else averaged, self._terms) for i, law in enumerate(self.rotation.laws(self))]

    def work(self, rows: int, restricted: bool) -> tuple[int, int]:
        size = self.patterns.shape[-1]
        return len(self.n) * self._terms * rows * (size**3 + rows + 2), size

    def sample_of(self, data: Data, mean: str | None) -> tuple[Sample, float]:
        return observed_sample(data, self, mean)

    def residual_squares(self, sample: Sample, mean: str, block: int, row: int = 0) -> Squares:
        law = self.laws(False)[block]
        sums = np.asarray(sample[block].scatter)[..., row, row].sum(-1)
        return Squares(sums, (law.freedom * law.observed[..., row]).sum(-1))

    def mean_squares(self, sample: Sample) -> tuple[Float[Tensor, " groups"], Float[Tensor, " groups"]]:
        spread = sample[0].spread(self.subjects, 0.0) if self.subjects.shape[1] > 1 else sample[0].scatter
        between, within = self.rotation.squares(self, spread, sample)
        contrasts = (self.subjects * np.maximum(self.sizes - 1, 0)).sum(1)
        return between.sum(1) / self.n, within.sum(1) / np.maximum(contrasts, 1)


def _side_by_side(regressors: np.ndarray, shared: Bool[np.ndarray, " columns"]) -> np.ndarray:
    """One design matrix for all groups: each group's own columns, and then the shared ones."""
    own = regressors[..., ~shared, None] * np.eye(len(regressors))[:, None, None, None]
    return np.concatenate([own.reshape(*regressors.shape[:-1], -1), regressors[..., shared]], -1)


def complete_design(
    rotation: PatternRotation, n: np.ndarray, sizes: np.ndarray, times: np.ndarray, instrument_of: np.ndarray | None
) -> PatternDesign:
    """Every subject of group g has the first `sizes[g]` occasions."""
    rotation.require_size(len(times), len(n))
    patterns = rotation.first_occasions(sizes, len(times), instrument_of)[:, None].astype(int)
    return PatternDesign.of(rotation, times, instrument_of, patterns, n[:, None])


def is_aligned(data: Data) -> bool:
    readings = data.readings
    if readings is None or data.complete:
        return True
    sizes = np.diff(readings.starts)
    leader = np.searchsorted(readings.group, readings.group)
    if np.any(sizes != sizes[leader]):
        return False
    offset = np.repeat(readings.starts[leader] - readings.starts[:-1], sizes)
    return bool(np.all(readings.occasion == readings.occasion[np.arange(len(offset)) + offset]))


def observed_design(data: Data, rotation: PatternRotation) -> PatternDesign:
    n, readings = np.array(data.n), data.readings
    if readings is None or data.complete:
        return complete_design(rotation, n, data.occasions_by_group, data.times, data.instrument_of)

    rotation.require_size(data.p, len(n))
    keys = rotation.keys(readings, data.p, data.instrument_of)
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
    return PatternDesign.of(rotation, data.times, data.instrument_of, patterns, subjects, is_aligned(data), order)
