"""The parametric bootstrap: it simulates a statistic from a fitted null."""

from dataclasses import replace

from jaxtyping import Array, Float

from eqjax.backend import batches
from eqjax.backend.aliases import Tensor
from eqjax.backend.batches import ALONE
from eqjax.backend.namespace import xp
from eqjax.backend.policy import Batch
from eqjax.backend.programs import Program
from eqjax.core.analysis import FAILED, Analysis
from eqjax.core.parameterization import Parameterization
from eqjax.core.ties import Point
from eqjax.design.sample import Sample
from eqjax.problem.problem import Problem
from eqjax.resampling.counting import Resampler, Task
from eqjax.resampling.normal_sampler import NormalSampler, draw_from_null
from eqjax.resampling.variates import indices, key_of
from eqjax.solving.replicates import solve_replicates

Points = Float[Array, "groups rows batch"]


def _under_reml(model: Parameterization) -> Parameterization:
    """Return the same model under REML, which for absorbed means only lowers the counts."""
    blocks = (
        block._replace(copies=block.copies - block.absorbed, absorbed=0 * block.absorbed) for block in model.blocks
    )
    return replace(model, blocks=tuple(blocks))


@Program
def unless_failed(status: Array, point: Point, otherwise: Point) -> Point:
    return xp.where(status & FAILED > 0, otherwise, point)


class Bootstrap(Resampler):
    """A data set's source is the point of the null that its resamples are drawn from.

    The fast `double` bootstrap draws one more resample from the fit to each.
    """

    def __init__(self, problem: Problem, task: Task, wanted: tuple[str, ...], *, double: bool) -> None:
        super().__init__(task, levels=2 if double else 1)
        self.problem, self.wanted, self.double = problem, wanted, double
        self.sampler, self.key = NormalSampler.of(problem), key_of(task.seed, 1)

    def sources(self, sample: Sample, points: Points, count: int, batch: Batch) -> Points:
        """Return the nulls to resample from, given their fits. A double bootstrap takes REML's less biased ones."""
        problem = self.problem
        if not self.double or problem.question.estimator == "reml" or problem.carries_mean:
            return points
        by_reml = replace(problem, null=_under_reml(problem.null), alternative=_under_reml(problem.alternative))
        refit = solve_replicates(by_reml, (), sample, count, batch, fits=True)
        return unless_failed.over(batch, count, (), (refit.status, refit.points[0], points))

    def source(self, sample: Sample, point: Tensor) -> Tensor:
        """Return the null to resample one data set from."""
        samples, points = batches.repeated((sample, point), ALONE)
        return batches.fetch(self.sources(samples, points, 1, ALONE), 0)

    def _resampled(self, points: Points, span: range) -> tuple[Sample, Analysis]:
        batch, count = self.batch, len(span)
        sample = draw_from_null.over(batch, count, (self.sampler, self.key), (points, indices(span, batch))).sample
        return sample, solve_replicates(self.problem, self.wanted, sample, count, batch, fits=True)

    def statistics(self, sources: Points, span: range) -> list[Float[Array, " batch"]]:
        sample, first = self._resampled(sources, span)
        if not self.double:
            return [first.statistics[self.statistic]]
        # The second level borrows the next resample's random numbers. Those are independent of its own parent, and
        # sharing them between the levels takes most of the noise out of their difference.
        parents = self.sources(sample, first.points[0], len(span), self.batch)
        _, second = self._resampled(parents, range(span.start + 1, span.stop + 1))
        return [first.statistics[self.statistic], second.statistics[self.statistic]]
