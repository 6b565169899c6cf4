"""What is asked of an interval, and its two limits."""

from typing import NamedTuple

import numpy as np
from scipy import special

FIT_FAILED = "fit failed"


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

    @property
    def lost_a_fit(self) -> bool:
        return self.method.endswith(FIT_FAILED)


NO_LIMITS = Limits(np.nan, np.nan, f"none: a constrained {FIT_FAILED}")
