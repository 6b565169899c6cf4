"""All that a study of raters found: each group's figures, the groups' differences, and the doubts about them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import combinations

import jax.numpy as jnp
import numpy as np
from jax import Array

from eqjax.checks.tails import heavy_tails_of
from eqjax.data.container import Data
from eqjax.data.phrases import quoted
from eqjax.design.levels import IDS_RESTART, Levels, has_repeated_ids
from eqjax.design.rotations.rotation import RATER
from eqjax.errors import DataError
from eqjax.intervals.limits import Confidence
from eqjax.intervals.peaks import Peaks
from eqjax.intervals.profile import Profile
from eqjax.intervals.targets import of_groups
from eqjax.models import library
from eqjax.models.library.components import disagreement
from eqjax.models.model import Model
from eqjax.problem.quantities import Difference
from eqjax.problem.raters import KEPT_NONNEGATIVE, structure_for
from eqjax.raters.figures import GroupFigures, Row, figures_of, values_of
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


def _quantities_compared(data: Data, groups: list[Ratings], is_signed: bool) -> dict[str, list[Profile]]:
    """Return each pair's difference in each figure. They are of one model, since the groups may share their raters."""
    pairs = list(combinations(data.groups, 2))

    def differences(peaks: Peaks, parameter: str) -> list[Profile]:
        return [Profile(peaks, Difference(of_groups(parameter, pair))) for pair in pairs]

    if any(ratings.rater is None for ratings in groups):
        peaks = Peaks(Ratings(data).as_clusters, Model(library.compound_symmetry), "constant")
        return {"ICC(1,1)": differences(peaks, "correlation")}
    if len({ratings.is_replicated for ratings in groups}) > 1:
        return {}
    peaks = Peaks(data, Model(structure_for(data)), "constant")
    if not (is_signed and differences(peaks, "agreement")[0].has_peak):
        peaks = Peaks(data, Model(structure_for(data, is_signed=False)), "constant")
    return {"ICC(2,1)": differences(peaks, "agreement"), "SEM": values_of(_differences_of_errors, peaks)}


def _differences(data: Data, groups: list[Ratings], confidence: Confidence, is_signed: bool) -> dict[str, list[Row]]:
    by_form = _quantities_compared(data, groups, is_signed)
    by_pair = list(zip(*by_form.values(), strict=True))
    figures = iter(figures_of([profile for profiles in by_pair for profile in profiles], confidence))
    labels = [" - ".join(pair) for pair in combinations(data.groups, 2)] if by_form else []
    return {label: [Row(form, next(figures)) for form in by_form] for label in labels}


def _notes(data: Data, groups: list[Ratings], are_compared: bool) -> Iterator[str]:
    if has_repeated_ids(data):
        yield f"{IDS_RESTART} If they are the same subjects, the intervals of the differences do not hold."
    if len(groups) > 1 and not are_compared:
        yield f"Differences are given for up to {_MOST_GROUPS_PAIRED} groups that all have replicates, or none do."
    if are_compared and all(ratings.rater is not None for ratings in groups):
        for note in Levels(data, (RATER,)).notes():
            yield f"{note} That affects the differences alone: each group's own figures come from its own ratings."


def study_raters(data: Data, confidence: Confidence) -> RaterStudy:
    if data.readings is None:
        raise DataError("reliability needs the ratings, and these data are only summaries.")
    groups = {label: GroupFigures(Ratings(data.select([label])), confidence) for label in data.groups}
    ratings = [figures.ratings for figures in groups.values()]
    for label, own in zip(data.groups, ratings, strict=True):
        _require_ratings(label, own, len(groups))

    rows = {label: list(figures.rows()) for label, figures in groups.items()}
    is_signed, are_paired = (
        all(figures.is_signed for figures in groups.values()),
        1 < len(groups) <= _MOST_GROUPS_PAIRED,
    )
    differences = _differences(data, ratings, confidence, is_signed) if are_paired else {}
    tails = heavy_tails_of(data, "Use normal=False (--no-normal)") if confidence.normal else None
    notes = [*_notes(data, ratings, bool(differences)), *([] if is_signed else [KEPT_NONNEGATIVE])]
    noted = replace(data, notes=(*data.notes, *notes))
    return RaterStudy(noted, confidence, groups, rows, differences, (*data.cautions, *filter(None, [tails])))
