"""Checks that a user's function returns a covariance, and finds how its parameters scale with the data.

Where multiplying the data by c multiplies each parameter by a power of c, the fit runs on data near one,
whatever their unit. Other structures are fitted to the data as they are.
"""

from dataclasses import replace
from functools import cache, lru_cache

import jax
import jax.numpy as jnp
import numpy as np

from eqjax.errors import DataError
from eqjax.models.domains import Interval
from eqjax.models.structure import Structure
from eqjax.numerics.compilation import program


@program(static=1)
def _evaluate(structure: Structure, times: jax.Array, params: dict[str, jax.Array]) -> jax.Array:
    return jnp.asarray(structure.function(times, **params))


def matrix(structure: Structure, times: np.ndarray, params: dict[str, np.ndarray]) -> np.ndarray:
    """The structure's function, compiled, with its faults put into words."""
    try:
        found = np.asarray(_evaluate(structure, times, jax.tree.map(np.asarray, params)))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise DataError(
            f"{structure.name} cannot be differentiated. Write it with jax.numpy rather than numpy or math, "
            "and with jnp.where rather than `if`."
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        raise DataError(f"{structure.name} returns no valid covariance at p = {len(times)}: {error}") from error
    if found.shape != (len(times),) * 2 or np.iscomplexobj(found):
        raise DataError(
            f"{structure.name} returns no valid covariance: the result has shape {found.shape} and type "
            f"{found.dtype}. Return a real matrix of {len(times)} x {len(times)}, one row for each time."
        )
    return found.astype(float)


def with_units(structure: Structure, times: np.ndarray) -> Structure:
    if structure.starts is not None:
        return structure
    return _with_powers(structure, _powers(structure, tuple(times)))


@cache
def _with_powers(structure: Structure, powers: tuple[float, ...] | None) -> Structure:
    if powers is None:
        return structure
    named = zip(structure.domains.items(), powers, strict=True)
    return replace(structure, domains={name: replace(domain, power=power) for (name, domain), power in named})


@lru_cache(maxsize=256)
def _powers(structure: Structure, occasions: tuple[float, ...]) -> tuple[float, ...] | None:
    times, p = np.array(occasions), len(occasions)
    generator = np.random.default_rng(0)
    params = {}
    for name, domain in structure.domains.items():
        lower, upper = domain.bounds(p) if isinstance(domain, Interval) else (0.0, 1.0)
        if not lower < upper:
            raise DataError(f"The interval of {name!r} is empty at p = {p}: ({lower:g}, {upper:g}). Widen it.")
        params[name] = np.asarray(lower + (upper - lower) * generator.uniform(0.55, 0.95, domain.shape(p)))
    base = matrix(structure, times, params)
    size = np.abs(base).max()
    if not np.isfinite(size) or size == 0:
        return None
    if np.abs(base - base.T).max() > 1e-10 * size:
        raise DataError(f"{structure.name} returns no valid covariance: its matrix is not symmetric.")

    def scaled(powers: np.ndarray, factor: float) -> np.ndarray:
        pairs = zip(params.items(), powers, strict=True)
        return matrix(structure, times, {name: value * factor**power for (name, value), power in pairs})

    # Euler's theorem: the powers weight the derivatives in log parameters so that they sum to twice the matrix.
    unbounded = np.diag([float(not isinstance(domain, Interval)) for domain in structure.domains.values()])
    slopes = np.array([(scaled(row, 1 + 1e-5) - scaled(row, 1 - 1e-5)).ravel() / 2e-5 for row in unbounded])
    if not np.isfinite(slopes).all():
        return None
    powers = np.round(2 * np.linalg.lstsq(slopes.T, 2 * base.ravel(), rcond=1e-7)[0]) / 2
    holds = all(np.allclose(scaled(powers, c) / c**2, base, rtol=1e-10, atol=1e-14 * size) for c in (1e-3, 1e3))
    return tuple(powers.tolist()) if holds else None
