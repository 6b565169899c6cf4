"""Inverses and determinants of stacks of matrices, by the routine that suits their size.

A library call on a tiny matrix costs tens of times its arithmetic. So up to three rows the entries are written out,
up to twelve a loop over the pivots works on the whole stack, and only larger matrices go to LAPACK or cuSOLVER.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from eqjax.backend import lapack
from eqjax.backend.aliases import PyTree, SameKind, Tensor
from eqjax.backend.host import functions
from eqjax.backend.namespace import at, is_on_host, unless, while_loop, xp

_WRITTEN_OUT = 3
_LOOPED = 12

Matrices = Float[Array, "*stack rows rows"]
Vectors = Float[Array, "*stack rows"]
Scalars = Float[Array, "*stack"]
State = TypeVar("State")


def eye(matrix: Tensor) -> Bool[np.ndarray, "rows rows"]:
    return np.eye(matrix.shape[-1], dtype=bool)


def diagonal(matrix: Matrices) -> Vectors:
    return functions.diagonal(matrix) if is_on_host() else xp.where(eye(matrix), matrix, 0.0).sum(-1)


def outer(left: Tensor, right: Tensor) -> SameKind:
    return left[..., :, None] * right[..., None, :]


def dot(left: Tensor, right: Tensor) -> SameKind:
    return (left * right).sum(-1)


def matvec(matrix: Tensor, vector: Tensor) -> SameKind:
    return (matrix @ vector[..., None])[..., 0]


def cross_products(left: Tensor, right: Tensor) -> Matrices:
    """Return the sum over the terms of left' right, for stacks [groups, terms, rows, columns]."""
    if left.shape[-1] * right.shape[-1] <= _WRITTEN_OUT**2:
        return outer(left, right).sum((1, 2))
    if is_on_host():
        return (left.mT @ right).sum(1)
    return xp.einsum("gtra,gtrb->gab", left, right)


def trace_of_product(left: Matrices, symmetric: Tensor) -> Scalars:
    return (left * symmetric).sum((-2, -1))


def keep(matrix: Tensor, mask: Tensor) -> Matrices:
    """Return `matrix` with the rows and columns outside `mask` replaced by those of the identity."""
    return xp.where(mask[..., :, None] & mask[..., None, :], matrix, eye(matrix))


def _entries(matrix: Matrices) -> list[list[Scalars]]:
    return [[matrix[..., i, j] for j in range(matrix.shape[-1])] for i in range(matrix.shape[-1])]


def _assembled(rows: list[list[Scalars]]) -> Matrices:
    return xp.stack([xp.stack(row, -1) for row in rows], -2)


def _for_each_pivot(size: int, step: Callable[[Array, State], State], state: State) -> State:
    def unfinished(carry: tuple[Array, State]) -> Array:
        k, _ = carry
        return k < size

    def advance(carry: tuple[Array, State]) -> tuple[Array, State]:
        k, state = carry
        return k + 1, step(k, state)

    first: PyTree = np.int32(0), state
    _, state = while_loop(unfinished, advance, first)
    return state


def _sweep(matrix: Matrices, *, repair: bool) -> tuple[Matrices, Vectors]:
    """Return the inverse and the pivots of a symmetric matrix; `repair` makes each pivot positive first."""
    size = matrix.shape[-1]

    def reciprocal(pivot: Scalars, original: Scalars) -> Scalars:
        if repair:
            pivot = xp.maximum(xp.abs(pivot), 1e-14 * xp.abs(original) + 1e-150)
        return 1 / pivot

    if size == 1 and is_on_host():
        return reciprocal(matrix, matrix), matrix[..., 0]
    if size <= (2 if is_on_host() else _WRITTEN_OUT):  # each operation on the host costs as much as many entries
        swept = _entries(matrix)
        pivots = []
        for k in range(size):
            pivots.append(swept[k][k])
            scale = reciprocal(swept[k][k], matrix[..., k, k])
            row = [-1.0 if j == k else swept[k][j] for j in range(size)]
            for i, j in zip(*np.tril_indices(size), strict=True):
                swept[i][j] = swept[j][i] = (0.0 if k in (i, j) else swept[i][j]) - row[i] * scale * row[j]
        return -_assembled(swept), xp.stack(pivots, -1)

    def eliminate(k: Array, state: tuple[Matrices, Vectors]) -> tuple[Matrices, Vectors]:
        swept, pivots = state
        here = xp.arange(size) == k
        row = at(swept, k, -2)
        pivot = at(row, k, -1)[..., None]
        row = xp.where(here, -1.0, row)
        rest = xp.where(here[:, None] | here, 0.0, swept)
        scale = reciprocal(
            pivot, at(pivots, k, -1)[..., None]
        )  # until its turn, a pivot's place holds the original entry
        return rest - outer(row, row * scale), xp.where(here, pivot, pivots)

    negated_inverse, all_pivots = _for_each_pivot(size, eliminate, (matrix, diagonal(matrix)))
    return -negated_inverse, all_pivots


def _differentiable(function: Callable[[Matrices], PyTree]) -> Callable[[Matrices], PyTree]:
    """Give a derivative to a function that returns an inverse, a log-determinant, and then only flags.

    As for JAX's own `inv`, the derivative is stated once rather than traced through the elimination.
    """
    wrapped = jax.custom_jvp(jax.jit(function))

    @wrapped.defjvp
    def _(primals: tuple[Matrices], tangents: tuple[Matrices]) -> PyTree:
        (change,) = tangents
        inverse, logdet, *flags = wrapped(*primals)
        inverse_change = -inverse @ change @ inverse
        logdet_change = trace_of_product(inverse, change.mT)
        flag_changes = [np.zeros(flag.shape, jax.dtypes.float0) for flag in flags]
        return (inverse, logdet, *flags), (inverse_change, logdet_change, *flag_changes)

    return lambda matrix: function(matrix) if is_on_host() else wrapped(matrix)


def _by_cholesky(stack: Matrices) -> tuple[Matrices, Vectors]:
    """Return the inverse and the pivots, which are NaN unless the matrix is positive definite."""
    factor = xp.linalg.cholesky(stack)
    if is_on_host():
        inverse_factor = xp.linalg.inv(factor)
    else:
        identity = xp.broadcast_to(xp.eye(stack.shape[-1]), stack.shape)
        inverse_factor = jax.scipy.linalg.solve_triangular(factor, identity, lower=True)
    return inverse_factor.mT @ inverse_factor, diagonal(factor) ** 2


@_differentiable
def inverse_and_logdet(matrix: Matrices) -> tuple[Matrices, Scalars]:
    """Return a covariance's inverse and log-determinant. The second is finite only if it is positive definite."""
    is_large = matrix.shape[-1] > _LOOPED
    inverse, pivots = lapack.on_stack(_by_cholesky, matrix) if is_large else _sweep(matrix, repair=False)
    return inverse, xp.log(pivots).sum(-1)


@_differentiable
def positive_inverse(matrix: Matrices) -> tuple[Matrices, Scalars, Bool[Array, "*stack"]]:
    """Return the inverse and log-determinant of a symmetric matrix made positive definite, and if it was already."""

    def by_eigenvalues(stack: Matrices) -> tuple[Matrices, Vectors]:
        values, vectors = xp.linalg.eigh(stack)
        return (vectors / xp.maximum(xp.abs(values), 1e-14)[..., None, :]) @ vectors.mT, values

    def repaired(stack: Matrices) -> tuple[Matrices, Vectors]:
        inverse, pivots = _by_cholesky(stack)  # it takes a fifth of the time
        is_sound = (diagonal(inverse) < 1e12).all(-1)
        if not is_on_host():
            return unless(is_sound.all(), (inverse, pivots), lambda: by_eigenvalues(stack))
        if not is_sound.all():
            inverse[~is_sound], pivots[~is_sound] = by_eigenvalues(stack[~is_sound])
        return inverse, pivots

    if matrix.shape[-1] <= _LOOPED:
        inverse, pivots = _sweep(matrix, repair=True)
    else:
        scale = 1 / xp.sqrt(xp.abs(diagonal(matrix)) + 1e-150)
        inverse, values = lapack.on_stack(repaired, xp.nan_to_num(matrix * outer(scale, scale)))
        inverse = inverse * outer(scale, scale)
        pivots = values / scale**2
    return inverse, xp.log(xp.abs(pivots)).sum(-1), (pivots > 0).all(-1)


def _gauss_jordan(matrix: Matrices) -> tuple[Matrices, Vectors]:
    """Return the inverse by partial pivoting, and the pivots, each negated if its rows were exchanged."""
    size = matrix.shape[-1]
    index = np.arange(size, dtype=float)

    def eliminate(k: Array, state: tuple[Matrices, Matrices, Vectors]) -> tuple[Matrices, Matrices, Vectors]:
        left, right, pivots = state
        here = index == k
        column = at(left, k, -1)
        heights = xp.where(index >= k, xp.abs(column), -1.0)
        best = xp.where(heights == heights.max(-1, keepdims=True), index, size - 1.0).min(-1, keepdims=True)
        pivot = xp.where(index == best, column, 0.0).sum(-1, keepdims=True)
        column = xp.where(index == best, at(column, k, -1)[..., None], column)

        def reduced(half: Matrices) -> Matrices:
            row = (matvec(half.mT, xp.where(index == best, 1.0, 0.0)) / pivot)[..., None, :]
            exchanged = xp.where((index == best)[..., None], at(half, k, -2)[..., None, :], half)
            return xp.where(here[:, None], row, exchanged - column[..., None] * row)

        return reduced(left), reduced(right), xp.where(here, xp.where(best == k, pivot, -pivot), pivots)

    start = matrix, xp.broadcast_to(xp.eye(size), matrix.shape), xp.ones(matrix.shape[:-1])
    _, inverse, pivots = _for_each_pivot(size, eliminate, start)
    return inverse, pivots


@_differentiable
def general_inverse(matrix: Matrices) -> tuple[Matrices, Scalars, Bool[Array, "*stack"]]:
    """Return the inverse of any square matrix, log |determinant|, and whether the determinant is positive."""
    size = matrix.shape[-1]
    if size > _LOOPED:
        inverse, sign, logdet = lapack.on_stack(lambda stack: (xp.linalg.inv(stack), *xp.linalg.slogdet(stack)), matrix)
        return inverse, logdet, sign > 0
    if size > _WRITTEN_OUT:
        inverse, pivots = _gauss_jordan(matrix)
        logdet = xp.log(xp.abs(pivots)).sum(-1)
        negative_pivots = xp.where(pivots < 0, 1, 0).sum(-1)
        is_even = (negative_pivots & 1) == 0
        return inverse, logdet, is_even & (logdet > -xp.inf)
    m = _entries(matrix)
    if size == 1:
        adjugate = [[xp.ones_like(m[0][0])]]
    elif size == 2:
        adjugate = [[m[1][1], -m[0][1]], [-m[1][0], m[0][0]]]
    else:
        adjugate = [
            [m[j - 2][i - 2] * m[j - 1][i - 1] - m[j - 2][i - 1] * m[j - 1][i - 2] for j in range(3)] for i in range(3)
        ]
    determinant = dot(matrix[..., 0, :], _assembled(adjugate)[..., 0])
    inverse = _assembled(adjugate) * (1 / determinant)[..., None, None]
    return inverse, xp.log(xp.abs(determinant)), determinant > 0


def inv(matrix: Matrices) -> Matrices:
    return general_inverse(matrix)[0]


def definite_inverse(matrix: Matrices) -> tuple[Matrices, Scalars]:
    """Return the inverse and log-determinant of an information matrix.

    Such a matrix needs no exchange of rows, which halves the program.
    """
    if matrix.shape[-1] <= _WRITTEN_OUT:
        return inv(matrix), logdet(matrix)
    return inverse_and_logdet(matrix)


def logdet(matrix: Matrices) -> Scalars:
    """Return the log-determinant, which is NaN where the determinant is not positive."""
    _, log_magnitude, positive = general_inverse(matrix)
    return xp.where(positive, log_magnitude, xp.nan)


def cholesky(matrix: Matrices) -> Matrices:
    """Return the lower factor, for starting values and draws. Only that of a tiny matrix can be differentiated."""
    size = matrix.shape[-1]
    if size > _LOOPED:
        return lapack.on_stack(xp.linalg.cholesky, matrix)

    def eliminate(k: int | Array, state: tuple[Matrices, Matrices]) -> tuple[Matrices, Matrices]:
        rest, factor = state
        index = np.arange(size)
        row = rest[..., k, :] if isinstance(k, int) else at(rest, k, -2)
        pivot = row[..., k] if isinstance(k, int) else at(row, k, -1)
        column = xp.where(index >= k, row / xp.sqrt(pivot)[..., None], 0.0)
        return rest - outer(column, column), xp.where(index == k, column[..., None], factor)

    state = matrix, xp.zeros_like(matrix)
    if size > _WRITTEN_OUT:
        state = _for_each_pivot(size, eliminate, state)
    else:
        for k in range(size):
            state = eliminate(k, state)
    _, factor = state
    return factor
