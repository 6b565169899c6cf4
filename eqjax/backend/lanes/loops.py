"""A `while` loop whose lanes finish at different times."""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

import numpy as np
from jax import lax

from eqjax.backend.lanes.graph import LANES, Cell, Graph, Node, reachable
from eqjax.backend.lanes.grids import Grid, aligned, long_axes, map_cells, merged, split
from eqjax.backend.lanes.kernels import emit, placed


def _like(graph: Graph, grid: Grid, carried: Grid) -> Grid:
    """`grid`, held apart along the same axes as `carried`."""
    if any(np.greater(grid.cells.shape, carried.cells.shape)):
        grid = merged(graph, grid)
    return split(graph, grid, long_axes(carried.cells.shape))


def _holding(graph: Graph, first: Grid, second: Grid) -> Grid:
    """New inputs of the loop's body, in a form that can hold either grid."""

    def cell(one: Cell, other: Cell) -> Cell:
        axes = tuple(sorted({*one.axes, *other.axes}))
        shape = tuple(graph.lanes if axis == LANES else first.shape[axis] for axis in axes)
        return Cell(Node(shape, one.node.dtype, depth=graph.depth), axes)

    together = aligned(graph, [first, second])
    if together[0].cells.size < first.cells.size:  # a form only grows, so that the search for it ends
        together = [first, _like(graph, second, first)]
    return Grid(first.shape, map_cells(cell, *(grid.cells for grid in together)))


def _form(grids: Sequence[Grid]) -> list[Any]:
    return [(grid.cells.shape, [cell.axes for cell in grid.cells.flat]) for grid in grids]


def _cells(grids: Sequence[Grid]) -> list[Cell]:
    return [cell for grid in grids for cell in grid.cells.flat]


def loop(graph: Graph, body: Callable[[list[Grid]], list[Grid]], initial: list[Grid]) -> list[Grid]:
    """Repeat `body` while the last of its values is true in any lane. What does not vary is computed before."""
    graph.depth += 1
    depth, wider = graph.depth, [_holding(graph, grid, grid) for grid in initial]
    carry: list[Grid] = []
    while _form(wider) != _form(carry):
        carry = wider
        results = body(carry)
        wider = [_holding(graph, *pair) for pair in zip(carry, results, strict=True)]
    graph.depth -= 1

    inputs = _cells(carry)
    first, last = (
        _cells([_like(graph, *pair) for pair in zip(each, carry, strict=True)]) for each in (initial, results)
    )
    outputs = [cell.node for cell in last]

    def is_fixed(node: Node) -> bool:
        """A slice is read in place, so it is its array that the loop is given."""
        return node.depth < depth and not (node.is_view and node.operands[0].dtype is not None)

    fixed = [node for node in reachable(outputs, is_fixed) if is_fixed(node) and node.constant is None]

    def carried(cells: Sequence[Cell], values: Sequence[Any]) -> list[Any]:
        return [
            placed(value, list(map(form.axes.index, cell.axes)), form.node.shape)
            for form, cell, value in zip(inputs, cells, values, strict=True)
        ]

    def make(*values: Any) -> list[Any]:
        def step(current: list[Any]) -> list[Any]:
            known = zip([*fixed, *(cell.node for cell in inputs)], [*values[: len(fixed)], *current], strict=True)
            return carried(last, emit(outputs, dict(known)))

        return lax.while_loop(lambda current: current[-1].any(), step, carried(first, values[len(fixed) :]))

    whole = graph.node(object(), make, [*fixed, *(cell.node for cell in first)], (), None)
    positions = {cell: i for i, cell in enumerate(inputs)}

    def final(cell: Cell) -> Cell:
        at, node = positions[cell], cell.node
        return Cell(graph.node(at, itemgetter(at), [whole], node.shape, node.dtype, is_view=True), cell.axes)

    return [Grid(grid.shape, map_cells(final, grid.cells)) for grid in carry]
