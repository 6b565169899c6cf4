"""Top-level compiled programs, and the command line's cache of them.

JAX's own persistent cache skips compiling but still traces, which is half of a short command's time. So the
traced programs are stored too, with `jax.export`.
"""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache, update_wrapper
from pathlib import Path
from typing import Any

import jax
import numpy as np

from eqjax.errors import DataError
from eqjax.report.files import write_atomically

# Left alone, XLA's CPU backend repeats a long expression in every loop that uses it. These options keep our
# optimisation barriers until after fusion (JAX 0.10 drops them early), and allow the widest vectors.
_OPTIONS = {"xla_disable_hlo_passes": "cse_barrier_expander", "xla_cpu_prefer_vector_width": 512}


class Program:
    """`jax.jit` for a function that is called from Python, never from another compiled one."""

    folder: Path | None = None

    def __init__(self, function: Callable[..., Any], static: int) -> None:
        self.function, self.static = function, static
        self.jitted = jax.jit(function, static_argnums=range(static), compiler_options=_OPTIONS)
        self._restored: dict[Any, tuple[Callable[..., Any], Any]] = {}
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        if self.folder is None:
            return self.jitted(*arguments)
        leaves, tree = jax.tree.flatten(arguments[self.static :])
        key = arguments[: self.static], tree, tuple((np.shape(leaf), leaf.dtype) for leaf in leaves)
        if key not in self._restored:
            self._restored[key] = self._restore(self.folder, key)
        call, results = self._restored[key]
        return results.unflatten(call(*leaves))

    def _restore(self, folder: Path, key: Any) -> tuple[Callable[..., Any], Any]:
        described = f"{_installation()} {self.function.__qualname__} {key}"
        path = folder / f"{hashlib.sha256(described.encode()).hexdigest()}.traced"
        stored = path.read_bytes() if path.is_file() else b""
        if stored[:32] == hashlib.sha256(stored[32:]).digest():
            serialized, results = pickle.loads(stored[32:])
        else:
            serialized, results = self._export(*key)
            stored = pickle.dumps((serialized, results))
            with suppress(DataError):  # a full or read-only disk only costs time
                write_atomically(path, hashlib.sha256(stored).digest() + stored)
        return jax.jit(jax.export.deserialize(serialized).call, compiler_options=_OPTIONS), results

    def _export(self, static: tuple[Any, ...], tree: Any, shapes: Any) -> tuple[bytearray, Any]:
        trees = []

        def flat(*leaves: jax.Array) -> list[jax.Array]:
            results, structure = jax.tree.flatten(self.function(*static, *tree.unflatten(leaves)))
            trees.append(structure)
            return results

        exported = jax.export.export(jax.jit(flat))(*(jax.ShapeDtypeStruct(*shape) for shape in shapes))
        return exported.serialize(), trees[0]


def program(static: int) -> Callable[[Callable[..., Any]], Program]:
    """The first `static` arguments decide what is compiled. Their `repr` must identify them."""
    return lambda function: Program(function, static)


@cache
def _installation() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    stamps = [(source.stat().st_size, source.stat().st_mtime_ns) for source in sources]
    return f"{jax.__version__} {jax.default_backend()} {stamps}"


def cache_programs(folder: Path) -> None:
    """For a process that eqjax owns, and that uses built-in structures only: this sets JAX's global options."""
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    Program.folder = folder
