"""Draws the sufficient statistics of normal data directly, so the cost does not grow with n."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eqjax.engine.likelihood import moments
from eqjax.engine.spec import Family, Frame
from eqjax.montecarlo.variates import Stream, chi_square_series, indices
from eqjax.numerics import linalg
from eqjax.numerics.runtime import stored
from eqjax.numerics.tiles import Tiling, tiled
from eqjax.numerics.unroll import unrolled
from eqjax.problem.problem import Problem
from eqjax.sufficient.sample import Block, Sample, freedom, likelihood_blocks


class Recipe(NamedTuple):
    """How to draw one block. Arrays end in [terms, groups, 1]."""

    series: Any  # [coefficients, rows, ...]: the chi-squares on the diagonal of Bartlett's factor
    present: Any  # [rows, ...]: the columns of that factor that the degrees of freedom reach
    observed: Any  # [rows, ...]
    mean_scale: Any  # 1 / sqrt(subjects), or None for a block without a mean


class Form(NamedTuple):
    tiling: Tiling
    family: Family
    mean: str
    regressed: bool
    whole: bool


def _draw(
    form: Form, recipes: tuple[Recipe, ...], roots: tuple[Array, ...], key: Array, index: Array
) -> tuple[Sample, Sample | None]:
    stream = Stream(key, index)
    sample = []
    for i, recipe in enumerate(recipes):
        rows, grid = len(recipe.present), recipe.present.shape[1:3]
        root = roots[min(i, len(roots) - 1)] * recipe.observed[:, None]
        diagonal = stream.chi_square(recipe.series) * recipe.present
        if rows == 1:
            scatter = root * root * diagonal
        else:
            below = linalg.lanewise(np.tri(rows, k=-1), 5) * recipe.present * stream.normal((rows, rows, *grid))
            factor = linalg.matmul(root, jnp.where(linalg.identity_like(below), jnp.sqrt(diagonal), below))
            scatter = linalg.matmul(factor, linalg.transpose(factor))
        centre = None
        if recipe.mean_scale is not None:
            centre = recipe.mean_scale * linalg.matvec(root, stream.normal((rows, *grid)))
        sample.append(Block(centre, scatter))
    blocks = likelihood_blocks(tuple(sample), form.family.rotation, form.mean, form.regressed)
    return blocks, tuple(sample) if form.whole else None


@tiled("index")
def draw(form: Form, recipes: Any, roots: tuple[Array, ...], key: Array, index: Array) -> tuple[Sample, Sample | None]:
    return unrolled(partial(_draw, form), entries=0)(recipes, roots, key, index)


@tiled("point", "index")
def redraw(
    form: Form, recipes: Any, frame: Frame, point: Array, key: Array, index: Array
) -> tuple[Sample, Sample | None]:
    def at_points(recipes: Any, frame: Frame, point: Array, key: Array, index: Array) -> tuple[Sample, Sample | None]:
        roots = tuple(linalg.cholesky(covariance) for _, covariance in moments(form.family, point, frame))
        return _draw(form, recipes, stored(roots), key, index)

    return unrolled(at_points, entries=0)(recipes, frame, point, key, index)


class NormalSampler:
    """Replicates on a problem's design."""

    def __init__(self, problem: Problem, *, whole: bool = False) -> None:
        """With `whole`, the blocks come with the sample that the classical tests read."""
        design, self.frame = problem.design, problem.null.frame
        self.form = Form(problem.tiling, problem.null.spec.family, problem.request.mean, problem.regressed, whole)
        mean_scale = ((design.subjects > 0) / np.sqrt(np.maximum(design.subjects, 1)))[..., None]
        has_mean = problem.regressed or design.rotation == "dense"
        recipes = []
        for i, df in enumerate(freedom(design)):
            observed = design.shapes > 0 if i == 0 else df[None] > 0
            remaining = np.maximum(df - np.arange(len(observed))[:, None, None], 0)
            distinct, where = np.unique(remaining, return_inverse=True)
            series = np.array([chi_square_series(each) for each in distinct.tolist()]).T[:, where]
            scale = mean_scale if has_mean and i == 0 else None
            recipes.append(Recipe(series[..., None], remaining[..., None] > 0, observed[..., None], scale))
        self.recipes = jax.device_put(tuple(recipes))

    def from_roots(self, roots: tuple[Any, ...], key: np.ndarray, span: range) -> tuple[Sample, Sample | None]:
        """The replicates with these indices, given square roots of the blocks' covariances."""
        return draw(self.form, self.recipes, roots, key, indices(span))

    def from_null(self, points: np.ndarray, key: np.ndarray, span: range) -> tuple[Sample, Sample | None]:
        """The same from one point of the null, or from one for each."""
        points = np.broadcast_to(points, (*points.shape[:-1], len(span)))
        return redraw(self.form, self.recipes, self.frame, points, key, indices(span))
