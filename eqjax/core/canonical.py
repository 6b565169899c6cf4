"""The likelihood as an exponential family: its statistic t, with t's canonical parameter, mean and covariance."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from eqjax.backend import linalg
from eqjax.backend.aliases import Tensor
from eqjax.backend.inverses import General
from eqjax.backend.programs import Program
from eqjax.core.likelihood import block_loglik, expected_sample, loglik
from eqjax.core.parameterization import Parameterization
from eqjax.core.ties import Point
from eqjax.design.sample import Block, BlockDesign, Sample

Positions = Int[Tensor, " statistics"]
Statistic = Float[Array, " statistics"]


def _seen(design: BlockDesign, size: int) -> Bool[Tensor, "groups terms size"]:
    observed = np.ones(size, bool) if design.observed is None else design.observed
    return (design.copies > 0)[..., None] & observed


def positions(model: Parameterization, sample: Sample) -> np.ndarray:
    """Return which of a sample's numbers are statistics: the observed ones, and one triangle of each square.

    They are listed entry by entry, and within an entry by term and group.
    """

    def entries_first(array: Tensor) -> np.ndarray:
        return np.moveaxis(np.asarray(array), (0, 1), (-1, -2))

    by_mask = []
    first = 0
    for design, block in zip(model.blocks, sample, strict=True):
        seen = _seen(design, block.scatter.shape[-1])
        triangle = linalg.outer(seen, seen) & np.tri(seen.shape[-1], dtype=bool)
        masks = [triangle] if block.mean is None else [seen, triangle]
        for mask in masks:
            numbers = first + np.arange(mask.size).reshape(mask.shape)
            by_mask.append(entries_first(numbers)[entries_first(mask)])
            first += mask.size
    return np.concatenate(by_mask)


@Program
def statistic(model: Parameterization, sample: Sample, at: Positions) -> Statistic:
    """Return t: sums, and sums of squares and products, in place of means and scatters."""
    sums = [
        Block(None if block.mean is None else design.copies[..., None] * block.mean, block.spread(design.copies, 0.0))
        for design, block in zip(model.blocks, sample, strict=True)
    ]
    return ravel_pytree(sums)[0][at]


def _sample_at(model: Parameterization, like: Sample, at: Positions, t: Statistic) -> Sample:
    """Return the sample whose `statistic` is t."""
    flat, unravel = ravel_pytree(like)
    sums = unravel(jnp.zeros_like(flat).at[at].set(t))
    blocks = []
    for design, (total, lower) in zip(model.blocks, sums, strict=True):
        squares = jnp.where(linalg.eye(lower), lower, lower + lower.mT)
        mean = None if total is None else total / jnp.maximum(design.copies, 1)[..., None]
        blocks.append(Block(mean, Block(mean, squares).spread(-design.copies, 0.0)))
    return tuple(blocks)


@Program
def parameter(model: Parameterization, sample: Sample, point: Point, at: Positions) -> Statistic:
    slope = jax.grad(lambda t: loglik(model, point, _sample_at(model, sample, at, t)).sum())
    return slope(statistic(model, sample, at))


@Program
def tau(model: Parameterization, sample: Sample, point: Point, at: Positions) -> Statistic:
    return statistic(model, expected_sample(model, point), at)


@Program
def omega(
    model: Parameterization, sample: Sample, point: Point, at: Positions
) -> Float[Array, "statistics statistics"]:
    def saturated(t: Statistic, mean: Statistic) -> Array:
        """Return the log-likelihood of t where the blocks' means and covariances make its expectation `mean`."""
        value = jnp.zeros(())
        at_t = _sample_at(model, sample, at, t)
        at_mean = _sample_at(model, sample, at, mean)
        for design, data, truth in zip(model.blocks, at_t, at_mean, strict=True):
            covariance = truth.scatter / jnp.maximum(design.copies, 1)[..., None, None]
            inverse = General(linalg.keep(covariance, _seen(design, covariance.shape[-1])))
            value += block_loglik(inverse, design.copies, data, truth.mean).sum()
        return value

    expected = tau(model, sample, point, at)
    return linalg.inv(jax.jacfwd(jax.grad(saturated), argnums=1)(expected, expected))
