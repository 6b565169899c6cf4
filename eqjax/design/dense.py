"""The rotation that serves every structure: none at all, with one p x p block for each pattern of gaps."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from eqjax import limits
from eqjax.backend import linalg
from eqjax.backend.inverses import Chain, Equicorrelated
from eqjax.data.container import Data
from eqjax.data.readings import Readings
from eqjax.design import means
from eqjax.design.rotation import Basis, ByTerm, Moments, PatternRotation, Ratio, Tier
from eqjax.design.sample import Block, Sample, Tensor, mean_and_scatter

if TYPE_CHECKING:
    from eqjax.design.patterns import PatternDesign

_BITS = 62  # occasions in one word of a key
_SHRINKAGE = np.array([0.95, 0.8, 0.5, 0.0])


class Dense(PatternRotation):
    """A pattern marks the observed occasions."""

    knows_occasions = True

    def basis(self, data: Data, readings: Readings) -> Basis:
        subjects = np.arange(len(readings.group))
        limits.require_dense(data.p, len(subjects) // data.p)
        place, observed = readings.subject * data.p + readings.occasion, np.zeros((len(subjects), data.p), bool)
        observed.flat[place] = True
        tier, count = Tier(subjects, observed.astype(float), observed), len(place)
        return Basis((tier,), place[None], np.ones((1, count)), np.zeros((0, count), bool), data.times)

    def keys(self, readings: Readings, p: int, instrument_of: np.ndarray | None) -> np.ndarray:
        word, bit = np.divmod(readings.occasion, _BITS)
        starts = readings.starts[:-1]
        return np.array([np.add.reduceat((word == i) * (1 << bit), starts) for i in range(p // _BITS + 1)])

    def patterns(self, keys: np.ndarray, p: int) -> np.ndarray:
        word, bit = np.divmod(np.arange(p), _BITS)
        return keys[word].T >> bit & 1

    def first_occasions(self, sizes: np.ndarray, p: int, instrument_of: np.ndarray | None) -> np.ndarray:
        return np.arange(p) < sizes[:, None]

    def occasions(self, pattern: np.ndarray, instrument_of: np.ndarray | None) -> np.ndarray:
        return np.flatnonzero(pattern)

    def require_size(self, p: int, terms: int) -> None:
        limits.require_dense(p, terms)

    def summarise(self, values: Tensor, present: Tensor, seen: Tensor, instrument_of: Any, aligned: bool) -> Sample:
        return (mean_and_scatter(values, present),)

    def of_summary(self, n: np.ndarray, means: np.ndarray, scatters: np.ndarray) -> Sample:
        return (Block(means[:, None], scatters[:, None]),)

    def laws(self, design: "PatternDesign") -> list[tuple[ByTerm, np.ndarray, int]]:
        return [(np.maximum(design.subjects - 1, 0), design.patterns > 0, 0)]

    def squares(self, design: "PatternDesign", spread: Tensor, sample: Sample) -> tuple[Tensor, Tensor]:
        between = spread.sum((-2, -1)) / np.maximum(design.sizes, 1)
        return between, spread.trace(0, -2, -1) - between

    def counts(self, design: "PatternDesign") -> list[tuple[ByTerm, np.ndarray | None]]:
        return [(design.subjects, None if design.complete else design.patterns > 0)]

    def absorbed(self, design: "PatternDesign", mean: str) -> list[ByTerm] | None:
        return [np.ones_like(design.subjects)] if mean == "free" else None

    def regressors(self, design: "PatternDesign", mean: str) -> tuple[np.ndarray, np.ndarray]:
        own, common = means.columns(mean, design.p, design.instrument_of)
        matrix = np.hstack([own, common])
        return matrix * design.patterns[..., None], np.arange(matrix.shape[1]) >= own.shape[1]

    def covariances(self, structure: Any, params: Mapping[str, Tensor], patterns: Any, times: Tensor) -> Any:
        return (jax.vmap(lambda each: structure.function(times, **each))(params).astype(float)[:, None],)

    def inverses(self, model: Any, params: Mapping[str, Tensor]) -> Any:
        structure, observed = model.structure, model.blocks[0].observed
        if structure.chain is not None and observed is None and structure.reads != "times":  # times may be unsorted
            chain = jax.vmap(lambda each: structure.chain(model.times, **each))(params)
            return (Chain(*(each[:, None] for each in chain)),)
        if not structure.rotation.is_exchangeable:
            return None
        seen = np.ones((1, 1, model.p)) if observed is None else observed.astype(float)
        by_term = {name: value[:, None] for name, value in params.items()}
        return (Equicorrelated(*structure.blocks(seen.sum(-1).clip(1), **by_term), seen),)  # type: ignore[call-arg]

    def moments(self, model: Any, ratio: Ratio, spreads: list[Tensor]) -> Moments:
        (spread,), (block,), p = spreads, model.blocks, model.p
        patterns = np.ones((1, 1, p)) if block.observed is None else block.observed.astype(float)
        pairs = block.copies[..., None, None] * linalg.outer(patterns, patterns)
        matrix, squares = ratio(spread, pairs), linalg.diagonal(jnp.asarray(spread))
        variance = ratio(squares.sum(-1), linalg.diagonal(pairs).sum(-1))
        variances = linalg.diagonal(matrix)
        variances = jnp.where(variances > 1e-20 * variance[:, None], variances, variance[:, None])
        # Correlations from the same subjects as their variances stay within bounds when there are gaps.
        among = ratio(linalg.outer(squares, patterns), pairs)
        correlation = jnp.where(linalg.eye(matrix), 1.0, matrix / jnp.sqrt(among * among.mT + 1e-200))
        if block.copies.shape[1] > 1 or model.structure.least_freedom(p) > 1:
            correlation = made_definite(correlation)
        average = (correlation.sum((-2, -1)) - p) / max(p * (p - 1), 1)
        deviations = jnp.sqrt(variances)
        return Moments(variance, variance * average, correlation * linalg.outer(deviations, deviations))


def made_definite(correlation: Float[Array, "groups p p"]) -> Float[Array, "groups p p"]:
    def shrink(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, matrix, _ = state
        inverse, logdet = linalg.inverse_and_logdet(matrix)
        fine = jnp.isfinite(logdet) & (linalg.diagonal(inverse).max(-1) < 1e13)
        shrunk = jnp.asarray(_SHRINKAGE)[step] * correlation
        return step + 1, jnp.where(fine[:, None, None] | linalg.eye(matrix), matrix, shrunk), fine.all()

    first = jnp.int32(0), correlation, jnp.bool_(False)
    return lax.while_loop(lambda state: (state[0] < len(_SHRINKAGE)) & ~state[2], shrink, first)[1]


DENSE = Dense()
