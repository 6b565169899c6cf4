"""Programs over any number of replicates, compiled once.

The compiled function takes buffers of a fixed capacity and loops over as many tiles of them as are in use. A tile
fits the processor's cache and waits only for its own slowest replicate, while one call covers enough of them to
make Python's share of the time small. Every replicate runs the same code whatever its neighbours or position.
"""

import inspect
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from eqjax.numerics.compilation import Program
from eqjax.numerics.runtime import stored


class Tiling(NamedTuple):
    width: int
    capacity: int


UNTILED = Tiling(1, 1)


def fitting(budget: int, each: int) -> int:
    """The largest power of two of items that fits the budget, and at least one."""
    return 1 << max(budget // each, 1).bit_length() - 1


def join(parts: Any) -> Any:
    """Trees of arrays, joined along the replicates."""
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *arrays: np.concatenate(arrays, -1), *parts)


def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda array: np.asarray(array)[..., index], tree)


def _filled(tiling: Tiling, array: np.ndarray) -> np.ndarray:
    count = array.shape[-1]
    if count == tiling.capacity:
        return array
    buffer = np.zeros((*array.shape[:-1], tiling.capacity), array.dtype)
    buffer[..., :count] = array
    buffer[..., count : count + -count % tiling.width] = array[..., -1:]
    return buffer


def _over_tiles(function: Callable[[Any], Any], tiling: Tiling, buffers: Any, tiles: Array) -> Any:
    if tiling.width == tiling.capacity:
        return function(buffers)

    @jax.jit  # traced once, for its shapes and for the loop
    def tile(index: Array) -> Any:
        at = index * tiling.width
        return stored(
            function(stored(jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, at, tiling.width, -1), buffers)))
        )

    def write(index: Array, results: Any) -> Any:
        return jax.tree.map(
            partial(lax.dynamic_update_slice_in_dim, start_index=index * tiling.width, axis=-1),
            results,
            tile(index),
        )

    empty = jax.tree.map(lambda x: lax.empty((*x.shape[:-1], tiling.capacity), x.dtype), tile.eval_shape(tiles))
    return lax.fori_loop(jnp.zeros_like(tiles), tiles, write, empty)


def tiled(*batched: str) -> Callable[[Callable[..., Any]], Any]:
    """The function's first argument is static and has a `tiling`. Those named here have the replicates last,
    as do all its results, which come back as NumPy arrays."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        names = list(inspect.signature(function).parameters)[1:]

        @wraps(function)
        def looped(static: Any, shared: dict[str, Any], buffers: dict[str, Any], tiles: Array) -> Any:
            return _over_tiles(lambda part: function(static, **shared, **part), static.tiling, buffers, tiles)

        compiled = Program(looped, static=1)

        @wraps(function)
        def run(static: Any, *arguments: Any) -> Any:
            shared, tiling = dict(zip(names, arguments, strict=True)), static.tiling
            arrays = {name: shared.pop(name) for name in batched}
            count, parts = jax.tree.leaves(arrays)[0].shape[-1], []
            for start in range(0, count, tiling.capacity):
                used = min(tiling.capacity, count - start)
                buffers = jax.tree.map(partial(_filled, tiling), take(arrays, slice(start, start + used)))
                parts.append(take(compiled(static, shared, buffers, np.int32(-(-used // tiling.width))), slice(used)))
            return join(parts)

        run.program = compiled  # type: ignore[attr-defined]
        return run

    return decorate
