"""Sums by an index, by the routine that suits their size."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from eqjax.backend.aliases import SameKind, Tensor

_PRODUCT = 2**15  # a scatter compiles to a loop of several kernels; up to so many pairs, one product does instead


def sum_by(values: Tensor, index: Tensor, count: int) -> SameKind:
    """Return the sums [count, ...] of the rows with each index. In a program, one NaN may spread to all of them."""
    width = math.prod(values.shape[1:])
    if isinstance(values, np.ndarray) and isinstance(index, np.ndarray):
        cells = index if width == 1 else (index[:, None] * width + np.arange(width)).ravel()
        return np.bincount(cells, values.ravel(), count * width).reshape(count, *values.shape[1:])
    if count * len(index) > _PRODUCT:
        return jax.ops.segment_sum(values, index, count, mode="promise_in_bounds")
    membership = (index == np.arange(count)[:, None]).astype(values.dtype)
    return jnp.tensordot(membership, values, 1)
