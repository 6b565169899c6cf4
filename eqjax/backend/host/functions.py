"""The functions of `jax.numpy` that the shared code uses, for NumPy's arrays and for `Many`."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
from numpy import arange, bool_, eye, full, inf, int32, int64, nan, ones, uint8, zeros  # noqa: F401

from eqjax.backend.host.arrays import Many, axis_of_values, cases_of, elementwise, filled, for_cases


def __getattr__(name: str) -> Callable[..., Any]:
    """Return any of NumPy's elementwise functions. Every other that the shared code needs must be written here."""
    if not isinstance(function := getattr(np, name, None), np.ufunc):
        raise AttributeError(f"The host has no {name}. Add it to {__name__}.")
    return globals().setdefault(name, elementwise(function))


where, clip, nan_to_num = elementwise(np.where), elementwise(np.clip), elementwise(np.nan_to_num)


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


def _or_nan(routine: Callable[[np.ndarray], Any], matrices: np.ndarray) -> Any:
    """Return the routine's results, with NaN for a matrix that it refuses, as JAX gives."""
    with suppress(np.linalg.LinAlgError):
        return routine(matrices)
    results = [jax.tree.map(lambda result: nan * result, routine(np.eye(matrices.shape[-1])))] * len(matrices)
    for index, matrix in enumerate(matrices if len(matrices) > 1 else ()):
        with suppress(np.linalg.LinAlgError):
            results[index] = routine(matrix)
    return jax.tree.map(lambda *parts: np.array(parts), *results)


# These take a plain list of matrices, as `on_matrices` makes.
linalg = SimpleNamespace(
    **{name: partial(_or_nan, getattr(np.linalg, name)) for name in ("cholesky", "eigh", "inv", "slogdet")}
)


def on_matrices(routine: Callable[..., Any], stack: Any) -> Any:
    """Return a routine's results for a stack. It is given every case's matrices as one array [matrices, rows, rows]."""
    values = np.moveaxis(stack.values, -1, 0) if type(stack) is Many else stack

    def as_stack(result: np.ndarray) -> Any:
        result = result.reshape(values.shape[:-2] + result.shape[1:])
        return Many(np.ascontiguousarray(np.moveaxis(result, 0, -1)), stack.cases) if type(stack) is Many else result

    return jax.tree.map(as_stack, routine(np.ascontiguousarray(values).reshape(-1, *stack.shape[-2:])))
