"""The programs that code on the host calls. Each is compiled once, for a fixed number of cases."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from eqjax.backend import policy
from eqjax.backend.aliases import PyTree, Tensor
from eqjax.backend.host.arrays import Cases, Many, cases_of, filled
from eqjax.backend.namespace import is_on_host
from eqjax.backend.policy import Batch, CompilerOptions
from eqjax.backend.programs import Call, Program


class Kernel(Program):
    """A function of what the cases usually share, and of what is each one's own. In a trace it is traced.

    `size` is roughly the numbers that one case takes. If cases differ in what is `shared`, they take a call each.
    """

    def at(self, size: int, shared: PyTree, own: PyTree) -> PyTree:
        if not is_on_host():
            return self.traced(shared, own)
        shared_leaves, own_leaves, call = self._arguments(size, shared, own)
        run, width = self._executable(call), call.shapes[-1][0][-1]
        if (cases := cases_of(shared_leaves + own_leaves)) is None:
            results = _fetched(
                run(*shared_leaves, *(np.asarray(leaf)[..., None].repeat(width, -1) for leaf in own_leaves))
            )
            return jax.tree.map(lambda result: result[..., 0], results)
        tiles = _one_by_one if cases_of(shared_leaves) else _in_tiles
        values = tiles(run, shared_leaves, [filled(leaf, cases) for leaf in own_leaves], cases, width)
        return jax.tree.map(lambda result: Many(result, cases), values)

    def prepare(self, size: int, shared: PyTree, own: PyTree) -> None:
        """Start to compile, so that the caller can trace the next kernel meanwhile."""
        if not jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            self._started(self._arguments(size, shared, own)[-1])

    def _arguments(self, size: int, shared: PyTree, own: PyTree) -> tuple[list[Any], list[Any], Call]:
        current = policy.current()
        width = current.cases_at_once(size)
        leaves, tree = jax.tree.flatten((shared, own))
        first_own = tree.children()[0].num_leaves
        shapes = [
            (leaf.shape if place < first_own else (*leaf.shape, width), leaf.dtype) for place, leaf in enumerate(leaves)
        ]
        return leaves[:first_own], leaves[first_own:], Call(current, Batch(width, width), (), tree, tuple(shapes))

    def _options(self, call: Call) -> CompilerOptions:
        assert call.batch is not None
        return call.policy.kernel_options(call.batch.width)

    def _evaluate(self, call: Call, *leaves: Tensor) -> PyTree:
        shared, own = call.tree.unflatten(leaves)
        assert call.batch is not None
        if call.batch.width == 1:
            return jax.tree.map(lambda x: x[..., None], self.traced(shared, jax.tree.map(lambda x: x[..., 0], own)))
        return jax.vmap(self.traced, (None, -1), -1)(shared, own)


def _fetched(results: PyTree) -> PyTree:
    """Return the results on the host. `jax.device_get` takes longer than a small kernel does."""
    return jax.tree.map(np.asarray, results)


def _in_tiles(run: Callable[..., PyTree], shared: list[Any], own: list[np.ndarray], cases: Cases, width: int) -> PyTree:
    if cases.count > 2 * width:
        shared = jax.device_put(shared)
    tiles = (np.arange(start, start + width) for start in range(0, cases.count, width))
    parts = [run(*shared, *(leaf.take(tile, -1, mode="clip") for leaf in own)) for tile in tiles]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces, -1)[..., : cases.count], *_fetched(parts))


def _one_by_one(
    run: Callable[..., PyTree], shared: list[Any], own: list[np.ndarray], cases: Cases, width: int
) -> PyTree:
    def of_case(case: int) -> PyTree:
        its_shared = (filled(leaf, cases)[..., case] if type(leaf) is Many else leaf for leaf in shared)
        return _fetched(run(*its_shared, *(leaf[..., case, None].repeat(width, -1) for leaf in own)))

    return jax.tree.map(
        lambda *pieces: np.stack([piece[..., 0] for piece in pieces], -1), *map(of_case, range(cases.count))
    )
