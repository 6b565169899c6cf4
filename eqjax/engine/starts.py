"""Starting points: a structure's own from rough moments, or the best of a spread of guesses."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from eqjax.engine.likelihood import loglik
from eqjax.engine.rough import rough_mean, rough_moments
from eqjax.engine.spec import Family, Frame, Spec, constant
from eqjax.models.domains import Interval, Positive
from eqjax.numerics import linalg
from eqjax.numerics.elementary import log
from eqjax.numerics.runtime import stored
from eqjax.sufficient.sample import Sample

GUESSES = 24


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
    coefficients = rough_mean(spec, frame, blocks) if family.mean_rows else None
    moments = rough_moments(spec, frame, blocks, coefficients)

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
