"""Keeps LAPACK from being given a batch of matrices.

Given one, jaxlib blocks one of XLA's threads until the others have done the work. Two such calls at once on two
cores then wait for each other for ever. Other platforms keep their batches.
"""

from collections.abc import Callable
from functools import partial

import jax
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.extend import core
from jaxtyping import Array, Float

from eqjax.backend.aliases import PyTree
from eqjax.backend.host.functions import on_matrices
from eqjax.backend.namespace import is_on_host

_ROUTINES = frozenset(
    "cholesky eig eigh geqp3 geqrf hessenberg householder_product lu qr schur svd triangular_solve tridiagonal "  # noqa: SIM905
    "tridiagonal_solve".split()
)


def is_called_by(jaxpr: "core.Jaxpr | core.ClosedJaxpr") -> bool:
    """Return whether a trace, or any trace nested in it, calls a routine of LAPACK's."""
    return any(
        equation.primitive.name in _ROUTINES or any(map(is_called_by, core.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def on_stack(routine: Callable[[Array], PyTree], stack: Float[Array, "*stack rows rows"]) -> PyTree:
    """Return `routine(stack)`, computed on a CPU for each matrix in turn; under `vmap` too."""
    if is_on_host():
        return on_matrices(routine, stack)

    def in_turn(matrices: Array) -> PyTree:
        results = sequential_vmap(partial(lax.map, routine))(matrices.reshape(-1, *stack.shape[-2:]))
        return jax.tree.map(lambda x: x.reshape(stack.shape[:-2] + x.shape[1:]), results)

    return lax.platform_dependent(stack, cpu=in_turn, default=routine)


def unbatched(function: Callable[[PyTree, Array], Array]) -> Callable[[PyTree, Array], Array]:
    """Wrap `function(fixed, vector)` so that on a CPU `vmap` loops over it, and its derivatives in the vector."""

    @jax.custom_jvp
    def looped(fixed: PyTree, vector: Array) -> Array:
        return lax.platform_dependent(fixed, vector, cpu=sequential_vmap(function), default=function)

    @looped.defjvp
    def _(primals: tuple[PyTree, Array], tangents: tuple[PyTree, Array]) -> tuple[Array, Array]:
        _, change = tangents
        jacobian = unbatched(jax.jacfwd(function, 1))
        return looped(*primals), jacobian(*primals) @ change

    return looped
