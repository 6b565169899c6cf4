"""Draws the sufficient statistics of normal data directly, so the cost does not grow with n."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from eqjax.backend import linalg
from eqjax.backend.programs import Program
from eqjax.core.parameterization import Parameterization
from eqjax.core.ties import Point
from eqjax.design.sample import Block, Sample, Tensor
from eqjax.problem.problem import Problem, fitted_sample
from eqjax.resampling.variates import Stream, chi_square_series

_STATIC = {"static": True}


class Drawn(NamedTuple):
    sample: Sample  # as the likelihood takes it
    whole: Sample | None  # if the papers' tests are to read it
    readings: Float[Tensor, " readings"] | None = None


class _Wishart(NamedTuple):
    """How to draw one block, by Bartlett's decomposition."""

    series: Float[Tensor, "coefficients groups terms size"]  # of the chi-squares on the factor's diagonal
    reached: Bool[Tensor, "groups terms size"]  # the factor's columns that the degrees of freedom reach
    observed: Bool[Tensor, "groups terms size"]
    mean_scale: Float[Tensor, "groups terms"] | None  # 1 / sqrt(copies), or None for a block without a mean
    terms: Int[Tensor, ""] | None  # those that take random numbers, if there are several


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NormalSampler:
    """Replicates on a problem's design."""

    mean: str = field(metadata=_STATIC)
    whole: bool = field(metadata=_STATIC)
    covariance_of: tuple[int, ...] = field(metadata=_STATIC)  # for each block, which of the model's it has
    null: Parameterization
    blocks: tuple[_Wishart, ...]

    @classmethod
    def of(cls, problem: Problem, *, whole: bool = False) -> "NormalSampler":
        blocks, laws = [], problem.design.laws(problem.regressed)
        for df, observed, _, averaged, terms in laws:
            remaining = np.maximum(df[..., None] - np.arange(observed.shape[-1]), 0)
            distinct, where = np.unique(remaining, return_inverse=True)
            series = np.array([chi_square_series(each) for each in distinct.tolist()]).T[:, where]
            mean_scale = None if averaged is None else (averaged > 0) / np.sqrt(np.maximum(averaged, 1))
            blocks.append(
                _Wishart(series, remaining > 0, observed, mean_scale, None if df.shape[1] == 1 else np.array(terms))
            )
        return cls(
            problem.question.mean, whole, tuple(law.covariance for law in laws), problem.null.untied(), tuple(blocks)
        )


@Program
def draw(sampler: NormalSampler, roots: tuple[Array, ...], key: Array, index: Array) -> Drawn:
    """One replicate, given square roots of the blocks' covariances."""
    stream = Stream(key, index)
    used: Any = 0

    def slots(*shape: int) -> Any:
        """[groups, terms, *shape]. Their order is part of what a seed means."""
        nonlocal used
        group, term, *within = np.indices((groups, terms, *shape), sparse=True)
        entry = np.ravel_multi_index(within, shape)
        found, used = used + 1 + (entry * counted + term) * groups + group, used + math.prod(shape) * counted * groups
        return found

    sample = []
    for block, which in zip(sampler.blocks, sampler.covariance_of, strict=True):
        (groups, terms, size), root = block.reached.shape, jnp.where(block.observed[..., None], roots[which], 0.0)
        counted = 1 if block.terms is None else block.terms
        diagonal = jnp.where(block.reached, stream.chi_square(block.series, slots(size)), 0.0)[..., None]
        if size == 1:
            scatter = root * root * diagonal
        else:
            below = np.tri(size, k=-1, dtype=bool) & block.reached[..., None, :]
            normals = jnp.where(below, stream.normal(slots(size, size)), 0.0)
            factor = root @ jnp.where(linalg.eye(root), jnp.sqrt(diagonal), normals)
            scatter = factor @ factor.mT
        centre = None
        if block.mean_scale is not None:
            centre = block.mean_scale[..., None] * linalg.matvec(root, stream.normal(slots(size)))
        sample.append(Block(centre, scatter))
    return Drawn(fitted_sample(sampler.null, tuple(sample), sampler.mean), tuple(sample) if sampler.whole else None)


@Program
def draw_from_null(sampler: NormalSampler, key: Array, point: Point, index: Array) -> Drawn:
    return draw(
        sampler, tuple(linalg.cholesky(covariance) for _, covariance in sampler.null.normals(point)), key, index
    )
