"""Moving replicates within and between batches, on the device. The replicates are the last axis of every array."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from eqjax.backend import policy
from eqjax.backend.policy import Batch
from eqjax.backend.programs import Program, to_host


def batch_for(size: int) -> Batch:
    return policy.current().batch(size)


def batch_for_few(batch: Batch) -> Batch:
    return policy.current().for_few(batch)


def spans(whole: range, size: int) -> Iterator[range]:
    return (whole[start : start + size] for start in range(0, len(whole), size))


def repeated(tree: Any, batch: Batch, count: int = 1) -> Any:
    """One replicate from the host, as the first `count` of a batch and as the rest of their last tile."""

    def fill(array: np.ndarray) -> np.ndarray:
        buffer = np.zeros((*array.shape, batch.capacity), array.dtype)
        buffer[..., : count + -count % batch.width] = array[..., None]
        return buffer

    return jax.tree.map(fill, tree)


def stacked(trees: Sequence[Any], batch: Batch) -> Any:
    """Replicates from the host, as the first of a batch. The rest repeat the last."""

    def fill(*arrays: np.ndarray) -> np.ndarray:
        return np.stack(arrays, -1).take(np.arange(batch.capacity), -1, mode="clip")

    return jax.tree.map(fill, *trees)


def fetch(tree: Any, index: int | slice) -> Any:
    """These replicates, on the host."""

    def part(array: np.ndarray) -> np.ndarray:
        return array if index == slice(array.shape[-1]) else array[..., index].copy()  # a view would keep the batch

    return jax.tree.map(part, to_host(tree))


@Program
def _taken(tree: Any, index: Int[Array, " batch"]) -> Any:
    return jax.tree.map(lambda array: jnp.take(array, index, -1, mode="clip"), tree)


def gather(tree: Any, index: np.ndarray, batch: Batch) -> Any:
    """These replicates, as the first of a new batch."""
    return _taken(tree, np.pad(index.astype(np.int32), (0, batch.capacity - len(index)), "edge"))


@Program
def _replaced(tree: Any, new: Any, source: Int[Array, " batch"]) -> Any:
    return jax.tree.map(lambda old, taken: jnp.where(source < 0, old, taken), tree, _taken(new, source))


def retry(redo: Callable[[Any, int, Batch], Any], inputs: Any, results: Any, hard: np.ndarray, batch: Batch) -> Any:
    """`results`, with those at the positions `hard` from `redo(their inputs, their number, their batch)`."""
    few = batch_for_few(batch)
    for start in range(0, len(hard), few.capacity):
        index, source = hard[start : start + few.capacity], np.full(batch.capacity, -1, np.int32)
        source[index] = np.arange(len(index))
        results = _replaced(results, redo(gather(inputs, index, few), len(index), few), source)
    return results
