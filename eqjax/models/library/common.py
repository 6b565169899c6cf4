"""What the built-in structures share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from eqjax.backend import linalg
from eqjax.backend.namespace import xp
from eqjax.design.rotations.rotation import Moments
from eqjax.models.domains import Domain, Nonnegative, Positive
from eqjax.models.structure import Params, Structure

VARIANCE = Positive(power=2)
VARIANCES = Positive(lambda p: p, power=2)
COMPONENT = Nonnegative(power=2)

_made: dict[str, Structure] = {}


def _by_name(name: str) -> Structure:
    return _made[name]


def builtin(domains: dict[str, Domain], **known: Any) -> Callable[[Callable[..., Array]], Structure]:
    def decorate(function: Callable[..., Array]) -> Structure:
        name = function.__name__
        _made[name] = Structure(name, function, domains, False, name, rebuild=(_by_name, (name,)), **known)
        object.__setattr__(_made[name], "__doc__", function.__doc__)
        return _made[name]

    return decorate


def heterogeneous(base: Structure, example: str) -> Structure:
    """Return the same correlations with a variance for each occasion. `example` writes a half, for the docstring."""

    def covariance(times: Array, variance: Array, correlation: Array) -> Array:
        return linalg.outer(xp.sqrt(variance), xp.sqrt(variance)) * base.function(times, 1.0, correlation)

    def starts(moments: Moments, times: Array) -> list[Params]:
        assert base.starts is not None
        matrix, p = correlations(moments), len(moments.matrix)
        standardised = Moments(xp.ones(()), (matrix.sum() - p) / max(p * (p - 1), 1), matrix)
        return [{**start, "variance": linalg.diagonal(moments.matrix)} for start in base.starts(standardised, times)]

    covariance.__name__ = f"heterogeneous_{base.name}"
    covariance.__doc__ = f"""Return a matrix with a `variance` for each occasion, and the `correlation` of {base.name}.

    Example:
        >>> import numpy as np
        >>> from eqjax.structures import {covariance.__name__} as structure
        >>> structure(np.arange(2), variance=np.array([1.0, 4.0]), correlation={example}).tolist()
        [[1.0, 1.0], [1.0, 4.0]]
    """
    domains = {**base.domains, "variance": VARIANCES}
    return builtin(domains, starts=starts, reads=base.reads, chain=base.chain)(covariance)


def lags_of(p: int) -> np.ndarray:
    return np.abs(np.subtract.outer(np.arange(p), np.arange(p)))


def correlations(moments: Moments) -> Array:
    deviations = xp.sqrt(linalg.diagonal(moments.matrix))
    return moments.matrix / linalg.outer(deviations, deviations)


def at_lag(matrix: Array, lag: int) -> Array:
    return xp.where(np.eye(len(matrix), k=lag, dtype=bool), matrix, 0.0).sum() / max(len(matrix) - lag, 1)
