"""How a backend runs the core: in what batches, mapped by what, and under which compiler options.

The plain policy is the reference. An accelerator gets it, as does a JAX that the CPU policy was not tested on.
EQJAX_POLICY=plain selects it anywhere.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
from jax import Array, lax

from eqjax.backend import devices
from eqjax.backend.aliases import PyTree
from eqjax.errors import require_choice

TESTED_JAX = ("0.10", "0.12")
_SMALL = 2**12
_WIDE = 256  # so many cases repay the time that `lanes` takes to trace
# The simplifier would undo the kernels of `lanes`. The others are slow to find that it has left them nothing to do.
_NOT_FOR_LANES = (
    "algsimp",
    "while-loop-invariant-code-motion",
    "simplify-while-loops",
    "while-loop-trip-count-annotator",
    "cpu-parallel-task-assigner",
)


Function = Callable[[PyTree, PyTree], PyTree]  # it takes what the replicates share, and one replicate
CompilerOptions = dict[str, bool | int | str]


class Batch(NamedTuple):
    """A program's arrays hold `capacity` replicates on their last axis, and it works on `width` at a time."""

    width: int
    capacity: int
    on_host: bool = False  # the search and the statistics run in NumPy, and only the derivatives are compiled


def fitting(budget: int, item_size: int) -> int:
    """Return the largest power of two of items that fits the budget, and at least one."""
    items = max(budget // item_size, 1)
    return 1 << (items.bit_length() - 1)


@dataclass(frozen=True)
class Policy:
    """The plain policy: `jit`, `vmap` and `lax`, with no compiler option."""

    def batch(self, size: int) -> Batch:
        """Return the batch for replicates that each take about `size` numbers."""
        budget, most = (2**18, 2**11) if devices.platform() == "cpu" else (2**25, 2**17)
        width = min(most, fitting(budget, size))
        return Batch(width, width)

    def for_few(self, batch: Batch) -> Batch:
        """Return the batch for the hard replicates of a full one."""
        width = max(batch.width // 32, 1)
        return Batch(width, width)

    def cases_at_once(self, size: int) -> int:
        """Return how many cases a call from the host takes, if each takes about `size` numbers."""
        # On a CPU their arithmetic then costs about as much as the call.
        budget, most = (2**16, 2**9) if devices.platform() == "cpu" else (2**22, 2**11)
        return min(max(fitting(budget, size), 8), most) if 4 * size <= budget else 1

    def map(self, function: Function, shared: PyTree, replicates: PyTree, count: Array, batch: Batch) -> PyTree:
        """Return `function(shared, replicate)` for at least the first `count` of the `replicates`."""
        return jax.vmap(function, (None, -1), -1)(shared, replicates)

    def options(self, *, batched: bool, size: int) -> CompilerOptions:
        """Return the compiler's options, given whether the program maps replicates and how many numbers it takes."""
        return {}

    def map_kernel(self, function: Function, shared: PyTree, cases: PyTree, width: int) -> PyTree:
        """Return `function(shared, case)` for all the cases of a call from the host."""
        return _alone(function, shared, cases) if width == 1 else jax.vmap(function, (None, -1), -1)(shared, cases)

    def kernel_options(self, width: int, *, seldom: bool) -> CompilerOptions:
        """Return the compiler's options for a program that the host calls, on so many cases at once.

        One that is `seldom` called does best to compile soon, however slowly it then runs.
        """
        return {}

    @property
    def fallback(self) -> "Policy | None":
        """The policy for a function that this one cannot interpret or compile. It takes the same batches."""
        return None


@dataclass(frozen=True)
class PlainInTiles(Policy):
    """The plain policy on the CPU policy's batches, which are long and mostly empty."""

    def map(self, function: Function, shared: PyTree, replicates: PyTree, count: Array, batch: Batch) -> PyTree:
        return _in_tiles(jax.vmap(function, (None, -1), -1), shared, replicates, count, batch)


@dataclass(frozen=True)
class CpuPolicy(Policy):
    """Tiles that fit the cache, each with its replicates as lanes. docs/performance.md has what each part buys."""

    def batch(self, size: int) -> Batch:
        capacity = min(2**15, fitting(2**21, size))
        width = min(max(fitting(2**14, size), 8), 256)  # a narrower tile would leave the vectors half empty
        return Batch(min(width, capacity), capacity)

    def for_few(self, batch: Batch) -> Batch:
        return batch  # its unused tiles cost nothing

    def map(self, function: Function, shared: PyTree, replicates: PyTree, count: Array, batch: Batch) -> PyTree:
        from eqjax.backend.lanes.interpreter import map_lanes

        if batch.width == 1:
            return one_by_one(function, shared, replicates, count, batch)
        return _in_tiles(partial(map_lanes, function), shared, replicates, count, batch)

    def options(self, *, batched: bool, size: int) -> CompilerOptions:
        options: CompilerOptions = {}
        if _release() == "0.10":  # this release still has JAX's older emitters, which compile faster
            options["xla_cpu_use_fusion_emitters"] = False
        # Level 1 runs as fast as the higher ones here. One small data set would never repay even that.
        options["xla_backend_optimization_level"] = 1 if batched or size > _SMALL else 0
        # Several programs compile at once, and each further piece of one costs time of its own.
        options["xla_cpu_parallel_codegen_split_count"] = max(devices.cores() // 2, 1)
        if batched:
            options["xla_disable_hlo_passes"] = ",".join(_NOT_FOR_LANES)
            options["xla_cpu_prefer_vector_width"] = 512
        return options

    def map_kernel(self, function: Function, shared: PyTree, cases: PyTree, width: int) -> PyTree:
        from eqjax.backend.lanes.interpreter import map_lanes

        return (
            map_lanes(function, shared, cases) if width >= _WIDE else super().map_kernel(function, shared, cases, width)
        )

    def kernel_options(self, width: int, *, seldom: bool) -> CompilerOptions:
        options = self.options(batched=width >= _WIDE, size=2 * _SMALL) | {"xla_llvm_disable_expensive_passes": True}
        if 1 < width < _WIDE:
            options |= {
                "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
                "xla_cpu_experimental_ynn_fusion_type": "",
            }
        return options | ({"xla_backend_optimization_level": 0} if seldom else {})

    @property
    def fallback(self) -> Policy:
        return PlainInTiles()


def _in_tiles(mapped: Function, shared: PyTree, replicates: PyTree, count: Array, batch: Batch) -> PyTree:
    """Run `mapped` on only the tiles that are in use. A tile waits for its own slowest replicate alone."""

    @jax.jit  # traced once, for its shapes and for the loop
    def tile(shared: PyTree, replicates: PyTree, at: Array) -> PyTree:
        return mapped(shared, jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, at, batch.width, -1), replicates))

    def write(index: Array, results: PyTree) -> PyTree:
        at = index * batch.width
        put = partial(lax.dynamic_update_slice_in_dim, start_index=at, axis=-1)
        return jax.tree.map(put, results, tile(shared, replicates, at))

    shapes = tile.eval_shape(shared, replicates, count)
    empty = jax.tree.map(lambda x: lax.empty((*x.shape[:-1], batch.capacity), x.dtype), shapes)
    first = 0 * count  # a zero of the count's own type
    tiles = -(-count // batch.width)  # the quotient, rounded up
    return lax.fori_loop(first, tiles, write, empty)


def one_by_one(function: Function, shared: PyTree, replicates: PyTree, count: Array, batch: Batch) -> PyTree:
    """Map by a loop. It also serves a function that prints, since `vmap` would copy the print for every replicate."""

    return _in_tiles(partial(_alone, function), shared, replicates, count, Batch(1, batch.capacity))


def _alone(function: Function, shared: PyTree, tile: PyTree) -> PyTree:
    replicate = jax.tree.map(lambda x: x[..., 0], tile)
    return jax.tree.map(lambda x: x[..., None], function(shared, replicate))


def _release() -> str:
    return ".".join(jax.__version__.split(".")[:2])


def current() -> Policy:
    chosen = os.environ.get("EQJAX_POLICY") or "auto"
    require_choice("EQJAX_POLICY", chosen, ("auto", "plain"))
    tuned = chosen == "auto" and devices.platform() == "cpu" and _release() in TESTED_JAX
    return CpuPolicy() if tuned and not jax.config.jax_disable_jit else Policy()  # type: ignore[attr-defined]
