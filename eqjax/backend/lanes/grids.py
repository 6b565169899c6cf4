"""An array of one replicate, held as a grid of cells: entry by entry along some short axes, whole along the rest."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter

import numpy as np
from jax import Array, lax

from eqjax.backend.aliases import Tensor
from eqjax.backend.lanes.graph import LANES, Cell, Graph, Node, Shaped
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

    @property
    def dtype(self) -> np.dtype:
        return self.cells.flat[0].node.dtype


def _of_cell(cell: Cell, shape: Sequence[int]) -> Grid:
    return Grid(tuple(shape), np.full((1,) * len(shape), cell))


def map_cells(function: Callable[..., Cell], *cells: np.ndarray) -> np.ndarray:
    together = np.broadcast(*cells)
    results = (function(*operands) for operands in together)
    return np.fromiter(results, object, together.size).reshape(together.shape)


def long_axes(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(axis for axis, size in enumerate(shape) if size != 1)


def with_length(shape: Sequence[int], axis: int, length: int) -> tuple[int, ...]:
    return (*shape[:axis], length, *shape[axis + 1 :])


def node_shape(graph: Graph, shape: Sequence[int], has_lanes: bool) -> tuple[int, ...]:
    """Return the shape of a node that holds a whole array: no axis of length one, and any lanes last."""
    sizes = tuple(size for size in shape if size != 1)
    return (*sizes, graph.lanes) if has_lanes else sizes


def of_node(node: Node, shape: Sequence[int], has_lanes: bool) -> Grid:
    axes = (*long_axes(shape), LANES) if has_lanes else long_axes(shape)
    return _of_cell(Cell(node, axes), shape)


def _constant_cell(graph: Graph, value: np.ndarray, axes: Sequence[int]) -> Cell:
    varying = [i for i in range(value.ndim) if value.size == 0 or np.any(value != value.take([0], i))]
    kept = value[tuple(slice(None) if i in varying else 0 for i in range(value.ndim))]
    return Cell(graph.constant(np.array(kept)), tuple(axes[i] for i in varying))


def of_constant(graph: Graph, value: np.ndarray) -> Grid:
    cell = _constant_cell(graph, value, range(value.ndim))
    grid = _of_cell(cell, value.shape)
    tiny = all(0 < size <= SHORT for size in cell.node.shape) and math.prod(cell.node.shape) <= MOST_CELLS
    is_index = value.dtype.kind in "iu"  # to know an index entry by entry saves no work
    return split(graph, grid, cell.axes) if tiny and not is_index else grid


def relabelled(grid: Grid, moves: Mapping[int, int], shape: Sequence[int]) -> Grid:
    """Return the grid with each axis at its new place. That is all of a transpose, a squeeze or a broadcast."""
    apart = long_axes(grid.cells.shape)
    lengths = [1] * len(shape)
    for axis in apart:
        lengths[moves[axis]] = grid.shape[axis]
    cells = map_cells(lambda cell: Cell(cell.node, tuple(moves.get(axis, axis) for axis in cell.axes)), grid.cells)
    order = np.argsort([moves[axis] for axis in apart])
    return Grid(tuple(shape), cells.squeeze().transpose(order).reshape(lengths))


def _sliced_cell(graph: Graph, axis: int, start: int, stop: int, cell: Cell) -> Cell:
    if axis not in cell.axes:
        return cell
    node = cell.node
    at = cell.axes.index(axis)
    if node.constant is not None:
        return _constant_cell(graph, node.constant.take(range(start, stop), at), cell.axes)
    kept = [i for i in range(len(node.shape)) if i != at or stop - start != 1]
    shape = [stop - start if i == at else node.shape[i] for i in kept]

    def make(array: Tensor) -> Array:
        return lax.reshape(lax.slice_in_dim(array, start, stop, axis=at), shape)

    view = graph.node(("slice", at, start, stop), make, [node], shape, node.dtype, is_view=True)
    return Cell(view, tuple(cell.axes[i] for i in kept))


def sliced(graph: Graph, grid: Grid, axis: int, start: int, stop: int) -> Grid:
    if stop - start == grid.shape[axis]:
        return grid
    shape = with_length(grid.shape, axis, stop - start)
    if stop == start:
        return of_constant(graph, np.zeros(shape, grid.dtype))
    if grid.cells.shape[axis] > 1:
        return Grid(shape, grid.cells.take(range(start, stop), axis))
    return Grid(shape, map_cells(partial(_sliced_cell, graph, axis, start, stop), grid.cells))


def split(graph: Graph, grid: Grid, axes: Sequence[int]) -> Grid:
    """Return the grid held entry by entry along these axes too."""
    for axis in axes:
        if grid.cells.shape[axis] < grid.shape[axis]:
            parts = [sliced(graph, grid, axis, i, i + 1).cells for i in range(grid.shape[axis])]
            grid = Grid(grid.shape, np.concatenate(parts, axis))
    return grid


def aligned(graph: Graph, grids: Sequence[Grid]) -> list[Grid]:
    """Return grids of one rank held alike: apart wherever any is, or whole if that would make too many cells."""
    shapes = {grid.cells.shape for grid in grids}
    if len(shapes) == 1 and grids[0].cells.size <= MOST_CELLS:
        return list(grids)
    lengths = [max(along_axis) for along_axis in zip(*shapes, strict=True)]
    if math.prod(lengths) > MOST_CELLS:
        return [merged(graph, grid) for grid in grids]
    return [split(graph, grid, long_axes(lengths)) for grid in grids]


def merged(graph: Graph, grid: Grid) -> Grid:
    """Return the grid held in one cell."""
    cells = list(grid.cells.flat)
    if len(set(cells)) == 1:
        return _of_cell(cells[0], grid.shape)
    apart = long_axes(grid.cells.shape)
    axes = sorted({*apart, *(axis for cell in cells for axis in cell.axes)})
    shape = [graph.lanes if axis == LANES else grid.shape[axis] for axis in axes]
    cell_shape = [1 if axis in apart else size for axis, size in zip(axes, shape, strict=True)]
    places = tuple(tuple(map(axes.index, cell.axes)) for cell in cells)

    def make(*arrays: Tensor) -> Array:
        parts = [placed(array, at, cell_shape) for array, at in zip(arrays, places, strict=True)]
        for axis in reversed(apart):
            size = grid.shape[axis]
            parts = [lax.concatenate(parts[i : i + size], axes.index(axis)) for i in range(0, len(parts), size)]
        return parts[0]

    name = "merge", places, tuple(cell_shape), tuple(shape)
    node = graph.node(name, make, [cell.node for cell in cells], shape, cells[0].node.dtype)
    return _of_cell(Cell(node, tuple(axes)), grid.shape)


def as_array(graph: Graph, cell: Cell, shape: Sequence[int], has_lanes: bool, value: Tensor) -> Array:
    """Return the cell's value at its full shape, with the lanes last if it is to have them."""
    places = [min(axis, len(shape)) for axis in cell.axes]
    return placed(value, places, (*shape, graph.lanes) if has_lanes else shape)


def applied(
    graph: Graph,
    name: Hashable,
    function: Callable[..., Sequence[Array]],
    operands: Sequence[Grid],
    take_lanes: Sequence[bool],
    results: Sequence[Shaped],
) -> list[Grid]:
    """Return the results of a `function` of whole arrays. Those marked in `take_lanes` have the lanes last."""
    cells = [merged(graph, grid).cells.item() for grid in operands]
    forms = [(cell, grid.shape, marked) for cell, grid, marked in zip(cells, operands, take_lanes, strict=True)]
    has_lanes = any(take_lanes)
    shapes = [node_shape(graph, result.shape, has_lanes) for result in results]

    def make(*values: Tensor) -> list[Array]:
        arrays = [as_array(graph, *form, value) for form, value in zip(forms, values, strict=True)]
        return list(map(lax.reshape, function(*arrays), shapes))

    call = graph.node((name, *forms), make, [cell.node for cell in cells], (), None)

    def result_at(i: int) -> Grid:
        view = graph.node(i, itemgetter(i), [call], shapes[i], results[i].dtype, is_view=True)
        return of_node(view, results[i].shape, has_lanes)

    return [result_at(i) for i in range(len(results))]
