"""The arrays and loops of the code that runs both in a program and on the host.

That code sees one data set. In a program, `xp` is `jax.numpy` and a loop is `lax`'s. Within `on_host` they are
NumPy's and Python's, and nothing is compiled. NumPy changes an array in place, so such code must not use `+=` on one.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from eqjax.backend.aliases import PyTree, Tensor
from eqjax.backend.host import control, functions
from eqjax.backend.host.arrays import Many

State = TypeVar("State")


def is_on_host() -> bool:
    return control.working.cases is not None


class _Namespace:
    def __getattribute__(self, name: str) -> Any:
        return getattr(jnp if control.working.cases is None else functions, name)


if TYPE_CHECKING:
    xp = jnp
else:
    xp = _Namespace()


def sigmoid(x: Array) -> Array:
    return 1 / (1 + xp.exp(-x)) if is_on_host() else jax.nn.sigmoid(x)


def stop_gradient(tree: PyTree) -> PyTree:
    return tree if is_on_host() else lax.stop_gradient(tree)


def at(array: Tensor, index: Tensor | int, axis: int = 0) -> Array:
    """Return the part of an array at a loop's counter."""
    if is_on_host():
        return xp.moveaxis(array, axis, 0)[index]
    return lax.dynamic_index_in_dim(array, index, axis % array.ndim, keepdims=False)


def take(vector: Tensor, index: Tensor) -> Array:
    """Return a vector's entries at some indices, which must lie within it."""
    if is_on_host():
        return functions.take(vector, index)
    return jnp.asarray(vector).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def vmap(function: Callable[[PyTree], PyTree], stacked: PyTree) -> PyTree:
    return control.vmap(function, stacked) if is_on_host() else jax.vmap(function)(stacked)


def while_loop(unfinished: Callable[[State], Any], advance: Callable[[State], State], state: State) -> State:
    return (control if is_on_host() else lax).while_loop(unfinished, advance, state)


def scan(step: Callable[[State, Array], tuple[State, Array]], state: State, values: Array) -> Array:
    """Return what each step gives beside its state."""
    if not is_on_host():
        return lax.scan(step, state, values)[1]
    results = []
    for value in values:
        state, result = step(state, value)
        results.append(result)
    return xp.stack(results)


def unless(is_done: Array, done: State, otherwise: Callable[[], State]) -> State:
    """Return `done` where that will do. Only the other cases pay for `otherwise`."""
    return while_loop(lambda state: ~state[0], lambda _: (xp.bool_(True), otherwise()), (is_done, done))[1]


def in_rounds(
    rounds: Sequence[Sequence[int]],
    count: Tensor | int,
    task: Callable[[State, Array], PyTree],
    work: Callable[[PyTree], PyTree],
    record: Callable[[State, Array, PyTree], State],
    state: State,
) -> State:
    """Make `count` tasks from the state, work on each, and record the results in order.

    `rounds` are the indices of tasks that can be made before any of them is recorded, so the host works on those at
    once. A program takes them one by one, and has one copy of the work. If the count differs among the host's
    cases, the work on a case's surplus tasks is ignored.
    """
    if not is_on_host():

        def advance(carry: tuple[Array, State]) -> tuple[Array, State]:
            index, state = carry
            return index + 1, record(state, index, work(task(state, index)))

        return lax.while_loop(lambda carry: carry[0] < count, advance, (jnp.zeros((), int), state))[1]
    results: dict[int, PyTree] = {}
    most = np.max(count.values if isinstance(count, Many) else count)
    for index in np.arange(most):
        if index not in results:
            (indices,) = (
                np.array([each for each in its_round if each < most]) for its_round in rounds if index in its_round
            )
            results.update(
                zip(indices, control.together(work, [(task(state, each),) for each in indices]), strict=True)
            )
        recorded = record(state, index, results.pop(index))
        state = jax.tree.map(partial(xp.where, index < count), recorded, state) if isinstance(count, Many) else recorded
    return state
