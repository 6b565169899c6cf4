"""Draws the sufficient statistics of normal data directly, so the cost does not grow with n."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from eqjax.backend import linalg
from eqjax.backend.aliases import Tensor
from eqjax.backend.namespace import xp
from eqjax.backend.programs import Program
from eqjax.core import subjects
from eqjax.core.parameterization import Parameterization
from eqjax.core.ties import Point
from eqjax.design.sample import AsFitted, Block, Sample, Stratum
from eqjax.problem.problem import Nested
from eqjax.resampling.variates import Stream, chi_square_series

_STATIC = {"static": True}


class Drawn(NamedTuple):
    sample: Sample  # as the likelihood takes it
    whole: Sample | None  # as the design has it, if the papers' tests are to read it
    readings: Float[Tensor, " readings"] | None = None


class _Wishart(NamedTuple):
    """How to draw one block, by Bartlett's decomposition."""

    series: Float[Tensor, "coefficients groups terms size"]  # of the chi-squares on the factor's diagonal
    reached: Bool[Tensor, "groups terms size"]  # the factor's columns that the degrees of freedom reach
    observed: Bool[Tensor, "groups terms size"]
    mean_scale: Float[Tensor, "groups terms"] | None  # 1 / sqrt(copies), or None for a block without a mean
    terms_drawn: Int[Tensor, ""] | None  # those that take random numbers, if there are several


def _wishart(stratum: Stratum, terms_drawn: int, *, with_mean: bool) -> _Wishart:
    remaining = np.maximum(stratum.freedom[..., None] - np.arange(stratum.observed.shape[-1]), 0)
    distinct, where = np.unique(remaining, return_inverse=True)
    series = np.array([chi_square_series(df) for df in distinct.tolist()]).T[:, where]
    mean_scale = None
    if with_mean and stratum.copies is not None:
        mean_scale = (stratum.copies > 0) / np.sqrt(np.maximum(stratum.copies, 1))
    has_one_term = stratum.freedom.shape[1] == 1
    return _Wishart(
        series, remaining > 0, stratum.observed, mean_scale, None if has_one_term else np.array(terms_drawn)
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NormalSampler:
    """All that it takes to draw replicates on a problem's design, but for their covariances."""

    fitted: AsFitted = field(metadata=_STATIC)
    keeps_whole: bool = field(metadata=_STATIC)
    covariance_of: tuple[int, ...] = field(metadata=_STATIC)  # for each block, which of the model's it has
    null: Parameterization
    blocks: tuple[_Wishart, ...]

    @classmethod
    def of(cls, problem: Nested, *, keeps_whole: bool = False) -> "NormalSampler":
        design = problem.design
        with_means = problem.carries_mean or design.rotation.knows_occasions  # some of the papers' tests read those
        pairs = zip(design.strata, design.terms_drawn, strict=True)
        blocks = tuple(_wishart(stratum, terms, with_mean=with_means) for stratum, terms in pairs)
        covariance_of = tuple(stratum.covariance for stratum in design.strata)
        return cls(problem.fitted, keeps_whole, covariance_of, problem.null.untied(), blocks)


class _Slots:
    """Hands out the places in a replicate's stream. Their order is part of what a seed means."""

    def __init__(self) -> None:
        self.used: Tensor | int = 0

    def take(self, block: _Wishart, *shape: int) -> Int[Tensor, "groups terms *shape"]:
        groups, terms, _ = block.reached.shape
        terms_drawn = 1 if block.terms_drawn is None else block.terms_drawn
        group, term, *within = np.indices((groups, terms, *shape), sparse=True)
        slots = self.used + 1 + (np.ravel_multi_index(within, shape) * terms_drawn + term) * groups + group
        self.used = self.used + math.prod(shape) * terms_drawn * groups
        return slots


def _draw_block(block: _Wishart, root: Array, stream: Stream, slots: _Slots) -> Block:
    size, root = block.reached.shape[-1], xp.where(block.observed[..., None], root, 0.0)
    diagonal = xp.where(block.reached, stream.chi_square(block.series, slots.take(block, size)), 0.0)[..., None]
    if size == 1:
        scatter = root * root * diagonal
    else:
        is_below = np.tri(size, k=-1, dtype=bool) & block.reached[..., None, :]
        normals = xp.where(is_below, stream.normal(slots.take(block, size, size)), 0.0)
        factor = root @ xp.where(linalg.eye(root), xp.sqrt(diagonal), normals)
        scatter = factor @ factor.mT
    if block.mean_scale is None:
        return Block(None, scatter)
    return Block(block.mean_scale[..., None] * linalg.matvec(root, stream.normal(slots.take(block, size))), scatter)


@Program
def draw(sampler: NormalSampler, roots: tuple[Array, ...], key: Array, index: Array) -> Drawn:
    """Return one replicate, given square roots of the blocks' covariances."""
    stream, slots = Stream(key, index), _Slots()
    pairs = zip(sampler.blocks, sampler.covariance_of, strict=True)
    whole = tuple(_draw_block(block, roots[covariance], stream, slots) for block, covariance in pairs)
    return Drawn(sampler.fitted(whole), whole if sampler.keeps_whole else None)


@Program
def draw_from_null(sampler: NormalSampler, key: Array, point: Point, index: Array) -> Drawn:
    roots = tuple(subjects.roots(sampler.null, point))
    return draw(sampler, roots, key, index)
