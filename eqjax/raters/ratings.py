"""One group's data as ratings: who rated whom and when, and so which components the design has."""

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from eqjax.data.container import Data
from eqjax.design.levels import Codes, combined, connected, has_replicates, is_nested, less_means, raters_of

ROUNDING = 1e-10  # of the ratings' range, below which a difference counts as none
_FEWEST_IN_A_SESSION = 3  # subjects; with fewer, the sessions' means would take the place of the subjects'


class Raters(Enum):
    """How the raters and the subjects meet."""

    UNKNOWN = auto()  # each rating may be by another rater
    CROSSED = auto()
    WITHIN_SUBJECTS = auto()  # each subject has raters of its own, who give replicates
    WITH_OWN_SUBJECTS = auto()  # each subject has one rater, as each part has in a destructive gauge study


class Sessions(NamedTuple):
    """What a model has for occasions that the raters share."""

    has_means: bool = False
    has_variance: bool = False  # of a subject from session to session


PLAIN = Sessions()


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
    def variances(self) -> dict[str, float]:
        n, k, subjects, raters, error = map(float, self)
        own = {"subject_variance": (subjects - error) / k, "rater_variance": (raters - error) / n}
        return {**own, "error_variance": error}

    @property
    def agreement(self) -> float:
        """ICC(2,1)."""
        return self.variances["subject_variance"] / sum(self.variances.values())


@dataclass(frozen=True, eq=False)
class Ratings:
    data: Data  # of one group, except where groups are compared
    wanted: Sessions = PLAIN

    @cached_property
    def subject(self) -> Codes:
        assert self.data.readings is not None
        return self.data.readings.subject

    @cached_property
    def values(self) -> Float[np.ndarray, " readings"]:
        assert self.data.readings is not None
        return self.data.readings.values

    @cached_property
    def rater(self) -> Codes:
        """Each reading's rater. Where the data name none, every reading has its own."""
        raters = raters_of(self.data)
        return np.arange(len(self.values)) if raters is None else combined(raters)

    @cached_property
    def cell(self) -> Codes:
        """A code for each pair of a subject and a rater."""
        return combined(self.subject, self.rater)

    @cached_property
    def session(self) -> Codes:
        assert self.data.readings is not None and self.data.replicate_of is not None
        return combined(self.data.replicate_of[self.data.readings.occasion])

    @cached_property
    def is_replicated(self) -> bool:
        return has_replicates(self.data)

    @cached_property
    def raters(self) -> Raters:
        if is_nested(self.rater, self.subject):
            return Raters.WITHIN_SUBJECTS if self.is_replicated else Raters.UNKNOWN
        return Raters.WITH_OWN_SUBJECTS if is_nested(self.subject, self.rater) else Raters.CROSSED

    @property
    def has_shared_raters(self) -> bool:
        """Whether a rater has several subjects, and so a bias that can be told from theirs."""
        return self.raters in (Raters.CROSSED, Raters.WITH_OWN_SUBJECTS)

    @cached_property
    def sessions(self) -> Sessions:
        """The wanted means and variance of sessions, as far as this design can tell them from its other parts."""
        if not (any(self.wanted) and self.is_replicated) or self.replicates_agree:
            return PLAIN
        visit = combined(self.subject, self.session)
        subjects = np.bincount(self.session[np.unique(visit, return_index=True)[1]])
        has_means = np.median(subjects) >= _FEWEST_IN_A_SESSION and not connected([self.cell, self.session]).any()
        has_variance = visit.max() + 1 < len(visit)
        return Sessions(self.wanted.has_means and bool(has_means), self.wanted.has_variance and bool(has_variance))

    @property
    def parts(self) -> tuple[str, ...]:
        """The names of the design's components, beside those of the subjects and the errors."""
        has = {
            "rater_variance": self.has_shared_raters,
            "interaction_variance": self.is_replicated and self.raters is not Raters.WITH_OWN_SUBJECTS,
            "session_variance": self.sessions.has_variance,
        }
        return tuple(name for name, is_there in has.items() if is_there)

    @property
    def components(self) -> tuple[str, ...]:
        return "subject_variance", *self.parts, "error_variance"

    @cached_property
    def rater_labels(self) -> list[str]:
        labels, raters = self.data.instruments or self.data.occasions, raters_of(self.data)
        return [] if raters is None else [labels[index] for index in np.unique(raters)]

    @cached_property
    def session_labels(self) -> list[str]:
        data, rows = self.data, np.unique(self.session, return_index=True)[1]
        assert data.readings is not None and data.instruments is not None and data.instrument_of is not None
        occasions = data.readings.occasion[rows]
        return [data.occasions[at].removeprefix(f"{data.instruments[data.instrument_of[at]]} ") for at in occasions]

    @cached_property
    def raters_of_a_subject(self) -> float:
        """k: the harmonic mean of the subjects' numbers of raters, by which their means' error variance falls."""
        counts = np.bincount(self.subject[np.unique(self.cell, return_index=True)[1]])
        return float(counts[0] if np.ptp(counts) == 0 else len(counts) / (1 / counts).sum())

    def are_equal_within(self, codes: Codes) -> bool:
        centred = self.values - self.values.mean()
        return bool(np.abs(less_means(codes, centred)).max() <= ROUNDING * np.ptp(self.values))

    @cached_property
    def replicates_agree(self) -> bool:
        """Whether there are replicates, and each rater repeats them exactly, as a coarse gauge does."""
        return self.is_replicated and self.are_equal_within(self.cell)

    @cached_property
    def without_replicates(self) -> "Ratings":
        """Each rater's first rating of each subject."""
        return Ratings(self.data.keeping(np.isin(np.arange(len(self.cell)), np.unique(self.cell, True)[1])))

    @cached_property
    def as_clusters(self) -> Data:
        """The data with no record of who gave each rating."""
        return replace(self.data, instruments=None, instrument_of=None, replicate_of=None).by_position()

    @cached_property
    def table(self) -> Float[np.ndarray, "subjects raters"] | None:
        """The ratings as a table, if it is complete and has no replicates."""
        n, k = self.data.n[0], self.rater.max() + 1
        if self.raters is not Raters.CROSSED or self.is_replicated or len(self.values) != n * k:
            return None
        return self.values[np.lexsort((self.rater, self.subject))].reshape(n, k)

    @cached_property
    def mean_squares(self) -> MeanSquares | None:
        if self.table is None:
            return None
        (n, k), centred = self.table.shape, self.table - self.table.mean()
        residuals = centred - centred.mean(0) - centred.mean(1, keepdims=True)
        error = (residuals**2).sum() / ((n - 1) * (k - 1))
        return MeanSquares(n, k, k * centred.mean(1).var(ddof=1), n * centred.mean(0).var(ddof=1), error)
