"""Compiled programs, kept between processes.

JAX's own persistent cache skips compiling but still traces, which is half of a first call's time. So whole
executables are stored, under a name that needs no tracing.
"""

import hashlib
import os
import pickle
import platform
import re
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from eqjax.errors import DataError
from eqjax.report.files import write_atomically

MOST_BYTES = 2**29
UNCACHED = "<locals>"  # a name with this in it does not identify its program. A closure's has it already


def _folder() -> Path | None:
    """The cache holds code, so only a private folder will do."""
    from platformdirs import user_cache_dir

    if not (chosen := os.environ.get("EQJAX_CACHE_DIR", user_cache_dir("eqjax"))):
        return None
    folder = Path(chosen)
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return None
    return (
        folder if not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022) else None
    )


def path_of(name: str) -> Path | None:
    if UNCACHED in name or (folder := _folder()) is None:
        return None
    return folder / hashlib.sha256(f"{_installation()} {name}".encode()).hexdigest()


def compiled(lowered: Any, path: Path | None) -> Any:
    executable = lowered.compile()
    # What JAX takes from its own cache cannot be stored again.
    if path is None or (jax.config.jax_enable_compilation_cache and jax.config.jax_compilation_cache_dir):  # type: ignore[attr-defined]
        return executable
    with suppress(
        DataError, OSError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError
    ):  # it only costs time
        stored = pickle.dumps(serialize_executable.serialize(executable))
        write_atomically(path, hashlib.sha256(stored).digest() + stored)
        _prune(path.parent)
    return executable


def _prune(folder: Path) -> None:
    """Down to the bound, by deleting the programs that were used longest ago."""
    ours = [(each.stat(), each.path) for each in os.scandir(folder) if re.fullmatch("[0-9a-f]{64}", each.name)]
    total = 0
    for status, path in sorted(ours, key=lambda each: -each[0].st_atime):
        if (total := total + status.st_size) > MOST_BYTES:
            Path(path).unlink(missing_ok=True)


def load(path: Path | None) -> Any:
    if path is None:
        return None
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    if stored[:32] != hashlib.sha256(stored[32:]).digest():
        return None
    with suppress(OSError):
        os.utime(path, ns=(time.time_ns(), path.stat().st_mtime_ns))
    code, inputs, outputs = pickle.loads(stored[32:])
    if b"lapack_" in code:  # JAX binds LAPACK when it lowers a call to it, which a stored program never has
        jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(2))
    return serialize_executable.deserialize_and_load(code, inputs, outputs, execution_devices=jax.local_devices()[:1])


@cache
def _installation() -> str:
    """An executable suits one version of the code, compiled with one set of flags for one kind of processor."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    stamps: list[Any] = [(source.stat().st_size, source.stat().st_mtime_ns) for source in sources]
    features = ""
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    hardware = (
        platform.machine(),
        features or np.show_config("dicts").get("SIMD Extensions"),
        jax.local_devices()[0].device_kind,
    )
    versions = jax.__version__, jax.lib.__version__, platform.python_version()
    return f"{versions} {os.environ.get('XLA_FLAGS')} {hardware} {stamps}"
