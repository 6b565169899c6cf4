"""The large-sample null law of the likelihood ratio: chi-square, or a mixture of them at a boundary."""

from dataclasses import dataclass
from math import comb

import numpy as np
from scipy import special

from eqjax.core.parameterization import Parameterization


@dataclass(frozen=True)
class ChiSquare:
    """Chi-square on df + Binomial(boundaries, 1/2) degrees of freedom."""

    df: int
    boundaries: int = 0

    def tail(self, statistic: np.ndarray) -> np.ndarray:
        """Return P(X >= statistic)."""
        positive, tail = np.maximum(statistic, 0.0), np.zeros(np.shape(statistic))
        for extra in range(self.boundaries + 1):
            weight = comb(self.boundaries, extra) / 2**self.boundaries
            tail = tail + weight * (special.chdtrc(self.df + extra, positive) if self.df + extra else 0 * positive)
        return np.where(positive == 0, 1.0, tail)

    def critical(self, levels: np.ndarray) -> np.ndarray:
        """Return the least statistic whose tail is at most each level."""
        high = special.chdtri(self.df + self.boundaries, levels)
        low = np.zeros_like(high)
        for _ in range(60 if self.boundaries else 0):
            middle = (low + high) / 2
            beyond = self.tail(middle) <= levels
            low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
        return high

    def __str__(self) -> str:
        if not self.boundaries:
            return "chi-square"
        return f"chi-square mixture, {self.df} to {self.df + self.boundaries} df"


@dataclass(frozen=True)
class OneSided:
    """The standard normal law of a signed root."""

    def tail(self, statistic: np.ndarray) -> np.ndarray:
        return special.ndtr(-statistic)

    def critical(self, levels: np.ndarray) -> np.ndarray:
        return -special.ndtri(levels)

    def __str__(self) -> str:
        return "signed root, one-sided"


Law = ChiSquare | OneSided


def likelihood_ratio_law(
    null: Parameterization, alternative: Parameterization, at_edge: np.ndarray
) -> ChiSquare | None:
    """Return the law of w, or None if it is a mixture whose weights depend on the information."""
    df = alternative.dimension - null.dimension

    def count(model: Parameterization, entries: np.ndarray) -> int | None:
        number = len(np.unique(model.ties.slots[entries]))
        independent = model.ties.separable and entries.sum(1).max() <= 1
        return number if number <= 1 or independent else None

    if at_edge.any():
        number = count(alternative, at_edge)
        return None if number is None or number > df else ChiSquare(df - number, number)
    if null.closed.any() and not alternative.closed.any():
        # The null's own boundary is its least favourable point (Yokoyama 1995, Theorem 3.1).
        number = count(null, null.closed)
        return None if number is None else ChiSquare(df, number)
    return ChiSquare(df)
