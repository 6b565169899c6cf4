"""Intraclass correlations by the names of Shrout and Fleiss (1979), for one reading and for the mean of several."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from eqjax.design.means import is_formula
from eqjax.errors import FitError
from eqjax.inference.intervals import Limits, exact_limits, from_profile, instrument_squares
from eqjax.inference.observed import Observed
from eqjax.inference.profile import Profile, Target
from eqjax.models import library


def forms(mean: str) -> tuple[str, str]:
    if is_formula(mean):
        return "adjusted ICC", "adjusted ICC of the mean"
    return ("ICC(1,1)", "ICC(1,k)") if mean in ("constant", "instrument") else ("ICC(3,1)", "ICC(3,k)")


def targets(observed: Observed) -> list[Target]:
    """The alternative's intraclass correlations, if it has any that are free."""
    problem, groups = observed.problem, observed.data.groups
    if problem.question.key == "equal_reliability":
        return [
            Target("reliability", "value", (label,), (i,)) for label in groups for i in range(len(observed.compared))
        ]
    ties = problem.alternative.ties
    if problem.alternative.structure is not library.compound_symmetry or not ties.free[:, 1].all():
        return []
    if len(groups) > 1 and np.ptp(ties.slots[:, 1]) == 0:
        return [Target("correlation", "value", groups)]
    return [] if ties.tied[:, 1].any() else [Target("correlation", "value", (label,)) for label in groups]


def _readings(observed: Observed, target: Target) -> float:
    """Return k: the harmonic mean of the subjects' numbers of readings, by which their means' error variance falls."""
    data, chosen = observed.data, [observed.data.groups.index(label) for label in target.groups]
    if target.instruments:
        data = data.of_instruments(target.instruments)
    if data.readings is None:
        sizes, subjects = data.occasions_by_group[chosen], np.array(data.n)[chosen]
    else:
        sizes, subjects = np.unique(data.readings.sizes[np.isin(data.readings.group, chosen)], return_counts=True)
    return float(sizes[0] if np.ptp(sizes) == 0 else subjects.sum() / (subjects / sizes).sum())


def _by_anova(observed: Observed, target: Target) -> float:
    """Return the estimate where the F pivot applies. It is REML's estimate too."""
    if target.instruments and (squares := instrument_squares(observed, target)):
        between, within = (each.sums / each.df for each in squares[:2])
        return max(float((between - within) / (between + (squares[2] - 1) * within)), 0.0)
    design, groups = observed.problem.design, [observed.data.groups.index(label) for label in target.groups]
    mean = observed.problem.question.means[1]
    strata = [design.residual_squares(observed.sample, mean, block) for block in range(3 if mean == "constant" else 2)]
    sums, dfs = np.array([[each.sums[groups].sum(), each.df[groups].sum()] for each in strata]).T
    between, within = sums[0] / dfs[0], sums[1:].sum() / dfs[1:].sum()
    return float((between - within) / (between + (design.largest[groups[0]] - 1) * within))


def reliability_rows(observed: Observed, level: float, *, only_exact: bool = False) -> Iterator[dict[str, Any]]:
    """The mean of k readings has the reliability k r / (1 + (k - 1) r), by Spearman and Brown."""
    for target in targets(observed):
        if (limits := exact_limits(observed, 1, target, level)) is not None:
            estimate = _by_anova(observed, target)
        elif only_exact:
            continue
        else:
            try:
                profile = Profile(observed, 1, target)
                estimate, limits = profile.estimate, from_profile(profile, 1.0, level)
            except FitError:
                estimate, limits = np.nan, Limits(np.nan, np.nan, "none: a constrained fit failed")
        label = {"group": target.groups[0] if len(target.groups) == 1 else "common"}
        label |= {"instrument": observed.compared[target.instruments[0]]} if target.instruments else {}
        single = np.array([estimate, limits.lower, limits.upper])
        for form, k in zip(forms(observed.problem.question.means[1]), (1.0, _readings(observed, target)), strict=True):
            with np.errstate(divide="ignore"):
                figures = dict(
                    zip(
                        ("estimate", "lower", "upper"),
                        (k * single / np.maximum(1 + (k - 1) * single, 0.0)).tolist(),
                        strict=True,
                    )
                )
            yield {**label, "form": form, "readings": k, **figures, "method": limits.method, "level": level}
