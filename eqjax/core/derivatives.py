"""Derivatives of a function that is a sum over independent parts, taken for all the parts in one pass.

The parts do not interact, so moving a coordinate in every part at once gives each its own partial derivative.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from eqjax.backend.aliases import PyTree, SameKind, Tensor

Vector = Float[SameKind, "parts rows"]
Matrix = Float[SameKind, "parts rows columns"]


def gradient(function: Callable[[Vector], Float[Array, " parts"]], point: Vector) -> tuple[Vector, Array]:
    """Return the gradient and the value."""
    value, pullback = jax.vjp(function, point)
    (slope,) = pullback(jnp.ones_like(value))
    return slope, value


def jacobian(function: Callable[[Vector], PyTree], point: Vector, at_once: int) -> tuple[PyTree, PyTree]:
    """Return the partial derivatives, on a new last axis, and the value. `at_once` directions bound the memory."""
    rows = point.shape[-1]

    def along(direction: Tensor) -> tuple[PyTree, PyTree]:
        value, slope = jax.jvp(function, (point,), (jnp.broadcast_to(direction, point.shape),))
        return slope, value

    if at_once >= rows:
        return jax.vmap(along, out_axes=(-1, None))(np.eye(rows))
    value, linear = jax.linearize(function, point)
    padding = -rows % at_once  # a ragged last batch would compile twice
    directions = jnp.eye(rows + padding, rows)
    partials = lax.map(lambda row: linear(jnp.broadcast_to(row, point.shape)), directions, batch_size=at_once)
    return jax.tree.map(lambda part: jnp.moveaxis(part[:rows], 0, -1), partials), value
