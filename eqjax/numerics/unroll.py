"""A transform that rewrites small stacked arrays as one array an entry. It changes speed, never values.

XLA's CPU loops do not vectorise across a concatenation or a pad, and a 2 x 2 Hessian is made of those.
Here a function is traced and then replayed with each small [*entries, groups, replicates] array held as a NumPy
grid of its [groups, replicates] entries. Stacking and slicing then happen while tracing, and what is left to
compile is plain elementwise arithmetic. An operation without a rule is given its whole operands again.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

_SHORT = 12
ELEMENTWISE = frozenset(
    "abs add add_any and bitcast_convert_type convert_element_type copy div eq exp expm1 ge gt integer_pow "  # noqa: SIM905
    "is_finite le log log1p logistic lt max min mul ne neg not optimization_barrier or pow rsqrt select_n "
    "shift_left shift_right_arithmetic sign sqrt square sub tanh".split()
)
_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_and": lax.bitwise_and,
}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


class _Grid:
    """An array's entries, in an object array over all its axes but the last two."""

    def __init__(self, entries: np.ndarray) -> None:
        self.entries = entries


def _objects(items: Iterable[Any], shape: Sequence[int]) -> np.ndarray:
    return np.fromiter(items, object, math.prod(shape)).reshape(shape)


jax.tree_util.register_pytree_node(
    _Grid,
    lambda grid: (list(grid.entries.flat), grid.entries.shape),
    lambda shape, entries: _Grid(_objects(entries, shape)),
)


def _entries(value: Any) -> np.ndarray:
    if isinstance(value, _Grid):
        return value.entries
    outer = np.shape(value)[:-2]
    if not outer:
        return _objects([value], ())
    if not isinstance(value, jax.Array):
        return _objects(np.asarray(value).reshape(-1, *value.shape[-2:]), outer)
    flat = lax.reshape(value, (math.prod(outer), *value.shape[-2:]))
    return _objects((lax.index_in_dim(flat, i, keepdims=False) for i in range(len(flat))), outer)


def _whole(value: Any) -> Any:
    if not isinstance(value, _Grid):
        return value
    stacked = jnp.stack(list(value.entries.flat))
    return stacked.reshape(value.entries.shape + stacked.shape[1:])


def _identity(value: Any) -> Any:
    if isinstance(value, _Grid | jax.Array) or np.size(value) > _SHORT:
        return id(value)
    constant = np.asarray(value)
    return constant.dtype, constant.shape, constant.tobytes()


def _rearranged(name: str, params: dict[str, Any], grids: list[np.ndarray], target: tuple[int, ...]) -> Any:
    """The results of an operation that only moves entries about, or None."""
    grid, axis = grids[0], params.get("axis", params.get("dimension", 0))
    if name == "squeeze" or (name == "reshape" and not params["dimensions"]):
        return [grid.reshape(target[:-2])]
    if name == "transpose" and params["permutation"][-2:] == (grid.ndim, grid.ndim + 1):
        return [grid.transpose(params["permutation"][:-2])]
    if name == "stack" and axis <= grid.ndim:
        return [np.stack(grids, axis)]
    if axis >= grid.ndim:
        return None
    if name == "concatenate":
        return [np.concatenate(grids, axis)]
    if name == "unstack":
        return [np.moveaxis(grid, axis, 0)[i, ...] for i in range(grid.shape[axis])]
    if name == "split":
        return np.split(grid, np.cumsum(params["sizes"])[:-1], axis)
    if name == "pad" and all(low >= 0 <= high and not gap for low, high, gap in params["padding_config"]):
        padded = _objects([lax.broadcast(grids[1].item(), target[-2:])] * math.prod(target[:-2]), target[:-2])
        lows = (low for low, _, _ in params["padding_config"])
        padded[tuple(slice(low, low + size) for size, low in zip(grid.shape, lows, strict=False))] = grid
        return [padded]
    return None


def _reduced(primitive: Any, params: dict[str, Any], value: Any) -> Any:
    """XLA's reductions are slow over a short axis that is not the last, so those are written out."""
    axes = params["axes"]
    if not all(0 < value.shape[axis] <= _SHORT and axis < value.ndim - 1 for axis in axes):
        return primitive.bind(value, **params)
    for axis in sorted(axes, reverse=True):
        parts = [lax.index_in_dim(value, i, axis, keepdims=False) for i in range(value.shape[axis])]
        value = reduce(_REDUCTIONS[primitive.name], parts)
        if len(parts) > 1 and value.ndim > 2:
            value = lax.optimization_barrier(value)
    return value


class _Replay:
    """Replays equations in one scope, computing nothing twice."""

    def __init__(self, entries: int) -> None:
        self.most_entries = entries
        self.known: dict[Any, tuple[Any, Any]] = {}

    def small(self, shape: tuple[int, ...]) -> bool:
        return 0 < math.prod(shape[:-2]) <= self.most_entries

    def once(self, key: Any, function: Callable[..., Any], *operands: Any) -> Any:
        key = (key, *map(_identity, operands))
        if key not in self.known:
            self.known[key] = function(*operands), operands  # holding the operands keeps their ids unique
        return self.known[key][0]

    def each(self, key: Any, function: Callable[..., Any], *grids: np.ndarray) -> np.ndarray:
        together = np.broadcast(*grids)
        return _objects((self.once(key, function, *entries) for entries in together), together.shape)

    def run(self, closed: Any, arguments: Sequence[Any]) -> list[Any]:
        jaxpr = closed.jaxpr
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *arguments), strict=True))

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, core.Literal) else values[atom]

        needed, equations = {atom for atom in jaxpr.outvars if not isinstance(atom, core.Literal)}, []
        for equation in reversed(jaxpr.eqns):
            if not needed.isdisjoint(equation.outvars):
                equations.append(equation)
                needed.update(atom for atom in equation.invars if not isinstance(atom, core.Literal))
        for equation in reversed(equations):
            results = self.apply(equation, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def apply(self, equation: Any, operands: list[Any]) -> Sequence[Any]:
        primitive, params = equation.primitive, equation.params
        if primitive.name in _CALLS:
            return self.run(params[_CALLS[primitive.name]], operands)
        if primitive.name == "while":
            return self.loop(params, operands)

        def bind(*arguments: Any) -> Sequence[Any]:
            if primitive.name in _REDUCTIONS:
                return [_reduced(primitive, params, _whole(*arguments))]
            result = primitive.bind(*map(_whole, arguments), **params)
            return result if primitive.multiple_results else [result]

        key = (primitive, *params.values())
        shapes = [atom.aval.shape for atom in (*equation.invars, *equation.outvars)]
        if operands and all(map(self.small, shapes)):
            grids = [self.once("entries", _entries, operand) for operand in operands]
            if primitive.name in ELEMENTWISE:
                found = [self.each(key, lambda *entries: bind(*entries)[0], *grids)]
            else:
                found = self.reshaped(primitive.name, params, grids, shapes[0], shapes[-1])
            if found is not None:
                return [_Grid(grid) if grid.ndim else grid.item() for grid in found]
        return self.once(("whole", *key), bind, *operands)

    def reshaped(
        self,
        name: str,
        params: dict[str, Any],
        grids: list[np.ndarray],
        source: tuple[int, ...],
        target: tuple[int, ...],
    ) -> Any:
        """The results' entries, or None where no rule applies."""
        grid, lanes = grids[0], target[-2:]
        if len(target) < 2 or max(len(source), len(target)) == 2:
            return None
        if name == "broadcast_in_dim" and len(grids) == 1:
            axes, offset = params["broadcast_dimensions"], len(target) - 2
            if any((i < grid.ndim) != (axes[i] < offset) for i, size in enumerate(source) if size > 1):
                return None
            placed = tuple(source[axes.index(axis)] if axis in axes else 1 for axis in range(len(target)))
            grid = self.each(
                (name, placed[-2:], lanes),
                lambda x: jnp.broadcast_to(lax.reshape(x, placed[-2:]), lanes),
                grid,
            )
            return [np.broadcast_to(grid.reshape(placed[:-2]), target[:-2])]
        if len(source) < 2:
            return None
        if name == "slice" and set(params["strides"] or [1]) == {1}:
            start, limit = params["start_indices"], params["limit_indices"]
            grid = grid[tuple(map(slice, start[:-2], limit[:-2]))]
            if source[-2:] == lanes:
                return [grid]
            return [self.each((name, start[-2:], limit[-2:]), lambda x: lax.slice(x, start[-2:], limit[-2:]), grid)]
        if name in _REDUCTIONS and max(params["axes"], default=0) < grid.ndim:
            moved = np.moveaxis(grid, params["axes"], range(len(params["axes"]))).reshape(-1, *target[:-2])
            parts = [moved[i, ...] for i in range(len(moved))]
            return [reduce(lambda left, right: self.each(name, _REDUCTIONS[name], left, right), parts)]
        return _rearranged(name, params, grids, target) if source[-2:] == lanes else None

    def loop(self, params: dict[str, Any], operands: list[Any]) -> Sequence[Any]:
        def carried(values: Iterable[Any]) -> list[Any]:
            """The form that the carry keeps from one pass to the next."""
            return [
                _Grid(_entries(x)) if isinstance(x, _Grid) or (np.ndim(x) > 2 and self.small(x.shape)) else x
                for x in values
            ]

        def scope(name: str, arguments: list[Any]) -> list[Any]:
            return _Replay(self.most_entries).run(params[name], arguments)

        tests, steps = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        operands = carried(operands)
        return lax.while_loop(
            lambda carry: scope("cond_jaxpr", operands[:tests] + carry)[0],
            lambda carry: carried(scope("body_jaxpr", operands[tests:steps] + carry)),
            operands[steps:],
        )


def unrolled(function: Callable[..., Any], *, entries: int) -> Callable[..., Any]:
    """`function`, for use under `jax.jit`. Arrays of at most `entries` entries are held entry by entry."""

    def replayed(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = _Replay(entries).run(closed, jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), map(_whole, results))

    return replayed
