"""Where a parameter may lie, and the map from the optimiser's coordinates onto that set.

An elementwise domain maps each entry to `origin + width * shape(coordinate)`. Origin and width are data rather than
code, so one compiled fit serves every p, and a tie between entries with different origins or widths fixes their
difference or ratio.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import ClassVar

import numpy as np
from jaxtyping import Array, Float

from eqjax.backend.aliases import SameKind, Tensor
from eqjax.backend.namespace import sigmoid, xp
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
    holds_first: bool = field(default=False, kw_only=True)  # at 1, since another parameter carries the scale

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

    def held(self, p: int) -> np.ndarray:
        """Return which entries are 1 in every model."""
        return np.arange(self.entries(p)) < self.holds_first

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
        return xp.exp(coordinates)

    def backward(self, entries: Entries) -> Entries:
        return xp.log(xp.where(entries > 0, entries, 0.1))


@dataclass(frozen=True)
class Nonnegative(Positive):
    """The numbers from zero up.

    The map is linear near zero, so that a fit can stop there exactly, and logarithmic far from it.
    """

    closed = True
    takes_data_size = True

    def forward(self, coordinates: Entries) -> Entries:
        return xp.expm1(coordinates)

    def backward(self, entries: Entries) -> Entries:
        return xp.log1p(xp.maximum(entries, 0.0))


@dataclass(frozen=True)
class Signed(Domain):
    """A variance component that may be a little negative. The map is linear near zero, and logarithmic far from it."""

    logarithmic = True
    takes_data_size = True

    def widths(self, time_scale: float) -> float | np.ndarray:
        return 0.05

    def forward(self, coordinates: Entries) -> Entries:
        return xp.sinh(coordinates)

    def backward(self, entries: Entries) -> Entries:
        return xp.arcsinh(entries)


@dataclass(frozen=True)
class Interval(Domain):
    lower: End = 0.0
    upper: End = 1.0
    logarithmic = True

    def bounds(self, p: int) -> tuple[float, float]:
        lower, upper = (float(end(p) if callable(end) else end) for end in (self.lower, self.upper))
        return lower, upper

    def forward(self, coordinates: Entries) -> Entries:
        return sigmoid(coordinates)

    def backward(self, entries: Entries) -> Entries:
        inside = xp.where(entries > 0, xp.where(entries < 1, entries, 0.95), 0.05)
        return xp.log(inside / (1 - inside))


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
