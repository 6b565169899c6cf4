"""A mean on a design: what it adds to each block, and what it leaves of the readings."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from eqjax.backend.aliases import Tensor
from eqjax.design.layout import Layout
from eqjax.design.mean_kinds import MeanKind
from eqjax.design.means.columns import Columns
from eqjax.design.sample import BlockDesign, Sample, Squares


class Demands(NamedTuple):
    """What a built-in model needs of the subjects, for its parameters to be identified."""

    least_occasions: int  # on one subject
    every_occasion: bool  # or every instrument, since those have parameters of their own
    saturated: bool  # it holds every covariance matrix
    pooled: bool  # the groups have one covariance


class Mean(ABC):
    kind: MeanKind

    @property
    def columns(self) -> Columns | None:
        """The design matrix, if the mean is fitted by one. Only then has a fit coefficients."""
        return None

    @property
    @abstractmethod
    def layout(self) -> Layout:
        """The design written out reading by reading."""

    @abstractmethod
    def residuals(self, values: Float[Tensor, " readings"]) -> Float[Tensor, " readings"]:
        """Return values in the order of the layout, less a fitted mean. They may be traced."""

    @abstractmethod
    def blocks(self, *, reml: bool, absorb: bool) -> tuple[tuple[BlockDesign, ...], Bool[np.ndarray, " columns"]]:
        """Return the likelihood's blocks, and which of the mean's columns all groups share.

        With `absorb`, means that are the sample means whatever the covariance get no columns.
        """

    def as_written(self) -> "Mean":
        """Return the mean with the columns that the user wrote, if the fit uses others."""
        return self

    @abstractmethod
    def profiled(self, blocks: tuple[BlockDesign, ...]) -> tuple[int, float]:
        """Return the number of coefficients, and what the blocks leave out of log|X'V^-1 X|. REML needs both."""

    @abstractmethod
    def holds(self, other: Self) -> bool:
        """Say whether another mean of the same design is a special case of this one."""

    @abstractmethod
    def leaves_enough(self, demands: Demands) -> bool:
        """Say whether the counts alone show that a built-in structure is identified. If not, it still may be."""

    @property
    @abstractmethod
    def may_fit_exactly(self) -> bool:
        """Whether it could leave some readings no residual, so that they tell nothing of the covariance."""

    @abstractmethod
    def residual_squares(self, sample: Sample, block: int, row: int = 0) -> Squares:
        """Return what is left of one row of a block, once each group has fitted the mean to that row alone."""

    @abstractmethod
    def mean_squares(self, sample: Sample) -> tuple[Float[Tensor, " groups"], Float[Tensor, " groups"]]:
        """Return the variation of the subjects' levels and that within subjects, in a sample of centred data."""
