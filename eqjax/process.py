"""What this process started from. `import eqjax` records it, before any of the modules that load on first use."""

import gc
import hashlib
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def _stamps(folder: str | Path = Path(__file__).parent) -> list[tuple[str, int, int]]:
    """Return each source file with its size and the time of its last change.

    Every load of a program asks for them, and `Path.rglob` would take several times as long.
    """
    stamps = []
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.name.endswith(".py"):
                stamps.append((entry.path, entry.stat().st_size, entry.stat().st_mtime_ns))
            elif entry.name != "__pycache__" and entry.is_dir():
                stamps += _stamps(entry.path)
    return sorted(stamps)


_stamps_at_import = None
with suppress(OSError):
    _stamps_at_import = _stamps()
_has_forked_from_jax = False


def source_digest() -> str | None:
    """Return a digest of eqjax's code; or None if its files have changed since the import, as in an upgrade.

    The process may then be running old code, new code or some of each.
    """
    try:
        digest = hashlib.sha256(b"\0".join(Path(source).read_bytes() for source, _, _ in _stamps())).hexdigest()
    except OSError:
        return None
    return digest if is_unchanged() else None


def is_unchanged() -> bool:
    """Return whether eqjax's files are known to be as they were at the import."""
    try:
        return bool(_stamps_at_import) and _stamps() == _stamps_at_import
    except OSError:
        return False


@contextmanager
def without_collecting() -> Iterator[None]:
    """Importing and tracing make objects by the million, which Python would search for garbage again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def require_not_forked() -> None:
    if _has_forked_from_jax:
        raise RuntimeError(
            "This process was forked from one that had started JAX, whose threads do not survive a fork, so it would "
            'hang. Start workers with "spawn", as in multiprocessing.get_context("spawn").Pool().'
        )


def _note_fork() -> None:
    global _has_forked_from_jax
    # JAX's public way to ask takes a lock, which a thread of the parent may have held.
    bridge = sys.modules.get("jax._src.xla_bridge")
    _has_forked_from_jax = bool(getattr(bridge, "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
