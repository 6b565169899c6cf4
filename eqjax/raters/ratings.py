"""One group's data as ratings: who rated whom, and the analysis of variance if everyone rated everyone once."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from eqjax.data.container import Data
from eqjax.design.levels import Codes, combined, has_replicates, raters_of


class MeanSquares(NamedTuple):
    """The mean squares of a complete table of n subjects and k raters."""

    n: int
    k: int
    subjects: float
    raters: float
    error: float

    @property
    def error_df(self) -> int:
        return (self.n - 1) * (self.k - 1)

    @property
    def agreement(self) -> float:
        """ICC(2,1)."""
        n, k, subjects, raters, error = self
        return float((subjects - error) / (subjects + (k - 1) * error + k * (raters - error) / n))


@dataclass(frozen=True, eq=False)
class Ratings:
    data: Data  # of one group

    @cached_property
    def subject(self) -> Codes:
        assert self.data.readings is not None
        return self.data.readings.subject

    @cached_property
    def values(self) -> Float[np.ndarray, " readings"]:
        assert self.data.readings is not None
        return self.data.readings.values

    @cached_property
    def rater(self) -> Codes | None:
        """Each reading's rater. It is None if the data name none, or if no rater rated two subjects."""
        if (raters := raters_of(self.data)) is None:
            return None
        raters = combined(raters)
        return raters if combined(raters, self.subject).max() > raters.max() else None

    @property
    def rater_labels(self) -> list[str]:
        labels, raters = self.data.instruments or self.data.occasions, raters_of(self.data)
        return [] if self.rater is None or raters is None else [labels[index] for index in np.unique(raters)]

    @cached_property
    def is_replicated(self) -> bool:
        return self.rater is not None and has_replicates(self.data)

    @cached_property
    def raters_of_a_subject(self) -> float:
        """k: the harmonic mean of the subjects' numbers of raters, by which their means' error variance falls."""
        rater = np.arange(len(self.values)) if self.rater is None else self.rater
        counts = np.bincount(self.subject[np.unique(combined(self.subject, rater), return_index=True)[1]])
        return float(counts[0] if np.ptp(counts) == 0 else len(counts) / (1 / counts).sum())

    @property
    def as_clusters(self) -> Data:
        """The data with no record of who gave each rating."""
        return replace(self.data, instruments=None, instrument_of=None, replicate_of=None).by_position()

    @cached_property
    def table(self) -> Float[np.ndarray, "subjects raters"] | None:
        """The ratings as a table, if it is complete and has no replicates."""
        if self.rater is None or self.is_replicated or len(self.values) != self.data.n[0] * (self.rater.max() + 1):
            return None
        return self.values[np.lexsort((self.rater, self.subject))].reshape(self.data.n[0], -1)

    @cached_property
    def mean_squares(self) -> MeanSquares | None:
        if self.table is None:
            return None
        (n, k), centred = self.table.shape, self.table - self.table.mean()
        residuals = centred - centred.mean(0) - centred.mean(1, keepdims=True)
        error = (residuals**2).sum() / ((n - 1) * (k - 1))
        return MeanSquares(n, k, k * centred.mean(1).var(ddof=1), n * centred.mean(0).var(ddof=1), error)
