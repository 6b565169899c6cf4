"""The operations that are given whole arrays, with the lanes last."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend import core

from eqjax.backend.aliases import Tensor
from eqjax.backend.lanes.graph import aval_of


class _WithLanes(NamedTuple):
    """How a primitive is called so that it works on all the lanes."""

    take_lanes: list[bool]  # one flag for each operand
    new_params: dict[str, object]
    further_operands: tuple[np.ndarray, ...] = ()


def _with_lanes(equation: core.JaxprEqn, lanes: int) -> _WithLanes | None:
    """Return the call for an operation whose operands `vmap` would transpose first, and None for any other."""
    name, params = equation.primitive.name, equation.params
    count = len(equation.invars)
    if name == "concatenate":
        return _WithLanes([True] * count, {})
    if name == "reshape" and params["dimensions"] is None:
        return _WithLanes([True], {"new_sizes": (*params["new_sizes"], lanes), "sharding": None})
    if name == "dynamic_slice":
        zero = np.zeros((), aval_of(equation.invars[-1]).dtype)
        return _WithLanes([True, *[False] * (count - 1)], {"slice_sizes": (*params["slice_sizes"], lanes)}, (zero,))
    if name == "gather":
        numbers = params["dimension_numbers"]
        lane_axis = len(aval_of(equation.outvars[0]).shape)
        numbers = numbers._replace(offset_dims=(*numbers.offset_dims, lane_axis))
        return _WithLanes([True, False], {"dimension_numbers": numbers, "slice_sizes": (*params["slice_sizes"], lanes)})
    if name in ("scatter", "scatter-add"):
        numbers = params["dimension_numbers"]
        lane_axis = len(aval_of(equation.invars[2]).shape)
        numbers = numbers._replace(update_window_dims=(*numbers.update_window_dims, lane_axis))
        return _WithLanes([True, False, True], {"dimension_numbers": numbers})
    return None


def over_lanes(
    equation: core.JaxprEqn, have_lanes: list[bool], lanes: int
) -> tuple[Callable[..., Sequence[Array]], list[bool]]:
    """Return the operation for operands of which some have lanes, and which of them it must be given with lanes."""

    def bind(*operands: Tensor, **changes: object) -> Sequence[Array]:
        result = equation.primitive.bind(*operands, **{**equation.params, **changes})
        return result if equation.primitive.multiple_results else [result]

    if not any(have_lanes):
        return bind, have_lanes
    call = _with_lanes(equation, lanes)
    if call is not None and all(takes for takes, has in zip(call.take_lanes, have_lanes, strict=True) if has):
        return lambda *operands: bind(*operands, *call.further_operands, **call.new_params), call.take_lanes
    return jax.vmap(bind, [-1 if has else None for has in have_lanes], -1), have_lanes
