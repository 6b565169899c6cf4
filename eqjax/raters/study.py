"""All that a study of raters found: each group's figures, the groups' differences, and the doubts about them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import jax.numpy as jnp
import numpy as np
from jax import Array

from eqjax.checks import FittedData, check
from eqjax.data.container import Data
from eqjax.data.phrases import quoted
from eqjax.design.levels import IDS_RESTART, Levels, has_repeated_ids
from eqjax.design.rotations.rotation import RATER
from eqjax.errors import DataError
from eqjax.intervals.estimands import Estimand, estimate_each
from eqjax.intervals.estimate import Confidence
from eqjax.intervals.quantities import Difference, Quantity
from eqjax.intervals.targets import of_groups
from eqjax.models.library.components import disagreement
from eqjax.models.model import Model
from eqjax.problem.raters import structure_for
from eqjax.raters.figures import ONE_WAY, GroupFigures, Row, under_random_raters, values_of
from eqjax.raters.ratings import Ratings

_MOST_GROUPS_PAIRED = 6


@dataclass(frozen=True, eq=False)
class RaterStudy:
    data: Data
    confidence: Confidence
    groups: dict[str, GroupFigures]
    rows: dict[str, list[Row]]  # by group
    differences: dict[str, list[Row]]  # by pair of groups
    warnings: tuple[str, ...]


def _require_ratings(label: str, ratings: Ratings, groups: int) -> None:
    where = f"Group {quoted(label)} has" if groups > 1 else "The data have"
    if ratings.data.n[0] < 3:
        raise DataError(f"{where} fewer than three subjects, which says too little of how subjects differ.")
    if ratings.raters_of_a_subject == 1:
        raise DataError(
            f"{where} no subject with two raters. Check that `subject` names the column that repeats, or that "
            "`value` lists every rater's column. For one rater's replicates, name their column with `occasion` alone."
        )
    if (squares := ratings.mean_squares) is not None and squares.error <= 1e-24 * (squares.subjects + squares.raters):
        raise DataError(
            f"{where} raters who agree exactly, or differ only by constants, so there is no error to estimate."
        )


def _differences_of_errors(params: Mapping[str, Array]) -> Array:
    errors = jnp.sqrt(disagreement(params))
    first, second = np.triu_indices(len(errors), 1)
    return errors[first] - errors[second]


def _differences(
    data: Data, groups: Mapping[str, GroupFigures], confidence: Confidence
) -> tuple[dict[str, list[Row]], tuple[str, ...]]:
    """Return each pair's differences, and notes on them. They are of one model, since groups may share raters."""
    pairs, ratings = list(combinations(data.groups, 2)), [figures.ratings for figures in groups.values()]
    labels = [" - ".join(pair) for pair in pairs]
    if any(own.rater is None for own in ratings):
        clusters = Ratings(data).as_clusters
        estimands = (Estimand(clusters, ONE_WAY, Difference(of_groups("correlation", pair))) for pair in pairs)
        estimates = estimate_each(estimands, confidence)
        return {label: [Row("ICC(1,1)", estimate)] for label, estimate in zip(labels, estimates, strict=True)}, ()
    if len({own.is_replicated for own in ratings}) > 1:
        return {}, ()

    def quantities(model: Model) -> dict[str, Quantity]:
        by_form: dict[str, Sequence[Quantity]] = {
            "ICC(2,1)": [Difference(of_groups("agreement", pair)) for pair in pairs],
            "SEM": values_of(_differences_of_errors, model, data),
        }
        return {f"{form} {index}": own[index] for index in range(len(pairs)) for form, own in by_form.items()}

    may_be_signed = all(figures.is_signed for figures in groups.values())
    found, _, notes = under_random_raters(data, quantities, confidence, may_be_signed=may_be_signed)
    forms = "ICC(2,1)", "SEM"
    return {label: [Row(form, found[f"{form} {at}"]) for form in forms] for at, label in enumerate(labels)}, notes


def _notes(data: Data, groups: list[Ratings], are_compared: bool) -> Iterator[str]:
    if has_repeated_ids(data):
        yield f"{IDS_RESTART} If they are the same subjects, the intervals of the differences do not hold."
    if len(groups) > 1 and not are_compared:
        yield f"Differences are given for up to {_MOST_GROUPS_PAIRED} groups that all have replicates, or none do."
    if are_compared and all(ratings.rater is not None for ratings in groups):
        yield from Levels(data, (RATER,)).notes()


def _checks(data: Data, groups: list[Ratings], confidence: Confidence) -> dict[str, str | None]:
    if any(ratings.rater is None for ratings in groups):
        fitted = FittedData(Ratings(data).as_clusters, ONE_WAY)
    else:
        fitted = FittedData(data, Model(structure_for(data), mean="constant"))
    return check(fitted, "Use normal=False (--no-normal)" if confidence.normal else None)


def study_raters(data: Data, confidence: Confidence) -> RaterStudy:
    if data.readings is None:
        raise DataError("reliability needs the ratings, and these data are only summaries.")
    groups = {label: GroupFigures(Ratings(data.select([label])), confidence) for label in data.groups}
    ratings = [figures.ratings for figures in groups.values()]
    for label, own in zip(data.groups, ratings, strict=True):
        _require_ratings(label, own, len(groups))

    rows = {label: list(figures.rows()) for label, figures in groups.items()}
    are_paired = 1 < len(groups) <= _MOST_GROUPS_PAIRED
    differences, of_differences = _differences(data, groups, confidence) if are_paired else ({}, ())
    of_each = (note for own in groups.values() if own.ratings.rater is not None for note in own.of_random_raters.notes)
    notes = dict.fromkeys([*data.notes, *_notes(data, ratings, bool(differences)), *of_each, *of_differences])
    warnings = *data.cautions, *filter(None, _checks(data, ratings, confidence).values())
    return RaterStudy(replace(data, notes=tuple(notes)), confidence, groups, rows, differences, warnings)
