"""Simulates the calibrated statistic from a fitted null."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Float

from eqjax.backend import batches
from eqjax.backend.policy import Batch
from eqjax.backend.programs import Program
from eqjax.core.analysis import FAILED, Analysis
from eqjax.core.parameterization import Parameterization
from eqjax.design.sample import Sample, Tensor
from eqjax.problem.battery import CALIBRATED, Battery
from eqjax.problem.solve import solve_replicates
from eqjax.resampling.counting import Resampler
from eqjax.resampling.normal_sampler import NormalSampler, draw_from_null
from eqjax.resampling.variates import indices, key_of

Points = Float[Array, "groups rows batch"]


def _residual(model: Parameterization) -> Parameterization:
    """The same model under REML, which for absorbed means only lowers the counts."""
    blocks = (each._replace(copies=each.copies - each.absorbed, absorbed=0 * each.absorbed) for each in model.blocks)
    return replace(model, blocks=tuple(blocks))


@Program
def _unless_failed(status: Array, points: Points, otherwise: Points) -> Points:
    return jnp.where(status & FAILED > 0, otherwise, points)


class Bootstrap(Resampler):
    def __init__(self, battery: Battery, seed: int) -> None:
        self.battery, self.problem, self.double = battery, battery.problem, battery.calibration.double
        super().__init__(battery.resamples, battery.batch, self.problem.work, 1 + self.double)
        self.sampler, self.key = NormalSampler.of(self.problem), key_of(seed, 1)

    def sources(self, sample: Sample, points: Points, count: int, batch: Batch) -> Points:
        """The nulls to resample from, given their fits. The double bootstrap takes REML's, which are less biased."""
        problem = self.problem
        if not self.double or problem.question.estimator == "reml" or problem.regressed:
            return points
        residual = replace(problem, null=_residual(problem.null), alternative=_residual(problem.alternative))
        refit = solve_replicates(residual, (), sample, count, batch, fits=True)
        return _unless_failed(refit.status, refit.points[0], points)

    def _level(self, points: Points, span: range) -> tuple[Sample, Analysis]:
        batch, count = self.batch, len(span)
        sample = draw_from_null.over(batch, count, (self.sampler, self.key), (points, indices(span, batch))).sample
        return sample, solve_replicates(self.problem, self.battery.wanted, sample, count, batch, fits=True)

    def statistics(self, sources: Points, span: range) -> list[Float[Array, " batch"]]:
        """A resample of the second level comes from the fit to one of the first."""
        sample, analysis = self._level(sources, span)
        levels = [analysis]
        if self.double:
            # It borrows the next resample's random numbers. Those are independent of its own parent, and
            # sharing them between the levels takes most of the noise out of their difference.
            sources = self.sources(sample, analysis.points[0], len(span), self.batch)
            levels.append(self._level(sources, range(span.start + 1, span.stop + 1))[1])
        return [level.statistics[self.battery.sided_key(CALIBRATED)] for level in levels]

    def source(self, sample: Sample, point: Tensor) -> Tensor:
        """Of one data set, from the null's fit."""
        few = batches.batch_for_few(self.batch)
        return batches.fetch(self.sources(batches.repeated(sample, few), batches.repeated(point, few), 1, few), 0)
