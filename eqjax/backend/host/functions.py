"""The functions of `jax.numpy` that the shared code uses, for NumPy's arrays and for `Many`. Add one when it needs it."""

from collections.abc import Callable, Sequence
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


concatenate, stack = _joining(np.concatenate), _joining(np.stack)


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
    if type(array) is Many:
        return Many(np.moveaxis(array.values, axis_of_values(source), axis_of_values(destination)), array.cases)
    return np.moveaxis(array, source, destination)


def unstack(array: Any, *, axis: int = 0) -> tuple[Any, ...]:
    return tuple(moveaxis(array, axis, 0))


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
    try:
        return routine(stack)
    except np.linalg.LinAlgError:
        if stack.ndim == 2:
            return jax.tree.map(lambda result: nan * result, routine(np.eye(len(stack))))
        return jax.tree.map(lambda *results: np.stack(results), *(_or_nan(routine, part) for part in stack))


def _by_lapack(routine: Callable[[np.ndarray], Any], stack: Any) -> Any:
    if type(stack) is not Many:
        return _or_nan(routine, stack)
    results = _or_nan(routine, np.moveaxis(stack.values, -1, 0))
    return jax.tree.map(lambda result: Many(np.ascontiguousarray(np.moveaxis(result, 0, -1)), stack.cases), results)


linalg = SimpleNamespace(
    **{name: partial(_by_lapack, getattr(np.linalg, name)) for name in ("cholesky", "eigh", "inv", "slogdet")}
)
