"""The operations that are given whole arrays, with the lanes last."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

# These call LAPACK, which must not be given a batch: see `linalg._one_by_one`.
_LAPACK = frozenset({"cholesky", "eig", "eigh", "geqrf", "lu", "qr", "schur", "svd", "triangular_solve"})


def _primitives(equations: Sequence[Any]) -> Iterator[str]:
    for equation in equations:
        yield equation.primitive.name
        for inner in core.jaxprs_in_params(equation.params):
            yield from _primitives(inner.eqns)


def calls_lapack(equations: Sequence[Any]) -> bool:
    return not _LAPACK.isdisjoint(_primitives(equations))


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

    def in_turn(*operands: Any) -> Sequence[Any]:
        def one(lane: Any) -> Sequence[Any]:
            return bind(*(x[..., lane] if has else x for x, has in zip(operands, marked, strict=True)))

        return jax.tree.map(partial(jnp.moveaxis, source=0, destination=-1), lax.map(one, jnp.arange(lanes)))

    if not any(marked):
        return bind, marked
    if calls_lapack([equation]):
        return in_turn, marked
    if (found := _with_lanes(equation, lanes)) is not None and all(np.less_equal(marked, found[0])):
        return lambda *operands: bind(*operands, *found[2], **found[1]), found[0]
    return jax.vmap(bind, [-1 if has else None for has in marked], -1), marked
