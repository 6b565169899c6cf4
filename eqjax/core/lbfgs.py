"""Optax's L-BFGS, for problems whose Hessian is costly and for those Newton's method fails on.

It only supplies a start: Newton's method has the last word on whether a fit converged.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from eqjax.backend.programs import Program
from eqjax.core.likelihood import loglik
from eqjax.core.parameterization import Parameterization
from eqjax.core.starts import starting_points
from eqjax.core.ties import Point
from eqjax.design.sample import Sample

_ITERATIONS = 1_000
_TOLERANCE = 1e-6


class _Carry(NamedTuple):
    offsets: Array  # of the free parameters from the start
    state: optax.OptState
    gained: Array  # whether the last step lowered the loss


@Program
def ascend(model: Parameterization, sample: Sample) -> Point:
    """Return a point near a maximum."""
    start = starting_points(model, sample)[0]

    def point(offsets: Array) -> Point:
        moves = model.ties.spread(offsets)
        return jnp.where(model.closed, (jnp.sqrt(jnp.abs(start) + 0.01) + moves) ** 2, start + moves)

    def loss(offsets: Array) -> Array:
        value = -loglik(model, point(offsets), sample).sum() / model.subjects.sum()
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    solver = optax.lbfgs(memory_size=30)
    value_and_gradient = optax.value_and_grad_from_state(loss)

    def step(carry: _Carry) -> _Carry:
        offsets, state, _ = carry
        value, gradient = value_and_gradient(offsets, state=state)
        updates, state = solver.update(gradient, state, offsets, value=value, grad=gradient, value_fn=loss)
        return _Carry(offsets + updates, state, optax.tree.get(state, "value") < value)

    def unfinished(carry: _Carry) -> Array:
        count = optax.tree.get(carry.state, "count")
        gradient = optax.tree.get(carry.state, "grad")
        return (count == 0) | (carry.gained & (count < _ITERATIONS) & (jnp.abs(gradient).max() > _TOLERANCE))

    zeros = jnp.zeros((1, model.ties.room))
    first = _Carry(zeros, solver.init(zeros), gained=jnp.bool_(True))
    return point(lax.while_loop(unfinished, step, first).offsets)
