"""A logarithm and an exponential that vectorise well. XLA's float64 ones call the C library, or divide."""

import math
from collections.abc import Sequence
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from eqjax.backend.lanes.kernels import in_one_loop

_ONE_BITS, _ROOT_HALF_BITS = 0x3FF0000000000000, 0x3FE6A09E667F3BCD
_BIAS = 1023  # of a float's exponent
# A whole number added to this float lies in its last bits. AVX2 has no other way to convert 64-bit vectors.
_WHOLE, _WHOLE_BITS = 2.0**52, 0x4330000000000000
_LOG_TWO = 0.6931471803691238, 1.9082149292705877e-10  # in two parts, of which the first has few digits

_as_bits = partial(lax.bitcast_convert_type, new_dtype=jnp.uint64)
_as_float = partial(lax.bitcast_convert_type, new_dtype=jnp.float64)


@cache
def _economised(taylor: tuple[float, ...], low: float, high: float, terms: int) -> list[float]:
    """Return the coefficients of a shorter series that is as near a Taylor series as can be between two ends."""
    series = np.polynomial.Polynomial(taylor).convert([low, high], np.polynomial.Chebyshev).truncate(terms)
    return series.convert(kind=np.polynomial.Polynomial).coef.astype(float).tolist()


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Sum the even and the odd terms apart, so that the processor works on both at once."""
    square, halves = x * x, []
    for *lower, value in coefficients[::2], coefficients[1::2]:
        for coefficient in reversed(lower):
            value = value * square + coefficient  # type: ignore[assignment]
        halves.append(value)
    return halves[0] + x * halves[1]


@jax.jit  # traced once for each shape
def log(x: Array) -> Array:
    """Return log x, from x = 2^k (1 + f). With s = f / (2 + f), log(1 + f) = 2 atanh(s), and 2 s = f - s f."""
    biased = (_as_bits(x) + (_ONE_BITS - _ROOT_HALF_BITS)) >> 52
    k = _as_float(biased | _WHOLE_BITS) - (_WHOLE + _BIAS)
    f = _as_float(_as_bits(x) - (biased << 52) + _ONE_BITS) - 1
    s = in_one_loop(lax.div)(f, 2 + f)
    rest = _economised(tuple(2 / (2 * n + 3) for n in range(30)), 0, (3 - math.sqrt(8)) ** 2, 7)
    finite = k * math.log(2) + (f - s * (f - s * s * _polynomial(rest, s * s)))
    return lax.select(x > 0, lax.select(x < jnp.inf, finite, x), jnp.where(x == 0, -jnp.inf, jnp.nan))


@jax.jit
def exp(x: Array) -> Array:
    """Return exp x = 2^k exp r, for x = k log 2 + r. The power is taken in two halves, each of which a float holds."""
    x = lax.select(x < -750, jnp.full_like(x, -750), lax.select(x > 750, jnp.full_like(x, 750), x))
    k = lax.floor(x * (1 / math.log(2)) + 0.5)
    r = (x - k * _LOG_TWO[0]) - k * _LOG_TWO[1]
    rest = _economised(tuple(1 / math.factorial(n + 2) for n in range(20)), -0.35, 0.35, 11)
    half = lax.floor(k * 0.5)
    first, second = (_as_float(_as_bits(part + (_WHOLE + _BIAS)) << 52) for part in (half, k - half))
    return (1 + (r + r * r * _polynomial(rest, r))) * first * second


def logistic(x: Array) -> Array:
    return 1 / (1 + exp(-x))
