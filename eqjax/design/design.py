"""Who was measured when, in the form that the likelihood takes: named covariance blocks first, and the mean second.

`from_counts` makes a design from counts of patterns, which needs no data and costs the same at any n.
`from_readings` makes one for any design matrix, and subjects who may each have their own times.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from eqjax.data.container import Data
from eqjax.design.counts import Counts
from eqjax.design.levels import Levels
from eqjax.design.means.mean import Mean
from eqjax.design.rotations.rotation import Rotation, Term
from eqjax.design.sample import AsFitted, Block, BlockDesign, Sample, Squares, Stratum, power_of_two


class Cost(NamedTuple):
    """Roughly the multiplications in a Hessian. They set the pieces of a study, so checkpoints depend on them."""

    by_row: int
    by_row_under_reml: int
    by_pair_of_rows: int
    largest_block: int

    def of(self, rows: int, *, restricted: bool = False) -> int:
        return rows * (self.by_row_under_reml if restricted else self.by_row) + rows * rows * self.by_pair_of_rows


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """The blocks of a study's sample, with the means that a question fits to them.

    Attributes:
        strata: The blocks of a sample, by name.
        patterns: What the rotation needs to give each term's covariance, for each tier.
        terms_drawn: For each stratum, the terms that take random numbers. Padding must not change what a seed draws.
        means: The question's means, by name.
        structure_times: Times at which the structures give a whole matrix.
        model_times: The times that a parameterization holds. A rotation that ignores the occasions gets just two
            typical times, so that one program serves any p.
        largest: The most readings that a subject of each group has.
        aligned: Whether the subjects of a group all have the same occasions and the same mean.
        complete: Whether those are all the occasions.
        source: What the design was made from, which is what a checkpoint records of it.
        levels: Those of the variance components, if it has any.
    """

    rotation: Rotation
    strata: tuple[Stratum, ...]
    patterns: tuple[Float[np.ndarray, "groups terms entries"], ...]
    terms_drawn: tuple[int, ...]
    means: Mapping[str, Mean]
    times: Float[np.ndarray, " p"]
    structure_times: Float[np.ndarray, " _"]
    model_times: Float[np.ndarray, " _"]
    instrument_of: Int[np.ndarray, " p"] | None
    n: Int[np.ndarray, " groups"]
    largest: Int[np.ndarray, " groups"]
    observations: int
    aligned: bool
    complete: bool
    cost: Cost
    source: Counts | Data
    levels: Levels | None = None

    @property
    def p(self) -> int:
        return len(self.times)

    @property
    def repeated(self) -> Bool[np.ndarray, " groups"]:
        """Whether any subject of a group was measured twice."""
        return self.largest > 1

    @property
    def counts(self) -> Counts | None:
        """The counts of patterns, if they describe the design. The papers' tests and the exact pivots need them."""
        return self.source if isinstance(self.source, Counts) else None

    @property
    def subject_patterns(self) -> Float[np.ndarray, "groups terms entries"]:
        """The first tier's patterns, with zeros for the terms that only pad a group."""
        return self.patterns[0] * (np.asarray(self.strata[0].copies) > 0)[..., None]

    @property
    def units_by_group(self) -> Int[np.ndarray, " groups"]:
        """The number of independent units, which are the subjects unless effects join those."""
        return self.n if self.levels is None else np.bincount(self.levels.units.group, minlength=len(self.n))

    @property
    def why_no_units(self) -> str | None:
        return None if self.levels is None else self.levels.units.obstacle

    def linked_groups(self, terms: Mapping[str, Term]) -> Iterator[tuple[str, list[int]]]:
        """Yield each of these variances with a set of groups that must share it, since they share its levels."""
        for name, term in terms.items():
            assert self.levels is not None
            yield from ((name, groups) for groups in self.levels.linked_groups(term))

    def domain_sizes(self, rotation: Rotation) -> Int[np.ndarray, " groups"]:
        """Return the p that sets each group's bounds, for a structure that has this rotation."""
        return rotation.domain_sizes(self.largest, self.p)

    def as_fitted(self, mean: str, blocks: tuple[BlockDesign, ...]) -> AsFitted:
        """Return the step from a sample to the one that a likelihood with these blocks takes."""
        has_profile = self.strata[-1].name == "profile"
        profile_is_error = has_profile and not self.means[mean].kind.fits_every_cell
        return AsFitted(has_profile, profile_is_error, keeps_mean=blocks[0].regressors is not None)

    def sample_of(self, data: Data, mean: str, *, centred: bool = True) -> tuple[Sample, float]:
        """Return the sufficient statistics of the residuals from `mean`, rescaled to about 1, and the scale.

        Unless they are `centred`, the data are taken as they are, and the scale is 1.
        """
        if data.readings is None:
            return self._sample_of_summary(data, mean, centred)
        layout = self.means[mean].layout
        values = data.readings.values[layout.rows]
        if not centred:
            return layout.summarise(values), 1.0
        residuals = self.means[mean].residuals(values)
        unit = power_of_two(np.abs(residuals).max())
        residuals = residuals / unit  # the unscaled copy is freed before the memory peaks
        return layout.summarise(residuals), unit

    def _sample_of_summary(self, data: Data, mean: str, centred: bool) -> tuple[Sample, float]:
        summary, rotation, n = data.summary, self.rotation.counted, self.n
        assert summary is not None and rotation is not None
        if summary.correlations is not None:  # these squares give the published estimates, for a variance near 1
            rho, p = summary.correlations, self.largest
            between = ((n - 1) * (1 + (p - 1) * rho))[:, None, None, None]
            within = (n * (p - 1) * (1 - rho))[:, None, None, None]
            return (Block(np.zeros((len(n), 1, 1)), between), Block(None, within), Block(None, 0 * within)), 1.0
        means, unit = summary.means, 1.0
        if centred:
            sizes = np.outer(n, np.ones(self.p))
            means = means - np.asarray(self.means[mean].kind.fitted_cells(means * sizes, sizes, None))
            unit = power_of_two(np.sqrt((summary.scatters / n[:, None, None]).max()))
        return rotation.of_summary(n, means / unit, summary.scatters / unit / unit), unit

    def subject_squares(self, sample: Sample, mean: str, row: int = 0) -> Squares:
        """Return the squares between subjects that the mean leaves in one row of their block."""
        return self.means[mean].residual_squares(sample, 0, row)

    def error_squares(self, sample: Sample, mean: str) -> list[Squares]:
        """Return the squares that the mean leaves in each block of errors: one in all, or one an instrument."""
        blocks = (index for index, stratum in enumerate(self.strata) if stratum.name == "errors")
        return [self.means[mean].residual_squares(sample, block) for block in blocks]

    def typical_variances(self, sample: Sample, mean: str) -> Float[np.ndarray, " groups"]:
        """Return roughly each group's variance within a subject, which sets the scale of a fit's coordinates."""
        between, within = self.means[mean].mean_squares(sample)
        return np.where(within > 0, within, np.where(between > 0, between, 1.0))
