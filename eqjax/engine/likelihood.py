"""The grouped normal log-likelihood, written once, and everything that is a derivative of it.

Each group's data are independent copies of a few small normal blocks. The log-likelihood is linear in
their sufficient statistics, so its expectation is itself at the expected statistics.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from eqjax.engine.spec import Family, Frame
from eqjax.numerics import linalg
from eqjax.numerics.derivatives import Rows, gradient, jacobian
from eqjax.numerics.runtime import stored
from eqjax.sufficient.sample import Block, Sample

_BATCH_ENTRIES = 2**21  # bounds the memory of the directions that are differentiated together


def block_loglik(precision: Array, logdet: Array, count: Array, residual: Array | None, scatter: Array) -> Array:
    """`count` copies of a normal vector, their mean `residual` away from its own, without the 2 pi."""
    spread = scatter if residual is None else scatter + count * linalg.outer(residual, residual)
    return -0.5 * (count * logdet + linalg.trace_of_product(precision, spread))


def moments(family: Family, point: Rows, frame: Frame) -> list[tuple[Array | None, Array]]:
    """Each block's mean and covariance. A missing occasion has mean 0 and variance 1, and no scatter."""
    covariances = family.covariances(family.params(point, frame), frame.shapes, frame.times)
    found = []
    for term, covariance in zip(frame.terms, covariances, strict=True):
        mean = None
        if family.mean_rows and term.regressors is not None:
            mean = linalg.matvec(term.regressors, jnp.asarray(point[family.covariance_rows :])[:, None])
        found.append((mean, covariance if term.observed is None else linalg.keep(covariance, term.observed)))
    return found


def expected_blocks(family: Family, point: Rows, frame: Frame) -> Sample:
    """The statistics at which `loglik` takes its expected value under `point`."""
    blocks = []
    for term, (mean, covariance) in zip(frame.terms, moments(family, point, frame), strict=True):
        if term.observed is not None:
            covariance = covariance * linalg.outer(term.observed, term.observed)
        blocks.append(Block(mean, term.count * covariance))
    return tuple(blocks)


def loglik(family: Family, point: Rows, frame: Frame, blocks: Sample) -> Array:
    """[groups, replicates], or [1, replicates] where REML joins the groups."""
    value: Any = 0.0
    for term, block, (mean, covariance) in zip(frame.terms, blocks, moments(family, point, frame), strict=True):
        precision, logdet = linalg.inverse_and_logdet(covariance)
        residual = None if mean is None else block.mean - mean
        if family.residual and term.regressors is not None:
            residual, adjustment = _restrict(family, precision, term.count, term.regressors, block)
            value += adjustment
        each = block_loglik(precision, logdet, term.count, residual, block.scatter).sum(0)
        value += each.sum(0, keepdims=True) if family.joined else each
    return value


def _restrict(
    family: Family, precision: Array, count: Array, regressors: Array, block: Block
) -> tuple[Array | None, Array]:
    """The generalised least squares residual, and what REML adds to the log-likelihood there."""

    def over_terms(values: Array) -> Array:
        return values.sum((-3, -2) if family.joined else -3, keepdims=True)

    weighted = linalg.matmul(linalg.transpose(regressors), precision)
    used = over_terms(jnp.abs(regressors).sum(0)) > 0
    information = linalg.keep(over_terms(count * linalg.matmul(weighted, regressors)), used)
    inverse, logdet = linalg.inverse_and_logdet(information)
    if block.mean is None:  # expected statistics: on average the fitted mean takes up this much scatter
        spread = over_terms(linalg.matmul(weighted, block.scatter, linalg.transpose(weighted)))
        return None, 0.5 * (linalg.trace_of_product(inverse, spread) - logdet)[0]
    coefficients = linalg.matvec(inverse, over_terms(count * linalg.matvec(weighted, block.mean)))
    return block.mean - linalg.matvec(regressors, coefficients), -0.5 * logdet[0]


def absorbed_logdet(family: Family, point: Rows, frame: Frame) -> Array:
    """The log-determinant of the information on the absorbed means, up to a constant; [replicates]."""
    pairs = zip(frame.terms, moments(family, point, frame), strict=True)
    each = [term.absorbed * linalg.inverse_and_logdet(covariance)[1] for term, (_, covariance) in pairs]
    return -stored(sum(each[1:], each[0]).sum(0)).sum(0)


class Expansion(NamedTuple):
    """The log-likelihood to second order."""

    value: Array
    score: Array
    information: Array


def _folded(family: Family, point: Array) -> tuple[Array, Callable[[Rows], Rows]]:
    """Joined groups are differentiated as one lane with all their rows."""
    if not family.joined:
        return point, lambda rows: rows
    return point.reshape(-1, 1, point.shape[-1]), lambda rows: jnp.asarray(rows).reshape(point.shape)


def _batch(frame: Frame, point: Array) -> int:
    regressors = frame.terms[0].regressors
    rows = max(len(frame.shapes), 1 if regressors is None else regressors.shape[1])
    return max(1, _BATCH_ENTRIES // (rows * rows * frame.subjects.size * point.shape[-1]))


@partial(jax.jit, static_argnums=0)
def expand(family: Family, point: Array, frame: Frame, blocks: Sample) -> Expansion:
    flat, unfold = _folded(family, point)

    def score(rows: Rows) -> tuple[Array, Array]:
        return gradient(lambda at: loglik(family, unfold(at), frame, blocks), rows)

    (hessian, _), (slope, value) = jacobian(score, flat, batch=_batch(frame, point))
    return Expansion(value, slope, -hessian)


@partial(jax.jit, static_argnums=(0, 3))
def score_covariance(family: Family, truth: Array, frame: Frame, other: Family, point: Array, its: Frame) -> Array:
    """d2 Q / d truth d point, for Q the expected log-likelihood. At one point it is the Fisher information."""
    flat_truth, unfold_truth = _folded(family, truth)
    flat, unfold = _folded(other, point)

    def expected_score(rows: Rows) -> Array:
        blocks = expected_blocks(family, unfold_truth(rows), frame)
        return gradient(lambda at: loglik(other, unfold(at), its, blocks), flat)[0]

    return jacobian(expected_score, flat_truth, batch=_batch(frame, point))[0]


def fisher_information(family: Family, point: Array, frame: Frame) -> Array:
    return score_covariance(family, point, frame, family, point, frame)


def likelihood_covariance(family: Family, hat: Array, frame: Frame, tilde: Array, its: Frame) -> Array:
    """Skovgaard's q: the covariance, under `hat`, of its score with l(hat) - l(tilde)."""
    flat, unfold = _folded(family, hat)

    def difference(rows: Rows) -> Array:
        blocks = expected_blocks(family, unfold(rows), frame)
        return loglik(family, hat, frame, blocks) - loglik(family, tilde, its, blocks)

    return gradient(difference, flat)[0]


@partial(jax.jit, static_argnums=0)
def entry_jacobian(family: Family, point: Array, frame: Frame) -> tuple[Array, Array]:
    """d parameter / d coordinate, in the shape of an information matrix, and the parameters."""
    flat, unfold = _folded(family, point)

    def entries(rows: Rows) -> Array:
        return family.entries(unfold(rows), frame).reshape(flat.shape)

    partials, values = jacobian(entries, flat, batch=_batch(frame, point))
    return linalg.transpose(partials), values.reshape(point.shape)
