"""The JAX settings eqjax computes under, entered for a call and never set globally."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress

import jax

from eqjax import process
from eqjax.backend.aliases import PyTree
from eqjax.errors import DataError


def _without_mesh() -> AbstractContextManager[None]:
    """Leave the caller's mesh. eqjax places its own work on devices, and under a mesh each program spans them all."""
    if not jax.sharding.get_abstract_mesh().empty:
        with suppress(ValueError):  # within a transform of the caller's, the mesh is theirs to keep
            return jax.set_mesh(None)
    return nullcontext()


@contextmanager
def float64() -> Iterator[None]:
    """Compute under eqjax's settings.

    Each thread must enter this itself. Outside a transform of the user's, only NumPy arrays should leave it.
    """
    process.require_not_forked()
    with (
        _without_mesh(),
        jax.enable_x64(True),
        jax.default_matmul_precision(None),  # which is every digit of a float64
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),  # NaN is how a trial step says that it left the parameter space
        jax.debug_infs(False),
    ):
        yield


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def require_float64_if_traced(tree: PyTree) -> None:
    """Refuse a trace in float32. A transform has rounded its arguments already, so only its caller can help."""
    if is_traced(tree) and not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise DataError(
            "Under jit, grad or vmap, eqjax needs float64, which JAX leaves off. Call "
            "jax.config.update('jax_enable_x64', True) first, or run the transform within `with jax.enable_x64():`."
        )
