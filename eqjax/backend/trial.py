"""A trial program, by which a policy shows that it works with a release of JAX that the tests have not seen.

It has what the core's programs have: small inverses and products, their second derivatives, loops whose length
differs between replicates, gathers, and random bits.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from eqjax.backend import linalg
from eqjax.backend.devices import chosen_device
from eqjax.backend.precision import float64

WIDTH, CAPACITY = 8, 16


def _climb(pattern: Array, scatter: Array) -> tuple[Array, ...]:
    def height(point: Array) -> Array:
        inverse, logdet = linalg.inverse_and_logdet(jnp.exp(point)[pattern] + jnp.eye(len(scatter)))
        return -logdet - linalg.trace_of_product(inverse, scatter @ scatter.T)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point, _, count = state
        move = linalg.matvec(linalg.positive_inverse(-jax.hessian(height)(point))[0], jax.grad(height)(point))
        return point + jnp.clip(move, -0.2, 0.2), jnp.abs(move).max(), count + 1

    start = jnp.array([0.0, -2.0]), jnp.ones(()), jnp.zeros((), int)
    point, _, count = lax.while_loop(lambda state: (state[1] > 0.1) & (state[2] < 4), step, start)
    bits = (count.astype(jnp.uint64) * np.uint64(0x9E3779B97F4A7C15)) >> 40
    return point, count, bits, linalg.cholesky(scatter @ scatter.T + jnp.eye(len(scatter)))


def fault_of(mapped: Callable[..., Any], options: dict[str, Any]) -> str | None:
    """Say how `mapped(function, shared, replicates, count)`, under these compiler options, differs from `vmap`."""
    pattern, scatters = 1 - np.eye(4, dtype=int), np.random.default_rng(0).normal(size=(4, 4, CAPACITY))

    @float64()
    @jax.default_device(chosen_device())  # that may be the CPU of a machine with a GPU
    def compare() -> str | None:
        expected = jax.jit(jax.vmap(_climb, (None, -1), -1))(pattern, scatters)
        try:
            program = jax.jit(lambda *arrays: mapped(_climb, *arrays), compiler_options=options)
            found = program(pattern, scatters, np.int32(CAPACITY))
        except Exception as error:  # any part of JAX may have changed
            return f"it failed with {type(error).__name__}: {str(error)[:200]}"
        agree = all(np.allclose(*pair, rtol=1e-9, atol=1e-12) for pair in zip(found, expected, strict=True))
        return None if agree else "its numbers differ from those of jax.vmap"

    with ThreadPoolExecutor(1) as pool:  # the caller's thread may be within a trace, or working on the host
        return pool.submit(compare).result()
