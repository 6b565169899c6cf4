"""Draws every reading of any design from any of the distributions, and keeps them for the robust test.

Where the truth is random effects plus errors, each effect and each error is one variate. Otherwise the variates are
the innovations of each subject's readings in turn.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from eqjax.backend import linalg
from eqjax.backend.programs import Program
from eqjax.core.parameterization import Parameterization
from eqjax.core.subjects import sample_of
from eqjax.design.by_subject import BySubject
from eqjax.design.measurements import Table
from eqjax.design.patterns import PatternDesign
from eqjax.design.reduction import Reduction
from eqjax.design.sample import Tensor
from eqjax.errors import DataError, require_choice
from eqjax.problem.given_values import block_covariances, listed
from eqjax.problem.problem import Problem
from eqjax.resampling.normal_sampler import Drawn
from eqjax.resampling.variates import Stream, chi_square_series
from eqjax.simulation.truth import Truth

USUAL_T_DF = 5.0
_SIGMA = 0.75  # of the lognormal's logarithm

# Each has mean 0 and variance 1. A t is a normal that is scaled afterwards, subject by subject.
_VARIATES = {
    "normal": lambda stream, slots: stream.normal(slots),
    "t": lambda stream, slots: stream.normal(slots),
    "uniform": lambda stream, slots: math.sqrt(3) * stream.centred(slots),
    "exponential": lambda stream, slots: -jnp.log((1 - stream.centred(slots)) / 2) - 1,
    "lognormal": lambda stream, slots: (
        (jnp.exp(_SIGMA * stream.normal(slots) - _SIGMA**2 / 2) - 1) / math.sqrt(math.expm1(_SIGMA**2))
    ),
}


def distributions(given: str | Sequence[str] | None, t_df: float | None, groups: int) -> tuple[str, ...]:
    """One a group."""
    names = listed(("normal" if t_df is None else "t") if given is None else given)
    for name in names:
        require_choice("distribution", name, _VARIATES)
    if len(names) not in (1, groups):
        raise DataError(f"distribution lists {len(names)} names for {groups} groups. Give one, or one a group.")
    if t_df is not None and "t" not in names:
        raise DataError("t_df belongs to the distribution 't'. Leave one of them out.")
    return tuple(names * (groups // len(names)))


def _loadings(truth: Truth, unit: float) -> tuple[list[np.ndarray], np.ndarray | None]:
    """Each block's, for one variate a reading; and the first block's, for one variate a random effect."""
    blocks = [block / unit / unit for block in truth.covariances()]
    roots = list(map(np.linalg.cholesky, blocks))
    if len(blocks) == len(truth.design.block_patterns):
        return roots, None
    errors = np.concatenate(block_covariances(truth.structure, truth.params, truth.design)[1:], -1) / unit / unit
    observed = truth.design.laws(True)[0].observed
    errors = errors * np.eye(observed.shape[-1])
    values, vectors = np.linalg.eigh((blocks[0] - errors) * linalg.outer(observed, observed))
    has_effects = (values > -1e-12 * np.abs(blocks[0]).max((-2, -1))[..., None]).all((1, 2))[:, None, None, None]
    effects = (vectors * np.sqrt(values.clip(0))[..., None, :]) @ vectors.mT
    return [np.where(has_effects, np.sqrt(errors), roots[0]), *roots[1:]], effects * has_effects


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ReadingSampler:
    kinds: tuple[str, ...] = field(metadata={"static": True})  # the distributions in use
    null: Parameterization
    reduction: Reduction
    subject: Int[Tensor, " readings"]
    kind: Int[Tensor, " subjects"]
    centres: Float[Tensor, " readings"]
    roots: list[Float[np.ndarray, "groups terms size size"]]
    effects: Float[np.ndarray, "groups terms size size"] | None
    series: Float[Tensor, " coefficients"]  # of the chi-square that divides a multivariate t
    t_df: Float[Tensor, ""]
    whole: tuple[Table, Int[Tensor, "groups terms subjects occasions"]] | None  # for the papers' tests

    @classmethod
    def of(
        cls,
        problem: Problem,
        truth: Truth,
        layout: BySubject,
        names: tuple[str, ...],
        t_df: float | None,
        *,
        whole: bool,
    ) -> "ReadingSampler":
        design, readings, kinds, t_df = problem.design, layout.readings, tuple(dict.fromkeys(names)), t_df or USUAL_T_DF
        kind = np.array([kinds.index(name) for name in names])[readings.group]
        table = None
        if whole and isinstance(design, PatternDesign):
            table = Table.of(design)
            cells = np.zeros((*table.present.shape, design.p), int)
            cells[table.present[..., None] * table.seen[..., None, :] > 0] = np.arange(design.observations)
        centres = truth.centres(readings, problem.question.mean) / problem.unit
        return cls(
            *(kinds, problem.null.untied(), layout.reduction, readings.subject, kind, centres),
            *_loadings(truth, problem.unit),
            series=chi_square_series(t_df),
            t_df=np.array(float(t_df)),
            whole=None if table is None else (table, cells),
        )


@Program
def draw_readings(sampler: ReadingSampler, key: Array, index: Array) -> Drawn:
    stream, reduction, used = Stream(key, index), sampler.reduction, 0

    def slots(*shape: int) -> np.ndarray:
        nonlocal used
        return np.arange(used + 1, (used := used + math.prod(shape)) + 1).reshape(shape)

    def variates(at: np.ndarray, kind: Tensor) -> Any:
        return sum(jnp.where(kind == i, _VARIATES[name](stream, at), 0.0) for i, name in enumerate(sampler.kinds))

    parts = reduction.times(
        sampler.roots, reduction.split(variates(slots(len(sampler.subject)), sampler.kind[sampler.subject]))
    )
    if sampler.effects is not None:
        parts[0] += reduction.tiers[0].times(sampler.effects, variates(slots(*parts[0].shape), sampler.kind[:, None]))
    values = reduction.join(parts)
    if "t" in sampler.kinds:
        scale = jnp.sqrt((sampler.t_df - 2) / stream.chi_square(sampler.series, slots(len(sampler.kind))))
        values *= jnp.where(sampler.kind == sampler.kinds.index("t"), scale, 1.0)[sampler.subject]
    values += sampler.centres
    whole = None if sampler.whole is None else sampler.whole[0].sample(values[sampler.whole[1]])
    return Drawn(sample_of(sampler.null, reduction, reduction.split(values)), whole, values)
