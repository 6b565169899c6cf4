"""A repair of rough correlation matrices, so that they can start a fit."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from eqjax.backend import linalg

_SHRINKAGE = np.array([0.95, 0.8, 0.5, 0.0])


def made_definite(correlation: Float[Array, "groups p p"]) -> Float[Array, "groups p p"]:
    """Return each matrix shrunk towards the identity until it is positive definite."""

    def shrink(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, matrix, _ = state
        inverse, logdet = linalg.inverse_and_logdet(matrix)
        fine = jnp.isfinite(logdet) & (linalg.diagonal(inverse).max(-1) < 1e13)
        shrunk = jnp.asarray(_SHRINKAGE)[step] * correlation
        return step + 1, jnp.where(fine[:, None, None] | linalg.eye(matrix), matrix, shrunk), fine.all()

    first = jnp.int32(0), correlation, jnp.bool_(False)
    return lax.while_loop(lambda state: (state[0] < len(_SHRINKAGE)) & ~state[2], shrink, first)[1]
