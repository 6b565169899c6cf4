"""A logarithm that vectorises. XLA calls the C library for each float64 one."""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from eqjax.backend.lanes.kernels import in_one_loop

_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


@cache
def _coefficients() -> list[float]:
    """Return the economised Taylor series of (2 atanh(s) - 2 s) / s^3 in z = s^2, for the s of `log`."""
    taylor = np.polynomial.Polynomial([2 / (2 * k + 3) for k in range(30)])
    series = taylor.convert([0, (3 - math.sqrt(8)) ** 2], np.polynomial.Chebyshev).truncate(7)
    return series.convert(kind=np.polynomial.Polynomial).coef.astype(float).tolist()


@jax.jit  # traced once for each shape
def log(x: Array) -> Array:
    """Return log x, from x = 2^k (1 + f). With s = f / (2 + f), log(1 + f) = 2 atanh(s), and 2 s = f - s f."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    f = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64) - 1
    s = in_one_loop(lax.div)(f, 2 + f)
    z = s * s
    *lower, highest = _coefficients()
    series: Array | float = highest
    for coefficient in reversed(lower):
        series = series * z + coefficient
    finite = exponent * math.log(2) + (f - s * (f - z * series))
    return lax.select(x > 0, lax.select(x < jnp.inf, finite, x), jnp.where(x == 0, -jnp.inf, jnp.nan))
