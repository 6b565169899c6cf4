"""The JAX settings eqjax computes under, entered for a call and never set globally."""

from collections.abc import Iterator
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


def stored(tree: Any) -> Any:
    """The same values, computed once and kept in memory for all their uses."""
    return jax.tree.map(jax.lax.optimization_barrier, tree)
