"""Where a parameter may lie, and the map from the optimiser's coordinates onto that set.

An elementwise domain maps each entry to `origin + width * shape(coordinate)`. Origin and width are data rather than
code, so one compiled fit serves every p, and a tie between entries with different origins or widths fixes their
difference or ratio.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eqjax.backend import linalg
from eqjax.backend.aliases import SameKind, Tensor
from eqjax.errors import DataError

Size = int | Callable[[int], int] | None
End = float | Callable[[int], float]
Entries = Float[Array, "*groups entries"]


@dataclass(frozen=True)
class Domain:
    """The real line, and the base of the other domains.

    `power` is the power of the data's unit that the parameter carries, where that is declared.
    """

    size: Size = None
    power: float | None = None

    closed: ClassVar[bool] = False  # coordinate 0 is a boundary that belongs to the domain
    logarithmic: ClassVar[bool] = False  # a step of a few units is a long one
    has_time_zero: ClassVar[bool] = False  # the entries describe the process at time 0, and can do so at any other
    elementwise: ClassVar[bool] = True
    takes_data_size: ClassVar[bool] = False  # the map is linear near zero, so its width must suit the data

    def __post_init__(self) -> None:
        if not (self.size is None or callable(self.size) or (isinstance(self.size, Integral) and self.size > 0)):
            raise DataError(f"size must be a positive integer or a function of p, not {self.size!r}.")

    def shape(self, p: int) -> tuple[int, ...]:
        if self.size is None:
            return ()
        return (int(self.size(p) if callable(self.size) else self.size),)

    def entries(self, p: int) -> int:
        return math.prod(self.shape(p))

    def bounds(self, p: int) -> tuple[float, float]:
        return -math.inf, math.inf

    def folds(self) -> bool | np.ndarray:
        """Return which coordinates give the same value as their negatives, and at 0 one on the boundary.

        The answer is one flag for them all, or an array with a flag for each.
        """
        return False

    def clearance(self, coordinates: Entries) -> Entries:
        """Return, for each coordinate that folds, how far the value is from its boundary."""
        return coordinates

    def onto_boundary(self, coordinates: Entries) -> Entries:
        """Return a start near these, for a domain whose boundary a climb may approach too slowly."""
        return coordinates

    def widths(self, time_scale: float) -> float | np.ndarray:
        """Return the widths of the entries, relative to the data's own size."""
        return 1.0

    def at_time(self, entries: Tensor, time: Tensor | float) -> SameKind:
        """Return the entries if this time were called 0. The map is linear."""
        return entries

    def contains(self, value: np.ndarray, p: int) -> bool:
        lower, upper = self.bounds(p)
        above = value >= lower if self.closed else value > lower
        return bool(np.all(above & (value < upper)))

    def describe(self, p: int) -> str:
        lower, upper = self.bounds(p)
        bracket = "[" if self.closed else "("
        return f"in {bracket}{lower:.6g}, {upper:.6g})"

    def forward(self, coordinates: Entries) -> Entries:
        return coordinates

    def backward(self, entries: Entries) -> Entries:
        """Invert `forward`. This serves starting values, so it moves one that is outside the domain to within."""
        return entries

    def unpack(self, entries: Tensor, p: int) -> SameKind:
        """Return the value that a structure receives, from its entries."""
        return entries.reshape(entries.shape[:-1] + self.shape(p))

    def pack(self, value: Tensor, p: int) -> SameKind:
        leading = value.shape[: value.ndim - len(self.shape(p))]
        return value.reshape((*leading, self.entries(p)))


@dataclass(frozen=True)
class Positive(Domain):
    logarithmic = True

    def bounds(self, p: int) -> tuple[float, float]:
        return 0.0, math.inf

    def forward(self, coordinates: Entries) -> Entries:
        return jnp.exp(coordinates)

    def backward(self, entries: Entries) -> Entries:
        return jnp.log(jnp.where(entries > 0, entries, 0.1))


@dataclass(frozen=True)
class Nonnegative(Positive):
    """The numbers from zero up.

    The map is linear near zero, so that a fit can stop there exactly, and logarithmic far from it.
    """

    closed = True
    takes_data_size = True

    def forward(self, coordinates: Entries) -> Entries:
        return jnp.expm1(coordinates)

    def backward(self, entries: Entries) -> Entries:
        return jnp.log1p(jnp.maximum(entries, 0.0))


@dataclass(frozen=True)
class Signed(Domain):
    """A variance component that may be a little negative. The map is linear near zero, and logarithmic far from it."""

    logarithmic = True
    takes_data_size = True

    def widths(self, time_scale: float) -> float | np.ndarray:
        return 0.05

    def forward(self, coordinates: Entries) -> Entries:
        return jnp.sinh(coordinates)

    def backward(self, entries: Entries) -> Entries:
        return jnp.arcsinh(entries)


@dataclass(frozen=True)
class Interval(Domain):
    lower: End = 0.0
    upper: End = 1.0
    logarithmic = True

    def bounds(self, p: int) -> tuple[float, float]:
        lower, upper = (float(end(p) if callable(end) else end) for end in (self.lower, self.upper))
        return lower, upper

    def forward(self, coordinates: Entries) -> Entries:
        return jax.nn.sigmoid(coordinates)

    def backward(self, entries: Entries) -> Entries:
        inside = jnp.where(entries > 0, jnp.where(entries < 1, entries, 0.95), 0.05)
        return jnp.log(inside / (1 - inside))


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
        triangle = jnp.where(np.tri(p, k=-1, dtype=bool), square, np.eye(p))
        factor = triangle * jnp.exp(linalg.diagonal(square) / 2)[..., None, :]
        return self.pack(factor @ factor.mT, p)

    def backward(self, entries: Entries) -> Entries:
        p = math.isqrt(2 * entries.shape[-1])
        factor = linalg.cholesky(self.unpack(entries, p))
        root = linalg.diagonal(factor)[..., None, :]
        return self.pack(jnp.where(linalg.eye(factor), 2 * jnp.log(root), factor / root), p)


@dataclass(frozen=True)
class Semidefinite(SymmetricMatrix):
    """Positive semidefinite matrices as U U', for any upper triangle U.

    A singular maximum is then an ordinary one, where U has a zero on its diagonal.
    """

    def folds(self) -> bool | np.ndarray:
        return self.pack(np.eye(self.shape(0)[0], dtype=bool), 0)

    def _factor(self, coordinates: Entries) -> Array:
        return jnp.where(np.tri(self.shape(0)[0], dtype=bool).T, self.unpack(coordinates, 0), 0.0)

    def _inverse_factor(self, coordinates: Entries) -> Array:
        factor = self._factor(coordinates)
        return linalg.inv(jnp.where(linalg.eye(factor) & (jnp.abs(factor) < 1e-7), 1e-7, factor))

    def clearance(self, coordinates: Entries) -> Entries:
        """Return the distances from a singular matrix, measured by the rows of U's inverse.

        U's own diagonal will not do: beside a small entry of it, a fit leaves a zero one imprecise.
        """
        inverse = self._inverse_factor(coordinates)
        return jnp.abs(self.pack(inverse @ inverse.mT, 0)) ** -0.5

    def onto_boundary(self, coordinates: Entries) -> Entries:
        """Take from the most predictable variable the variance that the others leave it.

        Where that variable has almost no variance at all, the way there is a long, flat and curved ridge in U.
        """
        precisions = (self._inverse_factor(coordinates) ** 2).sum(-2)
        left = jnp.where(precisions == precisions.max(-1, keepdims=True), (1 - 1e-6) / precisions, 0.0)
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
        factor = linalg.cholesky(jnp.where(linalg.eye(matrix), matrix * (1 + 1e-14) + 1e-30, matrix))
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
        return jnp.where(np.eye(len(position), dtype=bool), diagonal, entries[..., position])

    def folds(self) -> bool | np.ndarray:
        rows, columns = self._pairs
        return rows == columns + 1

    def clearance(self, coordinates: Entries) -> Entries:
        return jnp.abs(jnp.sin(coordinates))

    def contains(self, value: np.ndarray, p: int) -> bool:
        return bool(np.linalg.eigvalsh(self.matrix(value))[0] > -1e-10)

    def describe(self, p: int) -> str:
        return "the correlations of a positive semidefinite matrix"

    def forward(self, coordinates: Entries) -> Entries:
        square = self.matrix(coordinates)
        angles = jnp.where(np.tri(square.shape[-1], k=-1, dtype=bool), square, 0.0)
        products = jnp.zeros_like(square)
        left = jnp.ones(square.shape[:-1])
        for angle in reversed(jnp.unstack(angles[..., :-1], axis=-1)):
            component = left * jnp.sin(angle)
            left = left * jnp.cos(angle)
            products += linalg.outer(component, component)
        return (products + linalg.outer(left, left))[..., *self._pairs]

    def backward(self, entries: Entries) -> Entries:
        factor = linalg.cholesky(self.matrix(entries * (1 - 1e-14)))
        earlier = jnp.sqrt((factor * factor) @ np.tri(factor.shape[-1]).T)
        across = jnp.where(np.arange(factor.shape[-1]) == 0, factor, earlier)
        return jnp.arctan2(factor[..., 1:], across[..., :-1])[..., *self._pairs]


@dataclass(frozen=True)
class Autocorrelations(Domain):
    """The autocorrelations of a stationary series, through its partial ones (Durbin and Levinson)."""

    elementwise = False
    logarithmic = True

    def contains(self, value: np.ndarray, p: int) -> bool:
        lags = np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
        return bool(np.linalg.eigvalsh(np.append(1.0, value)[lags])[0] > 0)

    def describe(self, p: int) -> str:
        return "the autocorrelations of a positive definite matrix"

    def forward(self, coordinates: Entries) -> Entries:
        return _levinson(jnp.tanh(coordinates / 2), partial_given=True)

    def backward(self, entries: Entries) -> Entries:
        return 2 * jnp.arctanh(_levinson(entries, partial_given=False))


class _Prediction(NamedTuple):
    """The state of Durbin and Levinson's recursion."""

    forward: Array  # the coefficients of the forward prediction error
    backward: Array  # and of the backward one
    recent: Array  # the autocorrelations so far, latest first
    residual: Array  # the variance of either error


def _levinson(given: Entries, *, partial_given: bool) -> Entries:
    """Return ordinary autocorrelations from partial ones, or the reverse (clipped into the valid range)."""

    def push(first: Array, rest: Array) -> Array:
        return jnp.concatenate([first, rest[..., :-1]], -1)

    def next_lag(state: _Prediction, value: Array) -> tuple[_Prediction, Array]:
        forward, backward, recent, residual = state
        predicted = linalg.dot(forward, recent)[..., None]
        partial = value if partial_given else jnp.clip((value - predicted) / residual, -1 + 1e-9, 1 - 1e-9)
        ordinary = predicted + partial * residual
        state = _Prediction(
            forward + partial * backward,
            push(-partial, backward + partial * forward),
            push(ordinary, recent),
            residual * (1 - partial**2),
        )
        return state, ordinary if partial_given else partial

    zeros = jnp.zeros_like(given)
    one = jnp.ones_like(given[..., :1])
    first = _Prediction(forward=zeros, backward=push(one, zeros), recent=zeros, residual=one)
    _, by_lag = jax.lax.scan(next_lag, first, jnp.moveaxis(given, -1, 0)[..., None])
    return jnp.moveaxis(by_lag[..., 0], 0, -1)


def real(size: Size = None) -> Domain:
    """Return the domain of a parameter that takes any real value.

    `size` (a number, or a function of p) makes it a vector.

    Example:
        >>> import eqjax
        >>> eqjax.real().describe(p=4)
        'in (-inf, inf)'
        >>> loadings = eqjax.real(size=lambda p: p)  # one for each occasion
        >>> loadings.shape(p=4)
        (4,)
    """
    return Domain(size)


def positive(size: Size = None) -> Domain:
    """Return the domain of a parameter above zero.

    `size` (a number, or a function of p) makes it a vector.

    Example:
        >>> import eqjax
        >>> import jax.numpy as jnp
        >>> @eqjax.structure(variance=eqjax.positive(), reach=eqjax.positive())
        ... def decaying(times, variance, reach):
        ...     return variance * jnp.exp(-jnp.abs(times[:, None] - times) / reach)
        >>> decaying.domains["reach"].describe(p=4)
        'in (0, inf)'
    """
    return Positive(size)


def nonnegative(size: Size = None) -> Domain:
    """Return the domain of a parameter at or above zero, such as a variance component. A fit can reach zero exactly.

    Example:
        >>> import eqjax
        >>> import jax.numpy as jnp
        >>> @eqjax.structure(between=eqjax.nonnegative(), within=eqjax.positive())
        ... def components(times, between, within):
        ...     return between + within * jnp.eye(len(times))
        >>> components.domains["between"].describe(p=4)
        'in [0, inf)'
    """
    return Nonnegative(size)


def interval(lower: End, upper: End, size: Size = None) -> Domain:
    """Return the domain of a parameter strictly between two finite bounds.

    A bound, like `size`, may be a function of p.

    Example:
        >>> import eqjax
        >>> correlation = eqjax.interval(lambda p: -1 / (p - 1), 1)  # common to p readings
        >>> correlation.describe(p=5)
        'in (-0.25, 1)'
    """
    given = [end for end in (lower, upper) if not callable(end)]
    finite = all(isinstance(end, Real) and math.isfinite(end) for end in given)
    if not finite or (len(given) == 2 and given[0] >= given[1]):
        raise DataError(
            f"interval({lower!r}, {upper!r}) needs finite bounds with lower < upper. "
            "For an unbounded parameter use positive(), nonnegative() or real()."
        )
    return Interval(size, None, lower, upper)
