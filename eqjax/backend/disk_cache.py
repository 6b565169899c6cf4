"""The command line's cache of compiled programs.

JAX's own persistent cache skips compiling but still traces, which is half of a short command's time. So whole
executables are stored, under a name that needs no tracing.
"""

import hashlib
import os
import pickle
import platform
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from eqjax.errors import DataError
from eqjax.report.files import write_atomically

_folder: Path | None = None


def keep_programs_in(folder: Path) -> None:
    """Only for a process that eqjax owns, since it changes a setting of JAX."""
    global _folder
    jax.config.update("jax_enable_compilation_cache", False)  # what comes from JAX's cache cannot be stored again
    _folder = folder


def compiled(name: str, lower: Callable[[], Any]) -> Any:
    """The executable that `name` identifies, from the cache if there is one."""
    if _folder is None:
        return lower().compile()
    path = _folder / hashlib.sha256(f"{_installation()} {name}".encode()).hexdigest()
    if (restored := _load(path)) is not None:
        return restored
    lowered = lower()
    executable = lowered.compile()
    stored = pickle.dumps(("lapack" in lowered.as_text(), serialize_executable.serialize(executable)))
    with suppress(DataError):  # a full or read-only disk only costs time
        write_atomically(path, hashlib.sha256(stored).digest() + stored)
    return executable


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


@cache
def _installation() -> str:
    """An executable suits one version of the code, compiled with one set of flags for one kind of processor."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    stamps: list[Any] = [(source.stat().st_size, source.stat().st_mtime_ns) for source in sources]
    hardware = (
        platform.machine(),
        np.show_config("dicts").get("SIMD Extensions"),
        jax.local_devices()[0].device_kind,
    )
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        stamps.append(next((line for line in lines if line.startswith(("flags", "Features"))), ""))
    versions = jax.__version__, jax.lib.__version__, platform.python_version()
    return f"{versions} {os.environ.get('XLA_FLAGS')} {hardware} {stamps}"
