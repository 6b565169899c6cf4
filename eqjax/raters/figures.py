"""The figures of one group's ratings, as rows of a report."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from eqjax.intervals.estimate import Confidence, Estimate
from eqjax.intervals.reliability import spearman_brown
from eqjax.raters import formulas, means
from eqjax.raters.each_rater import OneRater, each_rater
from eqjax.raters.estimates import Found, estimate, of_clusters
from eqjax.raters.pairs import Pairs, pairs_of
from eqjax.raters.ratings import Raters, Ratings

FEW_RATERS = 3  # up to here, a report of random raters gives the intervals for fixed ones too
_TO_DETECTABLE_CHANGE = float(special.ndtri(0.975) * np.sqrt(2))
_SPREAD = 6.0  # of a gauge, in standard deviations, as in AIAG's manual
_MOST_SHIFTS = 5
_COMPONENTS = {
    "subject_variance": "subject",
    "rater_variance": "rater",
    "interaction_variance": "subject by rater",
    "session_variance": "subject by session",
    "error_variance": "error",
}


class Row(NamedTuple):
    form: str
    estimate: Estimate
    readings: float = 1.0  # that are averaged


class Component(NamedTuple):
    name: str
    variance: float
    share: float  # of the sum of all

    @property
    def sd(self) -> float:
        return float(np.sqrt(self.variance)) if self.variance >= 0 else np.nan


def _root(variances: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(variances, 0.0))


def _distinct_categories(agreement: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return _root(2 * agreement / (1 - agreement))


def _of_disagreement(estimates: Mapping[str, Estimate]) -> tuple[Row, Row]:
    sem = estimates["disagreement"].transformed(_root)
    return Row("SEM", sem), Row("SDC", sem.transformed(lambda own: _TO_DETECTABLE_CHANGE * own))


@dataclass(frozen=True, eq=False)
class GroupFigures:
    ratings: Ratings
    confidence: Confidence
    are_fixed: bool = False  # the raters
    tolerance: float | None = None

    @cached_property
    def found(self) -> Found:
        ratings, names = self.ratings, ["agreement", "disagreement"]
        if ratings.has_shared_raters:
            names += ["consistency", "inconsistency"]
        if ratings.is_replicated:
            names += ["within_raters", "error_variance", *({"interaction_variance"} & set(ratings.parts))]
        return estimate(ratings, names, self.confidence, are_fixed=self.are_fixed)

    @property
    def agreement(self) -> Row:
        return Row("ICC(2,1)" if self.ratings.has_shared_raters else "ICC(1,1)", self.found.estimates["agreement"])

    def _correlations(self) -> Iterator[Row]:
        """Yield the ICC of single ratings in each of Shrout and Fleiss's cases that the design supports."""
        ratings = self.ratings
        if ratings.has_shared_raters and not ratings.is_replicated:
            yield Row("ICC(1,1)", of_clusters(ratings, [], self.confidence).estimates["agreement"])
        yield self.agreement
        if ratings.has_shared_raters:
            yield Row("ICC(3,1)", self.found.estimates["consistency"])

    def _of_replicates(self) -> Iterator[Row]:
        estimates, agreement = self.found.estimates, self.agreement.estimate
        yield Row("within-rater reliability", estimates["within_raters"])
        yield Row("between-rater reliability", agreement)
        yield Row("repeatability SD", estimates["error_variance"].transformed(_root))
        if "interaction_variance" in self.ratings.parts and self.ratings.has_shared_raters:
            yield Row("subject-by-rater variance", estimates["interaction_variance"])
        yield Row("%GRR", agreement.transformed(lambda icc: 100 * _root(1 - np.maximum(icc, 0))))
        yield Row("distinct categories", agreement.transformed(_distinct_categories))

    def _shifts(self) -> Iterator[Row]:
        """Yield each session's shift from the first; or of many sessions, the last one's."""
        if not self.ratings.sessions.has_means or np.isnan(self.found.variances["error_variance"]):
            return
        labels, effects = self.ratings.session_labels, means.shifts(self.ratings, self.found.variances)
        for later in range(1 if len(labels) <= _MOST_SHIFTS + 1 else len(labels) - 1, len(labels)):
            yield Row(f"shift: {labels[later]} - {labels[0]}", effects.difference(later, 0, self.confidence.level))

    @cached_property
    def pairs(self) -> Pairs | None:
        """The subjects of two raters, if there are just two and three subjects have both."""
        ratings = self.ratings
        return pairs_of(ratings, 0, 1) if ratings.raters is Raters.CROSSED and len(ratings.rater_labels) == 2 else None

    def rows(self) -> Iterator[Row]:
        k, correlations = self.ratings.raters_of_a_subject, list(self._correlations())
        yield from correlations
        for form, single, _ in correlations if k > 1 else ():
            yield Row(form.replace(",1", ",k"), single.transformed(partial(spearman_brown, readings=k)), k)
        sem, detectable = _of_disagreement(self.found.estimates)
        yield sem
        if self.ratings.has_shared_raters:
            yield Row("SEM (consistency)", self.found.estimates["inconsistency"].transformed(_root))
        yield detectable
        if self.ratings.is_replicated:
            yield from self._of_replicates()
        if (tolerance := self.tolerance) is not None:
            yield Row("%tolerance", sem.estimate.transformed(lambda own: 100 * _SPREAD * own / tolerance))
        yield from self._shifts()
        if self.pairs is not None:
            yield from (Row(*named) for named in self.pairs.limits(self.confidence.level).items())

    @cached_property
    def if_fixed(self) -> list[Row]:
        """ICC(2,1), the SEM and the SDC for these very raters, if they are few and were taken as random."""
        if self.are_fixed or not self.ratings.has_shared_raters or len(self.ratings.rater_labels) > FEW_RATERS:
            return []
        found = estimate(self.ratings, ["agreement", "inconsistency", "disagreement"], self.confidence, are_fixed=True)
        return [Row("ICC(2,1)", found.estimates["agreement"]), *_of_disagreement(found.estimates)]

    def usual_rows(self) -> Iterator[Row]:
        """Yield ICC(2,1) and ICC(2,k) with the limits that other software gives, if the table is complete."""
        if (squares := self.ratings.mean_squares) is not None and self.found.has_errors:
            usual = formulas.shrout_and_fleiss(squares, self.confidence.level)
            yield Row("ICC(2,1)", usual)
            yield Row("ICC(2,k)", usual.transformed(partial(spearman_brown, readings=squares.k)), squares.k)

    @property
    def components(self) -> list[Component]:
        ratings, variances = self.ratings, self.found.variances
        labels = _COMPONENTS | ({} if ratings.has_shared_raters else {"interaction_variance": "rater within subject"})
        total = sum(variances.values())
        return [Component(labels[name], variances[name], variances[name] / total) for name in ratings.components]

    @cached_property
    def limits_of_components(self) -> list[Estimate]:
        """The components' limits. They are slow to find, so the printout goes without them."""
        names, estimates = self.ratings.components, self.found.estimates
        if missing := [name for name in names if name not in estimates]:
            wanted = ["agreement", "inconsistency", *missing]
            estimates = estimate(self.ratings, wanted, self.confidence, are_fixed=self.are_fixed).estimates | estimates
        return [estimates[name] for name in names]

    @cached_property
    def by_rater(self) -> list[OneRater]:
        return list(each_rater(self.ratings, self.found, self.confidence))
