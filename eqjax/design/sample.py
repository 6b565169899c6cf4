"""Sufficient statistics, and what the likelihood needs to know of the blocks that they come from."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float

from eqjax.backend.linalg import outer

Tensor: TypeAlias = Array | np.ndarray  # NumPy on the host, JAX within a program


class Block(NamedTuple):
    """The sample mean of a block's copies, if it has one, and their scatter about it."""

    mean: Float[Tensor, "groups terms size"] | None
    scatter: Float[Tensor, "groups terms size size"]

    def spread(self, count: Float[Tensor, "groups terms"], centre: Tensor | float) -> Float[Tensor, "*_ size size"]:
        """The scatter about `centre` instead."""
        if self.mean is None:
            return self.scatter
        return self.scatter + count[..., None, None] * outer(self.mean - centre, self.mean - centre)


Sample: TypeAlias = tuple[Block, ...]


class BlockDesign(NamedTuple):
    """The part of a design that one block sees."""

    copies: Float[Tensor, "groups terms"]  # independent ones
    absorbed: Float[Tensor, "groups terms"]  # of those, how many have a mean of their own that the fit does not carry
    observed: Bool[Tensor, "groups terms size"] | None  # None where nothing is missing
    regressors: Float[Tensor, "groups terms size columns"] | None  # None where the mean is zero or absorbed


def mean_and_scatter(values: Float[Tensor, "*terms subjects size"], present: Float[Tensor, "*terms subjects"]) -> Block:
    """Rows that are not `present` only pad a term, and hold zeros."""
    mean = values.sum(-2) / present.sum(-1, keepdims=True).clip(1)
    deviations = (values - mean[..., None, :]) * present[..., None]
    return Block(mean, deviations.mT @ deviations)


def rescaled(sample: Sample, factor: Any) -> Sample:
    """That of the data times `factor`."""
    return tuple(Block(None if mean is None else mean * factor, scatter * factor * factor) for mean, scatter in sample)


def times_power(values: Any, unit: Any, power: Any) -> Any:
    """values * unit^power, in NumPy or JAX. It overflows only if the result does, and then in silence."""
    with np.errstate(over="ignore", under="ignore"):
        half = np.float64(1) * unit ** (power / 2)
        return values * half * half


def power_of_two(magnitude: float) -> float:
    """A unit near `magnitude` that data can be divided by without rounding."""
    return float(np.ldexp(1.0, np.frexp(magnitude)[1] - 1)) if magnitude > 0 else 1.0
