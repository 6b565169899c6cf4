"""The grouped normal log-likelihood, written once, and everything that is a derivative of it.

Each group's data are independent copies of a few small normal blocks. The log-likelihood is linear in their
sufficient statistics, so its expectation is itself at the expected statistics. It is a sum over parts: the
groups, or all of them as one where REML's shared regressors join them. Derivatives come as one block a part.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from jaxtyping import Array, Float

from eqjax.backend import linalg
from eqjax.backend.aliases import PyTree, SameKind, Tensor
from eqjax.backend.inverses import Inverse
from eqjax.backend.namespace import is_on_host, xp
from eqjax.core.compiled import CompiledOnce
from eqjax.core.derivatives import Matrix, Vector, gradient, jacobian
from eqjax.core.parameterization import Normal, Parameterization
from eqjax.core.ties import Point
from eqjax.design.sample import Block, BlockDesign, Sample

_ENTRIES_AT_ONCE = 2**21  # bounds the memory of the directions that are differentiated together

Means = list[Float[Array, "groups terms size"] | None]  # one for each block


def block_loglik(inverse: Inverse, count: Tensor, block: Block, mean: Tensor | None) -> Float[Array, "groups terms"]:
    """Return the log-likelihood of `count` copies of a normal vector, without the 2 pi.

    Where `mean` is None, the sample's own is taken.
    """
    deviation = None if mean is None or block.mean is None else block.mean - mean
    return -0.5 * (count * inverse.logdet + inverse.distance(block.scatter, count, deviation))


@CompiledOnce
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
            x = xp.asarray(design.regressors)
            count = design.copies[..., None, None]
            weighted = precision @ x
            information = information + linalg.cross_products(count * weighted, x)
            if block.mean is None:
                pull = pull + linalg.cross_products(weighted, block.scatter @ weighted)
            else:
                pull = pull + linalg.cross_products(weighted, count * block.mean[..., None])
    return information, pull


def least_squares(
    inverses: Sequence[Inverse], designs: Sequence[BlockDesign], sample: Sample, joined: bool
) -> tuple[Array, Float[Array, " parts"], Array]:
    """Return, by part, the inverse and the log-determinant of X'V^-1 X, and X'V^-1 y."""

    def by_part(values: PyTree) -> Array:
        return values.sum(0, keepdims=True) if joined else values

    used = (
        by_part(sum(xp.abs(design.regressors).sum((1, 2)) for design in designs if design.regressors is not None)) > 0
    )
    information, pull = map(by_part, normal_equations([inverse.matrix for inverse in inverses], designs, sample))
    inverse, logdet = linalg.inverse_and_logdet(linalg.keep(information, used))
    return inverse, logdet, pull


def restriction(
    inverses: Sequence[Inverse], designs: Sequence[BlockDesign], sample: Sample, joined: bool
) -> tuple[Means, Float[Array, " parts"]]:
    """Return each block's generalised least squares mean, and what REML adds to the log-likelihood there."""
    regressors = [design.regressors for design in designs]
    inverse, logdet, pull = least_squares(inverses, designs, sample, joined)
    if sample[0].mean is None:  # on average the fitted mean takes up this much scatter
        return [None] * len(designs), 0.5 * (linalg.trace_of_product(inverse, pull) - logdet)
    coefficients = (inverse @ pull)[:, None, :, 0]
    return [None if x is None else linalg.matvec(x, coefficients) for x in regressors], -0.5 * logdet


@CompiledOnce
def _least_squares_means(model: Parameterization, point: Point, sample: Sample) -> Means:
    return restriction(model.inverses(point), model.blocks, sample, model.ties.joined)[0]


def fitted_means(model: Parameterization, point: Point, sample: Sample) -> Means:
    """Return each block's fitted mean, or None where it is zero or absorbed."""
    return _least_squares_means(model, point, sample) if model.restricted else model.means(point)


@CompiledOnce
def normals(model: Parameterization, point: Point) -> list[Normal]:
    return model.normals(point)


def expected_sample(model: Parameterization, point: Point) -> Sample:
    """Return tau: the statistics at which `loglik` takes its expected value under `point`."""
    blocks = []
    for design, (mean, covariance) in zip(model.blocks, normals(model, point), strict=True):
        if design.observed is not None:
            covariance = xp.where(linalg.outer(design.observed, design.observed), covariance, 0.0)
        blocks.append(Block(mean, design.copies[..., None, None] * covariance))
    return tuple(blocks)


def _absorbed_logdet(model: Parameterization, point: Point) -> Float[Array, ""]:
    blocks = zip(model.blocks, model.inverses(point), strict=True)
    return -sum(((design.absorbed * inverse.logdet).sum() for design, inverse in blocks), xp.zeros(()))


def _jacobian(model: Parameterization, function: Callable[[Point], PyTree], point: Point) -> tuple[PyTree, PyTree]:
    regressors = model.blocks[0].regressors
    widest = max(pattern.shape[-1] for pattern in model.patterns)
    size = max(widest, 1 if regressors is None else regressors.shape[-1])
    terms = max(block.copies.size for block in model.blocks)
    by_part = point.reshape(1, -1) if model.ties.joined else point
    at_once = max(1, _ENTRIES_AT_ONCE // (terms * size * size))
    return jacobian(lambda moved: function(moved.reshape(point.shape)), by_part, at_once)


class Slope(NamedTuple):
    """The log-likelihood to first order."""

    value: Float[Array, " parts"]
    score: Vector  # U


@CompiledOnce
def slope(model: Parameterization, point: Point, sample: Sample) -> Slope:
    score, value = gradient(lambda at: loglik(model, at, sample), point)
    return Slope(value, score.reshape(1, -1) if model.ties.joined else score)


class Expansion(NamedTuple):
    """The log-likelihood to second order."""

    value: Float[Array, " parts"]
    score: Vector
    information: Matrix  # J, the observed one


@partial(CompiledOnce, pads=True)
def expand(model: Parameterization, point: Point, sample: Sample) -> Expansion:
    changes, there = _jacobian(model, lambda at: slope(model, at, sample), point)
    return Expansion(there.value, there.score, -changes.score)


class Expectation(NamedTuple):
    """The derivatives of Q(a, b) = l(b; tau(a)), which is the log-likelihood at b that is expected under a."""

    slope: Vector  # dQ / da
    score_covariance: Matrix  # S(a, b) = d2 Q / da db, which at b = a is the Fisher information
    absorbed_logdet: Float[Array, ""]  # of the information at b on the absorbed means, up to a constant


@partial(CompiledOnce, pads=True)
def expect(truth: Parameterization, a: Point, model: Parameterization, b: Point) -> Expectation:
    changes, _ = _jacobian(truth, lambda at: slope(model, b, expected_sample(truth, at)), a)
    return Expectation(changes.value, changes.score.mT, _absorbed_logdet(model, b))


def fisher_information(model: Parameterization, point: Point) -> Matrix:
    """Return I(a) = S(a, a). Unlike the expected sample's Hessian, it is exactly 0 in a coordinate that is unused."""
    return expect(model, point, model, point).score_covariance


def height(model: Parameterization, point: Point, sample: Sample) -> Float[Array, " parts"]:
    """Return the log-likelihood. For a few values, the host does better with the program that it has already."""
    return expand(model, point, sample).value if is_on_host() else loglik(model, point, sample)


@CompiledOnce
def _entry_jacobian(model: Parameterization, point: Point) -> Matrix:
    by_part = point.reshape(1, -1) if model.ties.joined else point

    def entries(at: Vector) -> Vector:
        return model.entries(at.reshape(point.shape)).reshape(by_part.shape)

    return jacobian(entries, by_part, max(1, _ENTRIES_AT_ONCE // point.size))[0]


def entry_jacobian(model: Parameterization, point: Point) -> tuple[Matrix, Vector]:
    """Return d parameter / d coordinate, and the parameters."""
    slopes = _entry_jacobian(model.without_design, point)
    return slopes, model.entries(point).reshape(slopes.shape[:2])
