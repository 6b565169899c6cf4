"""When two structures are the same computation, for compiled programs, checkpoints and workers alike.

A built-in is known by its name. A user's function may read a global or close over an array, and arrives at a worker
as a new object. So each time it is put to use it is known afresh: by its traced operations, every constant in them,
its domains, and its values at a few points.
"""

import hashlib
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from eqjax.backend import lapack
from eqjax.backend.aliases import Tensor
from eqjax.backend.host.control import on_host
from eqjax.backend.namespace import xp
from eqjax.errors import DataError
from eqjax.models.domains import Interval
from eqjax.models.matrix_domains import SymmetricMatrix
from eqjax.models.structure import Structure
from eqjax.models.units import powers_of_the_unit

_PROBES = 2
_ADDRESS = re.compile(r"0x[0-9a-f]{6,}")
_in_use: WeakValueDictionary[tuple[str, str, int | None], Structure] = WeakValueDictionary()


def _trial_values(structure: Structure, p: int, seed: int) -> dict[str, np.ndarray]:
    generator = np.random.default_rng(seed)
    params = {}
    for name, domain in structure.domains.items():
        if isinstance(domain, SymmetricMatrix):
            with on_host():
                params[name] = domain.unpack(
                    domain.forward(xp.asarray(generator.uniform(0.1, 0.5, domain.entries(p)))), p
                )
            continue
        lower, upper = domain.bounds(p) if isinstance(domain, Interval) else (0.0, 1.0)
        if not lower < upper:
            raise DataError(f"The interval of {name!r} is empty at p = {p}: ({lower:g}, {upper:g}). Widen it.")
        params[name] = np.asarray(lower + (upper - lower) * generator.uniform(0.55, 0.95, domain.shape(p)))
    return params


def _matrix(function: Callable[..., Array], times: Array, /, **params: Tensor) -> Array:
    # The name of this function is in the trace, and so in every stored fingerprint.
    return jnp.asarray(function(times, **params))


def _unbatched(function: Callable[..., Array], times: Array, /, **params: Tensor) -> Array:
    vector, unravel = ravel_pytree(params)
    return lapack.unbatched(lambda at, flat: function(at, **unravel(flat)))(times, vector)


def _traced(
    name: str, function: Callable[..., Array], times: np.ndarray, params: dict[str, np.ndarray]
) -> "core.ClosedJaxpr":
    """Return the function's trace, with its faults put into words."""
    try:
        traced = jax.make_jaxpr(function)(times, **params)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise DataError(
            f"{name} cannot be differentiated. Write it with jax.numpy rather than numpy or math, "
            "and with jnp.where rather than `if`."
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        raise DataError(f"{name} returns no valid covariance at p = {len(times)}: {error}") from error
    (result,) = traced.out_avals
    if result.shape != (len(times),) * 2 or result.dtype.kind == "c":
        raise DataError(
            f"{name} returns no valid covariance: the result has shape {result.shape} and type "
            f"{result.dtype}. Return a real matrix of {len(times)} x {len(times)}, one row for each time."
        )
    return traced


def _constants(traced: object) -> Iterator[ArrayLike]:
    """Yield the constants of a trace and of every nested one, such as an array that an inner `jax.jit` closes over."""
    yield from getattr(traced, "consts", ())
    for equation in getattr(traced, "eqns", ()):
        yield from (atom.val for atom in equation.invars if isinstance(atom, core.Literal))
        for inner in jax.tree.leaves(equation.params, is_leaf=lambda value: hasattr(value, "eqns")):
            yield from _constants(inner)


def _as_bytes(constant: ArrayLike) -> bytes:
    is_random_key = "key" in str(getattr(constant, "dtype", ""))
    return np.asarray(jax.random.key_data(constant) if is_random_key else constant).tobytes()


def _digest(*parts: object) -> str:
    digest = hashlib.sha256()
    for part in parts:
        encoded = part if isinstance(part, bytes) else repr(part).encode()
        digest.update(hashlib.sha256(encoded).digest())
    return digest.hexdigest()


def fingerprint_of_trace(traced: "core.ClosedJaxpr", about: object, *values: bytes) -> str:
    """Return a digest of a trace's operations and constants, of what else is known `about` it, and of some values."""
    return _digest(_ADDRESS.sub("", str(traced)), about, *map(_as_bytes, _constants(traced)), *values)


def is_pointwise(structure: Structure, times: np.ndarray, *, at_the_start: bool = False) -> bool:
    """Return whether the matrix at some of these times is part of that at all of them.

    With `at_the_start`, that need only hold for the first few times.
    """
    if not structure.user_defined:
        return structure.pointwise
    if any(domain.shape(3) != domain.shape(7) for domain in structure.domains.values()):
        return False
    params = _trial_values(structure, max(len(times), 2), 0)
    occasions = np.arange(len(times))
    subsets = [occasions[:-1], occasions[:2]]
    if not at_the_start:
        subsets += [occasions[1:], occasions[::2]]
    subsets = [subset for subset in subsets if len(subset)]

    def matrix_at(subset: np.ndarray) -> np.ndarray:
        return np.asarray(structure.function(jnp.asarray(times[subset]), **params))

    if not len(times):
        return False
    try:
        whole = matrix_at(occasions)
        parts = [matrix_at(subset) for subset in subsets]
        return all(
            np.allclose(part, whole[np.ix_(subset, subset)], rtol=1e-9, atol=0, equal_nan=True)
            for part, subset in zip(parts, subsets, strict=True)
        )
    except (TypeError, ValueError, IndexError):
        return False  # it suits one size alone, or has a fault that `fingerprinted` will name


def fingerprinted(structure: Structure, times: np.ndarray) -> Structure:
    """Return the structure as it computes now, checked and fingerprinted. One computation gives one object."""
    if structure.fingerprint:
        return structure
    p = len(times)
    now = partial(_matrix, structure.function)  # a new function, of which JAX remembers no trace

    def evaluate(times: np.ndarray, params: dict[str, np.ndarray]) -> np.ndarray:
        return np.asarray(now(jnp.asarray(times), **jax.tree.map(jnp.asarray, params)), float)

    frozen = jax.jit(now)
    trials = [_trial_values(structure, p, seed) for seed in range(_PROBES)]
    traced = _traced(structure.name, frozen, times, trials[0])  # `frozen` keeps this trace, whatever changes later
    powers = powers_of_the_unit(structure, lambda params: evaluate(times, params), trials[0])
    domains = {name: replace(domain, power=powers.get(name)) for name, domain in structure.domains.items()}

    # The values are not taken at the design's own times, so that designs of one shape share their programs.
    # They are rounded below, so that other machines agree.
    values = [np.frexp(evaluate(np.arange(1.0, p + 1), params)) for params in trials]
    text = str(traced)
    fingerprint = fingerprint_of_trace(
        traced,
        [
            (name, type(domain).__name__, domain.shape(p), domain.bounds(p), domain.power)
            for name, domain in domains.items()
        ],
        *(np.nan_to_num(np.round(part, 9)).tobytes() for value in values for part in value),
    )
    function = partial(_unbatched, frozen) if lapack.is_called_by(traced) else frozen
    # A trace shows the names of callbacks and of derivative rules, but not what they do.
    opaque = any(word in text for word in ("callback", "debug_print", "custom_jvp", "custom_vjp"))
    checked = replace(structure, function=function, domains=domains, fingerprint=fingerprint, opaque=opaque)
    # A program that calls back into Python calls this very function's callbacks, so no other may share it.
    owner = id(structure.function) if "callback" in text else None
    return _in_use.setdefault((structure.name, fingerprint, owner), checked)
