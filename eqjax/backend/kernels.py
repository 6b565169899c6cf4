"""The programs that code on the host calls. Each is compiled once, for a fixed number of cases."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from eqjax.backend import policy
from eqjax.backend.aliases import PyTree, Tensor
from eqjax.backend.host.arrays import Cases, Many, cases_of, for_cases
from eqjax.backend.namespace import is_on_host
from eqjax.backend.policy import Batch, CompilerOptions
from eqjax.backend.programs import Call, Program

_LITTLE_WORK = 2**24  # numbers in all of a kernel's calls; optimising it would take longer than they do


class _Expected(threading.local):
    calls: float = math.inf


_expected = _Expected()


@contextmanager
def expecting(calls: int) -> Iterator[None]:
    """Say that this thread's kernels will take only about so many cases in all, so that small ones compile sooner."""
    before, _expected.calls = _expected.calls, calls
    try:
        yield
    finally:
        _expected.calls = before


@jax.tree_util.register_static
@dataclass(frozen=True)
class Packing:
    """How a tree of arrays lies in the rows of one matrix, which has a column for each case.

    Each array that a program takes or gives costs as much as the arithmetic of a small one.
    """

    tree: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]

    @property
    def rows(self) -> list[slice]:
        return _rows(self.shapes)

    def unpacked(self, matrix: Tensor) -> list[Any]:
        pairs = zip(self.rows, self.shapes, strict=True)
        return [matrix[rows].reshape(*shape, matrix.shape[-1]) for rows, shape in pairs]


@lru_cache(maxsize=1024)
def _rows(shapes: tuple[tuple[int, ...], ...]) -> list[slice]:
    stops = np.cumsum([math.prod(shape) for shape in shapes]).tolist()
    return list(map(slice, [0, *stops], stops))


class Kernel(Program):
    """A function of what the cases usually share, and of the real numbers that are each one's own.

    `size` is roughly the numbers that one case takes. If cases differ in what is `shared`, they take a call each.
    """

    def at(self, size: int, shared: PyTree, own: PyTree) -> PyTree:
        """Return the function's value: on the host for each case, and in a trace for the one that is traced."""
        if not is_on_host():
            return self.traced(shared, own)
        common, arrays, call = self._arguments(size, shared, own)
        run, (height, width) = self._executable(call), call.shapes[-1][0]
        cases = cases_of(common + arrays)
        matrix = _packed(arrays, cases, height)
        if cases is None or cases_of(common) is None:
            parts = [run(*common, _tile(matrix, start, width)) for start in range(0, matrix.shape[1], width)]
            packing, columns = parts[0][0], [np.asarray(part) for _, part in parts]
        else:
            packing, columns = _one_by_one(run, common, matrix, cases, width)
        results = packing.unpacked(np.concatenate(columns, 1)[:, : matrix.shape[1]])
        return packing.tree.unflatten(own[..., 0] if cases is None else Many(own, cases) for own in results)

    def prepare(self, size: int, shared: PyTree, own: PyTree) -> None:
        """Start to compile, so that the caller can trace the next kernel meanwhile."""
        if not jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            self._started(self._arguments(size, shared, own)[-1])

    def _arguments(self, size: int, shared: PyTree, own: PyTree) -> tuple[list[Any], list[Any], Call]:
        (common, tree), (arrays, own_tree) = jax.tree.flatten(shared), jax.tree.flatten(own)
        current, packing = policy.current(), Packing(own_tree, tuple(array.shape for array in arrays))
        width = current.cases_at_once(size)
        shapes = *((leaf.shape, leaf.dtype) for leaf in common), ((packing.rows[-1].stop, width), np.dtype(float))
        static = ("packing", packing), ("seldom", size * _expected.calls <= _LITTLE_WORK)
        return common, arrays, Call(current, Batch(width, width), static, tree, shapes)

    def _options(self, call: Call) -> CompilerOptions:
        assert call.batch is not None
        return call.policy.kernel_options(call.batch.width, seldom=bool(dict(call.static)["seldom"]))

    def _evaluate(self, call: Call, *leaves: Tensor) -> tuple[Packing, Tensor]:
        (*common, matrix), packing = leaves, dict(call.static)["packing"]
        assert isinstance(packing, Packing)
        shared, own = call.tree.unflatten(common), packing.tree.unflatten(packing.unpacked(matrix))
        results, tree = jax.tree.flatten(call.policy.map_kernel(self.traced, shared, own, matrix.shape[1]))
        packed = jnp.concatenate([result.reshape(-1, matrix.shape[1]) for result in results])
        return Packing(tree, tuple(result.shape[:-1] for result in results)), packed


def _packed(arrays: Sequence[Any], cases: Cases | None, height: int) -> np.ndarray:
    matrix, start = np.empty((height, 1 if cases is None else cases.count)), 0
    for array in arrays:
        values = array if cases is None else for_cases(array, cases)
        matrix[start : (start := start + array.size)] = values.reshape(array.size, -1 if array.size else 1)
    return matrix


def _tile(matrix: np.ndarray, start: int, width: int) -> np.ndarray:
    """Return so many columns. Any that are lacking repeat the last, and so are valid too."""
    tile, used = np.empty((len(matrix), width)), min(width, matrix.shape[1] - start)
    tile[:, :used], tile[:, used:] = matrix[:, start : start + used], matrix[:, -1:]
    return tile


def _one_by_one(
    run: Callable[..., PyTree], common: list[Any], matrix: np.ndarray, cases: Cases, width: int
) -> tuple[Packing, list[np.ndarray]]:
    columns = []
    for case in range(cases.count):
        its_own = (for_cases(leaf, cases)[..., case] if type(leaf) is Many else leaf for leaf in common)
        packing, results = run(*its_own, _tile(matrix[:, case, None], 0, width))
        columns.append(np.asarray(results)[:, :1].copy())
    return packing, columns
