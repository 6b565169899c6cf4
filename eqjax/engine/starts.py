"""Starting points: a structure's own from rough moments, or the best of a spread of guesses."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from eqjax.engine.likelihood import loglik
from eqjax.engine.spec import Family, Frame, Spec, constant
from eqjax.models.domains import Interval, Positive
from eqjax.models.structure import Moments
from eqjax.numerics import linalg
from eqjax.numerics.elementary import log
from eqjax.numerics.runtime import stored
from eqjax.sufficient.sample import Sample

GUESSES = 24


def _mean_start(spec: Spec, frame: Frame, blocks: Sample) -> Array:
    """Least squares for a group's own columns, which are orthogonal. The data are centred for the rest."""
    term, rows = frame.terms[0], slice(spec.family.covariance_rows, None)
    weighted = term.count * linalg.transpose(term.regressors)
    sums = linalg.matvec(weighted, blocks[0].mean).sum(1)
    squares = (weighted * linalg.transpose(term.regressors)).sum((1, 2))
    return jnp.where(constant(spec.layout.tied[rows]), 0.0, sums / jnp.maximum(squares, 1e-30))


def _moments(spec: Spec, frame: Frame, blocks: Sample, coefficients: Array | None) -> Moments:
    family = spec.family

    def over_terms(values: Array) -> Array:
        sums = values.sum(-3)
        return linalg.over_groups(sums) if spec.pooled else sums

    def ratio(sums: Array, counts: Array) -> Array:
        return over_terms(sums) * (1 / jnp.maximum(over_terms(counts), 1e-30))

    term, block = frame.terms[0], blocks[0]
    spread = block.scatter
    if term.regressors is not None and block.mean is not None:
        fitted = 0.0 if coefficients is None else linalg.matvec(term.regressors, coefficients[:, None])
        spread = spread + term.count * linalg.outer(block.mean - fitted, block.mean - fitted)

    if family.rotation == "exchangeable":
        between, within = (
            ratio(spread[0, 0], term.count),
            ratio(blocks[1].scatter[0, 0], frame.terms[1].count),
        )
        covariance = (between - within) / ratio(term.count * frame.shapes[0], term.count)
        if len(frame.subjects) > 1:  # keep clear of the end where unequal clusters' likelihood is unbounded
            covariance = jnp.maximum(covariance, -0.5 * within / frame.shapes.max())
        return Moments(within + covariance, covariance, covariance[None, None], frame.times)

    if family.rotation == "instruments":
        matrix = ratio(spread, term.count * jnp.sqrt(linalg.outer(frame.shapes, frame.shapes)))
        errors = []
        for i in range(2):
            count = frame.terms[i + 1].count
            unexplained = jnp.maximum(matrix[i, i] - jnp.maximum(matrix[0, 1], 0.0), 0.01 * matrix[i, i])
            errors.append(jnp.where(over_terms(count) > 0, ratio(blocks[i + 1].scatter[0, 0], count), unexplained))
        diagonal = jnp.where(linalg.identity_like(matrix), jnp.stack(errors), 0.0)
        return Moments((errors[0] + errors[1]) / 2, matrix[0, 1], diagonal, frame.times)

    pairs = term.count * linalg.outer(frame.shapes, frame.shapes)
    matrix, own = ratio(spread, pairs), linalg.identity_like(spread[:, :, 0])
    variance = ratio(linalg.diagonal(spread).sum(0), linalg.diagonal(pairs).sum(0))
    variances = jnp.where(linalg.diagonal(matrix) > 1e-20 * variance, linalg.diagonal(matrix), variance)
    # Correlations from the same subjects as their variances stay within bounds when there are gaps.
    among = ratio(linalg.diagonal(spread)[:, None] * frame.shapes[None], pairs)
    correlation = matrix * lax.rsqrt(among * linalg.transpose(among) + 1e-200)
    correlation = jnp.where(own, 1.0, correlation)
    if len(frame.subjects) > 1 or family.structure.least_freedom(family.p) > 1:
        correlation = _made_definite(correlation, own)
    matrix = correlation * linalg.outer(jnp.sqrt(variances), jnp.sqrt(variances))
    average = (correlation.sum((0, 1)) - family.p) / max(family.p * (family.p - 1), 1)
    return Moments(variance, variance * average, matrix, frame.times)


def _made_definite(correlation: Array, own: Array) -> Array:
    def shrink(matrix: Array, factor: Array) -> tuple[Array, None]:
        largest = linalg.diagonal(linalg.inverse_and_logdet(matrix)[0]).max(0)
        fine = jnp.isfinite(linalg.inverse_and_logdet(matrix)[1]) & (largest < 1e13)
        return jnp.where(fine | own, matrix, factor * correlation), None

    return lax.scan(shrink, correlation, jnp.array([0.95, 0.8, 0.5, 0.0]))[0]


def tied_point(spec: Spec, frame: Frame, entries: Array) -> Array:
    """The coordinates of these parameter values, once the fixed are set and the tied are averaged."""
    layout = spec.layout
    if not layout.free.all():
        entries = jnp.where(constant(layout.free), entries, frame.fixed)
    shapes = (entries - frame.origin) * (1 / frame.width)
    if layout.tied.any():
        weights = jnp.broadcast_to(frame.subjects.sum(0), frame.origin.shape)
        shapes = layout.pool(shapes * (weights / layout.pool(weights)))
    return spec.family.coordinates(stored(shapes))


def _own_entries(spec: Spec, frame: Frame, blocks: Sample) -> list[Array]:
    """Starting values for each group, [rows, groups, replicates], before any tie."""
    family = spec.family
    lanes = blocks[0].scatter.shape[-2:]
    coefficients = _mean_start(spec, frame, blocks) if family.mean_rows else None
    moments = _moments(spec, frame, blocks, coefficients)

    def with_means(entries: Array) -> Array:
        entries = jnp.broadcast_to(entries, (len(entries), *lanes))
        return entries if coefficients is None else jnp.concatenate([entries, coefficients])

    if family.structure.starts is not None:
        return [
            with_means(jnp.concatenate([kind.pack(start[name], family.p) for name, kind, _ in family.parameters()]))
            for start in family.structure.starts(moments)
        ]

    def keep_best(index: Any, best: tuple[Array, Array]) -> tuple[Array, Array]:
        entries = with_means(guess(family, frame, moments.variance, index))
        height = spec.layout.by_unit(loglik(family, tied_point(spec, frame, entries), frame, blocks))
        return jnp.where(height > best[1], entries, best[0]), jnp.fmax(height, best[1])

    units = lanes[0] if spec.layout.separable else 1
    none = jnp.zeros((len(spec.layout.slots), *lanes)), jnp.full((units, lanes[1]), -jnp.inf)
    return [lax.while_loop(lambda at: at[0] < GUESSES, lambda at: (at[0] + 1, keep_best(*at)), (0, none))[1][0]]


def starting_points(spec: Spec, frame: Frame, blocks: Sample) -> list[Array]:
    """Where there are rival maxima, the first two lie below and above them all."""
    first, *others = _own_entries(spec, frame, blocks)
    rest = [tied_point(spec, frame, entries) for entries in others]
    if not spec.has_rivals:
        return [tied_point(spec, frame, first), *rest]
    positive = spec.family.flags(lambda domain: isinstance(domain, Positive))[:, None]
    scales = constant(positive & spec.layout.tied)
    shapes = constant(spec.mask(lambda domain: isinstance(domain, Interval)) & ~spec.layout.tied)
    first = stored(first)
    low, high = (
        stored(tied_point(spec, frame, jnp.where(scales, extreme(first, 1, keepdims=True), first)))
        for extreme in (jnp.min, jnp.max)
    )
    raised = jnp.where(constant(positive), spec.family.entries(high, frame) / first, 1.0).max(0)
    return [low, jnp.where(shapes, jnp.maximum(high, 0.0) + 0.5 + log(jnp.maximum(raised, 1.0)), high), *rest]


def guess(family: Family, frame: Frame, variance: Array, index: Any) -> Array:
    """One of GUESSES values of a structure's entries, sized by the data's variance and the times' spacing."""
    generator = np.random.default_rng(0)
    spacing = jnp.log(jnp.abs(jnp.diff(frame.times)).mean()) if family.p > 1 else 0.0
    parts = []
    for _, domain, rows in family.parameters():
        entries = rows.stop - rows.start
        spread = generator.normal(size=(GUESSES, 1)) + 0.3 * generator.normal(size=(GUESSES, entries))
        by_time, by_variance = (
            generator.choice([0, 0, 1, -1, 2], GUESSES),
            generator.choice([0, 0.5, 1], GUESSES),
        )
        spread[0], by_time[0], by_variance[0] = 0, 0, 1
        noise = linalg.lanewise(jnp.asarray(spread)[index], 3)
        size = jnp.asarray(by_time)[index] * spacing
        if isinstance(domain, Interval):
            shape = domain.forward(1.5 * noise + size)
            parts.append(frame.origin[rows] + frame.width[rows] * shape)
            continue
        if domain.power is None:
            size = size + jnp.asarray(by_variance)[index] * jnp.log(variance)
        else:
            size = domain.power / 2 * jnp.log(variance) + (size if domain.power == 0 else 0.0)
        if isinstance(domain, Positive):
            parts.append(jnp.exp(size + noise * (0.7 if domain.power else 1.5)))
        elif domain.power is None:  # perhaps a logarithm itself
            parts.append(size + 0.5 * noise + 0.2)
        else:
            parts.append(jnp.exp(size) * (0.4 * noise + 0.3))
    lanes = jnp.broadcast_shapes(variance.shape, frame.origin.shape[1:])
    return jnp.concatenate([jnp.broadcast_to(part, (len(part), *lanes)) for part in parts])
