"""Sums by an index, and vectors end to end, for any kind of array and wherever they are asked for."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from eqjax.backend.aliases import SameKind, Tensor
from eqjax.backend.host import functions
from eqjax.backend.host.arrays import Many

_PRODUCT = 2**15  # a scatter compiles to a loop of several kernels; up to so many pairs, one product does instead


def _membership(index: np.ndarray, count: int) -> Any:
    if count * len(index) <= _PRODUCT:
        return 1.0 * (index == np.arange(count)[:, None])
    from scipy import sparse  # it is slow to import

    return sparse.csc_array((np.ones(len(index)), index, np.arange(len(index) + 1)), (count, len(index)))


def sum_by(values: Tensor, index: Tensor, count: int) -> SameKind:
    """Return the sums [count, ...] of the rows with each index. One NaN may spread to all the sums of its case."""
    if isinstance(values, Many):
        assert isinstance(index, np.ndarray)
        sums = _membership(index, count) @ values.values.reshape(len(index), math.prod(values.values.shape[1:]))
        return Many(sums.reshape(count, *values.values.shape[1:]), values.cases)
    width = math.prod(values.shape[1:])
    if isinstance(values, np.ndarray) and isinstance(index, np.ndarray):
        cells = index if width == 1 else (index[:, None] * width + np.arange(width)).ravel()
        return np.bincount(cells, values.ravel(), count * width).reshape(count, *values.shape[1:])
    if count * len(index) > _PRODUCT:
        return jax.ops.segment_sum(values, index, count, mode="promise_in_bounds")
    membership = (index == np.arange(count)[:, None]).astype(values.dtype)
    return jnp.tensordot(membership, values, 1)


def joined(vectors: Sequence[Tensor]) -> SameKind:
    return (jnp if any(isinstance(vector, jax.Array) for vector in vectors) else functions).concatenate(vectors)
