"""Each rater's own figures, which no other rater's bias can raise or lower."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eqjax.design.levels import combined, less_means
from eqjax.errors import DataError
from eqjax.intervals.estimate import Confidence, Estimate
from eqjax.raters import means
from eqjax.raters.estimates import Found, at_value, exactly, in_symmetry
from eqjax.raters.model import ONE_WAY, TWO_WAY
from eqjax.raters.ratings import Ratings

_FEWEST_SUBJECTS = 3
_NONE = Estimate(np.nan, np.nan, np.nan, "none: too few replicates")


class OneRater(NamedTuple):
    label: str
    subjects: int
    mean: float
    bias: float  # against the raters' average, on the same subjects
    repeatability: float  # the SD of this rater's replicates
    icc: Estimate  # of those replicates


def _biases(ratings: Ratings, found: Found) -> np.ndarray:
    variances = found.variances
    if ratings.replicates_agree:
        ratings = ratings.without_replicates
        variances = {
            "subject_variance": variances["subject_variance"],
            "error_variance": variances["interaction_variance"],
        }
    if (effects := means.exact_effects(ratings)) is not None:
        return effects[1]
    if not (ratings.has_shared_raters and variances["error_variance"] > 0):
        return np.full(len(ratings.rater_labels), np.nan)
    return means.biases(ratings, variances).values


def _repeatability(own: Ratings, has_session_means: bool) -> float:
    """Return the SD that is left by least squares, after the subjects' means and perhaps the sessions'."""
    assert own.data.readings is not None
    session = combined(own.data.readings.occasion)
    columns = np.column_stack([own.values, *(np.eye(session.max() + 1)[session].T if has_session_means else ())])
    values, *others = (less_means(own.subject, column) for column in columns.T)
    df = len(values) - own.data.n[0]
    if others:
        effects, _, rank, _ = np.linalg.lstsq(np.transpose(others), values, rcond=1e-10)
        values, df = values - effects @ others, df - rank
    return float(np.sqrt(values @ values / df)) if df > 0 else np.nan


def _own_icc(own: Ratings, has_session_means: bool, confidence: Confidence) -> Estimate:
    if own.data.n[0] < _FEWEST_SUBJECTS or len(own.values) == own.data.n[0]:
        return _NONE
    if own.are_equal_within(own.subject):
        return exactly(1.0)
    data, model = (own.data, TWO_WAY) if has_session_means else (own.as_clusters, ONE_WAY)
    try:
        icc = in_symmetry(data, model, "agreement", confidence)
    except DataError:
        return _NONE
    return at_value(icc, max(icc.value, 0.0), 0.0)


def each_rater(ratings: Ratings, found: Found, confidence: Confidence) -> Iterator[OneRater]:
    plain, has_means = replace(ratings.data, instruments=None, instrument_of=None), ratings.sessions.has_means
    for index, (label, bias) in enumerate(zip(ratings.rater_labels, _biases(ratings, found), strict=True)):
        own = Ratings(replace(plain, replicate_of=None).keeping(ratings.rater == index))
        figures = _repeatability(own, has_means), _own_icc(own, has_means, confidence)
        yield OneRater(label, own.data.n[0], float(own.values.mean()), float(bias), *figures)
