"""Who was measured when, in the form that the likelihood takes: blocks, each with terms of like copies.

There are two kinds. A `PatternDesign` has a named mean and occasions that the subjects share, so it is a few counts
and needs no data. A `RegressionDesign` has a design matrix, and subjects who may each have their own times.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from eqjax.data.container import Data
from eqjax.design.rotation import ByTerm, Rotation
from eqjax.design.sample import BlockDesign, Sample, Tensor


class Law(NamedTuple):
    """What a sampler needs of one block of a sample."""

    freedom: ByTerm  # of its Wishart scatter
    observed: Bool[np.ndarray, "groups terms size"]
    covariance: int  # which of the likelihood's blocks has its covariance
    averaged: ByTerm | None  # the copies in its mean, if it has one
    terms: int  # before any padding by `with_room`, which must not change what a seed draws


class Squares(NamedTuple):
    """Sums of squares and their degrees of freedom. The sums keep any axes of replicates."""

    sums: Float[np.ndarray, "... groups"]
    df: Int[np.ndarray, " groups"]


@dataclass(frozen=True, eq=False)
class Design(ABC):
    rotation: Rotation
    times: Float[np.ndarray, " p"]
    instrument_of: Int[np.ndarray, " p"] | None
    n: Int[np.ndarray, " groups"]
    largest: Int[np.ndarray, " groups"]  # the most measurements on one subject
    observations: int
    aligned: bool  # within a group, every subject has the same occasions and the same mean
    complete: bool  # and those are all the occasions

    @property
    def p(self) -> int:
        return len(self.times)

    @property
    def repeated(self) -> Bool[np.ndarray, " groups"]:
        """Whether any subject of a group was measured twice."""
        return self.largest > 1

    @property
    def structure_times(self) -> Float[np.ndarray, " p"]:
        """Times at which the structures give a whole matrix."""
        return self.rotation.times(self)

    @property
    @abstractmethod
    def model_times(self) -> Float[np.ndarray, " _"]:
        """Those of a parameterization. Blocks that know no occasions get a typical two, so one program serves any p."""

    @property
    @abstractmethod
    def block_patterns(self) -> tuple[Float[np.ndarray, "groups _ _"], ...]:
        """What the rotation needs to give the covariances of each term."""

    def with_room(self) -> "Design":
        """Padded to one of a few shapes, so that similar data share their programs."""
        return self

    @abstractmethod
    def blocks(self, mean: str, *, reml: bool, absorb: bool) -> tuple[tuple[BlockDesign, ...], np.ndarray]:
        """The likelihood's, and which of the mean's columns all groups share.

        With `absorb`, means that are the sample means whatever the covariance get no columns.
        """

    @abstractmethod
    def profiled(self, mean: str, blocks: tuple[BlockDesign, ...]) -> tuple[int, float]:
        """For REML's constant: the number of coefficients, and what the blocks leave out of log|X'V^-1 X|."""

    @abstractmethod
    def holds(self, wide: str, narrow: str) -> bool:
        """Whether one mean is a special case of the other."""

    @abstractmethod
    def identifies(self, least_occasions: int, *, saturated: bool, pooled: bool) -> bool:
        """Whether the counts alone show that a built-in structure is identified. If not, it still may be."""

    @abstractmethod
    def laws(self, regressed: bool) -> list[Law]: ...

    @abstractmethod
    def work(self, rows: int, restricted: bool) -> tuple[int, int]:
        """Roughly the multiplications in a Hessian of so many rows, and the size of the largest block."""

    @abstractmethod
    def sample_of(self, data: Data, mean: str | None) -> tuple[Sample, float]:
        """That of the data less a fitted `mean`, in a unit that brings them near one; and that unit.

        Without a `mean` the data are taken as they are.
        """

    @abstractmethod
    def residual_squares(self, sample: Sample, mean: str, block: int, row: int = 0) -> Squares:
        """Return what is left of one row of a block, once each group has fitted the mean to that row alone."""

    def error_squares(self, sample: Sample, mean: str) -> Squares:
        """Return the `residual_squares` of every block of errors, [..., groups, blocks]."""
        sums, dfs = zip(*(self.residual_squares(sample, mean, block) for block in range(1, len(sample))), strict=True)
        return Squares(np.stack(sums, -1), np.stack(dfs, -1))

    @abstractmethod
    def mean_squares(self, sample: Sample) -> tuple[Float[Tensor, " groups"], Float[Tensor, " groups"]]:
        """The variation of the subjects' levels and that within subjects, in a sample of centred data."""
