"""A logarithm that vectorises. XLA calls the C library for each float64 one."""

import math
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


@cache
def _coefficients() -> list[Any]:
    """Of (f - log(1 + f)) / f^2, for 1 + f within a factor of root 2 of one: its Taylor series, economised."""
    taylor = np.polynomial.Polynomial([(-1) ** k / (k + 2) for k in range(60)])
    series = taylor.convert([math.sqrt(0.5) - 1, math.sqrt(2) - 1], np.polynomial.Chebyshev).truncate(22)
    return series.convert(kind=np.polynomial.Polynomial).coef.tolist()


@jax.jit  # traced once for each shape
def log(x: Array) -> Array:
    """x = 2^k (1 + f). It has no division, at which XLA would cut a kernel in two."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    f = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64) - 1
    square, even, odd = f * f, *_coefficients()[-2:]
    for k in range(len(_coefficients()) - 4, -1, -2):  # two chains, which the processor runs side by side
        even, odd = even * square + _coefficients()[k], odd * square + _coefficients()[k + 1]
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), exponent * math.log(2) + (f - square * (even + f * odd)), edge)
