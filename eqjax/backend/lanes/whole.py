"""The operations that are given whole arrays, with the lanes last."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np


def _with_lanes(equation: Any, lanes: int) -> tuple[list[bool], dict[str, Any], list[Any]] | None:
    """For what `vmap` would transpose first: the operands that take lanes, new parameters, and further operands."""
    name, params, count = equation.primitive.name, equation.params, len(equation.invars)
    if name == "concatenate":
        return [True] * count, {}, []
    if name == "reshape" and params["dimensions"] is None:
        return [True], {"new_sizes": (*params["new_sizes"], lanes), "sharding": None}, []
    if name == "dynamic_slice":
        zero = np.zeros((), equation.invars[-1].aval.dtype)
        return [True, *[False] * (count - 1)], {"slice_sizes": (*params["slice_sizes"], lanes)}, [zero]
    if name == "gather":
        numbers = params["dimension_numbers"]
        numbers = numbers._replace(offset_dims=(*numbers.offset_dims, equation.outvars[0].aval.ndim))
        return [True, False], {"dimension_numbers": numbers, "slice_sizes": (*params["slice_sizes"], lanes)}, []
    if name in ("scatter", "scatter-add"):
        numbers = params["dimension_numbers"]
        numbers = numbers._replace(update_window_dims=(*numbers.update_window_dims, equation.invars[2].aval.ndim))
        return [True, False, True], {"dimension_numbers": numbers}, []
    return None


def over_lanes(equation: Any, marked: list[bool], lanes: int) -> tuple[Callable[..., Sequence[Any]], list[bool]]:
    """The operation, for operands of which the marked have lanes; and those that it must be given with lanes."""

    def bind(*operands: Any, **changes: Any) -> Sequence[Any]:
        result = equation.primitive.bind(*operands, **{**equation.params, **changes})
        return result if equation.primitive.multiple_results else [result]

    if not any(marked):
        return bind, marked
    if (found := _with_lanes(equation, lanes)) is not None and all(np.less_equal(marked, found[0])):
        return lambda *operands: bind(*operands, *found[2], **found[1]), found[0]
    return jax.vmap(bind, [-1 if has else None for has in marked], -1), marked
