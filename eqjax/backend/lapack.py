"""Keeps LAPACK from being given a batch of matrices.

Given one, jaxlib blocks one of XLA's threads until the others have done the work. Two such calls at once on two
cores then wait for each other for ever. Other platforms keep their batches.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.extend import core
from jaxtyping import Array, Float

_ROUTINES = frozenset(
    "cholesky eig eigh geqp3 geqrf hessenberg householder_product lu qr schur svd triangular_solve tridiagonal "  # noqa: SIM905
    "tridiagonal_solve".split()
)


def is_called_by(jaxpr: Any) -> bool:
    return any(
        equation.primitive.name in _ROUTINES or any(map(is_called_by, core.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def on_stack(routine: Callable[[Array], Any], stack: Float[Array, "*stack rows rows"]) -> Any:
    """`routine(stack)`, on a CPU for each matrix in turn; under `vmap` too."""

    def in_turn(matrices: Array) -> Any:
        results = sequential_vmap(partial(lax.map, routine))(matrices.reshape(-1, *stack.shape[-2:]))
        return jax.tree.map(lambda x: x.reshape(stack.shape[:-2] + x.shape[1:]), results)

    return lax.platform_dependent(stack, cpu=in_turn, default=routine)


def unbatched(function: Callable[[Any, Array], Array]) -> Callable[[Any, Array], Array]:
    """`function(fixed, vector)`, such that on a CPU `vmap` loops over it, and over its derivatives in the vector."""

    @jax.custom_jvp
    def looped(fixed: Any, vector: Array) -> Array:
        return lax.platform_dependent(fixed, vector, cpu=sequential_vmap(function), default=function)

    @looped.defjvp
    def _(primals: tuple[Any, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
        return looped(*primals), unbatched(jax.jacfwd(function, 1))(*primals) @ tangents[1]

    return looped
