"""Compiled programs, kept between processes.

JAX's own persistent cache skips compiling but still traces, which is half of a first call's time. So whole
executables are stored, under a name that needs no tracing.
"""

import hashlib
import os
import pickle
import platform
import re
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

import jax
import numpy as np
import scipy
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

from eqjax import process
from eqjax.errors import DataError
from eqjax.report.files import write_atomically

MOST_BYTES = 2**29
UNCACHED = "<locals>"  # a name with this in it does not identify its program. A closure's has it already
_CHECKSUM_BYTES = 32  # an entry starts with the SHA-256 of the rest
# These settings say what is logged or cached, or belong to modules that define theirs only when they are imported.
_IMMATERIAL = re.compile("log_|logging|dump|traceback|_cache|color|pallas|mosaic|jax2tf|default_device")


def _folder() -> Path | None:
    """Return the cache's folder, or None. The cache holds code, so only a private folder will do."""
    from platformdirs import user_cache_dir

    try:
        chosen = os.environ.get("EQJAX_CACHE_DIR")
        chosen = user_cache_dir("eqjax") if chosen is None else os.path.expanduser(chosen)  # noqa: PTH111 (Path's raises)
        if not chosen or chosen.startswith("~"):  # a tilde is left where there is no home to put in its place
            return None
        folder = Path(chosen)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError, KeyError):  # the last two say that the user has no home
        return None
    if not hasattr(os, "getuid"):
        return folder
    others_may_write = status.st_mode & 0o022
    return folder if status.st_uid == os.getuid() and not others_may_write else None


def path_of(name: str) -> Path | None:
    """Return where the program of this name is kept; or None if it must be neither loaded nor stored."""
    if UNCACHED in name:
        return None
    folder = _folder()
    if folder is None or _code() is None or not process.is_unchanged():
        return None
    return folder / hashlib.sha256(f"{_code()} {_machine()} {_settings()} {name}".encode()).hexdigest()


def compiled(lowered: Lowered, path: Path | None) -> Compiled:
    """Compile a program, and store it at `path` if that is possible."""
    executable = lowered.compile()
    # What JAX takes from its own cache cannot be stored again.
    if path is None or (jax.config.jax_enable_compilation_cache and jax.config.jax_compilation_cache_dir):  # type: ignore[attr-defined]
        return executable
    # A failure to store the program only costs time.
    with suppress(DataError, OSError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        if not process.is_unchanged():  # tracing may have imported a module of another version
            return executable
        stored = pickle.dumps(serialize_executable.serialize(executable))
        write_atomically(path, hashlib.sha256(stored).digest() + stored)
        _prune(path.parent)
    return executable


def _prune(folder: Path) -> None:
    """Bring the cache down to its bound, by deleting the programs that were used longest ago."""
    ours = [(entry.stat(), entry.path) for entry in os.scandir(folder) if re.fullmatch("[0-9a-f]{64}", entry.name)]
    latest_first = sorted(ours, key=lambda program: -program[0].st_atime)
    total = 0
    for status, path in latest_first:
        total += status.st_size
        if total > MOST_BYTES:
            Path(path).unlink(missing_ok=True)


def load(path: Path | None, device: "jax.Device | None" = None) -> Compiled | None:
    """Return the stored program; or None if there is none that loads, so that it is compiled again."""
    if path is None:
        return None
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, pickled = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    if checksum != hashlib.sha256(pickled).digest():
        return None
    with suppress(OSError):
        os.utime(path, ns=(time.time_ns(), path.stat().st_mtime_ns))
    try:
        code, inputs, outputs = pickle.loads(pickled)
        if b"lapack_" in code:  # JAX binds LAPACK when it lowers a call to it, which a stored program never has
            jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(2))
        device = device or jax.local_devices()[0]
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, device.client, execution_devices=[device]
        )
    except Exception:  # neither pickle nor XLA says what it may raise
        return None


# The three parts of a key stand for the items of JAX's own (jax._src.cache_key). Its computation is fixed by the code,
# the settings and the program's name. Its versions, backend and devices are the machine, and its flags and compile
# options are settings. A program for another device than the first has that in its name.


@cache
def _code() -> str | None:
    versions = jax.__version__, jax.lib.__version__, np.__version__, scipy.__version__, platform.python_version()
    digest = process.source_digest()
    return f"{digest} {versions}" if digest else None


@cache
def _machine() -> str:
    features = ""
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    device = jax.local_devices()[0]
    instruction_sets = features if features else np.show_config("dicts").get("SIMD Extensions")
    processor = platform.machine(), instruction_sets
    return f"{processor} {device.platform} {device.client.platform_version} {device.device_kind} {device.id}"


def _settings() -> str:
    """Return XLA's flags, and all of JAX's settings but those that cannot change a program."""
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    flags += [argument for argument in sys.argv if argument.startswith("--xla")]
    settings = sorted((name, str(value)) for name, value in jax.config.values.items() if not _IMMATERIAL.search(name))
    return f"{flags} {settings}"
