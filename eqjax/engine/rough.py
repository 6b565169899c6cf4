"""Rough estimates of the mean and covariance, from which the starting values are made."""

import jax.numpy as jnp
from jax import Array, lax

from eqjax.engine.spec import Frame, Spec, constant
from eqjax.models.structure import Moments
from eqjax.numerics import linalg
from eqjax.sufficient.sample import Sample


def rough_mean(spec: Spec, frame: Frame, blocks: Sample) -> Array:
    """Least squares for a group's own columns, which are orthogonal. The data are centred for the rest."""
    term, rows = frame.terms[0], slice(spec.family.covariance_rows, None)
    weighted = term.count * linalg.transpose(term.regressors)
    sums = linalg.matvec(weighted, blocks[0].mean).sum(1)
    squares = (weighted * linalg.transpose(term.regressors)).sum((1, 2))
    return jnp.where(constant(spec.layout.tied[rows]), 0.0, sums / jnp.maximum(squares, 1e-30))


def rough_moments(spec: Spec, frame: Frame, blocks: Sample, coefficients: Array | None) -> Moments:
    term, block = frame.terms[0], blocks[0]
    spread = block.scatter
    if term.regressors is not None and block.mean is not None:
        fitted = 0.0 if coefficients is None else linalg.matvec(term.regressors, coefficients[:, None])
        spread = spread + term.count * linalg.outer(block.mean - fitted, block.mean - fitted)
    if spec.family.rotation == "dense":
        return _dense(spec, frame, spread)
    estimate = _exchangeable if spec.family.rotation == "exchangeable" else _instruments
    return estimate(spec, frame, spread, blocks)


def _over_terms(spec: Spec, values: Array) -> Array:
    sums = values.sum(-3)
    return linalg.over_groups(sums) if spec.pooled else sums


def _ratio(spec: Spec, sums: Array, counts: Array) -> Array:
    return _over_terms(spec, sums) * (1 / jnp.maximum(_over_terms(spec, counts), 1e-30))


def _exchangeable(spec: Spec, frame: Frame, spread: Array, blocks: Sample) -> Moments:
    subjects, contrasts = (term.count for term in frame.terms)
    between, within = _ratio(spec, spread[0, 0], subjects), _ratio(spec, blocks[1].scatter[0, 0], contrasts)
    covariance = (between - within) / _ratio(spec, subjects * frame.shapes[0], subjects)
    if len(frame.subjects) > 1:  # keep clear of the end where unequal clusters' likelihood is unbounded
        covariance = jnp.maximum(covariance, -0.5 * within / frame.shapes.max())
    return Moments(within + covariance, covariance, covariance[None, None], frame.times)


def _instruments(spec: Spec, frame: Frame, spread: Array, blocks: Sample) -> Moments:
    """The matrix holds the two error variances."""
    matrix = _ratio(spec, spread, frame.terms[0].count * jnp.sqrt(linalg.outer(frame.shapes, frame.shapes)))
    errors = []
    for i, (term, block) in enumerate(zip(frame.terms[1:], blocks[1:], strict=True)):
        unexplained = jnp.maximum(matrix[i, i] - jnp.maximum(matrix[0, 1], 0.0), 0.01 * matrix[i, i])
        repeated = _over_terms(spec, term.count) > 0
        errors.append(jnp.where(repeated, _ratio(spec, block.scatter[0, 0], term.count), unexplained))
    diagonal = jnp.where(linalg.identity_like(matrix), jnp.stack(errors), 0.0)
    return Moments((errors[0] + errors[1]) / 2, matrix[0, 1], diagonal, frame.times)


def _dense(spec: Spec, frame: Frame, spread: Array) -> Moments:
    p, pairs = spec.family.p, frame.terms[0].count * linalg.outer(frame.shapes, frame.shapes)
    matrix, own = _ratio(spec, spread, pairs), linalg.identity_like(spread[:, :, 0])
    variance = _ratio(spec, linalg.diagonal(spread).sum(0), linalg.diagonal(pairs).sum(0))
    variances = jnp.where(linalg.diagonal(matrix) > 1e-20 * variance, linalg.diagonal(matrix), variance)
    # Correlations from the same subjects as their variances stay within bounds when there are gaps.
    among = _ratio(spec, linalg.diagonal(spread)[:, None] * frame.shapes[None], pairs)
    correlation = jnp.where(own, 1.0, matrix * lax.rsqrt(among * linalg.transpose(among) + 1e-200))
    if len(frame.subjects) > 1 or spec.family.structure.least_freedom(p) > 1:
        correlation = _made_definite(correlation, own)
    matrix = correlation * linalg.outer(jnp.sqrt(variances), jnp.sqrt(variances))
    average = (correlation.sum((0, 1)) - p) / max(p * (p - 1), 1)
    return Moments(variance, variance * average, matrix, frame.times)


def _made_definite(correlation: Array, own: Array) -> Array:
    def shrink(matrix: Array, factor: Array) -> tuple[Array, None]:
        inverse, logdet = linalg.inverse_and_logdet(matrix)
        fine = jnp.isfinite(logdet) & (linalg.diagonal(inverse).max(0) < 1e13)
        return jnp.where(fine | own, matrix, factor * correlation), None

    return lax.scan(shrink, correlation, jnp.array([0.95, 0.8, 0.5, 0.0]))[0]
