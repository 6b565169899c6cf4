"""Optax's L-BFGS, for problems whose Hessian is costly and for those Newton's method fails on.

It only supplies a start: Newton's method has the last word on whether a fit converged.
"""

import jax.numpy as jnp
import optax
from jax import Array, lax

from eqjax.engine.likelihood import loglik
from eqjax.engine.spec import Frame, Spec, constant
from eqjax.engine.starts import starting_points
from eqjax.numerics.compilation import program
from eqjax.sufficient.sample import Sample

_ITERATIONS = 1_000
_TOLERANCE = 1e-6


@program(static=1)
def ascend(spec: Spec, frame: Frame, blocks: Sample) -> Array:
    """A point near a maximum, for a single replicate."""
    start = starting_points(spec, frame, blocks)[0]
    closed = constant(spec.mask(lambda domain: domain.closed))

    def point(offsets: Array) -> Array:
        moves = spec.layout.spread(offsets)
        return jnp.where(closed, (jnp.sqrt(jnp.abs(start) + 0.01) + moves) ** 2, start + moves)

    def loss(offsets: Array) -> Array:
        value = -loglik(spec.family, point(offsets), frame, blocks).sum() / frame.subjects.sum()
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    solver = optax.lbfgs(memory_size=30)
    value_and_gradient = optax.value_and_grad_from_state(loss)

    def step(carry: tuple[Array, optax.OptState]) -> tuple[Array, optax.OptState]:
        offsets, state = carry
        value, gradient = value_and_gradient(offsets, state=state)
        updates, state = solver.update(gradient, state, offsets, value=value, grad=gradient, value_fn=loss)
        return offsets + updates, state

    def unfinished(carry: tuple[Array, optax.OptState]) -> Array:
        count, gradient = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < _ITERATIONS) & (jnp.abs(gradient).max() > _TOLERANCE))

    zeros = jnp.zeros((spec.layout.size, 1, 1))
    return point(lax.while_loop(unfinished, step, (zeros, solver.init(zeros)))[0])
