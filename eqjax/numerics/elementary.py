"""A reciprocal and a logarithm that are cheap to evaluate and to differentiate on a CPU."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """1 / x. Its derivatives of every order reuse the one division."""
    return 1 / x


@reciprocal.defjvp
def _reciprocal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = reciprocal(*primals)
    return value, -(value * value) * tangents[0]


@jax.custom_jvp
def log(x: Array) -> Array:
    """log x to rounding error, and NaN unless x is positive and finite.

    XLA calls the C library for each float64 logarithm, which takes longer than the rest of a Newton step.
    Here x = 2^k m with m within a factor of root 2 of one, and log m = 2 artanh((m - 1) / (m + 1)) by its series.
    """
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    square, series = ratio * ratio, jnp.asarray(2 / 21)
    for power in range(19, 0, -2):
        series = series * square + 2 / power
    return jnp.where((x > 0) & (x < jnp.inf), exponent * math.log(2) + ratio * series, jnp.nan)


@log.defjvp
def _log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log(*primals), reciprocal(*primals) * tangents[0]
