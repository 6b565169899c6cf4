"""The p-value that needs no normality: a studentised likelihood ratio, referred to its own resamples of subjects.

Each subject's residuals are standardised, handed to another subject, and given the null's fitted covariance. Where the
null only ties groups together, the null's fit standardises them and they are permuted. Otherwise the alternative's
does, which makes the null true of them, and they are drawn with replacement.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eqjax.backend import batches, linalg
from eqjax.backend.policy import Batch
from eqjax.backend.programs import Program
from eqjax.core import subjects
from eqjax.core.analysis import Analysis
from eqjax.core.parameterization import Parameterization
from eqjax.core.ties import Point
from eqjax.design.by_subject import BySubject, by_subject, lengthened, with_room, with_spares
from eqjax.design.design import Design
from eqjax.design.reduction import Reduction, Values
from eqjax.design.sample import Sample, Tensor
from eqjax.problem.battery import Battery
from eqjax.problem.solve import solve_replicates
from eqjax.resampling.counting import Resampler
from eqjax.resampling.strata import Strata
from eqjax.resampling.variates import Stream, indices, key_of

Source = tuple[Values, Point]  # the standardised residuals, and the null's fit


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Exchange:
    permutes: bool = field(metadata={"static": True})
    null: Parameterization
    alternative: Parameterization
    reduction: Reduction
    strata: Strata
    in_group: Float[Tensor, "groups subjects"]
    inflation: Float[Tensor, "blocks groups"]  # makes up for the variance that fitting the mean took from the residuals


def _inflation(design: Design, mean: str, reduction: Reduction) -> np.ndarray:
    """The root of a block's entries in a group, over those that least squares leaves free."""
    whole, (left, shared) = design.blocks(mean, reml=False, absorb=True)[0], design.blocks(mean, reml=True, absorb=True)
    squares = [
        None if x is None else np.einsum("gt,gtsa,gtsb->gab", copies, x, x, optimize=True) for copies, _, _, x in left
    ]
    total: Any = sum(each for each in squares if each is not None)
    found = []
    for before, after, own, members in zip(whole, left, squares, reduction.members, strict=True):
        size = members.observed.shape[1] if before.observed is None else before.observed.sum(-1)
        entries, free = ((each.copies * size).sum(1) for each in (before, after))
        if own is not None:
            free = free - (np.linalg.pinv(total.sum(0) if shared.any() else total, hermitian=True) * own).sum((-2, -1))
        found.append(np.sqrt(np.where(free > 0.01, entries / np.maximum(free, 0.01), 1.0)))
    return np.array(found)


@Program
def _resample(exchange: Exchange, key: Array, source: Source, index: Array) -> tuple[Values, Sample]:
    (standardised, point), reduction = source, exchange.reduction
    values = exchange.strata.shuffled(standardised, Stream(key, index), replace=not exchange.permutes)
    parts = reduction.times(subjects.roots(exchange.null, point), reduction.split(values))
    return reduction.join(parts), subjects.sample_of(exchange.null, reduction, parts)


@Program
def _examine(exchange: Exchange, values: Values, points: tuple[Point, ...], w: Array) -> tuple[Array, Values]:
    """The studentised statistic, or its signed root; and the standardised residuals.

    Under the null w is about a weighted sum of chi-squares. The weights sum to the scores' spread under the
    alternative less that under the null, both at the null's fit (Satorra and Bentler's scaling).
    """
    null, alternative, reduction = exchange.null, exchange.alternative, exchange.reduction
    parts, (tilde, hat, *projection) = reduction.split(values), points
    left = subjects.residuals(null, tilde, reduction, parts)
    at_tilde: Any = (alternative, *projection) if projection else (replace(null, ties=alternative.ties), tilde)

    def spread(model: Parameterization, point: Point) -> Array:
        if null.narrower_mean:
            return subjects.score_spread(model, point, reduction, parts, exchange.in_group)
        return subjects.score_spread(
            subjects.of_covariance(model), point[:, : model.covariance_rows], reduction, left, exchange.in_group
        )

    scale = (spread(*at_tilde) - spread(null, tilde)) / (alternative.ties.size - null.ties.size)
    model, point = (null, tilde) if exchange.permutes else (alternative, hat)
    own = left if exchange.permutes else subjects.residuals(alternative, hat, reduction, parts)
    inverses = [
        linalg.inv(root) * by_group[:, None, None, None]
        for root, by_group in zip(subjects.roots(model, point), exchange.inflation, strict=True)
    ]
    scale = jnp.where(jnp.isnan(scale), 1.0, jnp.maximum(scale, 1e-3))
    return w / (scale if alternative.contrast is None else jnp.sqrt(scale)), reduction.join(
        reduction.times(inverses, own)
    )


class Robust(Resampler):
    def __init__(self, battery: Battery, seed: int, layout: BySubject | None = None) -> None:
        """A simulation gives its own `layout`. That of real data is padded, so that similar data share its programs."""
        self.problem, self.key = battery.problem, key_of(seed, 2)
        self.statistic = battery.sided_key("w")
        problem, permutes = self.problem, self.problem.ties_groups
        super().__init__(battery.exchanges, battery.batch, max(problem.work, problem.work_by_subject // 10))
        reduction, readings, _ = layout or by_subject(problem.design, problem.question.mean)
        count = len(readings.group)
        if layout is None:
            reduction, count = with_room(reduction), with_spares(count)
        strata = Strata.of(readings, permutes, count, reduction.place.shape[1])
        in_group = lengthened(1.0 * (readings.group == np.arange(len(problem.groups))[:, None]), count, 1)
        inflation = _inflation(problem.design, problem.question.means[1], reduction)
        if not permutes and problem.question.estimator == "ml":  # ML's own residuals have the variance 1 already
            inflation = np.ones_like(inflation)
        self.exchange = Exchange(permutes, *problem.pair, reduction, strata, in_group, inflation)

    def examine(self, values: Any, analysis: Analysis, count: int, batch: Batch) -> tuple[Array, Source]:
        """Of a batch of data sets, their statistics and sources."""
        statistic, standardised = _examine.over(
            batch, count, (self.exchange,), (values, analysis.points, analysis.statistics[self.statistic])
        )
        return statistic, (standardised, analysis.points[0])

    def examine_one(self, values: np.ndarray, analysis: Analysis) -> tuple[float, Source]:
        few, values = batches.batch_for_few(self.batch), lengthened(values, self.exchange.reduction.place.shape[1])
        statistic, source = batches.fetch(self.examine(*batches.repeated((values, analysis), few), 1, few), 0)  # type: ignore[call-arg]
        return float(statistic), source

    def statistics(self, sources: Source, span: range) -> list[Float[Array, " batch"]]:
        batch, count = self.batch, len(span)
        values, sample = _resample.over(batch, count, (self.exchange, self.key), (sources, indices(span, batch)))
        fitted = solve_replicates(self.problem, (), sample, count, batch, fits=True, insist=self.exchange.permutes)
        return [self.examine(values, fitted, count, batch)[0]]
