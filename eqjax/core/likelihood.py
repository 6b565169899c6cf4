"""The grouped normal log-likelihood, written once, and everything that is a derivative of it.

Each group's data are independent copies of a few small normal blocks. The log-likelihood is linear in their
sufficient statistics, so its expectation is itself at the expected statistics. It is a sum over parts: the
groups, or all of them as one where REML's shared regressors join them. Derivatives come as one block a part.
"""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eqjax.backend import linalg
from eqjax.backend.aliases import PyTree, SameKind, Tensor
from eqjax.backend.inverses import Inverse
from eqjax.core.derivatives import Matrix, Vector, gradient, jacobian
from eqjax.core.parameterization import Parameterization
from eqjax.core.ties import Point
from eqjax.design.sample import Block, BlockDesign, Sample

_ENTRIES_AT_ONCE = 2**21  # bounds the memory of the directions that are differentiated together

Function = TypeVar("Function", bound=Callable[..., PyTree])
Means = list[Float[Array, "groups terms size"] | None]  # one for each block


def traced_once(function: Function) -> Function:
    """Share one trace between the null and the alternative, since the likelihood does not depend on what is tied."""
    traced = jax.jit(function)

    @wraps(function)
    def call(*arguments: PyTree) -> PyTree:
        untied = (argument.untied() if isinstance(argument, Parameterization) else argument for argument in arguments)
        return traced(*untied)

    return cast(Function, call)


def block_loglik(inverse: Inverse, count: Tensor, block: Block, mean: Tensor | None) -> Float[Array, "groups terms"]:
    """Return the log-likelihood of `count` copies of a normal vector, without the 2 pi.

    Where `mean` is None, the sample's own is taken.
    """
    deviation = None if mean is None or block.mean is None else block.mean - mean
    return -0.5 * (count * inverse.logdet + inverse.distance(block.scatter, count, deviation))


@traced_once
def loglik(model: Parameterization, point: Point, sample: Sample) -> Float[Array, " parts"]:
    means, inverses = model.means(point), model.inverses(point)
    value: SameKind = 0.0
    if model.restricted:
        means, value = restriction(inverses, model.blocks, sample, model.ties.joined)
    for design, block, mean, inverse in zip(model.blocks, sample, means, inverses, strict=True):
        by_group = block_loglik(inverse, design.copies, block, mean).sum(1)
        value += by_group.sum(0, keepdims=True) if model.ties.joined else by_group
    return value


def normal_equations(
    precisions: Sequence[Tensor], designs: Sequence[BlockDesign], sample: Sample
) -> tuple[Array, Array]:
    """Return X'V^-1 X and X'V^-1 y by group, from each block's V^-1.

    Expected statistics have no y, and get the covariance of the second.
    """
    information: SameKind = 0.0
    pull: SameKind = 0.0
    for precision, design, block in zip(precisions, designs, sample, strict=True):
        if design.regressors is not None:
            x = jnp.asarray(design.regressors)
            count = design.copies[..., None, None]
            weighted = precision @ x
            information += linalg.cross_products(count * weighted, x)
            if block.mean is None:
                pull += linalg.cross_products(weighted, block.scatter @ weighted)
            else:
                pull += linalg.cross_products(weighted, count * block.mean[..., None])
    return information, pull


def restriction(
    inverses: Sequence[Inverse], designs: Sequence[BlockDesign], sample: Sample, joined: bool
) -> tuple[Means, Float[Array, " parts"]]:
    """Return each block's generalised least squares mean, and what REML adds to the log-likelihood there."""

    def by_part(values: PyTree) -> Array:
        return values.sum(0, keepdims=True) if joined else values

    regressors = [design.regressors for design in designs]
    used = by_part(sum(jnp.abs(x).sum((1, 2)) for x in regressors if x is not None)) > 0
    information, pull = map(by_part, normal_equations([inverse.matrix for inverse in inverses], designs, sample))
    inverse, logdet = linalg.inverse_and_logdet(linalg.keep(information, used))
    if sample[0].mean is None:  # on average the fitted mean takes up this much scatter
        return [None] * len(designs), 0.5 * (linalg.trace_of_product(inverse, pull) - logdet)
    coefficients = (inverse @ pull)[:, None, :, 0]
    return [None if x is None else linalg.matvec(x, coefficients) for x in regressors], -0.5 * logdet


def fitted_means(model: Parameterization, point: Point, sample: Sample) -> Means:
    """Return each block's fitted mean, or None where it is zero or absorbed."""
    if not model.restricted:
        return model.means(point)
    return restriction(model.inverses(point), model.blocks, sample, model.ties.joined)[0]


@traced_once
def expected_sample(model: Parameterization, point: Point) -> Sample:
    """Return tau: the statistics at which `loglik` takes its expected value under `point`."""
    blocks = []
    for design, (mean, covariance) in zip(model.blocks, model.normals(point), strict=True):
        if design.observed is not None:
            covariance = jnp.where(linalg.outer(design.observed, design.observed), covariance, 0.0)
        blocks.append(Block(mean, design.copies[..., None, None] * covariance))
    return tuple(blocks)


def absorbed_logdet(model: Parameterization, point: Point) -> Float[Array, ""]:
    """Return the log-determinant of the information on the absorbed means, up to a constant."""
    blocks = zip(model.blocks, model.inverses(point), strict=True)
    return -sum((jnp.sum(design.absorbed * inverse.logdet) for design, inverse in blocks), jnp.zeros(()))


def _gradient(model: Parameterization, function: Callable[[Point], Array], point: Point) -> tuple[Vector, Array]:
    slope, value = gradient(function, point)
    if model.ties.joined:
        slope = slope.reshape(1, -1)
    return slope, value


def _jacobian(model: Parameterization, function: Callable[[Point], PyTree], point: Point) -> tuple[PyTree, PyTree]:
    regressors = model.blocks[0].regressors
    widest = max(pattern.shape[-1] for pattern in model.patterns)
    size = max(widest, 1 if regressors is None else regressors.shape[-1])
    terms = max(block.copies.size for block in model.blocks)
    by_part = point.reshape(1, -1) if model.ties.joined else point
    at_once = max(1, _ENTRIES_AT_ONCE // (terms * size * size))
    return jacobian(lambda moved: function(moved.reshape(point.shape)), by_part, at_once)


@traced_once
def score(model: Parameterization, point: Point, sample: Sample) -> tuple[Vector, Float[Array, " parts"]]:
    """Return the score U, and the log-likelihood."""
    return _gradient(model, lambda at: loglik(model, at, sample), point)


class Expansion(NamedTuple):
    """The log-likelihood to second order."""

    value: Float[Array, " parts"]
    score: Vector
    information: Matrix  # J, the observed one


@traced_once
def expand(model: Parameterization, point: Point, sample: Sample) -> Expansion:
    (hessian, _), (slope, value) = _jacobian(model, lambda at: score(model, at, sample), point)
    return Expansion(value, slope, -hessian)


@traced_once
def score_covariance(truth: Parameterization, a: Point, model: Parameterization, b: Point) -> Matrix:
    """Return S(a, b) = d2 Q / da db, where Q(a, b) = l(b; tau(a)) is the expected log-likelihood."""

    def expected_score(at: Point) -> Vector:
        return score(model, b, expected_sample(truth, at))[0]

    slopes, _ = _jacobian(truth, expected_score, a)
    return slopes.mT


def fisher_information(model: Parameterization, point: Point) -> Matrix:
    """Return I(a) = S(a, a)."""
    return score_covariance(model, point, model, point)


def likelihood_covariance(alternative: Parameterization, hat: Point, null: Parameterization, tilde: Point) -> Vector:
    """Return Skovgaard's q = d [Q(a, hat) - Q(a, tilde)] / da at hat."""

    def difference(a: Point) -> Array:
        tau = expected_sample(alternative, a)
        return loglik(alternative, hat, tau) - loglik(null, tilde, tau)

    return _gradient(alternative, difference, hat)[0]


@traced_once
def entry_jacobian(model: Parameterization, point: Point) -> tuple[Matrix, Vector]:
    """Return d parameter / d coordinate, and the parameters."""
    parts = 1 if model.ties.joined else len(point)
    return _jacobian(model, lambda at: model.entries(at).reshape(parts, -1), point)
