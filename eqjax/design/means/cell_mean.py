"""A named mean on counts of patterns. It needs no design matrix, so its cost does not grow with the subjects."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool

from eqjax import limits
from eqjax.backend.aliases import Tensor
from eqjax.design.counts import Counts
from eqjax.design.layout import Layout, layout_of_counts
from eqjax.design.mean_kinds import MEANS, MeanKind
from eqjax.design.means.mean import Demands, Mean
from eqjax.design.rotations.rotation import CountedRotation
from eqjax.design.sample import BlockDesign, Sample, Squares


@dataclass(frozen=True, eq=False)
class CellMean(Mean):
    kind: MeanKind
    rotation: CountedRotation
    counts: Counts

    @cached_property
    def layout(self) -> Layout:
        return layout_of_counts(self.rotation, self.counts, self.kind)

    def residuals(self, values: Tensor) -> Tensor:
        return self.kind.residuals(values, self.layout.readings, self.counts.p, self.counts.instrument_of)

    def blocks(self, *, reml: bool, absorb: bool) -> tuple[tuple[BlockDesign, ...], np.ndarray]:
        counts, copies = self.counts, self.rotation.copies(self.counts)
        if absorb and counts.subjects.shape[1] == 1 and (absorbed := self.rotation.absorbed(counts, self.kind)):
            blocks = []
            for (count, observed), own in zip(copies, absorbed, strict=True):
                # Under REML, a copy that has a mean of its own tells nothing of the covariance.
                count, own = (count - own, 0 * own) if reml else (count, own)
                blocks.append(BlockDesign(count.astype(float), own.astype(float), observed, None))
            return tuple(blocks), np.zeros(0, bool)

        regressors, shared = self.rotation.regressors(counts, self.kind)
        regressors = regressors * (counts.subjects > 0)[..., None, None]
        if reml and shared.any() and len(counts.n) > 1:
            limits.require_dense(counts.p + len(counts.n), counts.subjects.size)
            regressors = _side_by_side(regressors, shared)
        first, *errors = (BlockDesign(count.astype(float), np.zeros(count.shape), seen, None) for count, seen in copies)
        return (first._replace(regressors=regressors), *errors), shared

    def profiled(self, blocks: tuple[BlockDesign, ...]) -> tuple[int, float]:
        counts, regressors = self.counts, blocks[0].regressors
        if regressors is not None:
            is_used = regressors.any((1, 2))
            return int(is_used.any(0).sum() if self.kind.shares_profile else is_used.sum()), 0.0
        if self.kind.fits_every_cell:
            return int(counts.sizes.sum()), float((counts.sizes[:, 0] * np.log(counts.n)).sum())
        return counts.patterns.size, float(np.log(counts.patterns[:, 0] * counts.n[:, None]).sum())

    def holds(self, other: "CellMean") -> bool:
        narrowest_first = list(MEANS.values())
        return narrowest_first.index(other.kind) <= narrowest_first.index(self.kind)

    def leaves_enough(self, demands: Demands) -> bool:
        counts = self.counts
        if counts.n.min() < 2 or counts.largest.min() < demands.least_occasions:
            return False
        if counts.complete or not self.rotation.knows_occasions:
            return True
        complete_subjects = ((counts.sizes == counts.p) * counts.subjects).sum(1)
        if complete_subjects.min() > 1:
            return True
        if not demands.saturated:
            return False
        pairs = np.einsum("gti,gtj,gt->gij", counts.patterns, counts.patterns, counts.subjects)
        beside_a_mean = np.maximum(pairs - 1, 0)
        return bool((beside_a_mean.sum(0) if demands.pooled else beside_a_mean).all())

    @property
    def may_fit_exactly(self) -> bool:
        return self.counts.n.min() < 2 or (self.kind.fits_every_cell and not self.counts.aligned)

    def residual_squares(self, sample: Sample, block: int, row: int = 0) -> Squares:
        def squares(index: int) -> Squares:
            sums = np.asarray(sample[index].scatter)[..., row, row].sum(-1)
            return Squares(sums, (strata[index].freedom * strata[index].observed[..., row]).sum(-1))

        strata = self.rotation.strata(self.counts)
        has_profile = strata[-1].name == "profile" and strata[block].name == "errors"
        return squares(block).plus(squares(-1)) if has_profile and self.kind.is_flat else squares(block)

    def mean_squares(self, sample: Sample) -> tuple[Tensor, Tensor]:
        counts, subjects = self.counts, sample[0]
        spread = subjects.spread(counts.subjects, 0.0) if counts.subjects.shape[1] > 1 else subjects.scatter
        between, within = self.rotation.squares(counts, spread, sample)
        contrasts = (counts.subjects * np.maximum(counts.sizes - 1, 0)).sum(1)
        return between.sum(1) / counts.n, within.sum(1) / np.maximum(contrasts, 1)


def _side_by_side(regressors: np.ndarray, shared: Bool[np.ndarray, " columns"]) -> np.ndarray:
    """Return one design matrix for all groups: each group's own columns, and then the shared ones."""
    own = regressors[..., ~shared, None] * np.eye(len(regressors))[:, None, None, None]
    return np.concatenate([own.reshape(*regressors.shape[:-1], -1), regressors[..., shared]], -1)
