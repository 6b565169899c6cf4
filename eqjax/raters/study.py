"""All that a study of raters found: each group's figures, the groups' differences, and the doubts about them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from eqjax.checks import LINKED_ERRORS, OCCASION_MEANS
from eqjax.data.container import Data
from eqjax.data.phrases import quoted
from eqjax.design.levels import IDS_RESTART, Levels, has_repeated_ids
from eqjax.design.rotations.rotation import RATER
from eqjax.errors import DataError
from eqjax.intervals.estimate import Confidence
from eqjax.raters import doubts
from eqjax.raters.differences import differences
from eqjax.raters.figures import GroupFigures, Row
from eqjax.raters.ratings import Ratings, Sessions


class Choices(NamedTuple):
    """What the user said of the design."""

    are_fixed: bool = False  # the raters
    sessions: bool | None = None
    tolerance: float | None = None


@dataclass(frozen=True, eq=False)
class RaterStudy:
    data: Data
    confidence: Confidence
    choices: Choices
    groups: dict[str, GroupFigures]
    rows: dict[str, list[Row]]  # by group
    differences: dict[str, list[Row]]  # by pair of groups
    warnings: tuple[str, ...]

    def where(self, label: str) -> str:
        return f" in {label}" if len(self.groups) > 1 else ""


def _obstacle(ratings: Ratings, choices: Choices) -> str | None:
    if ratings.data.n[0] < 3:
        return "fewer than three subjects, which says too little of how subjects differ."
    if np.ptp(ratings.values) == 0:
        return "one value in every rating, so nothing varies."
    if ratings.raters_of_a_subject == 1 and not (ratings.is_replicated and len(ratings.rater_labels) > 1):
        return (
            "no subject with two raters. Check that `subject` names the column that repeats, or that "
            "`value` lists every rater's column. For one rater's replicates, name their column with `occasion` alone."
        )
    if ratings.raters_of_a_subject == 1 and (ratings.replicates_agree or not ratings.has_shared_raters):
        return (
            "no subject with two raters, and either no rater with two subjects or replicates that agree exactly. "
            "Too little is then left to tell the error of measurement from the subjects' differences."
        )
    if choices.are_fixed and not ratings.has_shared_raters:
        return "no rater with two subjects, so raters='fixed' has no biases to estimate. Leave it out."
    if choices.sessions and not (any(ratings.sessions) or ratings.replicates_agree):
        return (
            "no occasions that the raters share, which sessions=True needs. Name the raters with `instrument` and the "
            "sessions with `occasion`. For one rater's test and retest, use raters='fixed'."
        )
    return None


def _on_groups(data: Data, groups: list[GroupFigures], are_compared: bool) -> Iterator[str]:
    if has_repeated_ids(data):
        yield f"{IDS_RESTART} If they are the same subjects, the intervals of the differences do not hold."
    if are_compared and all(own.ratings.has_shared_raters and not own.are_fixed for own in groups):
        yield from Levels(data, (RATER,)).notes()


def _on_sessions(sessions: Sessions) -> Iterator[str]:
    if sessions.has_variance:
        yield (
            "The raters' errors correlate within an occasion, so the occasions are taken as sessions that they share. "
            "sessions=False (--no-sessions) takes them as plain replicates."
        )
    elif sessions.has_means:
        yield (
            "The replicates' means differ, as practice makes them, so each has its own and that shift is not counted "
            "as error. sessions=False (--no-sessions) counts it, and sessions=True lets each subject shift its own way."
        )


def study_raters(data: Data, confidence: Confidence, choices: Choices) -> RaterStudy:
    if data.readings is None:
        raise DataError("reliability needs the ratings, and these data are only summaries.")
    wanted = Sessions(bool(choices.sessions), bool(choices.sessions))
    whole, ratings = Ratings(data, wanted), [Ratings(data.select([label]), wanted) for label in data.groups]
    for label, own in zip(data.groups, ratings, strict=True):
        if why := _obstacle(own, choices):
            raise DataError(f"{f'Group {quoted(label)} has' if len(ratings) > 1 else 'The data have'} {why}")

    checked, notes = doubts.checks(whole, ratings, confidence), list(data.notes)
    if unlike := next(filter(None, map(doubts.unlike_columns, ratings)), None):
        checked |= dict.fromkeys([LINKED_ERRORS, OCCASION_MEANS])  # they would only repeat it
    elif choices.sessions is None and any((seen := Ratings(data, doubts.sessions_seen(checked))).sessions):
        whole, ratings = seen, [replace(own, wanted=seen.wanted) for own in ratings]
        checked = doubts.checks(whole, ratings, confidence)
        notes += _on_sessions(whole.sessions)

    groups = [GroupFigures(own, confidence, choices.are_fixed, choices.tolerance) for own in ratings]
    by_label = dict(zip(data.groups, groups, strict=True))
    rows = {label: list(figures.rows()) for label, figures in by_label.items()}
    if not any(own.found.has_errors for own in groups):
        checked = {}
    between, of_differences = differences(whole, groups, confidence)
    notes += [*_on_groups(data, groups, bool(between)), *(note for own in groups for note in own.found.notes)]
    data = replace(data, notes=tuple(dict.fromkeys([*notes, *of_differences])))
    study = RaterStudy(data, confidence, choices, by_label, rows, between, ())
    trends = (
        said for label, own in by_label.items() for said in doubts.proportional_bias(own.pairs, study.where(label))
    )
    return replace(study, warnings=(*data.cautions, *filter(None, [unlike, *trends, *checked.values()])))
