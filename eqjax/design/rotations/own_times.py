"""The rotations for subjects who each have their own times: none, but a block is only as large as its subject."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array, Int

from eqjax import limits
from eqjax.backend.aliases import Tensor
from eqjax.backend.inverses import Chain, Inverse
from eqjax.backend.namespace import xp
from eqjax.design.rotations.dense import DENSE
from eqjax.design.rotations.rotation import (
    Basis,
    Covariance,
    Covariances,
    Moments,
    Params,
    Ratio,
    RotatedModel,
    Rotation,
    Tier,
)
from eqjax.design.timetable import Timetable

Arrays = TypeVar("Arrays")

_MOST_TIERS = 3
_COST_OF_A_TIER = 300_000  # each is compiled apart, so it has to save this many multiplications


def _widths(sizes: Int[np.ndarray, " subjects"]) -> np.ndarray:
    """Return the few sizes that the subjects are padded to."""
    distinct, counts = np.unique(sizes, return_counts=True)
    largest = distinct[-1]
    candidates = np.unique(distinct[np.searchsorted(distinct, np.geomspace(1, largest, 24)[:-1])])
    smaller = candidates[candidates < largest]

    def cost(widths: np.ndarray) -> float:
        return counts @ widths[np.searchsorted(widths, distinct)] ** 3.0 + _COST_OF_A_TIER * len(widths)

    choices = (np.array([*chosen, largest]) for tiers in range(_MOST_TIERS) for chosen in combinations(smaller, tiers))
    return min(choices, key=cost)


def _by_term(function: Callable[..., Arrays], params: Params, times: Tensor) -> Arrays:
    """Return `function(times, **params)` at the times of each term, with the parameters of its group."""

    def of_group(params: Params, times: Tensor) -> Arrays:
        return jax.vmap(lambda own: function(own, **params))(times)

    return jax.vmap(of_group)(params, times)


class OwnTimes(Rotation):
    """A pattern is a subject's times in order, and then its last one again. The structure reads nothing else."""

    follows_own_times = True

    def holds(self, other: Rotation) -> bool:
        return True

    def basis(self, timetable: Timetable) -> Basis:
        readings = timetable.readings
        order = np.lexsort((timetable.reading_times, readings.subject))
        times, sizes = timetable.reading_times[order], readings.sizes
        widths = _widths(sizes)
        tier_of = np.searchsorted(widths, sizes)
        first_place, tiers, used = np.zeros(len(sizes), int), [], 0
        for tier, width in enumerate(widths.tolist()):
            subjects = np.flatnonzero(tier_of == tier)
            limits.require_own_times(width, len(subjects))
            rows = readings.starts[subjects, None] + np.minimum(np.arange(width), sizes[subjects, None] - 1)
            tiers.append(Tier(subjects, times[rows], np.arange(width) < sizes[subjects, None]))
            first_place[subjects] = used + width * np.arange(len(subjects))
            used += width * len(subjects)
        place = first_place[readings.subject] + readings.position[np.argsort(order)]
        steps = np.abs(np.diff(times))[np.diff(readings.subject) == 0]
        typical = np.median(times) + np.array([0.0, np.median(steps[steps > 0]) if steps.any() else 1.0])
        return Basis(tuple(tiers), place[None], np.ones((1, len(times))), np.zeros((0, len(times)), bool), typical)

    def since(self, time: float, patterns: Tensor) -> Tensor:
        return patterns - time

    def covariances(
        self, structure: Covariance, params: Params, patterns: Sequence[Tensor], times: Tensor | None
    ) -> Covariances:
        return tuple(_by_term(structure.function, params, own_times).astype(float) for own_times in patterns)

    def inverses(self, model: RotatedModel, params: Params) -> Sequence[Inverse | None]:
        if model.structure.chain is None or self.knows_occasions:
            return super().inverses(model, params)
        inverses = []
        for block, times in zip(model.blocks, model.patterns, strict=True):
            variances, neighbours = _by_term(model.structure.chain, params, times)
            seen = np.ones(times.shape[-1], bool) if block.observed is None else block.observed
            inverses.append(Chain(xp.where(seen, variances, 1.0), xp.where(seen[..., 1:], neighbours, 0.0)))
        return inverses

    def moments(self, model: RotatedModel, ratio: Ratio, spreads: list[Tensor]) -> Moments:
        """Return as the matrix the covariance of two neighbouring readings."""

        def average(at_lags: Callable[[np.ndarray], np.ndarray]) -> Array:
            sums, counts = [], []
            for block, spread in zip(model.blocks, spreads, strict=True):
                places = np.arange(spread.shape[-1])
                mask = at_lags(np.subtract.outer(places, places))
                seen = 1.0 if block.observed is None else block.observed[..., None] & block.observed[..., None, :]
                sums.append((spread * mask).sum((-2, -1)))
                counts.append(block.copies * (seen * mask).sum((-2, -1)))
            return ratio(xp.concatenate(sums, 1), xp.concatenate(counts, 1))

        variance = average(lambda lags: lags == 0)
        neighbours = xp.clip(average(lambda lags: lags == 1), 0.0, 0.98 * variance)
        covariance = xp.clip(average(lambda lags: lags > 0), 0.0, 0.98 * variance)
        matrix = xp.where(np.eye(2, dtype=bool), variance[:, None, None], neighbours[:, None, None])
        return Moments(variance, covariance, matrix)


class TimedOccasions(OwnTimes):
    """The rotation for a structure that reads both occasions and times. A missed occasion gets its average time."""

    knows_occasions = True
    follows_own_times = False

    def basis(self, timetable: Timetable) -> Basis:
        subjects = len(timetable.readings.group)
        limits.require_own_times(timetable.p, subjects)
        basis = DENSE.basis(timetable)
        times = np.tile(timetable.times, (subjects, 1))
        times.flat[basis.place[0]] = timetable.reading_times
        return basis._replace(tiers=(basis.tiers[0]._replace(patterns=times),))

    def moments(self, model: RotatedModel, ratio: Ratio, spreads: list[Tensor]) -> Moments:
        return DENSE.moments(model, ratio, spreads)


OWN_TIMES, TIMED_OCCASIONS = OwnTimes(), TimedOccasions()
