"""The two limits of an interval, and how they were found."""

from typing import NamedTuple

import numpy as np


class Limits(NamedTuple):
    lower: float
    upper: float
    method: str


NO_LIMITS = Limits(np.nan, np.nan, "none: a constrained fit failed")
