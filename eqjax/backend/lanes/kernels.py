"""Turns a graph back into JAX operations, with its elementwise arithmetic gathered into a few loops.

XLA's CPU backend gives a loop several results only if it is a reduction. So each kernel ends in one, over an extra
axis of length one, which the compiler's options keep from being simplified away.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np
from jax import Array, lax

from eqjax.backend.aliases import Tensor
from eqjax.backend.lanes.graph import Node, reachable

COSTLY = frozenset({"div", "exp", "integer_pow", "logistic", "sqrt"})


def in_one_loop(costly: Callable[..., Array]) -> Callable[..., Array]:
    """Wrap a costly operation so that it stays in its kernel.

    XLA cuts a kernel at a costly result that has several users. Here it has one: two signs that LLVM cancels.
    """
    return lambda *operands: lax.neg(lax.neg(costly(*operands)))


def placed(array: Tensor, places: Sequence[int], shape: Sequence[int]) -> Array:
    """Return `array` broadcast to `shape`, with its axes at `places`."""
    if list(places) != sorted(places):
        array = lax.transpose(array, np.argsort(places).tolist())
    return lax.broadcast_in_dim(array, tuple(shape), sorted(places))


def _shares_loop(node: Node, position: int) -> bool:
    """Return whether this operand can be computed in the same loop as the node."""
    operand = node.operands[position]
    if node.places is None or operand.places is None or node.vectorises != operand.vectorises:
        return False
    return not operand.ends_kernel and node.places[position] == tuple(range(len(node.shape)))


def _stages(nodes: Sequence[Node]) -> dict[Node, int]:
    """Return when each node is computed: a stage after its operands, or with those that can share its loop."""
    stages: dict[Node, int] = {}
    for node in nodes:
        stages[node] = 0
        for position, operand in enumerate(node.operands):
            if operand in stages:
                at_once = operand.is_view or _shares_loop(node, position)
                earliest = stages[operand] if at_once else stages[operand] + 1
                stages[node] = max(stages[node], earliest)
    return stages


def _run_kernel(nodes: Sequence[Node], results: Sequence[Node], values: dict[Node, Tensor]) -> None:
    """Compute elementwise nodes of one shape in one loop, and add those that are `results` to `values`."""
    shape = (1, *nodes[0].shape)
    local: dict[Hashable, Array] = {}

    def read(operand: Node, places: tuple[int, ...]) -> Tensor:
        if operand in local:
            return local[operand]
        if (operand, places) not in local:
            local[operand, places] = placed(values[operand], [place + 1 for place in places], shape)
        return local[operand, places]

    for node in nodes:
        assert node.make is not None and node.places is not None
        local[node] = node.make(*map(read, node.operands, node.places))

    if len(results) == 1:
        if nodes[0].vectorises:
            values[results[0]] = lax.squeeze(local[results[0]], [0])
            return
        results = [*results, *results]  # so that the call is not fused into a loop that could have vectorised
    # The initial values are never read. If they were, LLVM would check each result for overlap, and not vectorise.
    unread = tuple(np.zeros((), node.dtype) for node in results)
    reduced = lax.reduce(tuple(local[node] for node in results), unread, lambda _, only: only, (0,))
    values.update(zip(results, reduced, strict=True))


def emit(outputs: Sequence[Node], given: Mapping[Node, Tensor]) -> list[Tensor]:
    """Return the outputs' values, from those of the given nodes."""
    nodes = [node for node in reachable(outputs, given.__contains__) if node not in given]
    values: dict[Node, Tensor] = {node: node.constant for node in nodes if node.constant is not None}
    values.update(given)
    stages = _stages([node for node in nodes if node.constant is None])
    steps: dict[Hashable, list[Node]] = defaultdict(list)
    for node in sorted(stages, key=lambda node: (stages[node], not node.is_view)):
        if node.places is None:  # what is not elementwise is a step of its own
            steps[node].append(node)
        else:
            steps[stages[node], node.shape, node.vectorises].append(node)
    step_of = {node: step for step, members in steps.items() for node in members}
    stored = set(outputs)  # a kernel stores only the outputs, and what another step reads
    for node in stages:
        stored.update(operand for operand in node.operands if step_of.get(operand) != step_of[node])

    for members in steps.values():
        node = members[0]
        if node.places is not None:
            _run_kernel(members, [member for member in members if member in stored], values)
            continue
        assert node.make is not None
        values[node] = node.make(*(values[operand] for operand in node.operands))
    return [values[node] for node in outputs]
