"""The JAX settings eqjax computes under, entered for a call and never set globally."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax


@contextmanager
def float64() -> Iterator[None]:
    """Enter outside every transform, once in each thread, and return NumPy arrays from within."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.threefry_partitionable(True),
        jax.debug_nans(False),  # NaN is how a trial step says that it left the parameter space
        jax.debug_infs(False),
    ):
        yield


def program(*static: int) -> Callable[[Callable[..., Any]], Any]:
    """`jax.jit` for a function that is called from Python and never from another compiled one.

    Left alone, XLA's CPU backend repeats a long expression in every loop that uses it. The options keep our
    optimisation barriers until after fusion (JAX 0.10 drops them early) and allow the widest vectors.
    """
    options = {"xla_disable_hlo_passes": "cse_barrier_expander", "xla_cpu_prefer_vector_width": 512}
    return lambda function: jax.jit(function, static_argnums=static, compiler_options=options)


def stored(tree: Any) -> Any:
    """The same values, computed once and kept in memory for all their uses."""
    return jax.tree.map(jax.lax.optimization_barrier, tree)
