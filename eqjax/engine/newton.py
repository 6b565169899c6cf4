"""Damped Newton ascent from one starting point, for every replicate at once."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from eqjax.engine.likelihood import Expansion, expand
from eqjax.engine.spec import Frame, Spec, constant
from eqjax.numerics import linalg
from eqjax.sufficient.sample import Sample

# The decrement g' J^-1 g is twice the log-likelihood still to gain, whatever the parameters' units.
EXACT = 1e-18
NEAR = 1e-10  # enough if a whole step from this near was taken: rounding then decides the rest
LONGEST_STEP = 2.0  # in logarithmic coordinates
DRIFT = 1e-3  # a step this long that gains nothing is heading for the open end of a domain


class Peak(NamedTuple):
    """Where a climb ended. Flags are [units, replicates], a unit being the groups fitted together."""

    point: Array
    expansion: Expansion
    converged: Array
    at_edge: Array  # [rows, groups, replicates]: on a closed boundary, or drifting to an open end


class _State(NamedTuple):
    point: Array
    height: Array
    step: Array
    length: Array
    decrement: Array
    converged: Array
    expansion: Expansion
    iteration: Array


def _direction(spec: Spec, point: Array, expansion: Expansion, held: Array | None) -> tuple[Array, Array, Array]:
    """The step, the gain it promises, and whether the information is positive definite."""
    layout = spec.layout
    score, information = expansion.score, expansion.information
    closed = spec.mask(lambda domain: domain.closed)
    pinned = None if held is None else held & constant(layout.tied)
    if closed.any():
        # Bertsekas's rule: a coordinate that would cross its boundary goes straight to it.
        reach = layout.pool(score) / jnp.abs(layout.pool(linalg.diagonal(information)))
        blocked = constant(closed) & (point + reach <= 0)
        pinned = blocked if pinned is None else pinned | blocked
    moving_score = score
    if pinned is not None:
        moving = jnp.broadcast_to(~pinned, point.shape).reshape(score.shape)
        information, moving_score = linalg.keep(information, moving), jnp.where(moving, score, 0.0)

    logarithmic = spec.family.flags(lambda domain: domain.logarithmic)

    def damping(step: Array) -> Array:
        if len(step) <= linalg.SMALL:
            longest = reduce(jnp.maximum, (jnp.abs(step[row]) for row in np.flatnonzero(logarithmic)))
        else:
            longest = jnp.abs(step[logarithmic]).max(0)
        return LONGEST_STEP / jnp.maximum(longest, LONGEST_STEP)

    step, definite = layout.solve(information, moving_score, damping if logarithmic.any() else None)
    if closed.any():
        step = jnp.where(blocked if held is None else blocked & ~(held & constant(layout.tied)), -point, step)
    return step, layout.by_unit(linalg.dot(step.reshape(score.shape), score)), definite


def climb(
    spec: Spec,
    frame: Frame,
    blocks: Sample,
    start: Array,
    limit: Array,
    held: Array | None = None
) -> Peak:
    """At most `limit` evaluations. While `held`, the tied parameters stay where they start.

    A replicate that is done stops moving, so its result does not depend on the others in its batch.
    """
    layout = spec.layout
    closed = constant(spec.mask(lambda domain: domain.closed))
    bounded = spec.family.flags(lambda domain: domain.closed).any()

    def advance(state: _State) -> _State:
        trial = state.point + state.length * state.step
        if bounded:
            trial = jnp.where(closed, jnp.maximum(trial, 0.0), trial)
        expansion = expand(spec.family, trial, frame, blocks)
        step, decrement, definite = _direction(spec, trial, expansion, held)
        height = layout.by_unit(expansion.value)
        rounding = jnp.where(state.decrement < 1e-6, 1e-6, 0.0) + 1e-13 * jnp.abs(height)
        active = state.length > 0
        accepted = active & jnp.isfinite(height + decrement) & (height >= state.height - rounding)
        small = (decrement < EXACT) | ((decrement < NEAR) & (state.decrement < NEAR))
        converged = state.converged | (accepted & definite & small)
        can_retreat = (state.length > 1e-9) & jnp.isfinite(state.height)
        return _State(
            point=jnp.where(accepted, trial, state.point),
            height=jnp.where(accepted, height, state.height),
            step=jnp.where(accepted, step, state.step),
            length=jnp.where(converged, 0.0, jnp.where(accepted, 1.0, can_retreat * 0.3 * state.length)),
            decrement=jnp.where(accepted, decrement, state.decrement),
            converged=converged,
            expansion=expansion,
            iteration=state.iteration + 1,
        )

    nowhere = unclimbed(spec, start)
    ones = jnp.ones(nowhere.converged.shape)
    first = _State(
        start, -jnp.inf * ones, jnp.zeros_like(start), ones, ones, nowhere.converged, nowhere.expansion, limit * 0
    )
    last = lax.while_loop(lambda state: (state.iteration < limit) & jnp.any(state.length > 0), advance, first)

    drifting = constant(spec.mask(lambda domain: domain.logarithmic)) & (jnp.abs(last.step) > DRIFT)
    return Peak(last.point, last.expansion, last.converged, drifting | (closed & (last.point == 0)))


def unclimbed(spec: Spec, point: Array) -> Peak:
    """A peak lower than any other."""
    rows, groups, replicates = point.shape
    if spec.family.joined:
        rows, groups = rows * groups, 1
    expansion = Expansion(
        jnp.full((groups, replicates), -jnp.inf),
        jnp.zeros((rows, groups, replicates)),
        jnp.zeros((rows, rows, groups, replicates)),
    )
    units = groups if spec.layout.separable else 1
    return Peak(point, expansion, jnp.zeros((units, replicates), bool), jnp.zeros(point.shape, bool))
