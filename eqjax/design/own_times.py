"""The rotations for subjects who each have their own times: none, but a block is only as large as its subject."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from eqjax import limits
from eqjax.backend.inverses import Chain
from eqjax.data.container import Data
from eqjax.data.readings import Readings
from eqjax.design.dense import DENSE
from eqjax.design.rotation import Basis, Moments, Ratio, Rotation, Tier
from eqjax.design.sample import Tensor

_MOST_TIERS = 3
_COST_OF_A_TIER = 300_000  # each is compiled apart, so it has to save this many multiplications


def _widths(sizes: Int[np.ndarray, " subjects"]) -> np.ndarray:
    """The few sizes that the subjects are padded to."""
    distinct, counts = np.unique(sizes, return_counts=True)
    candidates = np.unique(distinct[np.searchsorted(distinct, np.geomspace(1, distinct[-1], 24)[:-1])])
    lower = candidates[candidates < distinct[-1]]
    choices = (np.array([*each, distinct[-1]]) for tiers in range(_MOST_TIERS) for each in combinations(lower, tiers))
    return min(
        choices, key=lambda each: counts @ each[np.searchsorted(each, distinct)] ** 3.0 + _COST_OF_A_TIER * len(each)
    )


class OwnTimes(Rotation):
    """A pattern is a subject's times in order, and then its last one again. The structure reads nothing else."""

    knows_occasions = False

    def basis(self, data: Data, readings: Readings) -> Basis:
        order = np.lexsort((data.reading_times, readings.subject))
        times, sizes = data.reading_times[order], readings.sizes
        widths = _widths(sizes)
        tier_of, first_place, tiers, used = np.searchsorted(widths, sizes), np.zeros(len(sizes), int), [], 0
        for tier, width in enumerate(widths.tolist()):
            subjects = np.flatnonzero(tier_of == tier)
            limits.require_own_times(width, len(subjects))
            rows = readings.starts[subjects, None] + np.minimum(np.arange(width), sizes[subjects, None] - 1)
            tiers.append(Tier(subjects, times[rows], np.arange(width) < sizes[subjects, None]))
            first_place[subjects], used = used + width * np.arange(len(subjects)), used + width * len(subjects)
        place, count = first_place[readings.subject] + readings.position[np.argsort(order)], len(times)
        steps = np.abs(np.diff(times))[np.diff(readings.subject) == 0]
        typical = np.median(times) + np.array([0.0, np.median(steps[steps > 0]) if steps.any() else 1.0])
        return Basis(tuple(tiers), place[None], np.ones((1, count)), np.zeros((0, count), bool), typical)

    def since(self, time: float, patterns: Any) -> Any:
        return patterns - time

    def covariances(self, structure: Any, params: Mapping[str, Tensor], patterns: Any, times: Tensor) -> Any:
        def of_group(params: Mapping[str, Tensor], times: Tensor) -> Tensor:
            return jax.vmap(lambda own: structure.function(own, **params))(times).astype(float)

        return tuple(jax.vmap(of_group)(params, each) for each in patterns)

    def inverses(self, model: Any, params: Mapping[str, Tensor]) -> Any:
        if model.structure.chain is None or self.knows_occasions:
            return None

        def of_group(params: Mapping[str, Tensor], times: Tensor) -> Any:
            return jax.vmap(lambda own: model.structure.chain(own, **params))(times)

        found = []
        for block, times in zip(model.blocks, model.patterns, strict=True):
            variances, neighbours = jax.vmap(of_group)(params, times)
            seen = np.ones(times.shape[-1], bool) if block.observed is None else block.observed
            found.append(Chain(jnp.where(seen, variances, 1.0), jnp.where(seen[..., 1:], neighbours, 0.0)))
        return found

    def moments(self, model: Any, ratio: Ratio, spreads: list[Tensor]) -> Moments:
        """The matrix is that of two neighbouring readings."""

        def average(which: Any) -> jax.Array:
            sums, counts = [], []
            for block, spread in zip(model.blocks, spreads, strict=True):
                mask = which(np.subtract.outer(*[np.arange(spread.shape[-1])] * 2))
                seen = 1.0 if block.observed is None else block.observed[..., None] & block.observed[..., None, :]
                sums.append((spread * mask).sum((-2, -1)))
                counts.append(block.copies * (seen * mask).sum((-2, -1)))
            return ratio(jnp.concatenate(sums, 1), jnp.concatenate(counts, 1))

        variance = average(lambda lags: lags == 0)
        neighbours = jnp.clip(average(lambda lags: lags == 1), 0.0, 0.98 * variance)
        covariance = jnp.clip(average(lambda lags: lags > 0), 0.0, 0.98 * variance)
        matrix = jnp.where(np.eye(2, dtype=bool), variance[:, None, None], neighbours[:, None, None])
        return Moments(variance, covariance, matrix)


class TimedOccasions(OwnTimes):
    """For a structure that reads both the occasions and the times. A missed occasion gets its average time."""

    knows_occasions = True

    def basis(self, data: Data, readings: Readings) -> Basis:
        basis = DENSE.basis(data, readings)
        limits.require_own_times(data.p, len(readings.group))
        times = np.tile(data.times, (len(readings.group), 1))
        times.flat[basis.place[0]] = data.reading_times
        return basis._replace(tiers=(basis.tiers[0]._replace(patterns=times),))

    def moments(self, model: Any, ratio: Ratio, spreads: list[Tensor]) -> Moments:
        return DENSE.moments(model, ratio, spreads)


OWN_TIMES, TIMED_OCCASIONS = OwnTimes(), TimedOccasions()
