"""Follows the trace of a function of one replicate, and rebuilds it for all the lanes at once."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial, reduce

import jax
import numpy as np
from jax import lax
from jax.extend import core
from numpy.typing import ArrayLike

from eqjax.backend.aliases import PyTree
from eqjax.backend.lanes import elementary, grids
from eqjax.backend.lanes.graph import Cell, Graph, Make, Node, Shaped, aval_of
from eqjax.backend.lanes.grids import SHORT, Grid, long_axes, with_length
from eqjax.backend.lanes.kernels import COSTLY, emit, in_one_loop
from eqjax.backend.lanes.loops import loop
from eqjax.backend.lanes.whole import over_lanes

_WRITTEN_OUT = 12  # the longest sum that becomes separate additions
_FOLD = 8  # a longer sum is cut into so many parts, which are added entry by entry
_VECTORISED = frozenset(
    "abs add and bitcast_convert_type convert_element_type div eq exp ge gt integer_pow is_finite le logistic lt "  # noqa: SIM905
    "max min mul ne neg not or select_n shift_left shift_right_arithmetic shift_right_logical sign sqrt square sub "
    "xor".split()
)
_LIBRARY_CALLS = frozenset({"atanh", "cos", "expm1", "log", "log1p", "pow", "rsqrt", "sin", "tanh"})
_REDUCTIONS = {
    "reduce_sum": lax.add_p,
    "reduce_max": lax.max_p,
    "reduce_min": lax.min_p,
    "reduce_or": lax.or_p,
    "reduce_and": lax.and_p,
}
SUBSTITUTES: dict[str, Make] = {"log": elementary.log, "exp": elementary.exp, "logistic": elementary.logistic}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}

Results = Sequence[Grid] | None
Axes = Sequence[int]


class Interpreter:
    """Builds the graph of a trace, equation by equation.

    A rule is a method named after its primitive. Where it returns None, the primitive gets whole arrays.
    """

    def __init__(self, lanes: int) -> None:
        self.graph = Graph(lanes)
        self.loops: dict[Hashable, list[Grid]] = {}

    def known(self, value: ArrayLike, aval: Shaped) -> Grid:
        return grids.of_constant(self.graph, np.asarray(value, aval.dtype))

    def run(self, closed: core.ClosedJaxpr, arguments: Sequence[Grid]) -> list[Grid]:
        jaxpr = closed.jaxpr
        constants = zip(jaxpr.constvars, closed.consts, strict=True)
        values = {var: self.known(value, aval_of(var)) for var, value in constants}
        values.update(zip(jaxpr.invars, arguments, strict=True))

        def read(atom: core.Var | core.Literal) -> Grid:
            return self.known(atom.val, aval_of(atom)) if isinstance(atom, core.Literal) else values[atom]

        for equation in jaxpr.eqns:
            results = self.apply(equation, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def apply(self, equation: core.JaxprEqn, operands: list[Grid]) -> Sequence[Grid]:
        primitive, params = equation.primitive, equation.params
        name = primitive.name
        avals = [aval_of(var) for var in equation.outvars]
        if name in _CALLS:
            return self.run(params[_CALLS[name]], operands)
        results = None
        if name in _REDUCTIONS:
            results = self.reduction(equation, operands[0])
        elif rule := getattr(self, f"_{name}", None):
            results = rule(avals[0], *operands, **params)
        if results is not None:
            return results
        if name in _VECTORISED or name in _LIBRARY_CALLS:
            return [self.elementwise(primitive, operands, avals[0].dtype, **params)]
        function, take_lanes = over_lanes(equation, [grid.has_lanes for grid in operands], self.graph.lanes)
        return grids.applied(self.graph, (primitive, *params.values()), function, operands, take_lanes, avals)

    def elementwise(
        self, primitive: core.Primitive, operands: Sequence[Grid], dtype: np.dtype | None = None, /, **params: Hashable
    ) -> Grid:
        dtype = operands[-1].dtype if dtype is None else dtype
        shape = np.broadcast_shapes(*(grid.shape for grid in operands))
        if shape:  # a scalar operand takes the shape of the others
            operands = [grid if grid.shape else grids.relabelled(grid, {}, shape) for grid in operands]
        make: Make = partial(primitive.bind, **params)
        vectorises = primitive.name in _VECTORISED
        if dtype == np.float64 and primitive.name in SUBSTITUTES and operands[0].has_lanes:
            make = SUBSTITUTES[primitive.name]
            vectorises = True
        if primitive.name in COSTLY and dtype == np.float64:
            make = in_one_loop(make)
        given_params = tuple(value for value in params.values() if value is not None)

        def of_cells(*cells: Cell) -> Cell:
            return self.graph.elementwise(primitive.name, given_params, make, cells, dtype, vectorises)

        operands = grids.aligned(self.graph, operands)
        return Grid(shape, grids.map_cells(of_cells, *(grid.cells for grid in operands)))

    def combined(self, primitive: core.Primitive, parts: Iterable[Grid]) -> Grid:
        """Return the parts combined from left to right by a primitive of two operands."""
        return reduce(lambda *pair: self.elementwise(primitive, pair), parts)

    def entries(self, grid: Grid, axis: int) -> list[Grid]:
        return [grids.sliced(self.graph, grid, axis, i, i + 1) for i in range(grid.shape[axis])]

    def reduction(self, equation: core.JaxprEqn, grid: Grid) -> Results:
        if 0 in grid.shape:
            return None
        primitive = _REDUCTIONS[equation.primitive.name]
        for axis in sorted(equation.params["axes"], key=lambda axis: grid.shape[axis]):
            grid = self.reduced(primitive, grid, axis)
        return self._reshape(aval_of(equation.outvars[0]), grid)

    def reduced(self, primitive: core.Primitive, grid: Grid, axis: int) -> Grid:
        """Reduce one axis. A long one is folded first, which XLA runs faster than a reduction that leaves the lanes."""
        left_over: list[Grid] = []
        while grid.shape[axis] > _WRITTEN_OUT:
            size = grid.shape[axis] // _FOLD
            left_over += self.entries(grids.sliced(self.graph, grid, axis, _FOLD * size, grid.shape[axis]), axis)
            parts = [grids.sliced(self.graph, grid, axis, i * size, (i + 1) * size) for i in range(_FOLD)]
            grid = self.combined(primitive, parts)
        return self.combined(primitive, self.entries(grid, axis) + left_over)

    def _add_any(self, aval: Shaped, *operands: Grid) -> Results:
        return [self.elementwise(lax.add_p, operands)]

    def _stop_gradient(self, aval: Shaped, grid: Grid) -> Results:
        return [grid]

    def _iota(self, aval: Shaped, *, dimension: int, **_: object) -> Results:
        steps = self.known(np.arange(aval.shape[dimension]), aval)
        if steps.shape[0] <= SHORT:  # an identity matrix is then known entry by entry
            steps = grids.split(self.graph, steps, [0])
        return [grids.relabelled(steps, {0: dimension}, aval.shape)]

    def _broadcast_in_dim(self, aval: Shaped, grid: Grid, *, broadcast_dimensions: Axes, **_: object) -> Results:
        return [grids.relabelled(grid, dict(enumerate(broadcast_dimensions)), aval.shape)]

    def _transpose(self, aval: Shaped, grid: Grid, *, permutation: Axes) -> Results:
        return [grids.relabelled(grid, {old: new for new, old in enumerate(permutation)}, aval.shape)]

    def _reshape(self, aval: Shaped, grid: Grid, *, dimensions: Axes | None = None, **_: object) -> Results:
        old, new = long_axes(grid.shape), long_axes(aval.shape)
        if dimensions is not None or [grid.shape[i] for i in old] != [aval.shape[i] for i in new]:
            return None
        return [grids.relabelled(grid, dict(zip(old, new, strict=True)), aval.shape)]

    def _squeeze(self, aval: Shaped, grid: Grid, **_: object) -> Results:
        return self._reshape(aval, grid)

    def _slice(
        self,
        aval: Shaped,
        grid: Grid,
        *,
        start_indices: Sequence[int],
        limit_indices: Sequence[int],
        strides: Sequence[int] | None,
    ) -> Results:
        if strides is not None and any(stride != 1 for stride in strides):
            return None
        for axis, ends in enumerate(zip(start_indices, limit_indices, strict=True)):
            grid = grids.sliced(self.graph, grid, axis, *ends)
        return [grid]

    def _split(self, aval: Shaped, grid: Grid, *, sizes: Sequence[int], axis: int) -> Results:
        stops = np.cumsum(sizes).tolist()
        return [
            grids.sliced(self.graph, grid, axis, stop - size, stop) for size, stop in zip(sizes, stops, strict=True)
        ]

    def _unstack(self, aval: Shaped, grid: Grid, *, axis: int) -> Results:
        moves = dict(zip(long_axes(with_length(grid.shape, axis, 1)), long_axes(aval.shape), strict=True))
        return [grids.relabelled(part, moves, aval.shape) for part in self.entries(grid, axis)]

    def joined(self, parts: Sequence[Grid], axis: int) -> Grid:
        nonempty = [part for part in parts if part.shape[axis]]
        parts = nonempty if nonempty else parts[:1]
        length = sum(part.shape[axis] for part in parts)
        shape = with_length(parts[0].shape, axis, length)
        if len(parts) == 1:
            return parts[0]
        if length <= SHORT:
            entries = grids.aligned(self.graph, [entry for part in parts for entry in self.entries(part, axis)])
            return Grid(shape, np.concatenate([entry.cells for entry in entries], axis))
        result = jax.ShapeDtypeStruct(shape, parts[0].dtype)
        take_lanes = [any(part.has_lanes for part in parts)] * len(parts)
        (whole,) = grids.applied(
            self.graph, ("join", axis), lambda *arrays: [lax.concatenate(arrays, axis)], parts, take_lanes, [result]
        )
        return whole

    def _concatenate(self, aval: Shaped, *parts: Grid, dimension: int) -> Results:
        return [self.joined(parts, dimension)]

    def _stack(self, aval: Shaped, *parts: Grid, axis: int) -> Results:
        moves = {i: i if i < axis else i + 1 for i in range(len(parts[0].shape))}
        shape = with_length(aval.shape, axis, 1)
        return [self.joined([grids.relabelled(part, moves, shape) for part in parts], axis)]

    def _pad(
        self, aval: Shaped, grid: Grid, filler: Grid, *, padding_config: Sequence[tuple[int, int, int]]
    ) -> Results:
        if any(gap for *_, gap in padding_config):
            return None
        for axis, (before, after, _) in enumerate(padding_config):
            if min(before, after) < 0:  # a pad's derivative, which XLA refuses without its simplifier
                grid = grids.sliced(self.graph, grid, axis, max(-before, 0), grid.shape[axis] + min(after, 0))
            low = grids.relabelled(filler, {}, with_length(grid.shape, axis, max(before, 0)))
            high = grids.relabelled(filler, {}, with_length(grid.shape, axis, max(after, 0)))
            grid = self.joined([low, grid, high], axis)
        return [grid]

    def _dot_general(
        self, aval: Shaped, *operands: Grid, dimension_numbers: lax.DotDimensionNumbers, **_: object
    ) -> Results:
        summed, batch = dimension_numbers
        lengths = [operands[0].shape[axis] for axis in summed[0]]
        if not 0 < math.prod(lengths) <= _WRITTEN_OUT or any(grid.dtype != aval.dtype for grid in operands):
            return None
        factors = []
        place = len(batch[0])  # the result has the batch axes first, and then each operand's free axes
        for grid, its_summed, its_batch in zip(operands, summed, batch, strict=True):
            free = [axis for axis in range(len(grid.shape)) if axis not in (*its_summed, *its_batch)]
            moves = {axis: new for new, axis in enumerate(its_batch)}
            moves |= {axis: new for new, axis in enumerate(free, place)}
            place += len(free)
            parts = [grid]
            for axis in its_summed:
                parts = [entry for part in parts for entry in self.entries(part, axis)]
            factors.append([grids.relabelled(part, moves, aval.shape) for part in parts])
        products = (self.elementwise(lax.mul_p, pair) for pair in zip(*factors, strict=True))
        return [self.combined(lax.add_p, products)]

    def _cond(
        self,
        aval: Shaped,
        _: Grid,
        *operands: Grid,
        branches: Sequence[core.ClosedJaxpr],
        branches_platforms: Sequence[Sequence[str] | None] | None = None,
    ) -> Results:
        if branches_platforms is None:
            return None
        ours = next(i for i, platforms in enumerate(branches_platforms) if platforms is None or "cpu" in platforms)
        return self.run(branches[ours], operands)

    def _while(
        self,
        aval: Shaped,
        *operands: Grid,
        cond_jaxpr: core.ClosedJaxpr,
        cond_nconsts: int,
        body_jaxpr: core.ClosedJaxpr,
        body_nconsts: int,
    ) -> Results:
        cond_constants = operands[:cond_nconsts]
        body_constants = operands[cond_nconsts : cond_nconsts + body_nconsts]
        initial = operands[cond_nconsts + body_nconsts :]

        def tested(values: Sequence[Grid]) -> list[Grid]:
            return [*values, grids.merged(self.graph, *self.run(cond_jaxpr, [*cond_constants, *values]))]

        def where(going: Grid, old: Grid, new: Grid) -> Grid:
            """Under `vmap` the condition has an entry for each case, whose axes come first in every value."""
            by_case = grids.relabelled(going, {axis: axis for axis in range(len(going.shape))}, old.shape)
            return self.elementwise(lax.select_n_p, [by_case, old, new])

        def body(carry: list[Grid]) -> list[Grid]:
            *old, going = carry
            new = self.run(body_jaxpr, [*body_constants, *old])
            if going.has_lanes or going.shape:  # a lane or a case that is done stays as it is
                new = [where(going, *pair) for pair in zip(old, new, strict=True)]
            return tested(new)

        key = cond_jaxpr, body_jaxpr, *((grid.cells.shape, *grid.cells.flat) for grid in operands)
        if key not in self.loops:  # the same matrix is inverted for several derivatives
            *final, _going = loop(self.graph, body, tested(initial))
            self.loops[key] = final
        return self.loops[key]


def map_lanes(function: Callable[[PyTree, PyTree], PyTree], shared: PyTree, replicates: PyTree) -> PyTree:
    """Return `jax.vmap(function, (None, -1), -1)(shared, replicates)`, under `jax.jit`. It drops side effects."""
    lanes = jax.tree.leaves(replicates)[0].shape[-1]
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), replicates)
    closed, returned = jax.make_jaxpr(function, return_shape=True)(shared, one)
    interpreter = Interpreter(lanes)
    graph = interpreter.graph

    given = {}
    arguments = []
    for leaf, aval in zip(jax.tree.leaves((shared, replicates)), closed.in_avals, strict=True):
        has_lanes = leaf.ndim > aval.ndim
        node = Node(grids.node_shape(graph, aval.shape, has_lanes), aval.dtype)
        given[node] = lax.reshape(leaf, node.shape)
        arguments.append(grids.of_node(node, aval.shape, has_lanes))

    results = interpreter.run(closed, arguments)
    cells = [grids.merged(graph, grid).cells.item() for grid in results]
    values = emit([cell.node for cell in cells], given)
    arrays = [
        grids.as_array(graph, cell, grid.shape, has_lanes=True, value=value)
        for cell, grid, value in zip(cells, results, values, strict=True)
    ]
    return jax.tree.unflatten(jax.tree.structure(returned), arrays)
