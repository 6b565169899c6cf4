"""Random numbers that are a function of (key, replicate, slot) alone, with no rejection loop.

`jax.random` spends about a microsecond on a chi-square on a CPU, and a second compiling its generator. Here the
bits come from SplitMix64 (Steele, Lea and Flood 2014), and a variate from a Chebyshev series for its quantile
function, right to 1e-7. A change of degrees of freedom therefore moves every replicate smoothly.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev
from scipy import special

from eqjax.numerics.elementary import log
from eqjax.numerics.runtime import stored

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_DEGREE = 31
# The series run in x = +-sqrt(t / (t + _KNEE)) / _END, for t = -log(4 u (1 - u)), which is at most 36.
_KNEE = 25.0
_END = math.sqrt(36 / (36 + _KNEE))


def key_of(seed: int, *stream: int) -> np.ndarray:
    """Independent keys from one seed: for the simulated data, their resamples, and so on."""
    return np.random.SeedSequence(seed, spawn_key=stream).generate_state(2, np.uint64)


def indices(span: range) -> np.ndarray:
    return np.arange(span.start, span.stop, dtype=np.uint64)


def _mix(state: Array) -> Array:
    state = (state ^ state >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ state >> 27) * np.uint64(0x94D049BB133111EB)
    return state ^ state >> 31


class Stream:
    """Hands out the next slots of each replicate's own sequence."""

    def __init__(self, key: Array, index: Array) -> None:
        self.states, self.used = stored(_mix(_mix(key[0] + index * _GOLDEN) + key[1])), 0

    def _abscissae(self, shape: tuple[int, ...]) -> Array:
        slots = jnp.arange(self.used + 1, self.used + 1 + math.prod(shape), dtype=jnp.uint64)
        self.used += len(slots)
        bits = _mix(self.states + slots.reshape(*shape, 1) * _GOLDEN)
        centred = ((bits >> 12).astype(jnp.int64) + 0.5) * 2.0**-51 - 1  # 2u - 1, never 0 or +-1
        t = jnp.abs(log((1 - centred) * (1 + centred)))
        return stored(jnp.copysign(jnp.sqrt(t / (t + _KNEE)), centred) * (2 / _END))

    def _variates(self, series: Array | np.ndarray, shape: tuple[int, ...]) -> Array:
        twice = self._abscissae(shape)
        last = before = jnp.zeros_like(twice)
        for k in range(_DEGREE, 0, -1):  # Clenshaw's recurrence
            last, before = (series[k] - before) + twice * last, last
        return series[0] + twice / 2 * last - before

    def normal(self, shape: tuple[int, ...]) -> Array:
        """[*shape, replicates]"""
        return stored(self._variates(_series(lambda sign, tail: -sign * special.ndtri(tail)), shape))

    def chi_square(self, series: Array) -> Array:
        """[*shape, replicates], from `chi_square_series` stacked as [coefficients, *shape, 1]."""
        return stored(jnp.exp(self._variates(series, series.shape[1:-1])))


def _series(quantile: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
    def at(x: np.ndarray) -> np.ndarray:
        t = _KNEE / (1 / (x * _END) ** 2 - 1)
        return quantile(np.sign(x), np.exp(-t) / (2 + 2 * np.sqrt(-np.expm1(-t))))

    return chebyshev.chebinterpolate(at, _DEGREE)


@lru_cache(maxsize=100_000)
def chi_square_series(df: float) -> np.ndarray:
    def log_quantile(sign: np.ndarray, tail: np.ndarray) -> np.ndarray:
        return np.log(2 * np.where(sign < 0, special.gammaincinv(df / 2, tail), special.gammainccinv(df / 2, tail)))

    return _series(log_quantile) if df > 0 else np.zeros(_DEGREE + 1)
