"""Draws the sufficient statistics of normal data directly, so the cost does not grow with n.

A replicate's numbers depend on the key and its index alone. Chi-squares come from a series for their quantile
function: no rejection loop, and a change of n moves every replicate smoothly.
"""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev
from scipy import special

from eqjax.numerics import linalg
from eqjax.sufficient.design import Design
from eqjax.sufficient.sample import Block, Sample, freedom, likelihood_blocks

_REACH = 8.3  # no float64 normal deviate lies further out
_DEGREE = 39


@lru_cache(maxsize=100_000)
def _quantile_series(df: int) -> np.ndarray:
    """Chebyshev coefficients of log chi-square as a function of the normal deviate with the same tail."""

    def log_quantile(x: np.ndarray) -> np.ndarray:
        tail = special.ndtr(-_REACH * np.abs(x))
        return np.log(2 * np.where(x < 0, special.gammaincinv(df / 2, tail), special.gammainccinv(df / 2, tail)))

    return chebyshev.chebinterpolate(log_quantile, _DEGREE) if df > 0 else np.zeros(_DEGREE + 1)


def chi_square(series: Array, normal: Array) -> Array:
    x = normal * (2 / _REACH)
    last = before = jnp.zeros_like(x)
    for k in range(_DEGREE, 0, -1):
        last, before = series[k] + x * last - before, last
    return jnp.exp(series[0] + x / 2 * last - before)


class Recipe(NamedTuple):
    """How to draw one block. Arrays end in [terms, groups, 1]."""

    series: Any  # [coefficients, rows, ...] for the diagonal of Bartlett's factor
    present: Any  # [rows, ...]: the columns of that factor that the degrees of freedom reach
    observed: Any  # [rows, ...]
    mean_scale: Any  # 1 / sqrt(subjects), or None if no mean is needed


def recipes(design: Design, *, means: bool) -> tuple[Recipe, ...]:
    found = []
    for i, df in enumerate(freedom(design)):
        observed = design.shapes > 0 if i == 0 else df[None] > 0
        remaining = df - np.arange(len(observed))[:, None, None]
        distinct, where = np.unique(np.maximum(remaining, 0), return_inverse=True)
        series = np.array([_quantile_series(int(each)) for each in distinct]).T[:, where]
        scale = ((design.subjects > 0) / np.sqrt(np.maximum(design.subjects, 1)))[..., None]
        found.append(
            Recipe(series[..., None], remaining[..., None] > 0, observed[..., None], scale if means and i == 0 else None)
        )
    return tuple(found)


def key_of(seed: int, *stream: int) -> np.ndarray:
    """Independent keys for the same seed: simulated data, their resamples, and so on."""
    return np.random.SeedSequence(seed, spawn_key=stream).generate_state(2)


def _normals(key: Array, stream: int, shape: tuple[int, ...], index: Array) -> Array:
    base = jax.random.fold_in(jax.random.wrap_key_data(key, impl="threefry2x32"), stream)
    return jax.vmap(lambda i: jax.random.normal(jax.random.fold_in(base, i), shape, float), out_axes=-1)(index)


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def draw(
    width: int,
    rotation: str,
    mean: str,
    whole: bool,
    recipes: tuple[Recipe, ...],
    roots: tuple[Array, ...],
    key: Array,
    first: Array,
) -> tuple[Sample, Sample | None]:
    """The likelihood's blocks for `width` replicates from index `first`; with `whole`, their sample too.

    `roots` are square roots of the blocks' covariances, for all replicates or for each.
    """
    index = first + jnp.arange(width, dtype=jnp.uint32)
    sample = []
    for i, recipe in enumerate(recipes):
        rows, grid = len(recipe.present), recipe.present.shape[1:3]
        root = roots[min(i, len(roots) - 1)] * recipe.observed[:, None]
        normals = _normals(key, 2 * i, (rows, rows, *grid), index)
        diagonal = chi_square(recipe.series, linalg.diagonal(normals)) * recipe.present
        if rows == 1:
            scatter = root * root * diagonal
        else:
            below = linalg.lanewise(np.tri(rows, k=-1), 5) * recipe.present * normals
            factor = linalg.matmul(root, jnp.where(linalg.identity_like(below), jnp.sqrt(diagonal), below))
            scatter = linalg.matmul(factor, linalg.transpose(factor))
        centre = None
        if recipe.mean_scale is not None:
            centre = recipe.mean_scale * linalg.matvec(root, _normals(key, 2 * i + 1, (rows, *grid), index))
        sample.append(Block(centre, scatter))
    return likelihood_blocks(tuple(sample), rotation, mean), tuple(sample) if whole else None
