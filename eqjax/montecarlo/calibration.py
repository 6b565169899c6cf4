"""The calibrated p-value: from an exact law where one is known, and otherwise by simulating the fitted null."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from eqjax.classical.catalogue import EXACT_LAWS
from eqjax.engine.analysis import Analysis
from eqjax.montecarlo.draws import NormalSampler
from eqjax.montecarlo.variates import key_of
from eqjax.numerics.devices import in_parallel
from eqjax.problem.offered import Tests
from eqjax.problem.solve import prepare, solve_replicates
from eqjax.report.progress import progress_bar
from eqjax.sufficient.sample import Sample

RESAMPLES = 9_999
_SLOW_WORK = 3_000  # above it, 9,999 resamples take more than a few seconds
_WORK_BUDGET = 1_500_000_000  # what a default calibration may spend: about a minute of one core
_FEWEST = 99
_LEVELS = np.array([0.01, 0.05, 0.10])
_CHECKPOINTS = (199, 399, 999, 1_999, 3_999)
_TIES = 1e-9


class Resampled(NamedTuple):
    pvalue: float
    standard_error: float
    resamples: int  # those that gave a statistic
    failures: int
    stopped_early: bool
    null_distribution: np.ndarray


@dataclass(frozen=True, eq=False)
class Calibration:
    tests: Tests

    @cached_property
    def exact_law(self) -> Callable[[Any], Any] | None:
        """The survival function of w, if it is known."""
        problem = self.tests.problem
        design, request = problem.design, problem.request
        if problem.key not in EXACT_LAWS or not design.complete:
            return None
        return EXACT_LAWS[problem.key](design.n, design.p, request.mean, request.estimator)

    @property
    def stand_in(self) -> str | None:
        """A classical test that is exact and serves in place of resampling."""
        problem = self.tests.problem
        usable = self.exact_law is None and problem.design.complete and problem.request.mean == "free"
        return problem.request.question.stand_in if usable else None

    @property
    def simulates(self) -> bool:
        return self.exact_law is None and self.stand_in is None

    @property
    def pivotal(self) -> bool:
        """Whether the statistic's null law is free of all parameters, which makes simulating it exact."""
        problem = self.tests.problem
        return problem.design.complete and problem.request.mean in problem.request.question.pivotal

    @property
    def double(self) -> bool:
        """Whether to use the fast double bootstrap, for the models whose law depends most on their estimates."""
        return self.tests.problem.null.spec.has_rivals and not self.pivotal

    @cached_property
    def statistic(self) -> str:
        """w*, unless an exact law is that of w, or fits often land on a boundary where w* is not defined."""
        problem = self.tests.problem
        bounded = any(bound.spec.mask(lambda domain: domain.closed).any() for bound in problem.bounds)
        return self.stand_in or ("w" if bounded or problem.pinned or self.exact_law else "w_star")

    @property
    def affordable(self) -> int:
        """The default number of resamples; 0 if even the fewest would take too long."""
        most = _WORK_BUDGET // (self.tests.problem.work * (1 + self.double))
        return max((count for count in (_FEWEST, *_CHECKPOINTS, RESAMPLES) if count <= most), default=0)

    def values(self, analysis: Analysis) -> np.ndarray:
        """The statistic to calibrate, with w wherever w* is not defined."""
        w = self.tests.values("w", analysis)
        if self.statistic != "w_star":
            return w
        w_star = self.tests.values("w_star", analysis)
        return np.where(np.isfinite(w_star), w_star, w)

    def exact_pvalues(self, analysis: Analysis, sample: Sample, index: Any) -> tuple[np.ndarray, np.ndarray]:
        """The statistic and p-value, where no simulation is needed."""
        if self.stand_in is not None:
            outcome = self.tests.classical(self.stand_in, sample, index)
            return outcome.statistic, outcome.pvalue
        assert self.exact_law is not None
        w = self.values(analysis)
        return w, np.where(np.isnan(w), np.nan, self.exact_law(np.nan_to_num(w)))


class Resampler:
    """Simulates the statistic from fitted nulls. Resample j of data set i has the index i * resamples + j."""

    def __init__(self, calibration: Calibration, quantities: frozenset[str], resamples: int, seed: int) -> None:
        self.calibration, self.quantities, self.resamples = calibration, quantities, resamples
        self.problem = calibration.tests.problem.for_replicates()
        self.sampler = NormalSampler(self.problem)
        self.keys = [key_of(seed, level) for level in (1, 2)[: 1 + calibration.double]]

    def prepare(self, *others: Callable[[], Any]) -> None:
        zeros = np.zeros(self.problem.null.frame.origin.shape)
        prepare(self.problem, self.quantities, lambda: self.sampler.from_null(zeros, self.keys[0], range(1)), *others)

    def _statistics(self, points: np.ndarray, span: range) -> np.ndarray:
        """[levels, resamples]. A resample of the second level comes from the fit to one of the first."""
        self.prepare()
        levels = []
        for key in self.keys:
            analysis = solve_replicates(self.problem, self.quantities, self.sampler.from_null(points, key, span)[0])
            levels.append(self.calibration.values(analysis))
            points = analysis.peaks[0].point
        return np.array(levels)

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

    def _growing(self, point: np.ndarray) -> Iterator[np.ndarray]:
        tiling = self.problem.tiling
        step = max(min(tiling.capacity, 64), min(4 * tiling.width, tiling.capacity))
        spans = (range(self.resamples)[start : start + step] for start in range(0, self.resamples, step))
        return in_parallel(partial(self._statistics, point[..., None]), spans)

    def observed(self, point: np.ndarray, value: float, *, may_stop: bool) -> Resampled:
        slow = self.problem.work > _SLOW_WORK
        checkpoints = [count for count in _CHECKPOINTS if count < self.resamples and slow and may_stop]
        levels = np.zeros((len(self.keys), 0))
        with progress_bar("Resampling", self.resamples, slow) as advance, closing(self._growing(point)) as parts:
            for part in parts:
                levels = np.hstack([levels, part])
                advance(part.shape[1])
                reached = (count for count in checkpoints if count <= levels.shape[1])
                if clear := next((count for count in reached if _is_clear(levels[:, :count], value)), None):
                    levels = levels[:, :clear]
                    break
        usable = levels[:, np.isfinite(levels).all(0)]
        count, pvalue = usable.shape[1], _pvalue(levels, value)
        # The double bootstrap estimates a tail and then a quantile, which about triples the variance.
        error = np.sqrt((3 if self.calibration.double else 1) * pvalue * (1 - pvalue) / max(count, 1))
        return Resampled(pvalue, error, count, levels.shape[1] - count, levels.shape[1] < self.resamples, usable[0])


def _pvalue(levels: np.ndarray, observed: float) -> float:
    """The add-one rule; with a second level, Davidson and MacKinnon's (2007) fast double bootstrap."""
    first, *second = levels[:, np.isfinite(levels).all(0)]
    if np.isnan(observed) or len(first) == 0:
        return np.nan
    beyond = np.count_nonzero(first >= observed - _TIES * (1 + observed))
    if second and 0 < beyond < len(first):
        beyond = np.count_nonzero(first >= np.partition(second[0], -beyond)[-beyond])
    return (1 + int(beyond)) / (1 + len(first))


def _is_clear(levels: np.ndarray, observed: float) -> bool:
    """Whether the p-value's 99.9% Clopper-Pearson interval holds none of the usual levels."""
    count = int(np.isfinite(levels).all(0).sum())
    if count == 0:
        return False
    beyond = round(_pvalue(levels, observed) * (count + 1) - 1)
    low = special.betaincinv(beyond, count - beyond + 1, 0.0005) if beyond else 0.0
    high = special.betaincinv(beyond + 1, count - beyond, 0.9995) if beyond < count else 1.0
    return not np.any((low <= _LEVELS) & (high >= _LEVELS))
