"""The functions of `jax.numpy` that the shared code uses, for NumPy's arrays and for `Many`. Add one when it needs it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
from numpy import arange, bool_, eye, full, inf, int32, int64, nan, ones, uint8, zeros  # noqa: F401

from eqjax.backend.host.arrays import Many, axis_of_values, cases_of, elementwise, filled, for_cases

where, maximum, minimum, fmax, clip = map(elementwise, (np.where, np.maximum, np.minimum, np.fmax, np.clip))
abs, sign, sqrt, exp, expm1, log, log1p = map(
    elementwise, (np.abs, np.sign, np.sqrt, np.exp, np.expm1, np.log, np.log1p)
)
sin, cos, arctan2, sinh, arcsinh = map(elementwise, (np.sin, np.cos, np.arctan2, np.sinh, np.arcsinh))
tanh, arctanh = map(elementwise, (np.tanh, np.arctanh))
isfinite, isnan, nan_to_num = map(elementwise, (np.isfinite, np.isnan, np.nan_to_num))


def asarray(array: Any, dtype: Any = None) -> Any:
    if type(array) is Many:
        return array if dtype is None else array.astype(dtype)
    return np.asarray(array, dtype)


def zeros_like(array: Any) -> np.ndarray:
    return np.zeros(array.shape, array.dtype)


def ones_like(array: Any) -> np.ndarray:
    return np.ones(array.shape, array.dtype)


def broadcast_to(array: Any, shape: tuple[int, ...]) -> Any:
    if type(array) is Many:
        return Many(np.broadcast_to(array.values, (*shape, array.cases.count)), array.cases)
    return np.broadcast_to(array, shape)


def _joining(join: Callable[..., np.ndarray]) -> Callable[..., Any]:
    def joined(arrays: Sequence[Any], axis: int = 0) -> Any:
        if (cases := cases_of(arrays)) is None:
            return join(arrays, axis)
        return Many(join([filled(array, cases) for array in arrays], axis_of_values(axis)), cases)

    return joined


concatenate = _joining(np.concatenate)


def stack(arrays: Sequence[Any], axis: int = 0) -> Any:
    cases = cases_of(arrays)
    stacked = np.array(arrays) if cases is None else Many(np.array([filled(array, cases) for array in arrays]), cases)
    return moveaxis(stacked, 0, axis)


def append(array: Any, more: Any) -> Any:
    return concatenate([asarray(array).ravel(), asarray(more).ravel()])


def pad(array: Any, widths: Sequence[tuple[int, int]]) -> Any:
    """Return the array with so many zeros before and after it on each axis."""
    values = array.values if type(array) is Many else array
    inner = [slice(before, before + size) for (before, _), size in zip(widths, array.shape, strict=True)]
    shape = [part.stop + after for part, (_, after) in zip(inner, widths, strict=True)]
    padded = np.zeros((*shape, *values.shape[array.ndim :]), array.dtype)
    padded[tuple(inner)] = values
    return Many(padded, array.cases) if type(array) is Many else padded


def moveaxis(array: Any, source: int, destination: int) -> Any:
    order = list(range(array.ndim))
    order.insert(destination % array.ndim, order.pop(source))
    if type(array) is Many:
        return Many(array.values.transpose(*order, array.ndim), array.cases)
    return array.transpose(order)


def unstack(array: Any, *, axis: int = 0) -> tuple[Any, ...]:
    return tuple(moveaxis(array, axis, 0))


def diagonal(matrix: Any) -> Any:
    """Return the diagonal of the last two axes."""
    if type(matrix) is Many:
        return Many(matrix.values.diagonal(0, -3, -2).mT, matrix.cases)
    return matrix.diagonal(0, -2, -1)


def diff(array: Any) -> Any:
    return array[..., 1:] - array[..., :-1]


def sort(array: Any, *, stable: bool = True) -> Any:
    return Many(np.sort(array.values, -2), array.cases) if type(array) is Many else np.sort(array)


def take(vector: Any, index: Any) -> Any:
    """Return a vector's entries at a vector of indices."""
    if type(index) is not Many:
        return vector[index]
    if type(vector) is not Many:
        return Many(vector[index.values], index.cases)
    cases = cases_of((vector, index))
    assert cases is not None
    return Many(np.take_along_axis(for_cases(vector, cases), for_cases(index, cases), 0), cases)


def _or_nan(routine: Callable[[np.ndarray], Any], stack: np.ndarray) -> Any:
    """Return the routine's results, with NaN for a matrix that it refuses, as JAX gives."""
    with suppress(np.linalg.LinAlgError):
        return routine(stack)
    matrices = stack.reshape(-1, *stack.shape[-2:])
    results = [jax.tree.map(lambda result: nan * result, routine(np.eye(stack.shape[-1])))] * len(matrices)
    for index, matrix in enumerate(matrices if len(matrices) > 1 else ()):
        with suppress(np.linalg.LinAlgError):
            results[index] = routine(matrix)
    return jax.tree.map(lambda *parts: np.reshape(parts, stack.shape[:-2] + parts[0].shape), *results)


def _by_lapack(routine: Callable[[np.ndarray], Any], stack: Any) -> Any:
    if type(stack) is not Many:
        return _or_nan(routine, stack)
    results = _or_nan(routine, np.moveaxis(stack.values, -1, 0))
    return jax.tree.map(lambda result: Many(np.ascontiguousarray(np.moveaxis(result, 0, -1)), stack.cases), results)


linalg = SimpleNamespace(
    **{name: partial(_by_lapack, getattr(np.linalg, name)) for name in ("cholesky", "eigh", "inv", "slogdet")}
)
