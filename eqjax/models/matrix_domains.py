"""The domains of matrices, and of the correlations that make one. Their entries bound each other."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from eqjax.backend import linalg
from eqjax.backend.aliases import SameKind, Tensor
from eqjax.backend.namespace import scan, xp
from eqjax.models.domains import Domain, Entries, Size


@dataclass(frozen=True)
class SymmetricMatrix(Domain):
    """A symmetric matrix of `size` rows, or else of p. Its entries are the lower triangle, row by row."""

    elementwise = False

    def shape(self, p: int) -> tuple[int, ...]:
        rows = p if self.size is None else super().shape(p)[0]
        return rows, rows

    def entries(self, p: int) -> int:
        return math.comb(self.shape(p)[0] + 1, 2)

    def unpack(self, entries: Tensor, p: int) -> SameKind:
        rows, columns = np.tril_indices(self.shape(p)[0])
        position = np.zeros(self.shape(p), int)
        position[rows, columns] = position[columns, rows] = np.arange(len(rows))
        return entries[..., position]

    def pack(self, value: Tensor, p: int) -> SameKind:
        return value[..., *np.tril_indices(self.shape(p)[0])]


def _is_symmetric(value: np.ndarray) -> bool:
    return np.allclose(value, value.T, rtol=0, atol=1e-10 * np.abs(value).max())


@dataclass(frozen=True)
class CovarianceMatrix(SymmetricMatrix):
    """Positive definite matrices as L L': L is a unit triangle times a positive diagonal."""

    def contains(self, value: np.ndarray, p: int) -> bool:
        return bool(_is_symmetric(value) and np.linalg.eigvalsh(value)[0] > 0)

    def describe(self, p: int) -> str:
        return "symmetric and positive definite"

    def forward(self, coordinates: Entries) -> Entries:
        p = math.isqrt(2 * coordinates.shape[-1])
        square = self.unpack(coordinates, p)
        triangle = xp.where(np.tri(p, k=-1, dtype=bool), square, np.eye(p))
        factor = triangle * xp.exp(linalg.diagonal(square) / 2)[..., None, :]
        return self.pack(factor @ factor.mT, p)

    def backward(self, entries: Entries) -> Entries:
        p = math.isqrt(2 * entries.shape[-1])
        factor = linalg.cholesky(self.unpack(entries, p))
        root = linalg.diagonal(factor)[..., None, :]
        return self.pack(xp.where(linalg.eye(factor), 2 * xp.log(root), factor / root), p)


@dataclass(frozen=True)
class CorrelationMatrix(SymmetricMatrix):
    """Positive definite matrices with a diagonal of 1, from a unit triangle's rows scaled to the length 1."""

    def held(self, p: int) -> np.ndarray:
        return self.pack(np.eye(self.shape(p)[0], dtype=bool), p)

    def contains(self, value: np.ndarray, p: int) -> bool:
        has_ones = np.allclose(np.diag(value), 1, rtol=0, atol=1e-10)
        return bool(has_ones and _is_symmetric(value) and np.linalg.eigvalsh(value)[0] > 0)

    def describe(self, p: int) -> str:
        return "symmetric and positive definite, with 1 on its diagonal"

    def forward(self, coordinates: Entries) -> Entries:
        p = math.isqrt(2 * coordinates.shape[-1])
        triangle = xp.where(np.tri(p, k=-1, dtype=bool), self.unpack(coordinates, p), np.eye(p))
        rows = triangle / xp.sqrt((triangle * triangle).sum(-1, keepdims=True))
        return self.pack(xp.where(np.eye(p, dtype=bool), 1.0, rows @ rows.mT), p)

    def backward(self, entries: Entries) -> Entries:
        p = math.isqrt(2 * entries.shape[-1])
        factor = linalg.cholesky(self.unpack(entries, p))
        return self.pack(factor / linalg.diagonal(factor)[..., None] - np.eye(p), p)


def covariance_matrix(size: Size = None) -> Domain:
    """Return the domain of a positive definite matrix. Its `size` is a number or a function of p, and p by default.

    Example:
        >>> import eqjax
        >>> import jax.numpy as jnp
        >>> @eqjax.structure(block=eqjax.covariance_matrix(lambda p: p // 2))
        ... def two_equal_blocks(times, block):
        ...     return jnp.kron(jnp.eye(2), block)
        >>> two_equal_blocks.domains["block"].shape(p=6)
        (3, 3)
    """
    return CovarianceMatrix(size)


def correlation_matrix(size: Size = None) -> Domain:
    """Return the domain of a positive definite matrix with a diagonal of 1. `size` is as in `covariance_matrix`.

    Example:
        >>> import eqjax
        >>> eqjax.correlation_matrix().shape(p=4)
        (4, 4)
    """
    return CorrelationMatrix(size)


@dataclass(frozen=True)
class Semidefinite(SymmetricMatrix):
    """Positive semidefinite matrices as U U', for any upper triangle U.

    A singular maximum is then an ordinary one, where U has a zero on its diagonal.
    """

    def folds(self) -> bool | np.ndarray:
        return self.pack(np.eye(self.shape(0)[0], dtype=bool), 0)

    def _factor(self, coordinates: Entries) -> Array:
        return xp.where(np.tri(self.shape(0)[0], dtype=bool).T, self.unpack(coordinates, 0), 0.0)

    def _inverse_factor(self, coordinates: Entries) -> Array:
        factor = self._factor(coordinates)
        return linalg.inv(xp.where(linalg.eye(factor) & (xp.abs(factor) < 1e-7), 1e-7, factor))

    def clearance(self, coordinates: Entries) -> Entries:
        """Return the distances from a singular matrix, measured by the rows of U's inverse.

        U's own diagonal will not do: beside a small entry of it, a fit leaves a zero one imprecise.
        """
        inverse = self._inverse_factor(coordinates)
        return xp.abs(self.pack(inverse @ inverse.mT, 0)) ** -0.5

    def onto_boundary(self, coordinates: Entries) -> Entries:
        """Take from the most predictable variable the variance that the others leave it.

        Where that variable has almost no variance at all, the way there is a long, flat and curved ridge in U.
        """
        precisions = (self._inverse_factor(coordinates) ** 2).sum(-2)
        left = xp.where(precisions == precisions.max(-1, keepdims=True), (1 - 1e-6) / precisions, 0.0)
        return self.backward(self.forward(coordinates) - self.pack(left[..., None] * np.eye(left.shape[-1]), 0))

    def contains(self, value: np.ndarray, p: int) -> bool:
        scale = np.sqrt(np.abs(np.diag(value))) + 1e-150
        return bool(_is_symmetric(value) and np.linalg.eigvalsh(value / scale / scale[:, None])[0] > -1e-10)

    def describe(self, p: int) -> str:
        return "symmetric and positive semidefinite"

    def forward(self, coordinates: Entries) -> Entries:
        factor = self._factor(coordinates)
        return self.pack(factor @ factor.mT, 0)

    def backward(self, entries: Entries) -> Entries:
        last_first = np.eye(self.shape(0)[0])[::-1]
        matrix = last_first @ self.unpack(entries, 0) @ last_first
        factor = linalg.cholesky(xp.where(linalg.eye(matrix), matrix * (1 + 1e-14) + 1e-30, matrix))
        return self.pack((last_first @ factor @ last_first).mT, 0)


@dataclass(frozen=True)
class LineCovariance(Semidefinite):
    """The covariance matrix of a line's intercept and its slope in time."""

    size: Size = 2
    has_time_zero = True

    def widths(self, time_scale: float) -> float | np.ndarray:
        return time_scale ** -np.arange(3.0)

    def at_time(self, entries: Tensor, time: Tensor | float) -> SameKind:
        by_time, by_square = np.diag([2.0, 1.0], -1), np.diag([1.0], -2)
        return entries @ (np.eye(3) + time * by_time + time**2 * by_square)


def _products_to_the_end(factors: Array) -> Array:
    """Return each factor times all the later ones. Every round doubles the number that a product holds."""
    held = 1
    while held < factors.shape[-1]:
        factors = factors * xp.concatenate([factors[..., held:], xp.ones_like(factors[..., :held])], -1)
        held *= 2
    return factors


@dataclass(frozen=True)
class Correlations(Domain):
    """The correlations below the diagonal of a semidefinite matrix, row by row, as the products of unit vectors.

    Each vector has a longitude and latitudes. Correlations of 1 and -1 lie on the equator, and so are ordinary points.
    """

    elementwise = False
    logarithmic = True

    @property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        return np.tril_indices(math.isqrt(2 * self.entries(0)) + 1, -1)

    def matrix(self, entries: Tensor, diagonal: float = 1.0) -> Array:
        rows, columns = self._pairs
        position = np.zeros((rows[-1] + 1,) * 2, int)
        position[rows, columns] = position[columns, rows] = np.arange(len(rows))
        return xp.where(np.eye(len(position), dtype=bool), diagonal, entries[..., position])

    def folds(self) -> bool | np.ndarray:
        rows, columns = self._pairs
        return rows == columns + 1

    def clearance(self, coordinates: Entries) -> Entries:
        return xp.abs(xp.sin(coordinates))

    def contains(self, value: np.ndarray, p: int) -> bool:
        return bool(np.linalg.eigvalsh(self.matrix(value))[0] > -1e-10)

    def describe(self, p: int) -> str:
        return "the correlations of a positive semidefinite matrix"

    def forward(self, coordinates: Entries) -> Entries:
        square = self.matrix(coordinates)
        angles = xp.where(np.tri(square.shape[-1], k=-1, dtype=bool), square, 0.0)
        sines, cosines = xp.sin(angles[..., :-1]), xp.cos(angles[..., :-1])
        # A vector's component k is the sine of its angle k - 1, times the cosines of the later angles.
        one = xp.ones_like(square[..., :1])
        vectors = xp.concatenate([one, sines], -1) * xp.concatenate([_products_to_the_end(cosines), one], -1)
        # XLA's GPU compiler fails on the derivatives of these products when they are written with @.
        return linalg.dot(vectors[..., :, None, :], vectors[..., None, :, :])[..., *self._pairs]

    def backward(self, entries: Entries) -> Entries:
        factor = linalg.cholesky(self.matrix(entries * (1 - 1e-14)))
        earlier = xp.sqrt((factor * factor) @ np.tri(factor.shape[-1]).T)
        across = xp.where(np.arange(factor.shape[-1]) == 0, factor, earlier)
        return xp.arctan2(factor[..., 1:], across[..., :-1])[..., *self._pairs]


@dataclass(frozen=True)
class Autocorrelations(Domain):
    """The autocorrelations of a stationary series, through its partial ones (Durbin and Levinson)."""

    elementwise = False
    logarithmic = True

    def contains(self, value: np.ndarray, p: int) -> bool:
        lags = np.abs(np.subtract.outer(*[np.arange(len(value) + 1)] * 2))
        return bool(np.linalg.eigvalsh(np.append(1.0, value)[lags])[0] > 0)

    def describe(self, p: int) -> str:
        return "the autocorrelations of a positive definite matrix"

    def forward(self, coordinates: Entries) -> Entries:
        return _levinson(xp.tanh(coordinates / 2), partial_given=True)

    def backward(self, entries: Entries) -> Entries:
        return 2 * xp.arctanh(_levinson(entries, partial_given=False))


class _Prediction(NamedTuple):
    """The state of Durbin and Levinson's recursion."""

    forward: Array  # the coefficients of the forward prediction error
    backward: Array  # and of the backward one
    recent: Array  # the autocorrelations so far, latest first
    residual: Array  # the variance of either error


def _levinson(given: Entries, *, partial_given: bool) -> Entries:
    """Return ordinary autocorrelations from partial ones, or the reverse (clipped into the valid range)."""

    def push(first: Array, rest: Array) -> Array:
        return xp.concatenate([first, rest[..., :-1]], -1)

    def next_lag(state: _Prediction, value: Array) -> tuple[_Prediction, Array]:
        forward, backward, recent, residual = state
        predicted = linalg.dot(forward, recent)[..., None]
        partial = value if partial_given else xp.clip((value - predicted) / residual, -1 + 1e-9, 1 - 1e-9)
        ordinary = predicted + partial * residual
        state = _Prediction(
            forward + partial * backward,
            push(-partial, backward + partial * forward),
            push(ordinary, recent),
            residual * (1 - partial**2),
        )
        return state, ordinary if partial_given else partial

    zeros = xp.zeros_like(given)
    one = xp.ones_like(given[..., :1])
    first = _Prediction(forward=zeros, backward=push(one, zeros), recent=zeros, residual=one)
    by_lag = scan(next_lag, first, xp.moveaxis(given, -1, 0)[..., None])
    return xp.moveaxis(by_lag[..., 0], 0, -1)
