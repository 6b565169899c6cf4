"""Derivatives of a function that is a sum over independent parts, taken for all the parts in one pass.

The parts do not interact, so moving a coordinate in every part at once gives each its own partial derivative.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

Vector = Float[Array, "parts rows"]
Matrix = Float[Array, "parts rows columns"]


def gradient(function: Callable[[Vector], Float[Array, " parts"]], point: Vector) -> tuple[Vector, Array]:
    """The gradient and the value."""
    value, pullback = jax.vjp(function, point)
    return pullback(jnp.ones_like(value))[0], value


def jacobian(function: Callable[[Vector], Any], point: Vector, at_once: int) -> tuple[Any, Any]:
    """The partial derivatives, on a new last axis, and the value. `at_once` directions bound the memory."""
    rows = point.shape[-1]

    def along(direction: Any) -> tuple[Any, Any]:
        return jax.jvp(function, (point,), (jnp.broadcast_to(direction, point.shape),))[::-1]

    if at_once >= rows:
        return jax.vmap(along, out_axes=(-1, None))(np.eye(rows))
    value, linear = jax.linearize(function, point)
    directions = jnp.eye(rows + -rows % at_once, rows)  # a ragged last batch would compile twice
    partials = lax.map(lambda each: linear(jnp.broadcast_to(each, point.shape)), directions, batch_size=at_once)
    return jax.tree.map(lambda part: jnp.moveaxis(part[:rows], 0, -1), partials), value
