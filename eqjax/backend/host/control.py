"""Loops and maps in Python, over the cases that this thread is working on."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np

from eqjax.backend.aliases import PyTree
from eqjax.backend.host.arrays import Cases, Many, cases_of, filled, for_cases
from eqjax.backend.host.functions import stack

State = TypeVar("State")


class _Working(threading.local):
    cases: Cases | None = None  # None unless the thread is computing on the host


working = _Working()


@contextmanager
def working_on(cases: Cases | None) -> Iterator[None]:
    before, working.cases = working.cases, cases
    try:
        yield
    finally:
        working.cases = before


@contextmanager
def on_host() -> Iterator[None]:
    """Let the shared code compute in NumPy. As in a program, NaN and infinity are values like any other."""
    with working_on(working.cases or Cases(np.arange(1), None)), np.errstate(all="ignore"):
        yield


def _current() -> Cases:
    assert working.cases is not None
    return working.cases


def while_loop(unfinished: Callable[[State], Any], advance: Callable[[State], State], state: State) -> State:
    """Advance each case until it is finished. The others then go on without it."""
    whole = running = _current()
    finished: list[tuple[Cases, State]] = []
    while True:
        with working_on(running):
            while (goes_on := np.asarray(for_cases(unfinished(state), running))).all():
                state = advance(state)
        if not (finished or goes_on.any()):
            return state
        is_going = np.broadcast_to(goes_on, running.count)
        finished.append((Cases(np.flatnonzero(~is_going), running), state))
        if not is_going.any():
            return _in_order(finished, whole)
        running = Cases(np.flatnonzero(is_going), running)
        state = jax.tree.map(partial(_only, running), state)


def _only(cases: Cases, leaf: Any) -> Any:
    return Many(leaf.narrowed(cases), cases) if type(leaf) is Many else leaf


def _in_order(parts: list[tuple[Cases, State]], whole: Cases) -> State:
    order = np.argsort(np.concatenate([cases.index_in(whole) for cases, _ in parts]))

    def joined(*leaves: Any) -> Many:
        values = [filled(leaf, cases) for leaf, (cases, _) in zip(leaves, parts, strict=True)]
        return Many(np.concatenate(values, -1).take(order, -1), whole)

    return jax.tree.map(joined, *(state for _, state in parts))


def vmap(function: Callable[[PyTree], PyTree], stacked: PyTree) -> PyTree:
    """Return the function of each entry of the arrays' first axis. Each entry makes a new case of every present one."""
    outer, count = _current(), len(jax.tree.leaves(stacked)[0])
    inner = Cases(np.tile(np.arange(outer.count), count), outer)

    def as_cases(leaf: Any) -> Many:
        return Many(np.moveaxis(filled(leaf, outer), 0, -2).reshape(*leaf.shape[1:], inner.count), inner)

    def as_axis(leaf: Any) -> Any:
        values = np.moveaxis(filled(leaf, inner).reshape(*np.shape(leaf), count, outer.count), -2, 0)
        return Many(values, outer) if outer.count > 1 else values[..., 0]

    with working_on(inner):
        return jax.tree.map(as_axis, function(jax.tree.map(as_cases, stacked)))


def together(function: Callable[..., PyTree], arguments: Sequence[tuple[PyTree, ...]]) -> list[PyTree]:
    """Return `function(*each)` for each of the arguments. Those of one form and size are worked on at once."""
    alike: dict[object, list[tuple[int, list[Any]]]] = {}
    for index, each in enumerate(arguments):
        leaves, tree = jax.tree.flatten(each)
        alike.setdefault((tree, *map(np.shape, leaves)), []).append((index, leaves))
    results: dict[int, PyTree] = {}
    with on_host():
        for members in alike.values():
            indices, leaves = zip(*members, strict=True)
            found = _at_once(function, jax.tree.structure(arguments[indices[0]]), leaves)
            results.update(zip(indices, found, strict=True))
    return [results[index] for index in range(len(arguments))]


def _are_same(arrays: Sequence[Any]) -> bool:
    first = arrays[0]
    return all(
        other is first or (cases_of((first, other)) is None and np.array_equal(first, other)) for other in arrays
    )


def _at_once(function: Callable[..., PyTree], tree: Any, arguments: Sequence[list[Any]]) -> list[PyTree]:
    """An array that is the same in all the arguments stays one array, so that a large design is not copied."""
    differing = {place: stack(own) for place, own in enumerate(zip(*arguments, strict=True)) if not _are_same(own)}
    if not differing:
        return [function(*tree.unflatten(arguments[0]))] * len(arguments)

    def of_one(own: dict[int, Any]) -> PyTree:
        return function(*tree.unflatten([own.get(place, leaf) for place, leaf in enumerate(arguments[0])]))

    results, form = jax.tree.flatten(vmap(of_one, differing))
    return [jax.tree.unflatten(form, [leaf[index] for leaf in results]) for index in range(len(arguments))]


def over_last_axis(function: Callable[[PyTree], PyTree], replicates: PyTree, count: int) -> PyTree:
    """Return the function of each of the first `count` replicates, which are the last axis of its results too."""
    cases = Cases(np.arange(count), None)

    def as_cases(array: np.ndarray) -> Any:
        is_repeated = count == 1 or array.strides[-1] == 0
        return array[..., 0] if is_repeated else Many(array[..., :count], cases)

    with working_on(cases), on_host():
        return jax.tree.map(lambda leaf: filled(leaf, cases), function(jax.tree.map(as_cases, replicates)))
