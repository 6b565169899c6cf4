"""How a backend runs the core: in what batches, mapped by what, and under which compiler options.

The plain policy is the reference. An accelerator gets it, as does a JAX with which the CPU policy fails its trial.
EQJAX_POLICY=plain selects it anywhere.
"""

import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import jax
from jax import Array, lax

from eqjax.backend import devices, disk_cache, trial
from eqjax.backend.aliases import PyTree
from eqjax.errors import require_choice

TESTED_JAX = ("0.10", "0.12")
_BYTES_A_NUMBER = 512  # of a device's memory, for each number in a replicate's size. `make check-gpu` tests it
_NARROWEST = 32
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

    def divided(self, parts: int) -> "Batch":
        capacity = max(self.capacity // parts, 1)
        return self._replace(width=min(self.width, capacity), capacity=capacity)


def fitting(budget: int, item_size: int) -> int:
    """Return the largest power of two of items that fits the budget, and at least one."""
    items = max(budget // item_size, 1)
    return 1 << (items.bit_length() - 1)


@dataclass(frozen=True)
class Policy:
    """The plain policy: `jit`, `vmap` and `lax`."""

    def batch(self, size: int) -> Batch:
        """Return the batch for replicates that each take about `size` numbers."""
        budget, most = (2**18, 2**11) if devices.platform() == "cpu" else (devices.memory() // _BYTES_A_NUMBER, 2**20)
        width = min(most, fitting(budget, size))
        return Batch(width, width)

    def for_count(self, batch: Batch, count: int) -> Batch:
        """Return a batch no larger than this one, of which so many replicates nearly fill one or several."""
        each = -(-count // -(-count // batch.width))
        step = max(fitting(each, 1) // 8, 1)  # few widths, so that similar counts share their programs
        width = min(max(-(-each // step) * step, _NARROWEST), batch.width)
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
        # Triton finds no tiling for some batches of small float64 products, and the compiler then fails.
        return {"xla_gpu_enable_triton_gemm": False} if devices.platform() == "gpu" else {}

    def map_kernel(self, function: Function, shared: PyTree, cases: PyTree, width: int) -> PyTree:
        """Return `function(shared, case)` for all the cases of a call from the host."""
        return _alone(function, shared, cases) if width == 1 else jax.vmap(function, (None, -1), -1)(shared, cases)

    def kernel_options(self, width: int, *, seldom: bool) -> CompilerOptions:
        """Return the compiler's options for a program that the host calls, on so many cases at once.

        One that is `seldom` called does best to compile soon, however slowly it then runs.
        """
        return self.options(batched=width > 1, size=0)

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

    def for_count(self, batch: Batch, count: int) -> Batch:
        return batch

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


@cache
def _cpu_policy_works(release: str) -> bool:
    """Put the CPU policy to its trial, unless this release was tested or has passed it before. Say once if it fails."""
    if release in TESTED_JAX or ((record := disk_cache.path_of("the CPU policy's trial")) and record.exists()):
        return True
    tried, batch = CpuPolicy(), Batch(trial.WIDTH, trial.CAPACITY)
    fault = trial.fault_of(partial(tried.map, batch=batch), tried.options(batched=True, size=0))
    if fault is not None:
        warnings.warn(
            f"eqjax's fast way to run batches on a CPU does not work with JAX {jax.__version__}: {fault}. The answers "
            f"are the same without it, but simulations take about ten times as long. JAX {TESTED_JAX[-1]} has it.",
            stacklevel=2,
        )
    elif record is not None:
        with suppress(OSError):
            record.touch()
    return fault is None


def current() -> Policy:
    chosen = os.environ.get("EQJAX_POLICY") or "auto"
    require_choice("EQJAX_POLICY", chosen, ("auto", "plain"))
    is_wanted = chosen == "auto" and devices.platform() == "cpu" and not jax.config.jax_disable_jit  # type: ignore[attr-defined]
    return CpuPolicy() if is_wanted and _cpu_policy_works(_release()) else Policy()
