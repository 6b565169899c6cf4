"""What a classical procedure reads and what it returns.

Every array may have leading replicate axes, written `...`; one data set has none.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]
"""Double precision; SciPy's stubs do not promise it, so the alias cannot."""
Counts = NDArray[np.integer]


@dataclass(frozen=True)
class Eigensums:
    """Each group's sums of squares along the two eigenspaces of an equicorrelation matrix."""

    n: Counts
    """[K] subjects."""
    p: int
    between: Floats
    """[..., K] p times the sum of squares of the subject means, on n - 1 degrees of freedom."""
    within: Floats
    """[..., K] subject by occasion residual sum of squares, on (n - 1)(p - 1) degrees of freedom."""
    profile: Floats
    """[..., K] n times the sum of squares of the occasion means, on p - 1 degrees of freedom."""


@dataclass(frozen=True)
class OccasionSums:
    """Each group's occasion means, and its sums of squares and products about them."""

    n: Counts
    """[K] subjects."""
    means: Floats
    """[..., K, p]"""
    scatters: Floats
    """[..., K, p, p]"""

    def eigensums(self) -> Eigensums:
        """Return the part of these moments that an equicorrelation model uses."""
        p = self.means.shape[-1]
        between = self.scatters.sum(axis=(-2, -1)) / p
        within = np.trace(self.scatters, axis1=-2, axis2=-1) - between
        profile = self.n * p * self.means.var(axis=-1)
        # Rounding can leave a sum of squares that is really 0 just below it.
        return Eigensums(self.n, p, np.maximum(between, 0), np.maximum(within, 0), profile)


@dataclass(frozen=True)
class Paired:
    """Sums of squares of n subjects, each read p times by one instrument and q times by another."""

    n: int
    p: int
    q: int
    scatter: Floats
    """[..., 2, 2] centred sums of squares and products of sqrt(p) and sqrt(q) times the subject means."""
    first: Floats
    """[...] within-subject sum of squares of the first instrument, on n(p - 1) degrees of freedom."""
    second: Floats
    """[...] the same for the second, on n(q - 1)."""


@dataclass(frozen=True)
class Errors:
    """Each instrument's sum of squares within subjects, in each group."""

    squares: Floats
    """[..., K, m]"""
    df: Counts
    """[K, m]"""


@dataclass(frozen=True)
class Options:
    """The caller's choices."""

    mean: str
    """One of "constant", "free", "parallel" or "instrument"."""
    alternative: str = "two-sided"
    """Or "greater" or "less"."""
    control: int = -1
    """Index of the control group."""
    labels: tuple[str, ...] = ()
    """Of the groups, or of the two instruments."""
    correlation: float = 0.0
    """The value that the null gives the intraclass correlation."""
    by_group: bool = False
    """Whether the effect of interest is the occasions' interaction with the groups."""


@dataclass(frozen=True)
class Outcome:
    """One test's answer."""

    statistic: Floats
    df: float | tuple[float, ...] | None
    pvalue: Floats
    exact: bool
    """Whether `pvalue` comes from the exact null law."""
    mean: str
    """The mean model the procedure used."""
    approximations: Mapping[str, Floats] = field(default_factory=dict)
    """Approximate p-values, by name."""
    details: Mapping[str, object] = field(default_factory=dict)
    """Unit-free extras that JSON can hold; empty when there are replicate axes."""
    variances: Mapping[str, float] = field(default_factory=dict)
    """Extras in units of the data's variance; empty when there are replicate axes."""


@dataclass(frozen=True)
class Procedure:
    """A test, and the summary it reads.

    `run` raises `DataError` when the design or the options rule the test out. Degenerate data, such
    as a singular matrix, raise it for one data set and give NaN where there are replicate axes.
    """

    summary: type
    run: Callable[[Any, Options], Outcome]
    default: bool = True
    """Whether the test runs without being asked for by name."""
    needs_occasions: bool = True
    """Whether it fits a mean for each occasion."""
    reads_means: bool = False
    """Whether its details need the data's own means, where a sample has those of residuals."""
    is_preferred: bool = False
    """Whether it is recommended before the chi-square laws, where there is no calibrated p-value."""
    may_stay_two_sided: bool = False
    """Whether it ignores a direction that the hypothesis cannot have, where other tests refuse it."""
