"""Sufficient statistics, and what the likelihood needs to know of the blocks that they come from."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from eqjax.backend.aliases import SameKind, Tensor
from eqjax.backend.linalg import outer

Numbers = TypeVar("Numbers")  # a float or an array, which a function gives back in kind


class Block(NamedTuple):
    """The sample mean of a block's copies, if it has one, and their scatter about it."""

    mean: Float[Tensor, "groups terms size"] | None
    scatter: Float[Tensor, "groups terms size size"]

    def spread(self, count: Float[Tensor, "groups terms"], centre: Tensor | float) -> Float[Tensor, "*_ size size"]:
        """Return the scatter about `centre`."""
        if self.mean is None:
            return self.scatter
        return self.scatter + count[..., None, None] * outer(self.mean - centre, self.mean - centre)


Sample: TypeAlias = tuple[Block, ...]


class LowRank(NamedTuple):
    """One matrix for each variance, written as its diagonal + directions @ its core @ directions'."""

    diagonals: Float[Tensor, "*terms variances size"]
    directions: Float[Tensor, "*terms size rank"]  # orthonormal, or zero where they only pad
    cores: Float[Tensor, "*terms variances rank rank"]


class BlockDesign(NamedTuple):
    """The part of a design that one block sees."""

    copies: Float[Tensor, "groups terms"]  # independent ones
    absorbed: Float[Tensor, "groups terms"]  # of those, how many have a mean of their own that the fit does not carry
    observed: Bool[Tensor, "groups terms size"] | None  # None where nothing is missing
    regressors: Float[Tensor, "groups terms size columns"] | None  # None where the mean is zero or absorbed
    low_rank: LowRank | None = None  # the patterns of variance components once more, if that form is much cheaper


class Stratum(NamedTuple):
    """One block of a sample, with its law: a Wishart scatter, and perhaps a normal mean.

    Its name says what varies in it. "subjects" holds what a rotation keeps together for each subject, and "errors"
    what is left about that. "profile" is the part of the errors that a mean for each occasion would explain.
    """

    name: Literal["subjects", "errors", "profile"]
    freedom: Int[np.ndarray, "groups terms"]  # of its scatter
    observed: Bool[np.ndarray, "groups terms size"]
    covariance: int  # which of the likelihood's blocks has its covariance
    copies: Int[np.ndarray, "groups terms"] | None = None  # those in its mean, if it has one


class Squares(NamedTuple):
    """Sums of squares and their degrees of freedom. The sums keep any axes of replicates."""

    sums: Float[np.ndarray, "... groups"]
    df: Int[np.ndarray, " groups"]

    def plus(self, other: "Squares") -> "Squares":
        return Squares(self.sums + other.sums, self.df + other.df)

    def of_groups(self, groups: list[int]) -> tuple[SameKind, float]:
        """Return the total squares and degrees of freedom of these groups."""
        return self.sums[..., groups].sum(-1), float(self.df[groups].sum())


@dataclass(frozen=True)
class AsFitted:
    """The step from a design's sample to the one that a model's likelihood takes. Programs compile it in."""

    has_profile: bool  # the sample's last block is a profile
    profile_is_error: bool
    keeps_mean: bool  # the first block's mean is no mere sample mean, which would fit itself

    def __call__(self, sample: Sample) -> Sample:
        if self.has_profile:
            subjects, errors, profile = sample
            sample = subjects, Block(None, errors.scatter + profile.scatter) if self.profile_is_error else errors
        return sample if self.keeps_mean else (Block(None, sample[0].scatter), *sample[1:])


def rescaled(sample: Sample, factor: float) -> Sample:
    """Return the sample of the data times `factor`."""
    return tuple(Block(None if mean is None else mean * factor, scatter * factor * factor) for mean, scatter in sample)


def times_power(values: Numbers, unit: Tensor | float, power: Tensor | float) -> Numbers:
    """Return values * unit^power, in NumPy or JAX. It overflows only if the result does, and then in silence."""
    with np.errstate(over="ignore", under="ignore"):
        half: SameKind = np.float64(1) * unit ** (power / 2)
        return values * half * half


def power_of_two(magnitude: float) -> float:
    """Return a unit near `magnitude` that data can be divided by without rounding."""
    return float(np.ldexp(1.0, np.frexp(magnitude)[1] - 1)) if magnitude > 0 else 1.0
