"""A profile's root at the estimates without each subject in turn, which is what a jackknife needs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eqjax.core.parameterization import Parameterization
from eqjax.core.search import QUICK, Maximum
from eqjax.design.omission import Omissions
from eqjax.design.sample import Sample
from eqjax.errors import DataError, FitError
from eqjax.intervals.profile import Profile, with_ties_as_data
from eqjax.problem.from_data import observe
from eqjax.problem.parameterize import entries_of
from eqjax.problem.solve import solve_model
from eqjax.problem.validity import information_at

_STEP = 1e-5  # in a coordinate, for a slope


class LeftOut(NamedTuple):
    roots: np.ndarray  # r of all the data, at each of those estimates
    groups: np.ndarray
    is_on_boundary: bool  # some fit is
    unseen: float = 0.0  # the share of r's variance that is due to the sample of raters, and so escapes the jackknife


def _refit(model: Parameterization, sample: Sample) -> Maximum:
    if not (refit := solve_model(with_ties_as_data(model), sample, QUICK)).converged:
        raise FitError("The model could not be fitted without one of the subjects.")
    return refit


def without_each_unit(profile: Profile) -> LeftOut:
    """Leave out each independent unit: a subject, or a set of them that random effects join."""
    data, problem, sample, hat = profile.peak
    if problem.question.of_agreement:
        return _without_each_rated_subject(profile)
    if why := problem.design.why_no_units:
        raise DataError(f"normal=False leaves out each independent unit in turn, and here {why}.")
    model, groups = problem.alternative, problem.layout.units.group
    omissions = Omissions(problem.layout.reduction, problem.values_of(data), len(groups))
    units = np.flatnonzero(model.ties.free.any(1)[groups])
    roots, is_on_boundary = [], bool(hat.at_edge.any())
    for unit in units.tolist():
        rest, (blocks,) = omissions.without(unit, sample, [model.blocks])
        refit = _refit(replace(model, blocks=blocks), rest)
        roots.append(profile.roots(profile.value_at(refit), quickly=True).r)
        is_on_boundary |= bool(refit.at_edge.any())
    return LeftOut(np.array(roots), groups[units], is_on_boundary)


def _without_each_rated_subject(profile: Profile) -> LeftOut:
    """Raters join all the subjects, so each refit needs a design of its own."""
    data, _, _, hat = profile.peak
    assert data.readings is not None
    roots = []
    for subject in range(sum(data.n)):
        problem, sample = observe(data.keeping(data.readings.subject != subject), profile.question)
        entries = entries_of(problem.alternative, _refit(problem.alternative, sample).point)
        roots.append(profile.roots(profile.quantity.at(problem, entries), quickly=True).r)
    return LeftOut(np.array(roots), data.readings.group, bool(hat.at_edge.any()), _share_of_raters(profile))


def _share_of_raters(profile: Profile) -> float:
    """Return the share of the estimate's variance that would go if the raters' variance were known."""
    _, problem, _, hat = profile.peak
    model, ties = problem.alternative, problem.alternative.ties
    moved = (hat._replace(point=hat.point + _STEP * (ties.slots == slot)) for slot in range(ties.size))
    slopes = (np.array(list(map(profile.value_at, moved))) - profile.estimate) / _STEP
    information = ties.dense_on_host(information_at(model, np.asarray(hat.point))[0])

    def variance(free: np.ndarray) -> float:
        return float(slopes[free] @ np.linalg.solve(information[np.ix_(free, free)], slopes[free]))

    every, of_raters = np.arange(ties.size), ties.slots[:, model.labels().index("rater_variance")]
    return 1 - variance(np.setdiff1d(every, of_raters)) / variance(every)
