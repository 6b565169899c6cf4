"""The inverse of a stack of covariance matrices: in general, and for three forms that need little or no elimination."""

from abc import ABC, abstractmethod

import jax.numpy as jnp
import numpy as np

from eqjax.backend.aliases import Tensor
from eqjax.backend.linalg import Matrices, Scalars, Vectors, dot, eye, inverse_and_logdet, keep, outer, trace_of_product


class Inverse(ABC):
    logdet: Scalars  # of the covariance

    @property
    @abstractmethod
    def matrix(self) -> Matrices: ...

    def distance(self, scatter: Tensor, count: Tensor, deviation: Tensor | None) -> Scalars:
        """Return the trace of this inverse's product with scatter + count * deviation deviation'."""
        if deviation is not None:
            scatter = scatter + count[..., None, None] * outer(deviation, deviation)
        return trace_of_product(self.matrix, scatter)


class General(Inverse):
    def __init__(self, covariance: Matrices) -> None:
        self._matrix, self.logdet = inverse_and_logdet(covariance)

    @property
    def matrix(self) -> Matrices:
        return self._matrix


def _band(matrix: Tensor, below: int) -> Vectors:
    """Return the diagonal that lies so many rows below the main one."""
    return jnp.where(np.eye(matrix.shape[-1], k=-below, dtype=bool), matrix, 0.0).sum(-1)[..., below:]


class Chain(Inverse):
    """The inverse where each variable depends on the earlier ones only through the last. It has two bands."""

    def __init__(self, variances: Vectors, neighbours: Vectors) -> None:
        scale = 1 / jnp.sqrt(variances)
        fresh = 1 - neighbours * neighbours  # the share of a variance that the variable before does not explain
        carried = neighbours * neighbours / fresh
        zero = jnp.zeros_like(variances[..., :1])
        self._middle = (1 + jnp.concatenate([zero, carried], -1) + jnp.concatenate([carried, zero], -1)) / variances
        self._beside = -neighbours / fresh * scale[..., 1:] * scale[..., :-1]
        self.logdet = jnp.log(variances).sum(-1) + jnp.log(fresh).sum(-1)

    @property
    def matrix(self) -> Matrices:
        rows = jnp.concatenate([jnp.zeros_like(self._middle[..., :1]), self._beside], -1)[..., None]
        below = jnp.where(np.eye(rows.shape[-2], k=-1, dtype=bool), rows, 0.0)
        return jnp.where(eye(below), self._middle[..., None], below + below.mT)

    def distance(self, scatter: Tensor, count: Tensor, deviation: Tensor | None) -> Scalars:
        squares, products = _band(scatter, 0), _band(scatter, 1)
        if deviation is not None:
            weighted = count[..., None] * deviation
            squares = squares + weighted * deviation
            products = products + weighted[..., 1:] * deviation[..., :-1]
        return dot(self._middle, squares) + 2 * dot(self._beside, products)


class Equicorrelated(Inverse):
    """The inverse for the `seen` variables, with the eigenvalue `level` along their sum and `error` across it."""

    def __init__(self, level: Scalars, error: Scalars, seen: Tensor) -> None:
        size = seen.sum(-1).clip(1)
        self._seen = seen
        self._across = 1 / error
        self._along = (1 / level - 1 / error) / size
        self.logdet = jnp.log(level) + (size - 1) * jnp.log(error)

    @property
    def matrix(self) -> Matrices:
        along = self._along[..., None, None] * outer(self._seen, self._seen)
        return along + (self._across[..., None] * self._seen)[..., None] * np.eye(self._seen.shape[-1])

    def distance(self, scatter: Tensor, count: Tensor, deviation: Tensor | None) -> Scalars:
        """Return the trace, for a scatter and a deviation that must be zero wherever a variable is not seen."""
        squares = _band(scatter, 0).sum(-1)
        total = jnp.sum(scatter, (-2, -1))
        if deviation is not None:
            squares = squares + count * dot(deviation, deviation)
            total = total + count * deviation.sum(-1) ** 2
        return self._across * squares + self._along * total


class DiagonalPlusLowRank(Inverse):
    """The inverse of a positive diagonal + directions @ core @ directions', by Woodbury's identity.

    The core may be singular or indefinite. Directions that are zero are ignored.
    """

    def __init__(self, diagonal: Vectors, directions: Tensor, core: Matrices) -> None:
        self._diagonal, weighted = diagonal, directions / diagonal[..., None]
        # Within the directions, the diagonal alone acts as this covariance, and the core adds to it.
        alone, logdet_of_precision = inverse_and_logdet(keep(directions.mT @ weighted, (directions != 0).any(-2)))
        precision, logdet_with_core = inverse_and_logdet(alone + core)
        self._weighted, self._correction = weighted, alone @ precision @ core
        self.logdet = jnp.log(diagonal).sum(-1) + logdet_of_precision + logdet_with_core

    @property
    def matrix(self) -> Matrices:
        update = self._weighted @ self._correction @ self._weighted.mT
        return jnp.where(eye(update), 1 / self._diagonal[..., None], 0.0) - update
