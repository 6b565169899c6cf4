"""Top-level compiled programs, and the command line's cache of them.

JAX's own persistent cache skips compiling but still traces, which is half of a short command's time. So whole
executables are stored, under a key that needs no tracing.
"""

import hashlib
import pickle
import platform
import threading
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from functools import cache, update_wrapper
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from eqjax.errors import DataError
from eqjax.numerics.devices import chosen_device
from eqjax.numerics.devices import platform as device_platform
from eqjax.report.files import write_atomically

# Left alone, XLA's CPU backend repeats a long expression in every loop that uses it. These options keep our
# optimisation barriers until after fusion (JAX 0.10 drops them early, and cannot hoist a loop that has one),
# and allow the widest vectors.
_OPTIONS = {
    "xla_disable_hlo_passes": "cse_barrier_expander,small-while-loop-hoisting",
    "xla_cpu_prefer_vector_width": 512,
}
_KEPT = 32  # executables of one program; each holds hundreds of memory mappings, and a process has 65,530


class Program:
    """`jax.jit` for a function that is called from Python, never from another compiled one.

    It compiles once for each shape and device, whichever thread asks first and wherever the arrays are.
    """

    folder: Path | None = None

    def __init__(self, function: Callable[..., Any], static: int) -> None:
        self.function, self.static = function, static
        self._slots: OrderedDict[Any, list[Any]] = OrderedDict()
        self._lock = threading.Lock()
        update_wrapper(self, function)

    def jitted(self, *static: Any) -> Any:
        options = _OPTIONS if device_platform() == "cpu" else None  # a GPU cannot compile a barrier that is kept
        return jax.jit(lambda *arrays: self.function(*static, *arrays), compiler_options=options)

    def __call__(self, *arguments: Any) -> Any:
        static, arrays = arguments[: self.static], arguments[self.static :]
        leaves, tree = jax.tree.flatten(arrays)
        device = chosen_device()
        key = static, tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves), device
        with self._lock:
            slot = self._slots.setdefault(key, [threading.Lock(), None])
            self._slots.move_to_end(key)
            if len(self._slots) > _KEPT + 2 * jax.local_device_count():
                self._slots.popitem(last=False)
        with slot[0]:
            slot[1] = slot[1] or self._executable(key)
        return slot[1](*(arrays if device is None else jax.device_put(arrays, device)))

    def _executable(self, key: Any) -> Any:
        static, tree, shapes, device = key
        path = None
        if self.folder is not None and device is None:
            described = f"{_installation()} {self.function.__qualname__} {key}"
            path = self.folder / hashlib.sha256(described.encode()).hexdigest()
            if (restored := _load(path)) is not None:
                return restored
        sharding = device and jax.sharding.SingleDeviceSharding(device)
        lowered = self.jitted(*static).lower(
            *tree.unflatten(jax.ShapeDtypeStruct(*each, sharding=sharding) for each in shapes)
        )
        compiled = lowered.compile()
        if path is not None:
            stored = pickle.dumps(("lapack" in lowered.as_text(), serialize_executable.serialize(compiled)))
            with suppress(DataError):  # a full or read-only disk only costs time
                write_atomically(path, hashlib.sha256(stored).digest() + stored)
        return compiled


def cache_programs(folder: Path) -> None:
    """Only for a process that eqjax owns: a user's structure has no name that would identify it in a key."""
    jax.config.update("jax_enable_compilation_cache", False)  # what comes from JAX's cache cannot be stored again
    Program.folder = folder


def _load(path: Path) -> Any:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    if stored[:32] != hashlib.sha256(stored[32:]).digest():
        return None
    needs_lapack, (code, inputs, outputs) = pickle.loads(stored[32:])
    if needs_lapack:  # JAX binds LAPACK when it lowers a call to it, which a stored program never has
        jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(2))
    return serialize_executable.deserialize_and_load(code, inputs, outputs, execution_devices=jax.local_devices()[:1])


def program(static: int) -> Callable[[Callable[..., Any]], Program]:
    """The first `static` arguments decide what is compiled. Their `repr` must identify them."""
    return lambda function: Program(function, static)


@cache
def _installation() -> str:
    """An executable suits one version of the code, on one kind of processor."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    stamps = [(source.stat().st_size, source.stat().st_mtime_ns) for source in sources]
    hardware = (
        platform.machine(),
        np.show_config("dicts").get("SIMD Extensions"),
        jax.local_devices()[0].device_kind,
    )
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        stamps.append(next((line for line in lines if line.startswith(("flags", "Features"))), ""))  # type: ignore[arg-type]
    return f"{jax.__version__} {jax.lib.__version__} {platform.python_version()} {hardware} {stamps}"
