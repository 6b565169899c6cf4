"""Simulates the calibrated statistic from a fitted null, and turns the resamples into a p-value."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from eqjax.engine.analysis import FAILED, Analysis
from eqjax.montecarlo.calibration import CHECKPOINTS, Calibration
from eqjax.montecarlo.draws import NormalSampler
from eqjax.montecarlo.variates import key_of
from eqjax.numerics.devices import in_parallel
from eqjax.problem.binding import Bound
from eqjax.problem.solve import prepare, solve_replicates
from eqjax.report.progress import progress_bar
from eqjax.sufficient.sample import Sample

_SLOW_WORK = 3_000  # above it, 9,999 resamples take more than a few seconds
_LEVELS = np.array([0.01, 0.05, 0.10])
_TIES = 1e-9


class Resampled(NamedTuple):
    pvalue: float
    standard_error: float
    resamples: int  # those that gave a statistic
    failures: int
    stopped_early: bool
    null_distribution: np.ndarray


def _residual(bound: Bound) -> Bound:
    """The same model under REML, which for absorbed means only lowers the counts."""
    terms = (term._replace(count=term.count - term.absorbed, absorbed=0 * term.absorbed) for term in bound.frame.terms)
    return replace(bound, frame=bound.frame._replace(terms=tuple(terms)))


class Resampler:
    """Resample j of data set i has the index i * resamples + j."""

    def __init__(self, calibration: Calibration, quantities: frozenset[str], resamples: int, seed: int) -> None:
        self.calibration, self.quantities, self.resamples = calibration, quantities, resamples
        self.problem = calibration.tests.problem.for_replicates()
        self.sampler, self.key = NormalSampler(self.problem), key_of(seed, 1)

    def prepare(self, *others: Callable[[], Any]) -> None:
        zeros = np.zeros(self.problem.null.frame.origin.shape)
        prepare(self.problem, self.quantities, lambda: self.sampler.from_null(zeros, self.key, range(1)), *others)

    def sources(self, blocks: Sample, points: np.ndarray) -> np.ndarray:
        """The null to resample from, given its fit. The double bootstrap takes REML's, which is less biased."""
        problem = self.problem
        if not self.calibration.double or problem.setting.reml or problem.regressed:
            return points
        residual = replace(problem, null=_residual(problem.null), alternative=_residual(problem.alternative))
        refit = solve_replicates(residual, self.quantities, blocks)
        return np.where(refit.status & FAILED, points, refit.peaks[0].point)

    def _level(self, points: np.ndarray, span: range) -> tuple[Sample, Analysis]:
        blocks = self.sampler.from_null(points, self.key, span)[0]
        return blocks, solve_replicates(self.problem, self.quantities, blocks)

    def _statistics(self, points: np.ndarray, span: range) -> np.ndarray:
        """[levels, resamples]. A resample of the second level comes from the fit to one of the first."""
        self.prepare()
        blocks, analysis = self._level(points, span)
        levels = [analysis]
        if self.calibration.double:
            # It borrows the next resample's random numbers. Those are independent of its own parent, and
            # sharing them between the levels takes most of the noise out of their difference.
            following = range(span.start + 1, span.stop + 1)
            levels.append(self._level(self.sources(blocks, analysis.peaks[0].point), following)[1])
        return np.array([self.calibration.values(level) for level in levels])

    def pvalues(self, points: np.ndarray, observed: np.ndarray, first: int) -> tuple[np.ndarray, int]:
        """For the simulated data sets from index `first`, with the number of resamples that failed."""
        found, failures = [], 0
        step = max(1, self.problem.tiling.capacity // self.resamples)
        for start in range(0, len(observed), step):
            sources = np.repeat(points[..., start : start + step], self.resamples, -1)
            offset = (first + start) * self.resamples
            statistics = self._statistics(sources, range(offset, offset + sources.shape[-1]))
            each = np.moveaxis(statistics.reshape(len(statistics), -1, self.resamples), 1, 0)
            found += [_pvalue(levels, value) for levels, value in zip(each, observed[start:], strict=False)]
            failures += int(np.isnan(each[np.isfinite(observed[start : start + step])]).any(1).sum())
        return np.array(found), failures

    def observed(self, point: np.ndarray, value: float, *, may_stop: bool) -> Resampled:
        tiling, slow = self.problem.tiling, self.problem.work > _SLOW_WORK
        checkpoints = [count for count in CHECKPOINTS if count < self.resamples and slow and may_stop]
        step = min(4 * tiling.width, tiling.capacity)
        spans = (range(self.resamples)[start : start + step] for start in range(0, self.resamples, step))
        levels = np.zeros((1 + self.calibration.double, 0))
        with (
            progress_bar("Resampling", self.resamples, slow) as advance,
            closing(in_parallel(partial(self._statistics, point), spans)) as parts,
        ):
            for part in parts:
                levels = np.hstack([levels, part])
                advance(part.shape[1])
                reached = (count for count in checkpoints if count <= levels.shape[1])
                if clear := next((count for count in reached if _is_clear(levels[:, :count], value)), None):
                    levels = levels[:, :clear]
                    break
        beyond, pvalue = _beyond(levels, value), _pvalue(levels, value)
        count, variance = beyond.shape[1], pvalue * (1 - pvalue)
        if len(beyond) == 2 and count:
            variance = max(variance, float(np.var(2 * beyond[0] - np.roll(beyond[1], 1))))
        error, null = np.sqrt(variance / max(count, 1)), levels[0, np.isfinite(levels).all(0)]
        return Resampled(pvalue, error, count, levels.shape[1] - count, levels.shape[1] < self.resamples, null)


def _beyond(levels: np.ndarray, observed: float) -> np.ndarray:
    """Whether each resample that could be fitted reaches the observed statistic."""
    return levels[:, np.isfinite(levels).all(0)] >= observed - _TIES * (1 + observed)


def _pvalue(levels: np.ndarray, observed: float) -> float:
    """The add-one rule. A second level estimates the first one's bias, which is then taken off."""
    beyond = _beyond(levels, observed)
    (count, *second), resamples = beyond.sum(1).tolist(), beyond.shape[1]
    if np.isnan(observed) or resamples == 0:
        return np.nan
    if second:  # the bounds matter only far in a tail, where a few stray resamples could undo the count
        count = min(max(2 * count - second[0], (count + 1) // 2), resamples)
    return (1 + count) / (1 + resamples)


def _is_clear(levels: np.ndarray, observed: float) -> bool:
    """Whether the p-value's 99.9% Clopper-Pearson interval holds none of the usual levels."""
    count = _beyond(levels, observed).shape[1]
    if count == 0:
        return False
    beyond = round(_pvalue(levels, observed) * (count + 1) - 1)
    low = special.betaincinv(beyond, count - beyond + 1, 0.0005) if beyond else 0.0
    high = special.betaincinv(beyond + 1, count - beyond, 0.9995) if beyond < count else 1.0
    return not np.any((low <= _LEVELS) & (high >= _LEVELS))
