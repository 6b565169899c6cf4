"""Moving replicates within and between batches, on the device. The replicates are the last axis of every array."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from eqjax.backend import policy
from eqjax.backend.aliases import PyTree
from eqjax.backend.policy import Batch
from eqjax.backend.programs import Program, to_host

ALONE = Batch(1, 1, on_host=True)


def batch_for(size: int) -> Batch:
    return policy.current().batch(size)


def on_host(size: int) -> Batch:
    """Return the host's batch for replicates that each take about `size` numbers."""
    capacity = min(2**12, policy.fitting(2**21, size))
    return Batch(capacity, capacity, on_host=True)


def spans(whole: range, size: int) -> Iterator[range]:
    return (whole[start : start + size] for start in range(0, len(whole), size))


def repeated(tree: PyTree, batch: Batch) -> PyTree:
    """Return one replicate from the host, as every one of a batch."""
    views = jax.tree.map(lambda array: np.broadcast_to(array[..., None], (*array.shape, batch.capacity)), tree)
    return views if batch.on_host else jax.tree.map(np.array, views)


def fetch(tree: PyTree, index: int | slice) -> PyTree:
    """Return these replicates, on the host."""

    def part(array: np.ndarray) -> np.ndarray:
        if index == slice(array.shape[-1]):
            return array
        return array[..., index].copy()  # a view would keep the whole batch alive

    return jax.tree.map(part, to_host(tree))


@Program
def _taken(tree: PyTree, index: Int[Array, " batch"]) -> PyTree:
    return jax.tree.map(lambda array: jnp.take(array, index, -1, mode="clip"), tree)


def gather(tree: PyTree, index: np.ndarray, batch: Batch) -> PyTree:
    """Return these replicates, as the first of a new batch."""
    return _taken(tree, np.pad(index.astype(np.int32), (0, batch.capacity - len(index)), "edge"))


@Program
def _replaced(tree: PyTree, new: PyTree, source: Int[Array, " batch"]) -> PyTree:
    """Return `tree` with each replicate replaced by that of `new` at its `source`, unless that is negative."""
    return jax.tree.map(lambda old, taken: jnp.where(source < 0, old, taken), tree, _taken(new, source))


def retry(
    redo: Callable[[PyTree, int, Batch], PyTree], inputs: PyTree, results: PyTree, hard: np.ndarray, batch: Batch
) -> PyTree:
    """Return `results`, with those at the positions `hard` from `redo(their inputs, their number, their batch)`."""
    few = policy.current().for_few(batch)
    for start in range(0, len(hard), few.capacity):
        index = hard[start : start + few.capacity]
        source = np.full(batch.capacity, -1, np.int32)
        source[index] = np.arange(len(index))
        redone = redo(gather(inputs, index, few), len(index), few)
        results = _replaced(results, redone, source)
    return results
