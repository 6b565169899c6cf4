"""One test's answer on one data set."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, SupportsFloat

import numpy as np

_MOST_LOST = 0.05


@dataclass(frozen=True)
class TestResult:
    """One test of one data set.

    Attributes:
        statistic, df, pvalue: None where there is none. A p-value too small for a float is held at 2e-308.
        method: Where the p-value comes from.
        exact: Whether that is the exact null law for normal data, computed or simulated.
        mean: The mean model this test used. Some of the papers' tests fix their own.
        reason: Why there is no p-value, if there is none.
        standard_error, resamples: The Monte Carlo error and sample size of a simulated p-value.
        is_bound: No resample reached the statistic, so the true p-value is likely smaller still.
        approximations: The papers' approximate p-values, by name; for a simulated one, the best asymptotic one.
        details: Whatever else the test gives, such as corrections, epsilons or the pairs that differ.
        null_distribution: The resampled statistics.
    """

    __test__ = False  # the name would otherwise make pytest collect it from a user's test module

    statistic: float | None
    df: float | tuple[float, ...] | None
    pvalue: float | None
    method: str
    exact: bool
    mean: str
    reason: str | None = None
    standard_error: float | None = None
    resamples: int | None = None
    is_bound: bool = False
    approximations: Mapping[str, float] = field(default_factory=dict)
    details: Mapping[str, Any] = field(default_factory=dict)
    null_distribution: np.ndarray | None = field(default=None, repr=False, compare=False)

    @property
    def failures(self) -> int:
        """The resamples that could not be fitted."""
        return self.details.get("failures", 0)

    @property
    def share_lost(self) -> float:
        """The share of the resamples that could not be fitted."""
        return self.failures and self.failures / (self.failures + (self.resamples or 0))

    @property
    def is_reliable(self) -> bool:
        """Whether there is a p-value that lost few resamples. Those that fail are no random part of them."""
        return self.pvalue is not None and self.share_lost <= _MOST_LOST

    @property
    def source(self) -> str:
        """The `method`, with a reminder that an exact law is that of normal data."""
        if self.method.startswith("exact law of"):
            law, comma, rest = self.method.removeprefix("exact ").partition(",")
            return f"exact for normal data ({law}){comma}{rest}"
        return self.method.replace("exact by simulation", "exact").replace("exact", "exact for normal data")


def as_pvalue(value: SupportsFloat) -> float:
    return min(max(float(value), sys.float_info.min), 1.0)
