"""A `while` loop whose lanes finish at different times."""

from collections.abc import Callable, Sequence
from operator import itemgetter

import numpy as np
from jax import Array, lax

from eqjax.backend.aliases import Tensor
from eqjax.backend.lanes.graph import LANES, Cell, Graph, Node, reachable
from eqjax.backend.lanes.grids import Grid, aligned, long_axes, map_cells, merged, split
from eqjax.backend.lanes.kernels import emit, placed


def _like(graph: Graph, grid: Grid, carried: Grid) -> Grid:
    """Return `grid`, held apart along the same axes as `carried`."""
    if any(np.greater(grid.cells.shape, carried.cells.shape)):
        grid = merged(graph, grid)
    return split(graph, grid, long_axes(carried.cells.shape))


def _holding(graph: Graph, first: Grid, second: Grid) -> Grid:
    """Return new inputs of the loop's body, in a form that can hold either grid."""

    def cell(one: Cell, other: Cell) -> Cell:
        axes = tuple(sorted({*one.axes, *other.axes}))
        shape = tuple(graph.lanes if axis == LANES else first.shape[axis] for axis in axes)
        return Cell(Node(shape, one.node.dtype, depth=graph.depth), axes)

    together = aligned(graph, [first, second])
    if together[0].cells.size < first.cells.size:  # a form only grows, so that the search for it ends
        together = [first, _like(graph, second, first)]
    return Grid(first.shape, map_cells(cell, *(grid.cells for grid in together)))


def _form(grids: Sequence[Grid]) -> list[tuple[tuple[int, ...], list[tuple[int, ...]]]]:
    """Return how each grid is held: the shape of its cells, and the axes of each cell."""
    return [(grid.cells.shape, [cell.axes for cell in grid.cells.flat]) for grid in grids]


def _cells(grids: Sequence[Grid]) -> list[Cell]:
    return [cell for grid in grids for cell in grid.cells.flat]


def loop(graph: Graph, body: Callable[[list[Grid]], list[Grid]], initial: list[Grid]) -> list[Grid]:
    """Repeat `body` while the last of its values is true in any lane. What does not vary is computed before."""
    graph.depth += 1
    depth = graph.depth
    wider = [_holding(graph, grid, grid) for grid in initial]
    carry: list[Grid] = []
    while _form(wider) != _form(carry):
        carry = wider
        results = body(carry)
        wider = [_holding(graph, *pair) for pair in zip(carry, results, strict=True)]
    graph.depth -= 1

    def cells_as_carried(grids: Sequence[Grid]) -> list[Cell]:
        return _cells([_like(graph, *pair) for pair in zip(grids, carry, strict=True)])

    inputs = _cells(carry)
    first = cells_as_carried(initial)
    last = cells_as_carried(results)
    outputs = [cell.node for cell in last]

    def is_fixed(node: Node) -> bool:
        """Return whether the loop is given this node. A slice is read in place, so the loop is given its array."""
        is_slice = node.is_view and node.operands[0].dtype is not None
        return node.depth < depth and not is_slice

    fixed = [node for node in reachable(outputs, is_fixed) if is_fixed(node) and node.constant is None]

    def carried(cells: Sequence[Cell], values: Sequence[Tensor]) -> list[Array]:
        return [
            placed(value, list(map(form.axes.index, cell.axes)), form.node.shape)
            for form, cell, value in zip(inputs, cells, values, strict=True)
        ]

    def make(*values: Tensor) -> list[Array]:
        fixed_values, first_values = values[: len(fixed)], values[len(fixed) :]

        def step(current: list[Array]) -> list[Array]:
            given = dict(zip(fixed, fixed_values, strict=True))
            given.update(zip((cell.node for cell in inputs), current, strict=True))
            return carried(last, emit(outputs, given))

        return lax.while_loop(lambda current: current[-1].any(), step, carried(first, first_values))

    whole = graph.node(object(), make, [*fixed, *(cell.node for cell in first)], (), None)
    positions = {cell: i for i, cell in enumerate(inputs)}

    def final(cell: Cell) -> Cell:
        at = positions[cell]
        view = graph.node(at, itemgetter(at), [whole], cell.node.shape, cell.node.dtype, is_view=True)
        return Cell(view, cell.axes)

    return [Grid(grid.shape, map_cells(final, grid.cells)) for grid in carry]
