"""Simulates the calibrated statistic from a fitted null, and turns the resamples into a p-value."""

from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import special

from eqjax.backend import batches
from eqjax.backend.devices import in_parallel
from eqjax.backend.policy import Batch
from eqjax.backend.programs import Program, to_host
from eqjax.core.analysis import FAILED, Analysis
from eqjax.core.parameterization import Parameterization
from eqjax.design.sample import Sample, Tensor
from eqjax.problem.battery import CALIBRATED, Battery
from eqjax.problem.calibration import CHECKPOINTS
from eqjax.problem.solve import solve_replicates
from eqjax.report.progress import progress_bar
from eqjax.resampling.normal_sampler import NormalSampler, draw_from_null
from eqjax.resampling.variates import indices, key_of

_SLOW_WORK = 3_000  # above it, 9,999 resamples take more than a few seconds
_LEVELS = np.array([0.01, 0.05, 0.10])
_TIES = 1e-9

Points = Float[Array, "groups rows batch"]
Levels = Float[np.ndarray, "levels resamples"]  # the statistics of the bootstrap, and of a double one's second level


class Resampled(NamedTuple):
    pvalue: float
    standard_error: float
    resamples: int  # those that gave a statistic
    failures: int
    stopped_early: bool
    null_distribution: np.ndarray


def _residual(model: Parameterization) -> Parameterization:
    """The same model under REML, which for absorbed means only lowers the counts."""
    blocks = (each._replace(copies=each.copies - each.absorbed, absorbed=0 * each.absorbed) for each in model.blocks)
    return replace(model, blocks=tuple(blocks))


@Program
def _unless_failed(status: Array, points: Points, otherwise: Points) -> Points:
    return jnp.where(status & FAILED > 0, otherwise, points)


class Bootstrap:
    """Resample j of data set i has the index i * resamples + j."""

    def __init__(self, battery: Battery, seed: int) -> None:
        self.battery, self.problem, self.resamples = battery, battery.problem, battery.resamples
        self.batch, self.double = self.problem.batch(), battery.calibration.double
        self.sampler, self.key = NormalSampler.of(self.problem), key_of(seed, 1)

    def sources(self, sample: Sample, points: Points, count: int, batch: Batch) -> Points:
        """The nulls to resample from, given their fits. The double bootstrap takes REML's, which are less biased."""
        problem = self.problem
        if not self.double or problem.question.estimator == "reml" or problem.regressed:
            return points
        residual = replace(problem, null=_residual(problem.null), alternative=_residual(problem.alternative))
        refit = solve_replicates(residual, self.battery.wanted, sample, count, batch, fits=True)
        return _unless_failed(refit.status, refit.points[0], points)

    def _level(self, points: Points, span: range) -> tuple[Sample, Analysis]:
        batch, count = self.batch, len(span)
        sample, _ = draw_from_null.over(batch, count, (self.sampler, self.key), (points, indices(span, batch)))
        return sample, solve_replicates(self.problem, self.battery.wanted, sample, count, batch, fits=True)

    def _statistics(self, points: Points, span: range) -> list[Float[Array, " batch"]]:
        """For each level. A resample of the second level comes from the fit to one of the first."""
        sample, analysis = self._level(points, span)
        levels = [analysis]
        if self.double:
            # It borrows the next resample's random numbers. Those are independent of its own parent, and
            # sharing them between the levels takes most of the noise out of their difference.
            sources = self.sources(sample, analysis.points[0], len(span), self.batch)
            levels.append(self._level(sources, range(span.start + 1, span.stop + 1))[1])
        return [level.statistics[self.battery.key(CALIBRATED)] for level in levels]

    def pvalues(self, sample: Sample, analysis: Analysis, span: range, batch: Batch) -> tuple[Array, int]:
        """For a batch of simulated data sets, on its device; and the number of resamples that failed."""
        sources = self.sources(sample, analysis.points[0], len(span), batch)
        observed = analysis.statistics[self.battery.key(CALIBRATED)]
        counts = np.zeros((2 + self.double, batch.capacity), np.int32)
        for part in batches.spans(range(span.start * self.resamples, span.stop * self.resamples), self.batch.capacity):
            owners = np.arange(part.start, part.stop) // self.resamples - span.start
            levels = self._statistics(batches.gather(sources, owners, self.batch), part)
            owners = np.pad(owners, (0, self.batch.capacity - len(part)), constant_values=batch.capacity)
            counts = _counted(counts, levels, observed, owners)
        pvalues, failures = _counted_pvalues(counts, observed, np.int64(len(span)), np.int64(self.resamples))
        return pvalues, int(to_host(failures))

    def observed(self, sample: Sample, point: Tensor, value: float, *, may_stop: bool) -> Resampled:
        """For one data set, from its sample, the null's fit and its statistic."""
        batch, few, slow = self.batch, batches.batch_for_few(self.batch), self.problem.work > _SLOW_WORK
        source = batches.fetch(self.sources(batches.repeated(sample, few), batches.repeated(point, few), 1, few), 0)
        step = min(4 * batch.width, batch.capacity)
        sources = batches.repeated(source, batch, step)

        def statistics(span: range) -> Levels:
            return np.array(batches.fetch(self._statistics(sources, span), slice(len(span))))

        checkpoints = [count for count in CHECKPOINTS if count < self.resamples and slow and may_stop]
        levels = np.zeros((1 + self.double, 0))
        with (
            progress_bar("Resampling", self.resamples, slow) as advance,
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
        if self.double and count:
            variance = max(variance, float(np.var(2 * beyond[0] - np.roll(beyond[1], 1))))
        error = np.sqrt(variance / max(count, 1))
        return Resampled(pvalue, error, count, levels.shape[1] - count, levels.shape[1] < self.resamples, fitted[0])


def _reach(statistics: Any, observed: Any) -> Any:
    return statistics >= observed - _TIES * (1 + observed)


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
    """Whether the p-value's 99.9% Clopper-Pearson interval holds none of the usual levels."""
    fitted = levels[:, np.isfinite(levels).all(0)]
    count = fitted.shape[1]
    if count == 0:
        return False
    beyond = round(_pvalue(count, *_reach(fitted, observed).sum(1)) * (count + 1) - 1)
    low = special.betaincinv(beyond, count - beyond + 1, 0.0005) if beyond else 0.0
    high = special.betaincinv(beyond + 1, count - beyond, 0.9995) if beyond < count else 1.0
    return not np.any((low <= _LEVELS) & (high >= _LEVELS))
