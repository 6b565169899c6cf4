"""From resampled statistics to a p-value: for one data set, and for a batch of simulated ones on its device."""

from abc import ABC, abstractmethod
from contextlib import closing
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import special

from eqjax.backend import batches
from eqjax.backend.devices import in_parallel
from eqjax.backend.policy import Batch
from eqjax.backend.programs import Program, to_host
from eqjax.problem.calibration import CHECKPOINTS
from eqjax.report.progress import waiting

_SLOW_WORK = 3_000  # above it, 9,999 resamples take more than a few seconds
_LEVELS = np.array([0.01, 0.05, 0.10])
_TIES = 1e-9

Levels = Float[np.ndarray, "levels resamples"]  # the statistics of the bootstrap, and of a double one's second level


class Resampled(NamedTuple):
    pvalue: float
    standard_error: float
    resamples: int  # those that gave a statistic
    failures: int
    stopped_early: bool
    null_distribution: np.ndarray


class Resampler(ABC):
    """Resample j of data set i has the index i * resamples + j. A source is what a data set's resamples come from."""

    def __init__(self, resamples: int, batch: Batch, work: int, levels: int = 1) -> None:
        self.resamples, self.batch, self.slow, self.levels = resamples, batch, work > _SLOW_WORK, levels

    @abstractmethod
    def statistics(self, sources: Any, span: range) -> list[Float[Array, " batch"]]:
        """For each level, those of a batch that begins with these resamples."""

    def pvalues(self, sources: Any, observed: Array, span: range, sets: int) -> tuple[Array, int]:
        """For a batch that can hold so many simulated data `sets`; and the number of resamples that failed."""
        capacity = self.batch.capacity
        counts = np.zeros((1 + self.levels, sets), np.int32)
        for part in batches.spans(range(span.start * self.resamples, span.stop * self.resamples), capacity):
            owners = np.arange(part.start, part.stop) // self.resamples - span.start
            levels = self.statistics(batches.gather(sources, owners, self.batch), part)
            counts = _counted(counts, levels, observed, np.pad(owners, (0, capacity - len(part)), constant_values=sets))
        pvalues, failures = _counted_pvalues(counts, observed, np.int64(len(span)), np.int64(self.resamples))
        return pvalues, int(to_host(failures))

    def rehearse(self, source: Any) -> None:
        self.statistics(batches.repeated(source, self.batch), range(1))

    def pvalue(self, source: Any, value: float, *, may_stop: bool) -> Resampled:
        """For one data set."""
        step, slow = min(4 * self.batch.width, self.batch.capacity), self.slow
        sources = batches.repeated(source, self.batch, step)

        def statistics(span: range) -> Levels:
            return np.array(batches.fetch(self.statistics(sources, span), slice(len(span))))

        checkpoints = [count for count in CHECKPOINTS if count < self.resamples and slow and may_stop]
        levels = np.zeros((self.levels, 0))
        with (
            waiting("resampling", self.resamples) as advance,
            closing(in_parallel(statistics, batches.spans(range(self.resamples), step))) as parts,
        ):
            for part in parts:
                levels = np.hstack([levels, part])
                advance(part.shape[1])
                reached = (count for count in checkpoints if count <= levels.shape[1])
                if clear := next((count for count in reached if _is_clear(levels[:, :count], value)), None):
                    levels = levels[:, :clear]
                    break
        fitted = levels[:, np.isfinite(levels).all(0)]
        beyond, count = _reach(fitted, value), fitted.shape[1]
        pvalue = float(_pvalue(count, *beyond.sum(1)))
        variance = pvalue * (1 - pvalue)
        if self.levels > 1 and count:
            variance = max(variance, float(np.var(2 * beyond[0] - np.roll(beyond[1], 1))))
        error = np.sqrt(variance / max(count, 1))
        return Resampled(pvalue, error, count, levels.shape[1] - count, levels.shape[1] < self.resamples, fitted[0])


def _reach(statistics: Any, observed: Any) -> Any:
    return statistics >= observed - _TIES * (1 + abs(observed))


def _pvalue(resamples: Any, beyond: Any, second: Any = None) -> Any:
    """The add-one rule, in NumPy or JAX. A second level estimates the first one's bias, which is then taken off."""
    if second is not None:  # the bounds matter only far in a tail, where a few stray resamples could undo the count
        beyond = (2 * beyond - second).clip((beyond + 1) // 2, resamples)
    return (1 + beyond) / (1 + resamples)


@Program
def _counted(counts: Int[Array, "kinds sets"], levels: list[Array], observed: Array, owners: Array) -> Array:
    """Adds each data set's resamples that could be fitted, and at each level those that reach its statistic."""
    fitted = jnp.isfinite(jnp.stack(levels)).all(0)
    kinds = [fitted, *(fitted & _reach(level, observed[owners]) for level in levels)]
    return counts.at[:, owners].add(jnp.stack(kinds).astype(counts.dtype), mode="drop")


@Program
def _counted_pvalues(counts: Array, observed: Array, sets: Array, resamples: Array) -> tuple[Array, Array]:
    tested = jnp.isfinite(observed) & (jnp.arange(len(observed)) < sets)
    pvalues = jnp.where(tested & (counts[0] > 0), _pvalue(*counts.astype(int)), jnp.nan)
    return pvalues, jnp.where(tested, resamples - counts[0], 0).sum()


def _is_clear(levels: Levels, observed: float) -> bool:
    """Whether the p-value's 99.9% Clopper-Pearson interval holds none of the usual levels, or most fits fail."""
    fitted = levels[:, np.isfinite(levels).all(0)]
    count = fitted.shape[1]
    if count < levels.shape[1] / 2:  # more would only take long: fits that fail are the slowest
        return True
    beyond = round(_pvalue(count, *_reach(fitted, observed).sum(1)) * (count + 1) - 1)
    low = special.betaincinv(beyond, count - beyond + 1, 0.0005) if beyond else 0.0
    high = special.betaincinv(beyond + 1, count - beyond, 0.9995) if beyond < count else 1.0
    return not np.any((low <= _LEVELS) & (high >= _LEVELS))
