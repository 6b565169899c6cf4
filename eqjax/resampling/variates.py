"""Random numbers that are a function of (key, replicate, slot) alone, with no rejection loop.

`jax.random` spends about a microsecond on a chi-square on a CPU, and a second compiling its generator. Here the
bits come from SplitMix64 (Steele, Lea and Flood 2014), and a variate from a Chebyshev series for its quantile
function, right to 1e-7. A change of degrees of freedom therefore moves every replicate smoothly.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
from jaxtyping import Array, Float, Int, UInt64
from numpy.polynomial import chebyshev
from scipy import special

from eqjax.backend.aliases import SameKind, Tensor
from eqjax.backend.namespace import xp
from eqjax.backend.policy import Batch

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_DEGREE = 31
# The series run in x = +-sqrt(t / (t + _KNEE)) / _END, for t = -log(4 u (1 - u)), which is at most 36.
_KNEE = 25.0
_END = math.sqrt(36 / (36 + _KNEE))


def key_of(seed: int, *stream: int) -> np.ndarray:
    """Return one of a seed's independent keys: for the simulated data, their resamples, and so on."""
    return np.random.SeedSequence(seed, spawn_key=stream).generate_state(2, np.uint64)


def indices(span: range, batch: Batch) -> UInt64[np.ndarray, " batch"]:
    """Return the indices of a batch that begins with these replicates."""
    return np.arange(span.start, span.start + batch.capacity, dtype=np.uint64)


def _mix(state: SameKind) -> SameKind:
    state = (state ^ state >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ state >> 27) * np.uint64(0x94D049BB133111EB)
    return state ^ state >> 31


class Stream:
    """One replicate's own sequence. Its slots count from 1, and any of them can be read at any time."""

    def __init__(self, key: UInt64[Tensor, " 2"], index: UInt64[Tensor, "*replicates"]) -> None:
        self.state = _mix(_mix(key[0] + index * _GOLDEN) + key[1])

    def bits(self, slots: Int[Tensor, "*shape"]) -> UInt64[Array, "*shape"]:
        return _mix(self.state + slots.astype(np.uint64) * _GOLDEN)

    def centred(self, slots: Int[Tensor, "*shape"]) -> Float[Array, "*shape"]:
        """Return uniform variates between -1 and 1, and never either of those or 0."""
        return ((self.bits(slots) >> 12).astype(xp.int64) + 0.5) * 2.0**-51 - 1

    def _variates(self, series: Tensor, slots: Tensor) -> Array:
        centred = self.centred(slots)
        t = xp.abs(xp.log((1 - centred) * (1 + centred)))
        x = xp.sqrt(t / (t + _KNEE)) * xp.where(centred < 0, -1 / _END, 1 / _END)
        y = 2 * x * x - 1
        even, odd = series[-2], series[-1]
        for k in range(_DEGREE - 3, -1, -2):
            even, odd = even * y + series[k], odd * y + series[k + 1]
        return even + x * odd

    def normal(self, slots: Int[Tensor, "*shape"]) -> Float[Array, "*shape"]:
        return self._variates(_series(lambda sign, tail: -sign * special.ndtri(tail)), slots)

    def chi_square(self, series: Float[Tensor, "coefficients *#shape"], slots: Int[Tensor, "*shape"]) -> Array:
        """Return chi-square variates, whose degrees of freedom are those of each `chi_square_series`."""
        return xp.exp(self._variates(series, slots))


def _series(quantile: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
    """Return the Chebyshev interpolant as even(y) + x odd(y), y = 2 x^2 - 1: the two's coefficients in turn."""

    def at(x: np.ndarray) -> np.ndarray:
        t = _KNEE / (1 / (x * _END) ** 2 - 1)
        return quantile(np.sign(x), np.exp(-t) / (2 + 2 * np.sqrt(-np.expm1(-t))))

    series: np.ndarray = chebyshev.chebinterpolate(at, _DEGREE)
    return _to_powers() @ series


@cache
def _to_powers() -> np.ndarray:
    """T(k + 2) = 2 y T(k) - T(k - 2), and a product with y moves the coefficients on by two."""
    rows = np.eye(_DEGREE + 1)
    rows[3, [1, 3]] = -1, 2
    for k in range(4, _DEGREE + 1):
        rows[k] = 2 * np.roll(rows[k - 2], 2) - rows[k - 4]
    return rows.T


@lru_cache(maxsize=100_000)
def chi_square_series(df: float) -> np.ndarray:
    def log_quantile(sign: np.ndarray, tail: np.ndarray) -> np.ndarray:
        return np.log(2 * np.where(sign < 0, special.gammaincinv(df / 2, tail), special.gammainccinv(df / 2, tail)))

    return _series(log_quantile) if df > 0 else np.zeros(_DEGREE + 1)
