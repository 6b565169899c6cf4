"""Derivatives of functions that act on each lane alone, taken for all lanes in one pass.

A point is shaped [coordinates, *lanes]. Lanes do not interact, so a tangent that is one in every lane
gives each lane its own partial derivative.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from eqjax.numerics.linalg import lanewise

Rows = Array | Sequence[Array]

# Up to here coordinates travel as separate arrays, so that JAX can drop the tangents that are zero.
SEPARATE_ROWS = 3


def gradient(function: Callable[[Rows], Array], point: Rows) -> tuple[Array, Array]:
    """The gradient and the value of a function with one value a lane."""
    value, pullback = jax.vjp(function, list(point) if len(point) <= SEPARATE_ROWS else point)
    return jnp.asarray(pullback(jnp.ones_like(value))[0]), value


def jacobian(function: Callable[[Rows], Any], point: Array, *, batch: int) -> tuple[Any, Any]:
    """The partial derivatives, on a new first axis, and the value. `batch` directions run at a time."""
    if len(point) <= SEPARATE_ROWS:
        rows = list(point)

        def partial(i: int) -> tuple[Any, Any]:
            return jax.jvp(lambda row: function([*rows[:i], row, *rows[i + 1 :]]), (rows[i],), (ones,))

        ones = jnp.ones_like(rows[0])
        values, partials = zip(*map(partial, range(len(rows))), strict=True)
        return jax.tree.map(lambda *columns: jnp.stack(columns), *partials), values[0]

    value, linear = jax.linearize(function, point)

    def along(direction: Array) -> Any:
        return linear(jnp.broadcast_to(lanewise(direction, point.ndim), point.shape))

    directions = jnp.eye(len(point))
    if batch >= len(point):
        return jax.vmap(along)(directions), value
    padded = jnp.pad(directions, ((0, -len(point) % batch), (0, 0)))  # a ragged batch would compile twice
    return jax.tree.map(lambda part: part[: len(point)], lax.map(along, padded, batch_size=batch)), value
