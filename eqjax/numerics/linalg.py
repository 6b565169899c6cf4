"""Linear algebra on stacks of matrices shaped [rows, columns, *lanes].

With the lanes last, a small matrix operation is a few elementwise loops that the compiler vectorises.
Batched LAPACK calls on tiny matrices are tens of times slower, so LAPACK takes only the large ones.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from eqjax.numerics.elementary import log, reciprocal
from eqjax.numerics.runtime import stored

SMALL = 12


def transpose(matrix: Array) -> Array:
    return jnp.swapaxes(matrix, 0, 1)


def lanewise(constant: np.ndarray | Array, ndim: int) -> Any:
    """`constant` with trailing axes of length one, up to `ndim` axes."""
    return constant.reshape(constant.shape + (1,) * (ndim - constant.ndim))


def identity_like(matrix: Array) -> Array:
    return lanewise(np.eye(len(matrix), dtype=bool), matrix.ndim)


def over_groups(values: Array) -> Array:
    """[..., groups, replicates] summed to [..., 1, replicates]."""
    if values.shape[-2] > SMALL:
        return values.sum(-2, keepdims=True)
    return reduce(jnp.add, (values[..., group : group + 1, :] for group in range(values.shape[-2])))


def diagonal(matrix: Array) -> Array:
    if len(matrix) <= 3:
        return jnp.stack([matrix[i, i] for i in range(len(matrix))])
    return jnp.moveaxis(jnp.diagonal(matrix, axis1=0, axis2=1), -1, 0)


def outer(left: Array, right: Array) -> Array:
    return left[:, None] * right[None]


def matvec(matrix: Array, vector: Array) -> Array:
    return (matrix * vector[None]).sum(1)


def dot(left: Array, right: Array) -> Array:
    return (left * right).sum(0)


def trace_of_product(left: Array, symmetric: Array) -> Array:
    return (left * symmetric).sum(0).sum(0)


def matmul(*factors: Array) -> Array:
    def product(left: Array, right: Array) -> Array:
        if len(right) > SMALL:
            return _lanes_last(_lanes_first(left) @ _lanes_first(right))
        return (left[:, :, None] * right[None]).sum(1)

    return reduce(product, factors)


def keep(matrix: Array, mask: Array) -> Array:
    """`matrix` with the rows and columns outside `mask` replaced by those of the identity."""
    return jnp.where(mask[:, None] & mask[None], matrix, identity_like(matrix))


def _lanes_first(matrix: Array) -> Array:
    return jnp.moveaxis(matrix, (0, 1), (-2, -1))


def _lanes_last(matrix: Array) -> Array:
    return jnp.moveaxis(matrix, (-2, -1), (0, 1))


def _one_by_one(function: Callable[[Array], Any], matrix: Array) -> Any:
    """A LAPACK routine on each lane in turn.

    Given a batch, jaxlib blocks one of XLA's threads until the others have done the work. Two such calls at once
    on two cores then wait for each other for ever.
    """
    results = lax.map(function, _lanes_first(matrix).reshape(-1, *matrix.shape[:2]))
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1).reshape(x.shape[1:] + matrix.shape[2:]), results)


def _sweep(matrix: Array, *, repair: bool) -> tuple[Array, Array]:
    """The inverse and the pivots of a symmetric matrix; `repair` makes each pivot positive first."""

    def usable(pivot: Array, original: Array) -> Array:
        return jnp.maximum(jnp.abs(pivot), 1e-14 * jnp.abs(original) + 1e-150) if repair else pivot

    if len(matrix) == 1:
        return 1 / usable(matrix, matrix), matrix[0]
    if len(matrix) == 2:
        first = 1 / usable(matrix[0, 0], matrix[0, 0])
        slope = matrix[0, 1] * first
        pivot = matrix[1, 1] - slope * matrix[0, 1]
        second = 1 / usable(pivot, matrix[1, 1])
        across = -slope * second
        return jnp.array([[first - slope * across, across], [across, second]]), jnp.stack([matrix[0, 0], pivot])

    index = lanewise(np.arange(len(matrix)), matrix.ndim - 1)

    def eliminate(swept: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        k, original = step
        row = lax.dynamic_index_in_dim(swept, k, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, k, keepdims=False)
        row = jnp.where(index == k, -1.0, row)
        rest = jnp.where((index == k)[:, None] | (index == k)[None], 0.0, swept)
        return rest - outer(stored(row), stored(row / usable(pivot, original))), pivot

    swept, pivots = lax.scan(eliminate, matrix, (jnp.arange(len(matrix)), diagonal(matrix)))
    return -swept, pivots


@jax.custom_jvp
def _inverse_and_logdet(matrix: Array) -> tuple[Array, Array]:
    if len(matrix) <= SMALL:
        inverse, pivots = _sweep(matrix, repair=False)
        return inverse, log(pivots).sum(0)

    def by_cholesky(one: Array) -> tuple[Array, Array]:
        factor = jnp.linalg.cholesky(one)
        return jax.scipy.linalg.cho_solve((factor, True), jnp.eye(len(one))), 2 * jnp.log(jnp.diag(factor)).sum()

    return _one_by_one(by_cholesky, matrix)


@_inverse_and_logdet.defjvp
def _inverse_and_logdet_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # As for JAX's own `inv`, the derivative is stated once rather than traced through the factorisation.
    inverse, logdet = _inverse_and_logdet(*primals)
    (change,) = tangents
    return (inverse, logdet), (-matmul(inverse, change, inverse), trace_of_product(change, inverse))


def inverse_and_logdet(matrix: Array) -> tuple[Array, Array]:
    """For a covariance matrix. The log-determinant is NaN unless the matrix is positive definite."""
    if len(matrix) == 1:
        return reciprocal(matrix), log(matrix[0, 0])
    return _inverse_and_logdet(matrix)


def positive_inverse(matrix: Array) -> tuple[Array, Array]:
    """The inverse of a symmetric matrix made positive definite, and whether it was so already."""
    if len(matrix) <= SMALL:
        inverse, pivots = _sweep(matrix, repair=True)
        return inverse, (pivots > 0).all(0)
    scale = lax.rsqrt(jnp.abs(diagonal(matrix)) + 1e-150)

    def by_eigenvalues(one: Array) -> tuple[Array, Array]:
        values, vectors = jnp.linalg.eigh(one)
        return (vectors / jnp.maximum(jnp.abs(values), 1e-14)) @ vectors.T, values[0] > 0

    inverse, definite = _one_by_one(by_eigenvalues, jnp.nan_to_num(matrix * outer(scale, scale)))
    return inverse * outer(scale, scale), definite


def general_inverse(matrix: Array) -> tuple[Array, Array, Array]:
    """The inverse of any square matrix, with the sign and the logarithm of its determinant."""
    size = len(matrix)
    if size > 3:
        return _one_by_one(lambda one: (jnp.linalg.inv(one), *jnp.linalg.slogdet(one)), matrix)
    if size == 1:
        adjugate = jnp.ones_like(matrix)
    elif size == 2:
        adjugate = jnp.array([[matrix[1, 1], -matrix[0, 1]], [-matrix[1, 0], matrix[0, 0]]])
    else:
        adjugate = jnp.stack([jnp.cross(matrix[i - 2], matrix[i - 1], axis=0) for i in range(3)], axis=1)
    determinant = dot(matrix[0], adjugate[:, 0])
    return adjugate * (1 / determinant), jnp.sign(determinant), log(jnp.abs(determinant))


def cholesky(matrix: Array) -> Array:
    if len(matrix) == 1:
        return jnp.sqrt(matrix)
    if len(matrix) == 2:
        first = jnp.sqrt(matrix[0, 0])
        across = matrix[1, 0] / first
        return jnp.array([[first, 0 * first], [across, jnp.sqrt(matrix[1, 1] - across**2)]])
    return _one_by_one(jnp.linalg.cholesky, matrix)
