"""The inverse of a stack of covariance matrices: in general, and for two forms that need no elimination."""

from abc import ABC, abstractmethod
from typing import Any

import jax.numpy as jnp
import numpy as np

from eqjax.backend.linalg import Matrices, Scalars, Vectors, dot, eye, inverse_and_logdet, outer, trace_of_product


class Inverse(ABC):
    logdet: Scalars  # of the covariance

    @property
    @abstractmethod
    def matrix(self) -> Matrices: ...

    def distance(self, scatter: Any, count: Any, deviation: Vectors | None) -> Scalars:
        """The trace of its product with scatter + count * deviation deviation'."""
        if deviation is not None:
            scatter = scatter + count[..., None, None] * outer(deviation, deviation)
        return trace_of_product(self.matrix, scatter)


class General(Inverse):
    def __init__(self, covariance: Matrices) -> None:
        self._matrix, self.logdet = inverse_and_logdet(covariance)

    @property
    def matrix(self) -> Matrices:
        return self._matrix


def _band(matrix: Any, below: int) -> Vectors:
    return jnp.where(np.eye(matrix.shape[-1], k=-below, dtype=bool), matrix, 0.0).sum(-1)[..., below:]


class Chain(Inverse):
    """Each variable depends on the earlier ones only through the last, so the inverse has two bands."""

    def __init__(self, variances: Vectors, neighbours: Vectors) -> None:
        scale, fresh = 1 / jnp.sqrt(variances), 1 - neighbours * neighbours
        carried, none = neighbours * neighbours / fresh, jnp.zeros_like(variances[..., :1])
        self._middle = (1 + jnp.concatenate([none, carried], -1) + jnp.concatenate([carried, none], -1)) / variances
        self._beside = -neighbours / fresh * scale[..., 1:] * scale[..., :-1]
        self.logdet = jnp.log(variances).sum(-1) + jnp.log(fresh).sum(-1)

    @property
    def matrix(self) -> Matrices:
        rows = jnp.concatenate([jnp.zeros_like(self._middle[..., :1]), self._beside], -1)[..., None]
        below = jnp.where(np.eye(rows.shape[-2], k=-1, dtype=bool), rows, 0.0)
        return jnp.where(eye(below), self._middle[..., None], below + below.mT)

    def distance(self, scatter: Any, count: Any, deviation: Vectors | None) -> Scalars:
        squares, products = _band(scatter, 0), _band(scatter, 1)
        if deviation is not None:
            weighted = count[..., None] * deviation
            squares, products = squares + weighted * deviation, products + weighted[..., 1:] * deviation[..., :-1]
        return dot(self._middle, squares) + 2 * dot(self._beside, products)


class Equicorrelated(Inverse):
    """Of the variables that are `seen`, with the eigenvalue `level` along their sum and `error` across it."""

    def __init__(self, level: Scalars, error: Scalars, seen: Any) -> None:
        size = seen.sum(-1).clip(1)
        self._seen, self._across, self._along = seen, 1 / error, (1 / level - 1 / error) / size
        self.logdet = jnp.log(level) + (size - 1) * jnp.log(error)

    @property
    def matrix(self) -> Matrices:
        along = self._along[..., None, None] * outer(self._seen, self._seen)
        return along + (self._across[..., None] * self._seen)[..., None] * np.eye(self._seen.shape[-1])

    def distance(self, scatter: Any, count: Any, deviation: Vectors | None) -> Scalars:
        """What is not seen must be zero in the scatter and in the deviation."""
        squares, total = _band(scatter, 0).sum(-1), jnp.sum(scatter, (-2, -1))
        if deviation is not None:
            squares, total = squares + count * dot(deviation, deviation), total + count * deviation.sum(-1) ** 2
        return self._across * squares + self._along * total
