"""`jax.vmap` over a last axis that stays last.

`vmap` moves the mapped axis to the front at the first broadcast, and XLA then loops over a matrix's few
columns innermost, without vectorising. Mapping one operation at a time keeps the lanes where they are.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
from jax import Array, lax
from jax.extend import core

from eqjax.numerics.unroll import ELEMENTWISE

# These call LAPACK, which must not be given a batch: see `linalg._one_by_one`.
_LAPACK = frozenset({"cholesky", "custom_linear_solve", "eig", "eigh", "lu", "qr", "schur", "svd", "triangular_solve"})


def _primitives(jaxpr: Any) -> Iterator[str]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in core.jaxprs_in_params(equation.params):
            yield from _primitives(inner)


def _run(closed: Any, arguments: Sequence[Any], lanes: int) -> list[Any]:
    """A value has lanes exactly when it has one more axis than was traced."""
    jaxpr = closed.jaxpr
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *arguments), strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        primitive, params, operands = equation.primitive, equation.params, list(map(read, equation.invars))
        mapped = [jax.numpy.ndim(x) > atom.aval.ndim for x, atom in zip(operands, equation.invars, strict=True)]
        bind = partial(primitive.bind, **params)
        shape = (*equation.outvars[0].aval.shape, lanes)
        if primitive.name == "jit":
            result: Any = _run(params["jaxpr"], operands, lanes)
        elif not any(mapped):
            result = bind(*operands)
        elif primitive.name in ELEMENTWISE:
            ends = [[len(shape) - 1] * each for each in mapped]
            axes = [[*range(atom.aval.ndim), *end] for atom, end in zip(equation.invars, ends, strict=True)]
            result = bind(*(lax.broadcast_in_dim(x, shape, at) for x, at in zip(operands, axes, strict=True)))
        elif primitive.name == "broadcast_in_dim":
            result = lax.broadcast_in_dim(operands[0], shape, (*params["broadcast_dimensions"], len(shape) - 1))
        else:
            result = jax.vmap(bind, [-1 if each else None for each in mapped], -1)(*operands)
        values.update(zip(equation.outvars, result if primitive.multiple_results else [result], strict=True))
    return list(map(read, jaxpr.outvars))


def map_lanes(function: Callable[[Any], Array], tree: Any) -> Array:
    leaves = jax.tree.leaves(tree)
    lanes = leaves[0].shape[-1]
    closed = jax.make_jaxpr(function)(jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), tree))
    names = set(_primitives(closed.jaxpr))
    if names & _LAPACK:
        return jax.numpy.moveaxis(lax.map(function, jax.tree.map(lambda x: jax.numpy.moveaxis(x, -1, 0), tree)), 0, -1)
    if any(name.startswith("custom") for name in names):  # these cannot be bound again by hand
        return jax.vmap(function, -1, -1)(tree)
    (result,) = _run(closed, leaves, lanes)
    shape = closed.out_avals[0].shape
    return lax.broadcast_in_dim(result, (*shape, lanes), range(jax.numpy.ndim(result)))
