"""What is asked of an interval, and the answer: an estimate with its limits and a status."""

from collections.abc import Callable, Sequence
from enum import Flag, auto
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


class Status(Flag):
    SOUND = 0
    ON_BOUNDARY = auto()  # r* does not exist there
    IRREGULAR = auto()  # the constrained fit leaps to another maximum
    LACKS_R_STAR = auto()
    LOST_LIMIT = auto()
    NO_JACKKNIFE = auto()
    FIXED = auto()
    UNDEFINED = auto()
    NO_FIT = auto()


# The first that applies takes the place of the usual basis of the limits.
_INSTEAD = {
    Status.NO_FIT: "none: the REML fit failed",
    Status.UNDEFINED: "none: it is not defined at the REML estimates",
    Status.FIXED: "fixed",
    Status.NO_JACKKNIFE: "the whole range: it has no estimate without one of the subjects",
    Status.ON_BOUNDARY: "r (estimate on a boundary)",
    Status.IRREGULAR: "r* or r, the wider (irregular profile)",
    Status.LACKS_R_STAR: "r* (r at a limit where r* has no value)",
}


class Estimate(NamedTuple):
    value: float
    lower: float
    upper: float
    basis: str  # of the limits, such as "exact" or "r*"
    status: Status = Status.SOUND
    is_jackknifed: bool = False

    @classmethod
    def lacking(cls, status: Status) -> "Estimate":
        return cls(np.nan, np.nan, np.nan, "", status)

    @property
    def method(self) -> str:
        """How the limits were found, or why they were not, in words."""
        words = next((words for status, words in _INSTEAD.items() if status in self.status), self.basis)
        if Status.LOST_LIMIT in self.status:
            words += "; to the end of the range where a fit failed"
        return f"jackknife of {words}" if self.is_jackknifed else words

    @property
    def columns(self) -> dict[str, float | str]:
        """The cells that the estimate fills in a table of intervals."""
        return {"estimate": self.value, "lower": self.lower, "upper": self.upper, "method": self.method}

    def transformed(self, monotone: Callable[[np.ndarray], np.ndarray | Sequence[float]]) -> "Estimate":
        value, *ends = map(float, monotone(np.array(self[:3])))
        return self._replace(value=value, lower=min(ends), upper=max(ends))
