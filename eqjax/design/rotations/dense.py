"""The rotation that serves every structure: none at all, with one p x p block for each pattern of gaps."""

from collections.abc import Sequence

import jax
import numpy as np

from eqjax import limits
from eqjax.backend import linalg
from eqjax.backend.aliases import Tensor
from eqjax.backend.inverses import Chain, Equicorrelated, Inverse
from eqjax.backend.namespace import xp
from eqjax.design.counts import ByTerm, Counts
from eqjax.design.mean_kinds import MeanKind
from eqjax.design.rotations.rotation import (
    Basis,
    CountedRotation,
    Covariance,
    Covariances,
    Moments,
    Params,
    Ratio,
    RotatedModel,
    Rotation,
    Tier,
)
from eqjax.design.rotations.starting import made_definite
from eqjax.design.sample import Block, Sample, Stratum
from eqjax.design.timetable import Timetable

_BITS = 62  # occasions in one word of a key


class Dense(CountedRotation):
    """A pattern marks the observed occasions."""

    knows_occasions = True

    def holds(self, other: Rotation) -> bool:
        return True

    def basis(self, timetable: Timetable) -> Basis:
        readings = timetable.readings
        subjects, count = np.arange(len(readings.group)), len(readings.values)
        place = readings.subject * timetable.p + readings.occasion
        observed = np.zeros((len(subjects), timetable.p), bool)
        observed.flat[place] = True
        tier = Tier(subjects, observed.astype(float), observed)
        return Basis((tier,), place[None], np.ones((1, count)), np.zeros((0, count), bool), timetable.times)

    def keys(self, timetable: Timetable) -> np.ndarray:
        word, bit = np.divmod(timetable.readings.occasion, _BITS)
        starts = timetable.readings.starts[:-1]
        return np.array(
            [np.add.reduceat((word == index) * (1 << bit), starts) for index in range(timetable.p // _BITS + 1)]
        )

    def patterns(self, keys: np.ndarray, p: int) -> np.ndarray:
        word, bit = np.divmod(np.arange(p), _BITS)
        return keys[word].T >> bit & 1

    def first_occasions(self, sizes: np.ndarray, p: int, instrument_of: np.ndarray | None) -> np.ndarray:
        return np.arange(p) < sizes[:, None]

    def occasions(self, pattern: np.ndarray, instrument_of: np.ndarray | None) -> np.ndarray:
        return np.flatnonzero(pattern)

    def require_size(self, p: int, terms: int) -> None:
        limits.require_dense(p, terms)

    def strata(self, counts: Counts) -> tuple[Stratum, ...]:
        return (Stratum("subjects", np.maximum(counts.subjects - 1, 0), counts.patterns > 0, 0, counts.subjects),)

    def of_summary(self, n: np.ndarray, means: np.ndarray, scatters: np.ndarray) -> Sample:
        return (Block(means[:, None], scatters[:, None]),)

    def squares(self, counts: Counts, spread: Tensor, sample: Sample) -> tuple[Tensor, Tensor]:
        between = spread.sum((-2, -1)) / np.maximum(counts.sizes, 1)
        return between, spread.trace(0, -2, -1) - between

    def copies(self, counts: Counts) -> list[tuple[ByTerm, np.ndarray | None]]:
        return [(counts.subjects, None if counts.complete else counts.patterns > 0)]

    def absorbed(self, counts: Counts, mean: MeanKind) -> list[ByTerm] | None:
        return [np.ones_like(counts.subjects)] if mean.fits_every_cell else None

    def regressors(self, counts: Counts, mean: MeanKind) -> tuple[np.ndarray, np.ndarray]:
        own, common = mean.indicators(counts.p, counts.instrument_of)
        matrix = np.hstack([own, common])
        return matrix * counts.patterns[..., None], np.arange(matrix.shape[1]) >= own.shape[1]

    def covariances(
        self, structure: Covariance, params: Params, patterns: Sequence[Tensor], times: Tensor | None
    ) -> Covariances:
        matrices = jax.vmap(lambda of_group: structure.function(times, **of_group))(params)
        return (matrices.astype(float)[:, None],)

    def inverses(self, model: RotatedModel, params: Params) -> Sequence[Inverse | None]:
        structure, observed = model.structure, model.blocks[0].observed
        chain = structure.chain
        if chain is not None and observed is None and structure.reads != "times":  # times may be unsorted
            variances, neighbours = jax.vmap(lambda of_group: chain(model.times, **of_group))(params)
            return (Chain(variances[:, None], neighbours[:, None]),)
        if not structure.rotation.is_exchangeable:
            return super().inverses(model, params)
        seen = np.ones((1, 1, len(model.times))) if observed is None else observed.astype(float)
        sizes = seen.sum(-1, keepdims=True).clip(1)
        level, error = structure.rotation.covariances(structure, params, [sizes], None)
        return (Equicorrelated(xp.asarray(level[..., 0, 0]), xp.asarray(error[..., 0, 0]), seen),)

    def moments(self, model: RotatedModel, ratio: Ratio, spreads: list[Tensor]) -> Moments:
        (spread,), (block,) = spreads, model.blocks
        p = len(model.times)
        patterns = np.ones((1, 1, p)) if block.observed is None else block.observed.astype(float)
        pairs = block.copies[..., None, None] * linalg.outer(patterns, patterns)
        matrix, squares = ratio(spread, pairs), linalg.diagonal(xp.asarray(spread))
        variance = ratio(squares.sum(-1), linalg.diagonal(pairs).sum(-1))
        variances = linalg.diagonal(matrix)
        variances = xp.where(variances > 1e-20 * variance[:, None], variances, variance[:, None])
        # Correlations from the same subjects as their variances stay within bounds when there are gaps.
        among = ratio(linalg.outer(squares, patterns), pairs)
        correlation = xp.where(linalg.eye(matrix), 1.0, matrix / xp.sqrt(among * among.mT + 1e-200))
        if block.copies.shape[1] > 1 or model.structure.least_freedom(p) > 1:
            correlation = made_definite(correlation)
        average = (correlation.sum((-2, -1)) - p) / max(p * (p - 1), 1)
        deviations = xp.sqrt(variances)
        return Moments(variance, variance * average, correlation * linalg.outer(deviations, deviations))


DENSE = Dense()
