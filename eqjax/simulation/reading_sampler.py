"""Draws every reading of any design, from any of the distributions."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from eqjax.backend import linalg
from eqjax.backend.aliases import Tensor
from eqjax.backend.programs import Program
from eqjax.design.layout import Summariser, layout_of_counts
from eqjax.design.mean_kinds import CONSTANT
from eqjax.design.reduction import Reduction
from eqjax.design.rotations.dense import DENSE
from eqjax.design.rotations.rotation import GROUP
from eqjax.design.sample import AsFitted
from eqjax.errors import DataError
from eqjax.problem.given_values import block_covariances
from eqjax.problem.problem import Problem
from eqjax.resampling.normal_sampler import Drawn
from eqjax.resampling.variates import Stream, chi_square_series
from eqjax.simulation.truth import Truth

_STATIC = {"static": True}
_SIGMA = 0.75  # of the lognormal's logarithm


def _lognormal(stream: Stream, slots: Tensor) -> Array:
    return (jnp.exp(_SIGMA * stream.normal(slots) - _SIGMA**2 / 2) - 1) / math.sqrt(math.expm1(_SIGMA**2))


DISTRIBUTIONS: dict[str, Callable[[Stream, Tensor], Array]] = {
    "normal": Stream.normal,
    "t": Stream.normal,  # it is scaled afterwards, subject by subject
    "uniform": lambda stream, slots: math.sqrt(3) * stream.centred(slots),
    "exponential": lambda stream, slots: -jnp.log((1 - stream.centred(slots)) / 2) - 1,
    "lognormal": _lognormal,
}
"""Each gives variates with mean 0 and variance 1."""


class Loadings(NamedTuple):
    """How independent variates become readings. The slots are their places in a replicate's stream."""

    reduction: Reduction
    on_readings: list[Float[np.ndarray, "groups terms size size"]] | None  # by block, for one variate a reading
    on_subjects: Float[np.ndarray, "groups terms size size"] | None  # for a vector of variates a subject
    subject_slots: Int[np.ndarray, "subjects size"] | None
    scale_slots: Int[np.ndarray, " subjects"]  # of the chi-squares that divide a multivariate t
    of_levels: "LevelEffects | None" = None

    def slots(self, problem: Problem) -> int:
        """Return the number of variates that a replicate takes, beside those chi-squares."""
        used = [self.subject_slots, None if self.of_levels is None else self.of_levels.slots]
        return max([problem.design.observations, *(int(slots.max()) for slots in used if slots is not None)])


class LevelEffects(NamedTuple):
    """Each reading's variance components, and then its error."""

    deviations: Float[np.ndarray, "effects readings"]
    slots: Int[np.ndarray, "effects readings"]


def components(problem: Problem, truth: Truth) -> Loadings:
    """Return loadings with one variate for each level of each term, and one for each reading."""
    levels, by_term = problem.design.levels, truth.structure.by_term
    assert levels is not None and by_term is not None
    variances = by_term(**truth.params)
    terms = [term for term in variances if term != GROUP]
    by_group = np.array([*(variances[term] for term in terms), truth.params["error_variance"]])
    if by_group.min() < 0:
        raise DataError("A negative variance component has no effects to draw. Use normal data with no true mean.")
    codes = [*(levels.codes[levels.terms.index(term)] for term in terms), np.arange(len(levels.group))]
    starts = np.cumsum([1, *(own.max() + 1 for own in codes)])
    slots = np.array(codes) + starts[:-1, None]
    effects = LevelEffects(np.sqrt(by_group)[:, levels.group] / problem.unit, slots)
    return Loadings(problem.layout.reduction, None, None, None, slots + starts[-1], effects)


def effects_and_errors(problem: Problem, truth: Truth) -> Loadings:
    """Return loadings with one variate for each reading; and one more for each random effect, if the truth has any."""
    design, unit, reduction = problem.design, problem.unit, problem.layout.reduction
    blocks, subjects = truth.covariances(unit), int(design.n.sum())
    roots, first_free_slot = list(map(np.linalg.cholesky, blocks)), design.observations + 1
    if not reduction.errors:
        return Loadings(reduction, roots, None, None, first_free_slot + np.arange(subjects))

    _, *error_variances = block_covariances(truth.structure, truth.params, design)
    observed = design.strata[0].observed
    errors = np.concatenate(error_variances, -1) / unit / unit * np.eye(observed.shape[-1])
    values, vectors = np.linalg.eigh((blocks[0] - errors) * linalg.outer(observed, observed))
    # A negative intraclass correlation has no effects to draw.
    has_effects = (values > -1e-12 * np.abs(blocks[0]).max((-2, -1))[..., None]).all((1, 2))[:, None, None, None]
    effects = (vectors * np.sqrt(values.clip(0))[..., None, :]) @ vectors.mT * has_effects
    roots[0] = np.where(has_effects, np.sqrt(errors), roots[0])
    slots = first_free_slot + np.arange(subjects * observed.shape[-1]).reshape(subjects, -1)
    return Loadings(reduction, roots, effects, slots, slots.max() + 1 + np.arange(subjects))


def innovations(problem: Problem, truth: Truth) -> Loadings:
    """Return the Cholesky factors of whole covariance matrices. They serve any truth, on a design of counts."""
    counts, rotation, p = problem.design.counts, problem.design.rotation.counted, problem.design.p
    assert counts is not None and rotation is not None
    seen = np.zeros((*counts.subjects.shape, p), int)
    for term in counts.terms():
        seen[*term, rotation.occasions(counts.patterns[term], counts.instrument_of)] = 1
    reduction = layout_of_counts(DENSE, replace(counts, patterns=seen, order=None), CONSTANT).reduction
    matrices = truth.matrices()[:, None] / problem.unit / problem.unit
    roots = np.linalg.cholesky(np.where(linalg.outer(seen, seen), matrices, np.eye(p)))

    # The stream holds the first term of every group, then the second, and so on.
    by_term = counts.subjects.ravel()
    first_in_stream = (np.cumsum(counts.subjects.T).reshape(-1, len(counts.n)).T - counts.subjects).ravel()
    number = np.repeat(first_in_stream - (np.cumsum(by_term) - by_term), by_term) + np.arange(by_term.sum())
    position = np.repeat((np.cumsum(seen, -1) - 1).clip(0).reshape(-1, p), by_term, axis=0)
    return Loadings(reduction, None, roots, 1 + number[:, None] * p + position, 1 + len(number) * p + number)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ReadingSampler:
    distributions: tuple[str, ...] = field(metadata=_STATIC)  # those in use
    fitted: AsFitted = field(metadata=_STATIC)
    keeps_whole: bool = field(metadata=_STATIC)
    loadings: Loadings
    summarise: Summariser
    subject: Int[Tensor, " readings"]
    distribution: Int[Tensor, " subjects"]  # an index into `distributions`
    centres: Float[Tensor, " readings"]
    t_df: Float[Tensor, ""]
    t_series: Float[Tensor, " coefficients"]  # of the chi-square with those degrees of freedom

    @classmethod
    def of(
        cls,
        problem: Problem,
        truth: Truth,
        loadings: Loadings,
        by_group: tuple[str, ...],
        t_df: float | None,
        *,
        keeps_whole: bool,
    ) -> "ReadingSampler":
        units, in_use = problem.layout.units, tuple(dict.fromkeys(by_group))
        if units.span_groups and len(in_use) > 1:
            raise DataError("These groups have levels in common, so they must have one distribution.")
        return cls(
            distributions=in_use,
            fitted=problem.fitted,
            keeps_whole=keeps_whole,
            loadings=loadings,
            summarise=problem.layout.summarise,
            subject=units.of_reading,
            distribution=np.array([in_use.index(name) for name in by_group])[units.group],
            centres=truth.centres(problem.question.mean) / problem.unit,
            t_df=np.array(float(t_df or 0)),
            t_series=chi_square_series(t_df or 0),
        )


@Program
def draw_readings(sampler: ReadingSampler, key: Array, index: Array, own: dict[str, Array]) -> Drawn:
    """Return one replicate. `own` has the variates of each of the user's distributions, slot by slot."""
    stream, loadings, reduction = Stream(key, index), sampler.loadings, sampler.loadings.reduction

    def variates(slots: Tensor, distribution: Tensor) -> Array:
        candidates = [
            own[name][slots - 1] if name in own else DISTRIBUTIONS[name](stream, slots)
            for name in sampler.distributions
        ]
        return sum((jnp.where(distribution == i, drawn, 0.0) for i, drawn in enumerate(candidates)), jnp.zeros(()))

    def with_tails(values: Tensor, distribution: Tensor, owner: Tensor | slice) -> Tensor:
        """Return the values, with those of a t divided by their owner's chi-square."""
        if "t" not in sampler.distributions:
            return values
        scale = jnp.sqrt((sampler.t_df - 2) / stream.chi_square(sampler.t_series, loadings.scale_slots))
        return values * jnp.where(distribution == sampler.distributions.index("t"), scale, 1.0)[owner]

    def drawn(values: Tensor) -> Drawn:
        whole = sampler.summarise(values + sampler.centres)
        return Drawn(sampler.fitted(whole), whole if sampler.keeps_whole else None, values + sampler.centres)

    if (effects := loadings.of_levels) is not None:
        by_reading = sampler.distribution[sampler.subject]
        return drawn(
            (effects.deviations * with_tails(variates(effects.slots, by_reading), by_reading, slice(None))).sum(0)
        )

    parts: list[Tensor] = [np.zeros(())]
    if loadings.on_readings is not None:
        one_each = variates(1 + np.arange(len(sampler.subject)), sampler.distribution[sampler.subject])
        parts = reduction.times(loadings.on_readings, reduction.split(one_each))
    if loadings.on_subjects is not None and loadings.subject_slots is not None:
        by_subject = variates(loadings.subject_slots, sampler.distribution[:, None])
        parts[0] = parts[0] + reduction.tiers[0].times(loadings.on_subjects, by_subject)
    return drawn(with_tails(reduction.join(parts), sampler.distribution, sampler.subject))
