"""Damped Newton ascent from one starting point, for every replicate at once."""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from eqjax.engine.likelihood import Expansion, expand
from eqjax.engine.spec import Frame, Spec, constant
from eqjax.models.domains import Interval
from eqjax.numerics import linalg
from eqjax.numerics.runtime import stored
from eqjax.sufficient.sample import Sample

# The decrement g' J^-1 g is twice the log-likelihood still to gain, whatever the parameters' units.
# A fit has converged when it is this small and J is positive definite; one more step then squares the error.
DECREMENT = 1e-10
LONGEST_STEP = 2.0  # in logarithmic coordinates
DRIFT = 1e-3  # a step this long that gains nothing is heading for the open end of a domain


class Peak(NamedTuple):
    """Where a climb ended. A unit is a set of groups that have to be fitted together."""

    point: Any
    value: Any  # [groups, replicates]: the log-likelihood before the last step
    converged: Any  # [units, replicates]
    at_edge: Any  # as `point`: on a closed boundary, or drifting to an open end


class _State(NamedTuple):
    point: Array
    value: Array
    step: Array
    length: Array  # of the next trial step: 0 once converged, and negative after giving up
    iteration: Array


def _direction(spec: Spec, point: Array, expansion: Expansion, held: Array) -> tuple[Array, Array, Array]:
    """The step, its decrement, and whether the information is positive definite."""
    layout = spec.layout
    score, information = expansion.score, expansion.information
    closed = spec.mask(lambda domain: domain.closed)
    pinned = frozen = held & constant(layout.tied) if spec.has_rivals else np.False_
    if closed.any():
        # Bertsekas's rule: a coordinate that would cross its boundary goes straight to it.
        reach = layout.pool(score) / jnp.abs(layout.pool(linalg.diagonal(information)))
        blocked = stored(constant(closed) & (point + reach <= 0) & ~frozen)
        pinned = frozen | blocked
    moving_score = score
    if closed.any() or spec.has_rivals:
        moving = jnp.broadcast_to(~pinned, point.shape).reshape(score.shape)
        information, moving_score = linalg.keep(information, moving), jnp.where(moving, score, 0.0)

    logarithmic = spec.family.flags(lambda domain: domain.logarithmic)

    def damping(step: Array) -> Array:
        if len(step) <= linalg.SMALL:
            longest = reduce(jnp.maximum, (jnp.abs(step[row]) for row in np.flatnonzero(logarithmic).tolist()))
        else:
            longest = jnp.abs(step[logarithmic]).max(0)
        return LONGEST_STEP / jnp.maximum(longest, LONGEST_STEP)

    step, definite = layout.solve(information, moving_score, damping if logarithmic.any() else None)
    step = stored(jnp.where(blocked, -point, step) if closed.any() else step)
    return step, layout.by_unit(linalg.dot(step.reshape(score.shape), score)), definite


def is_peak(spec: Spec, expansion: Expansion) -> Array:
    """[replicates]: whether this is as near a maximum as a climb's last step would have come."""
    step, definite = spec.layout.solve(expansion.information, expansion.score)
    return (definite & (spec.layout.by_unit(linalg.dot(step, expansion.score)) < DECREMENT**2 * 1e4)).all(0)


def climb(spec: Spec, frame: Frame, blocks: Sample, start: Array, limit: Array, held: Array) -> Peak:
    """At most `limit` evaluations. While `held`, a model with rival maxima keeps its tied parameters still.

    A replicate that is done stops moving, so its result does not depend on the others in its tile.
    """
    layout = spec.layout
    closed = spec.mask(lambda domain: domain.closed)

    def moved(point: Array, step: Array) -> Array:
        return (
            jnp.where(constant(closed), jnp.maximum(point + step, 0.0), point + step) if closed.any() else point + step
        )

    def advance(state: _State) -> _State:
        trial = moved(state.point, state.length * state.step)
        expansion = stored(expand(spec.family, trial, frame, blocks))
        step, decrement, definite = _direction(spec, trial, expansion, held)
        height, before = layout.by_unit(expansion.value), layout.by_unit(state.value)
        climbed = (height >= before - 1e-8 - 1e-13 * jnp.abs(height)) & jnp.isfinite(height + decrement)
        retreat = jnp.where((state.length > 1e-9) & (before > -jnp.inf), 0.3 * state.length, -1.0)
        length = jnp.where(climbed, jnp.where(definite & (decrement < DECREMENT), 0.0, 1.0), retreat)
        verdict = stored(jnp.where(state.length > 0, jnp.where(climbed, length + 2, length), state.length))
        accepted = verdict >= 2  # one stored number carries both the decision and the next length
        return _State(
            point=jnp.where(accepted, trial, state.point),
            value=jnp.where(accepted, expansion.value, state.value),
            step=jnp.where(accepted, step, state.step),
            length=jnp.where(accepted, verdict - 2, verdict),
            iteration=state.iteration + 1,
        )

    _, groups, replicates = start.shape
    value = jnp.full((1 if spec.family.joined else groups, replicates), -jnp.inf)
    first = _State(start, value, jnp.zeros_like(start), jnp.ones_like(layout.by_unit(value)), limit * 0)
    last = lax.while_loop(lambda state: (state.iteration < limit) & (state.length.max() > 0), advance, first)

    converged = last.length == 0
    point = moved(last.point, jnp.where(converged, last.step, 0.0))
    drifting = constant(spec.mask(lambda domain: domain.logarithmic)) & (jnp.abs(last.step) > DRIFT)
    saturated = _saturated(spec, frame, last.point).any(0)
    converged &= layout.by_unit(jnp.where(saturated, 1.0, 0.0)) == 0
    return Peak(point, last.value, converged, drifting | (constant(closed) & (point == 0)))


def _saturated(spec: Spec, frame: Frame, point: Array) -> Array:
    """A parameter within rounding of an open bound. The score vanishes there even if the likelihood soars."""
    low, high = (jnp.log(frame.width / (4e-15 * jnp.abs(end))) for end in (frame.origin, frame.origin + frame.width))
    return constant(spec.mask(lambda domain: isinstance(domain, Interval))) & ((point < -low) | (point > high))
