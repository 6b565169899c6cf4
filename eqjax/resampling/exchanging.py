"""Resamples of subjects, and the studentised likelihood ratio that the robust test refers to them.

Each subject's residuals are standardised, handed to another subject, and given the null's fitted covariance. Where the
null only ties groups together, the null's fit standardises them and they are permuted. Otherwise the alternative's
does, which makes the null true of them, and they are drawn with replacement.
"""

from dataclasses import dataclass, field
from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Float

from eqjax.backend import batches, linalg
from eqjax.backend.aliases import Tensor
from eqjax.backend.batches import ALONE
from eqjax.backend.namespace import xp
from eqjax.backend.policy import Batch
from eqjax.backend.programs import Program
from eqjax.core import subjects
from eqjax.core.analysis import Analysis
from eqjax.core.parameterization import Parameterization
from eqjax.core.ties import Point
from eqjax.design.means.mean import Mean
from eqjax.design.padding import lengthened, with_room, with_spares
from eqjax.design.reduction import Reduction, Values
from eqjax.design.sample import Sample
from eqjax.problem.problem import Problem
from eqjax.resampling.counting import Resampler, Task
from eqjax.resampling.size_classes import SizeClasses
from eqjax.resampling.variates import Stream, indices, key_of
from eqjax.solving.replicates import solve_replicates

Source = tuple[Values, Point]  # the standardised residuals, and the null's fit


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Exchange:
    permutes: bool = field(metadata={"static": True})
    null: Parameterization
    alternative: Parameterization
    reduction: Reduction
    size_classes: SizeClasses
    in_group: Float[Tensor, "groups subjects"]
    inflation: Float[Tensor, "blocks groups"]  # makes up for the variance that fitting the mean took from the residuals


def _inflation(mean: Mean, reduction: Reduction) -> Float[np.ndarray, "blocks groups"]:
    """Return the root of a block's entries in a group, over those that least squares leaves free."""
    before, _ = mean.blocks(reml=False, absorb=True)
    after, is_shared = mean.blocks(reml=True, absorb=True)
    squares = {
        index: np.einsum("gt,gtsa,gtsb->gab", block.copies, block.regressors, block.regressors, optimize=True)
        for index, block in enumerate(after)
        if block.regressors is not None
    }
    total = np.sum(list(squares.values()), 0)
    inflations = []
    for index, (whole, left, members) in enumerate(zip(before, after, reduction.members, strict=True)):
        size = members.observed.shape[1] if whole.observed is None else whole.observed.sum(-1)
        entries, free = (whole.copies * size).sum(1), (left.copies * size).sum(1)
        if index in squares:
            inverse = np.linalg.pinv(total.sum(0) if is_shared.any() else total, hermitian=True)
            free = free - (inverse * squares[index]).sum((-2, -1))
        inflations.append(np.sqrt(np.where(free > 0.01, entries / np.maximum(free, 0.01), 1.0)))
    return np.array(inflations)


@Program
def _resample(exchange: _Exchange, key: Array, source: Source, index: Array) -> tuple[Values, Sample]:
    (standardised, point), reduction = source, exchange.reduction
    values = exchange.size_classes.shuffled(standardised, Stream(key, index), replace=not exchange.permutes)
    parts = reduction.times(subjects.roots(exchange.null, point), reduction.split(values))
    return reduction.join(parts), subjects.sample_of(exchange.null, reduction, parts)


@Program
def _examine(exchange: _Exchange, values: Values, points: tuple[Point, ...], w: Array) -> tuple[Array, Values]:
    """Return the studentised statistic, or its signed root; and the standardised residuals.

    Under the null w is about a weighted sum of chi-squares. The weights sum to the scores' spread under the
    alternative less that under the null, both at the null's fit (Satorra and Bentler's scaling).
    """
    null, alternative, reduction = exchange.null, exchange.alternative, exchange.reduction
    parts, (tilde, hat, *projection) = reduction.split(values), points
    null_residuals = subjects.residuals(null, tilde, reduction, parts)

    spreads = partial(
        subjects.score_spreads,
        subjects=subjects.Subjects(reduction, exchange.in_group),
        parts=parts if null.narrower_mean else null_residuals,
        with_means=null.narrower_mean,
    )
    if projection:
        (widened,), (narrow,) = spreads([alternative], *projection), spreads([null], tilde)
    else:
        widened, narrow = spreads([null.constrained_as(alternative), null], tilde)
    scale = (widened - narrow) / (alternative.dimension - null.dimension)
    scale = xp.where(xp.isnan(scale), 1.0, xp.maximum(scale, 1e-3))
    statistic = w / (scale if alternative.contrast is None else xp.sqrt(scale))

    model, point = (null, tilde) if exchange.permutes else (alternative, hat)
    residuals = null_residuals if exchange.permutes else subjects.residuals(alternative, hat, reduction, parts)
    inverse_roots = [
        linalg.inv(root) * by_group[:, None, None, None]
        for root, by_group in zip(subjects.roots(model, point), exchange.inflation, strict=True)
    ]
    return statistic, reduction.join(reduction.times(inverse_roots, residuals))


class SubjectResampler(Resampler):
    """The layout of real data is `padded`, so that similar data share its programs."""

    def __init__(self, problem: Problem, task: Task, *, padded: bool) -> None:
        super().__init__(task)
        self.problem, self.key = problem, key_of(task.seed, 2)
        permutes, units, reduction = problem.ties_groups, problem.layout.units, problem.layout.reduction
        room = len(units.group)
        if padded and reduction.is_by_subject:
            reduction, room = with_room(reduction), with_spares(room)
        size_classes = SizeClasses.of(units, permutes, room, reduction.place.shape[1])
        in_group = lengthened(1.0 * (units.group == np.arange(len(problem.groups))[:, None]), room, 1)
        inflation = _inflation(problem.design.means[problem.question.means[1]], reduction)
        if not permutes and problem.question.estimator == "ml":  # ML's own residuals have the variance 1 already
            inflation = np.ones_like(inflation)
        self.exchange = _Exchange(permutes, *problem.pair, reduction, size_classes, in_group, inflation)

    def examine(self, values: Tensor, analysis: Analysis, count: int, batch: Batch) -> tuple[Array, Source]:
        """Return the statistics and the sources of a batch of data sets."""
        replicates = values, analysis.points, analysis.statistics[self.statistic]
        statistic, standardised = _examine.over(batch, count, (self.exchange,), replicates)
        return statistic, (standardised, analysis.points[0])

    def examine_one(self, values: np.ndarray, analysis: Analysis) -> tuple[float, Source]:
        values = lengthened(values, self.exchange.reduction.place.shape[1])
        examined = self.examine(batches.repeated(values, ALONE), batches.repeated(analysis, ALONE), 1, ALONE)
        statistic, source = batches.fetch(examined, 0)
        return float(statistic), source

    def statistics(self, sources: Source, span: range) -> list[Float[Array, " batch"]]:
        batch, count = self.batch, len(span)
        values, sample = _resample.over(batch, count, (self.exchange, self.key), (sources, indices(span, batch)))
        analysis = solve_replicates(self.problem, (), sample, count, batch, fits=True, insist=self.exchange.permutes)
        return [self.examine(values, analysis, count, batch)[0]]
