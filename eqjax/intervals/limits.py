"""What is asked of an interval, and its two limits."""

from typing import NamedTuple

import numpy as np
from scipy import special


class Confidence(NamedTuple):
    level: float
    normal: bool = True  # whether the limits may assume normal data

    @property
    def quantile(self) -> float:
        """The normal quantile that a root must reach, if the data are normal."""
        return float(special.ndtri((1 + self.level) / 2))


class Limits(NamedTuple):
    lower: float
    upper: float
    method: str


NO_LIMITS = Limits(np.nan, np.nan, "none: a constrained fit failed")
