"""An array of one replicate, held as a grid of cells: entry by entry along some short axes, whole along the rest."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
from jax import lax

from eqjax.backend.lanes.graph import LANES, Cell, Graph, Node
from eqjax.backend.lanes.kernels import placed

SHORT = 3  # the longest axis that is held entry by entry
MOST_CELLS = 27


@dataclass(frozen=True, slots=True)
class Grid:
    shape: tuple[int, ...]
    cells: np.ndarray  # of objects; along an axis that is held whole, its length is one

    @property
    def has_lanes(self) -> bool:
        return any(LANES in cell.axes for cell in self.cells.flat)


def map_cells(function: Callable[..., Cell], *cells: np.ndarray) -> np.ndarray:
    together = np.broadcast(*cells)
    return np.fromiter((function(*each) for each in together), object, together.size).reshape(together.shape)


def long_axes(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(axis for axis, size in enumerate(shape) if size != 1)


def of_node(node: Node, shape: Sequence[int], lanes: bool) -> Grid:
    return Grid(tuple(shape), np.full((1,) * len(shape), Cell(node, long_axes(shape) + (LANES,) * lanes)))


def _constant_cell(graph: Graph, value: np.ndarray, axes: Sequence[int]) -> Cell:
    varying = [i for i in range(value.ndim) if value.size == 0 or np.any(value != value.take([0], i))]
    kept = value[tuple(slice(None) if i in varying else 0 for i in range(value.ndim))]
    return Cell(graph.constant(np.array(kept)), tuple(axes[i] for i in varying))


def of_constant(graph: Graph, value: np.ndarray) -> Grid:
    cell = _constant_cell(graph, value, range(value.ndim))
    grid = Grid(value.shape, np.full((1,) * value.ndim, cell))
    tiny = all(0 < size <= SHORT for size in cell.node.shape) and math.prod(cell.node.shape) <= MOST_CELLS
    return split(graph, grid, cell.axes) if tiny and value.dtype.kind not in "iu" else grid  # an index saves no work


def relabelled(grid: Grid, moves: Mapping[int, int], shape: Sequence[int]) -> Grid:
    """The same entries with each axis at its new place. That is all of a transpose, a squeeze or a broadcast."""
    apart, lengths = long_axes(grid.cells.shape), [1] * len(shape)
    for axis in apart:
        lengths[moves[axis]] = grid.shape[axis]
    cells = map_cells(lambda cell: Cell(cell.node, tuple(moves.get(axis, axis) for axis in cell.axes)), grid.cells)
    order = np.argsort([moves[axis] for axis in apart])
    return Grid(tuple(shape), cells.squeeze().transpose(order).reshape(lengths))


def _sliced_cell(graph: Graph, axis: int, start: int, stop: int, cell: Cell) -> Cell:
    if axis not in cell.axes:
        return cell
    node, at = cell.node, cell.axes.index(axis)
    if node.constant is not None:
        return _constant_cell(graph, node.constant.take(range(start, stop), at), cell.axes)
    kept = [i for i in range(len(node.shape)) if i != at or stop - start != 1]
    shape = [stop - start if i == at else node.shape[i] for i in kept]

    def make(array: Any) -> Any:
        return lax.reshape(lax.slice_in_dim(array, start, stop, axis=at), shape)

    view = graph.node(("slice", at, start, stop), make, [node], shape, node.dtype, is_view=True)
    return Cell(view, tuple(cell.axes[i] for i in kept))


def sliced(graph: Graph, grid: Grid, axis: int, start: int, stop: int) -> Grid:
    if stop - start == grid.shape[axis]:
        return grid
    shape = (*grid.shape[:axis], stop - start, *grid.shape[axis + 1 :])
    if stop == start:
        return of_constant(graph, np.zeros(shape, grid.cells.flat[0].node.dtype))
    if grid.cells.shape[axis] > 1:
        return Grid(shape, grid.cells.take(range(start, stop), axis))
    return Grid(shape, map_cells(partial(_sliced_cell, graph, axis, start, stop), grid.cells))


def split(graph: Graph, grid: Grid, axes: Sequence[int]) -> Grid:
    """Held entry by entry along these axes too."""
    for axis in axes:
        if grid.cells.shape[axis] < grid.shape[axis]:
            parts = [sliced(graph, grid, axis, i, i + 1).cells for i in range(grid.shape[axis])]
            grid = Grid(grid.shape, np.concatenate(parts, axis))
    return grid


def aligned(graph: Graph, grids: Sequence[Grid]) -> list[Grid]:
    """Grids of one rank, held alike: apart wherever any is, or whole if that would make too many cells."""
    shapes = {grid.cells.shape for grid in grids}
    if len(shapes) == 1 and grids[0].cells.size <= MOST_CELLS:
        return list(grids)
    lengths = [max(each) for each in zip(*shapes, strict=True)]
    if math.prod(lengths) > MOST_CELLS:
        return [merged(graph, grid) for grid in grids]
    return [split(graph, grid, long_axes(lengths)) for grid in grids]


def merged(graph: Graph, grid: Grid) -> Grid:
    """Held in one cell."""
    cells = list(grid.cells.flat)
    if len(set(cells)) == 1:
        return Grid(grid.shape, np.full((1,) * len(grid.shape), cells[0]))
    apart = long_axes(grid.cells.shape)
    axes = sorted({*apart, *(axis for cell in cells for axis in cell.axes)})
    shape = [graph.lanes if axis == LANES else grid.shape[axis] for axis in axes]
    each = [1 if axis in apart else size for axis, size in zip(axes, shape, strict=True)]
    places = tuple(tuple(map(axes.index, cell.axes)) for cell in cells)

    def make(*arrays: Any) -> Any:
        parts = [placed(array, at, each) for array, at in zip(arrays, places, strict=True)]
        for axis in reversed(apart):
            size = grid.shape[axis]
            parts = [lax.concatenate(parts[i : i + size], axes.index(axis)) for i in range(0, len(parts), size)]
        return parts[0]

    name = "merge", places, tuple(each), tuple(shape)
    node = graph.node(name, make, [cell.node for cell in cells], shape, cells[0].node.dtype)
    return Grid(grid.shape, np.full((1,) * len(grid.shape), Cell(node, tuple(axes))))


def as_array(graph: Graph, cell: Cell, shape: Sequence[int], lanes: bool, value: Any) -> Any:
    """The cell's value at its full shape, with the lanes last if it is to have them."""
    return placed(value, [min(axis, len(shape)) for axis in cell.axes], (*shape, *[graph.lanes] * lanes))


def applied(
    graph: Graph,
    name: Hashable,
    function: Callable[..., Sequence[Any]],
    operands: Sequence[Grid],
    lanes: Sequence[bool],
    results: Sequence[Any],
) -> list[Grid]:
    """`function` of whole arrays, those marked in `lanes` with the lanes last. `results` have a shape and a dtype."""
    cells, has_lanes = [merged(graph, grid).cells.item() for grid in operands], any(lanes)
    forms = [(cell, grid.shape, marked) for cell, grid, marked in zip(cells, operands, lanes, strict=True)]
    shapes = [[size for size in result.shape if size != 1] + [graph.lanes] * has_lanes for result in results]

    def make(*values: Any) -> list[Any]:
        found = function(*(as_array(graph, *form, value) for form, value in zip(forms, values, strict=True)))
        return list(map(lax.reshape, found, shapes))

    call = graph.node((name, *forms), make, [cell.node for cell in cells], (), None)
    return [
        of_node(graph.node(i, itemgetter(i), [call], shapes[i], result.dtype, is_view=True), result.shape, has_lanes)
        for i, result in enumerate(results)
    ]
