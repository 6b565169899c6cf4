"""When two structures are the same computation, for compiled programs, checkpoints and workers alike.

A built-in is known by its name. A user's function may read a global or close over an array, and arrives at a worker
as a new object. So each time it is put to use it is known afresh: by its traced operations, every constant in them,
its domains, and its values at a few points.
"""

import hashlib
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.flatten_util import ravel_pytree

from eqjax.backend import lapack
from eqjax.errors import DataError
from eqjax.models.domains import Interval
from eqjax.models.structure import Structure
from eqjax.models.units import powers_of_the_unit

_PROBES = 2
_ADDRESS = re.compile(r"0x[0-9a-f]{6,}")
_pinned: WeakValueDictionary[Any, Structure] = WeakValueDictionary()


def _trial_values(structure: Structure, p: int, seed: int) -> dict[str, np.ndarray]:
    generator, params = np.random.default_rng(seed), {}
    for name, domain in structure.domains.items():
        lower, upper = domain.bounds(p) if isinstance(domain, Interval) else (0.0, 1.0)
        if not lower < upper:
            raise DataError(f"The interval of {name!r} is empty at p = {p}: ({lower:g}, {upper:g}). Widen it.")
        params[name] = np.asarray(lower + (upper - lower) * generator.uniform(0.55, 0.95, domain.shape(p)))
    return params


def _matrix(function: Any, times: Any, /, **params: Any) -> Any:
    return jnp.asarray(function(times, **params))


def _unbatched(function: Any, times: Any, /, **params: Any) -> Any:
    vector, unravel = ravel_pytree(params)
    return lapack.unbatched(lambda at, flat: function(at, **unravel(flat)))(times, vector)


def _traced(name: str, function: Any, times: np.ndarray, params: dict[str, np.ndarray]) -> Any:
    """The function's trace, with its faults put into words."""
    try:
        traced = jax.make_jaxpr(function)(times, **params)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise DataError(
            f"{name} cannot be differentiated. Write it with jax.numpy rather than numpy or math, "
            "and with jnp.where rather than `if`."
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        raise DataError(f"{name} returns no valid covariance at p = {len(times)}: {error}") from error
    (found,) = traced.out_avals
    if found.shape != (len(times),) * 2 or found.dtype.kind == "c":
        raise DataError(
            f"{name} returns no valid covariance: the result has shape {found.shape} and type "
            f"{found.dtype}. Return a real matrix of {len(times)} x {len(times)}, one row for each time."
        )
    return traced


def _constants(traced: Any) -> Iterator[Any]:
    """Those of every nested trace too, such as an array that an inner `jax.jit` closes over."""
    yield from getattr(traced, "consts", ())
    for equation in getattr(traced, "eqns", ()):
        yield from (atom.val for atom in equation.invars if isinstance(atom, core.Literal))
        for inner in jax.tree.leaves(equation.params, is_leaf=lambda value: hasattr(value, "eqns")):
            yield from _constants(inner)


def _digest(*parts: Any) -> str:
    found = hashlib.sha256()
    for part in parts:
        found.update(hashlib.sha256(part if isinstance(part, bytes) else repr(part).encode()).digest())
    return found.hexdigest()


def is_pointwise(structure: Structure, times: np.ndarray, *, at_the_start: bool = False) -> bool:
    """Whether a matrix at some of these times is part of that at all of them; or just one at the first few."""
    if not structure.user_defined:
        return structure.pointwise
    if any(domain.shape(3) != domain.shape(7) for domain in structure.domains.values()):
        return False
    params, some = _trial_values(structure, max(len(times), 2), 0), np.arange(len(times))
    subsets = [some[:-1], some[:2]] + [some[1:], some[::2]] * (not at_the_start)
    try:
        whole, *parts = (
            np.asarray(structure.function(jnp.asarray(times[each]), **params)) for each in [some, *subsets] if len(each)
        )
        return all(
            np.allclose(part, whole[np.ix_(each, each)], rtol=1e-9, atol=0, equal_nan=True)
            for part, each in zip(parts, filter(len, subsets), strict=True)
        )
    except (TypeError, ValueError, IndexError):  # it suits one size alone, or has a fault that `pinned` will name
        return False


def pinned(structure: Structure, times: np.ndarray) -> Structure:
    """The structure as it computes now, checked and fingerprinted. The same computation gives the same object."""
    if structure.fingerprint:
        return structure
    p, now = len(times), partial(_matrix, structure.function)  # a new function, of which JAX remembers no trace

    def evaluate(times: np.ndarray, params: dict[str, np.ndarray]) -> np.ndarray:
        return np.asarray(now(jnp.asarray(times), **jax.tree.map(jnp.asarray, params)), float)

    frozen, trials = jax.jit(now), [_trial_values(structure, p, seed) for seed in range(_PROBES)]
    traced = _traced(structure.name, frozen, times, trials[0])  # `frozen` keeps this trace, whatever changes later
    powers = powers_of_the_unit(structure, lambda params: evaluate(times, params), trials[0])
    domains = {name: replace(domain, power=powers.get(name)) for name, domain in structure.domains.items()}

    # Not at the design's own times, so that designs of one shape share their programs. Rounded, for other machines.
    values = [np.frexp(evaluate(np.arange(1.0, p + 1), params)) for params in trials]
    constants = [jax.random.key_data(x) if "key" in str(getattr(x, "dtype", "")) else x for x in _constants(traced)]
    fingerprint = _digest(
        _ADDRESS.sub("", str(traced)),
        [(name, type(kind).__name__, kind.shape(p), kind.bounds(p), kind.power) for name, kind in domains.items()],
        *(np.asarray(constant).tobytes() for constant in constants),
        *(np.nan_to_num(np.round(part, 9)).tobytes() for value in values for part in value),
    )
    function = partial(_unbatched, frozen) if lapack.is_called_by(traced) else frozen
    # A trace shows the names of callbacks and of derivative rules, but not what they do.
    opaque = any(word in str(traced) for word in ("callback", "debug_print", "custom_jvp", "custom_vjp"))
    found = replace(structure, function=function, domains=domains, fingerprint=fingerprint, opaque=opaque)
    # A program that calls back into Python calls this very function's callbacks, so no other may share it.
    owner = id(structure.function) if "callback" in str(traced) else None
    return _pinned.setdefault((structure.name, fingerprint, owner), found)
