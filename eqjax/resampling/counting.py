"""From resampled statistics to a p-value: for one data set, and for a batch of simulated ones on its device."""

from abc import ABC, abstractmethod
from contextlib import closing
from itertools import pairwise
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import special

from eqjax.backend import batches
from eqjax.backend.aliases import PyTree, SameKind, Tensor
from eqjax.backend.devices import cores, in_parallel, in_use, platform
from eqjax.backend.policy import Batch
from eqjax.backend.programs import Program, to_host
from eqjax.report.progress import waiting
from eqjax.resampling.budget import STOPPING_POINTS

_USUAL_LEVELS = np.array([0.01, 0.05, 0.10])
_FEW_AT_ONCE = 2**9
_ROUNDING = 1e-9  # a resample that is this close to the observed statistic ties with it

ByLevel = Float[np.ndarray, "levels resamples"]  # the statistics of a bootstrap, and of a double one's second level


class Task(NamedTuple):
    """What a resampler is to compute, and how."""

    statistic: str  # its key in an `Analysis`
    resamples: int  # of each data set
    seed: int
    batch: Batch


class Resampled(NamedTuple):
    pvalue: float
    standard_error: float
    resamples: int  # those that gave a statistic
    failures: int
    stopped_early: bool
    null_distribution: np.ndarray


class Resampler(ABC):
    """Resample j of data set i has the index i * resamples + j. A source is what a data set's resamples come from."""

    def __init__(self, task: Task, levels: int = 1) -> None:
        self.statistic, self.resamples, self.batch = task.statistic, task.resamples, task.batch
        self.levels = levels

    @abstractmethod
    def statistics(self, sources: PyTree, span: range) -> list[Float[Array, " batch"]]:
        """Return, for each level, the statistics of a batch that begins with these resamples."""

    def pvalues(self, sources: PyTree, observed: Tensor, span: range) -> tuple[Array, int]:
        """Return the p-values of a batch of simulated data sets, and the number of resamples that failed."""
        capacity, data_sets = self.batch.capacity, len(observed)
        counts = np.zeros((1 + self.levels, data_sets), np.int32)
        for part in batches.spans(range(span.start * self.resamples, span.stop * self.resamples), capacity):
            owners = np.arange(part.start, part.stop) // self.resamples - span.start
            by_level = self.statistics(batches.gather(sources, owners, self.batch), part)
            padded_owners = np.pad(owners, (0, capacity - len(part)), constant_values=data_sets)
            counts = _counted(counts, by_level, observed, padded_owners)
        pvalues, failures = _counted_pvalues(counts, observed, np.int64(len(span)), np.int64(self.resamples))
        return pvalues, int(to_host(failures))

    def pvalue(self, source: PyTree, observed: float, *, may_stop: bool) -> Resampled:
        """Return the p-value of one data set. If it `may_stop`, it does so once the answer is clear."""
        drawn = self._statistics_of_one(source, observed, may_stop)
        fitted = _fitted(drawn)
        reaches, count = _reaches(fitted, observed), fitted.shape[1]
        pvalue = float(_pvalue(count, *reaches.sum(1)))
        variance = pvalue * (1 - pvalue)
        if self.levels > 1 and count:
            variance = max(variance, float(np.var(2 * reaches[0] - np.roll(reaches[1], 1))))
        return Resampled(
            pvalue=pvalue,
            standard_error=float(np.sqrt(variance / max(count, 1))),
            resamples=count,
            failures=drawn.shape[1] - count,
            stopped_early=drawn.shape[1] < self.resamples,
            null_distribution=fitted[0],
        )

    def _statistics_of_one(self, source: PyTree, observed: float, may_stop: bool) -> ByLevel:
        # On the host, threads would only wait for each other unless nearly all their time is the programs'.
        devices = len(in_use())
        has_threads = not self.batch.on_host or self.batch.capacity <= _FEW_AT_ONCE or devices > 1
        shares = max(cores(), devices) if platform() == "cpu" else devices
        sources = batches.repeated(source, self.batch)

        def statistics(span: range) -> ByLevel:
            return np.array(batches.fetch(self.statistics(sources, span), slice(len(span))))

        stopping_points = [count for count in STOPPING_POINTS if count < self.resamples and may_stop]
        drawn = np.zeros((self.levels, 0))
        with waiting("resampling", self.resamples) as advance:
            for start, stop in pairwise([0, *stopping_points, self.resamples]):
                step = min(self.batch.capacity, -(-(stop - start) // shares)) if has_threads else self.batch.capacity
                spans = batches.spans(range(start, stop), step)
                with closing(
                    in_parallel(statistics, spans) if has_threads else (statistics(span) for span in spans)
                ) as parts:
                    for part in parts:
                        drawn = np.hstack([drawn, part])
                        advance(part.shape[1])
                if _is_clear(drawn, observed):
                    break
        return drawn


def _fitted(drawn: ByLevel) -> ByLevel:
    return drawn[:, np.isfinite(drawn).all(0)]


def _reaches(statistics: Tensor, observed: SameKind) -> SameKind:
    return statistics >= observed - _ROUNDING * (1 + abs(observed))


def _pvalue(resamples: SameKind, beyond: SameKind, beyond_at_second_level: SameKind = None) -> SameKind:
    """Apply the add-one rule. A second level estimates the first one's bias, which is then taken off."""
    if beyond_at_second_level is not None:
        # The bounds matter only far in a tail, where a few stray resamples could undo the count.
        beyond = (2 * beyond - beyond_at_second_level).clip((beyond + 1) // 2, resamples)
    return (1 + beyond) / (1 + resamples)


@Program
def _counted(counts: Int[Array, "kinds sets"], by_level: list[Array], observed: Array, owners: Array) -> Array:
    """Add each data set's resamples that could be fitted, and at each level those that reach its statistic."""
    is_fitted = jnp.isfinite(jnp.stack(by_level)).all(0)
    kinds = [is_fitted, *(is_fitted & _reaches(statistics, observed[owners]) for statistics in by_level)]
    return counts.at[:, owners].add(jnp.stack(kinds).astype(counts.dtype), mode="drop")


@Program
def _counted_pvalues(counts: Array, observed: Array, data_sets: Array, resamples: Array) -> tuple[Array, Array]:
    is_tested = jnp.isfinite(observed) & (jnp.arange(len(observed)) < data_sets)
    pvalues = jnp.where(is_tested & (counts[0] > 0), _pvalue(*counts.astype(int)), jnp.nan)
    return pvalues, jnp.where(is_tested, resamples - counts[0], 0).sum()


def _is_clear(drawn: ByLevel, observed: float) -> bool:
    """Say whether the p-value's 99.9% Clopper-Pearson interval holds none of the usual levels, or most fits fail."""
    fitted = _fitted(drawn)
    count = fitted.shape[1]
    if count < drawn.shape[1] / 2:  # more would only take long: fits that fail are the slowest
        return True
    beyond = round(_pvalue(count, *_reaches(fitted, observed).sum(1)) * (count + 1) - 1)
    low = special.betaincinv(beyond, count - beyond + 1, 0.0005) if beyond else 0.0
    high = special.betaincinv(beyond + 1, count - beyond, 0.9995) if beyond < count else 1.0
    return not np.any((low <= _USUAL_LEVELS) & (high >= _USUAL_LEVELS))
