"""The catalogue of named means. Other modules ask a mean for its traits, and never for its name."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from eqjax.backend.aliases import Tensor
from eqjax.backend.sums import sum_by
from eqjax.data.container import Data
from eqjax.data.readings import Readings

_SWEEPS = 20  # of groups and occasions in turn, which with gaps undo a little of each other


@dataclass(frozen=True)
class MeanKind:
    """A named mean, or a formula.

    Attributes:
        name: The mean as the user gives it.
        terms: A named mean as a formula in group, instrument and occasion. A formula has none.
        by_instrument: Whether it gives each instrument one mean.
        by_occasion: Whether it needs occasions that the subjects share.
        fits_every_cell: Whether it is free on every occasion of every group.
    """

    name: str
    terms: str | None = None
    by_instrument: bool = False
    by_occasion: bool = False
    fits_every_cell: bool = False

    @property
    def is_formula(self) -> bool:
        return self.terms is None

    @property
    def is_flat(self) -> bool:
        """Whether it is one mean a group."""
        return not (self.is_formula or self.by_instrument or self.by_occasion)

    @property
    def shares_profile(self) -> bool:
        """Whether the groups have columns in common."""
        return self.by_occasion and not self.fits_every_cell

    def indicators(
        self, p: int, instrument_of: np.ndarray | None
    ) -> tuple[Float[np.ndarray, "p own"], Float[np.ndarray, "p shared"]]:
        """Return a named mean's columns as nlme codes them: those that each group has to itself, and those of all."""
        shared = np.eye(p)[:, 1:] if self.shares_profile else np.zeros((p, 0))
        if self.fits_every_cell:
            return np.eye(p), shared
        if self.by_instrument:
            assert instrument_of is not None
            return np.eye(instrument_of.max() + 1)[instrument_of], shared
        return np.ones((p, 1)), shared

    def fitted_cells(
        self, sums: Float[Tensor, "groups p"], counts: Float[np.ndarray, "groups p"], instrument_of: np.ndarray | None
    ) -> Float[Tensor, "groups p"]:
        """Return a named mean that is close to the cell averages `sums / counts`. The sums may be traced."""

        def average(total: Tensor, count: np.ndarray) -> Tensor:
            return total / np.maximum(count, 1)

        if self.fits_every_cell:
            return average(sums, counts)
        if self.by_instrument:
            own, _ = self.indicators(sums.shape[1], instrument_of)
            return average(sums @ own, counts @ own) @ own.T
        profile: Tensor = np.zeros(sums.shape[1])
        for _ in range(_SWEEPS if self.shares_profile else 1):
            level = average((sums - counts * profile).sum(1), counts.sum(1))[:, None]
            fitted = level + profile
            profile = average((sums - counts * level).sum(0), counts.sum(0))
        return fitted

    def residuals(
        self, values: Float[Tensor, " readings"], readings: Readings, p: int, instrument_of: np.ndarray | None
    ) -> Float[Tensor, " readings"]:
        """Return the values less a fitted named mean. No statistic depends on which, so a near one will do."""
        groups, width = readings.group.max() + 1, 1 if self.is_flat else p
        cell = np.repeat(readings.group * width, readings.sizes)
        if not self.is_flat:
            cell += readings.occasion
        counts = np.bincount(cell, minlength=groups * width).reshape(groups, width)
        for _ in range(2):  # the second pass removes the rounding that a large offset leaves in the first
            sums = sum_by(values, cell, counts.size).reshape(counts.shape)
            values = values - self.fitted_cells(sums, counts, instrument_of).ravel()[cell]
        return values

    def residuals_of(self, data: Data) -> Float[np.ndarray, " readings"]:
        """Return the data's own values less a fitted named mean."""
        assert data.readings is not None
        return np.asarray(self.residuals(data.readings.values, data.readings, data.p, data.instrument_of))


CONSTANT = MeanKind("constant", "group")
BY_INSTRUMENT = MeanKind("instrument", "group * instrument", by_instrument=True)
PARALLEL = MeanKind("parallel", "group + occasion", by_occasion=True)
FREE = MeanKind("free", "group * occasion", by_occasion=True, fits_every_cell=True)

MEANS = {kind.name: kind for kind in (CONSTANT, BY_INSTRUMENT, PARALLEL, FREE)}
"""Each is a special case of those after it."""


def is_formula(mean: str) -> bool:
    return "~" in mean


def kind_of(mean: str) -> MeanKind:
    return MeanKind(mean) if is_formula(mean) else MEANS[mean]


def usual_mean(data: Data) -> MeanKind:
    """Return the free mean if the subjects have most of their occasions in common, and otherwise the constant one."""
    return CONSTANT if data.exchangeable or data.is_irregular else FREE
