"""A profile's root at the estimates without each subject in turn, which is what a jackknife needs."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import jax
import numpy as np

from eqjax.backend import batches
from eqjax.backend.host.control import on_host, together
from eqjax.core.climbs import QUICK
from eqjax.core.likelihood import fisher_information
from eqjax.core.parameterization import Parameterization
from eqjax.core.search import Maximum, nearest_maximum
from eqjax.design.omission import Omissions
from eqjax.design.sample import Sample, times_power
from eqjax.errors import DataError, FitError
from eqjax.intervals.peaks import Peak, Refits
from eqjax.intervals.profile import Profile, Starts
from eqjax.intervals.tasks import Steps, side_by_side
from eqjax.problem.from_data import observe
from eqjax.problem.parameterize import entries_of
from eqjax.problem.problem import Problem
from eqjax.problem.solve import solve_model

_STEP = 1e-5  # in a coordinate, for a slope

Rest = tuple[Problem, Sample]  # without one subject


class LeftOut(NamedTuple):
    roots: np.ndarray  # r of all the data, at each of those estimates
    groups: np.ndarray
    is_on_boundary: bool  # some fit is
    unseen: float  # the share of r's variance that is due to the sample of raters, and so escapes the jackknife


def without_each_unit(profile: Profile) -> Steps[LeftOut]:
    """Leave out each independent unit: a subject, or a set of them that random effects join."""
    peak = profile.peak
    if peak.summit.refits is None:
        peak.summit.refits = _refits(peak)
    entries, groups, is_on_boundary = peak.summit.refits
    values = [profile.quantity.at(peak.problem, without_one) for without_one in entries]
    starts = Starts.OWN if profile.is_quick_to_search else Starts.NEIGHBOUR
    roots = yield from side_by_side(profile.roots(value, starts) for value in values)
    unseen = _share_of_raters(profile) if peak.problem.question.of_agreement else 0.0
    return LeftOut(np.array([root.r for root in roots]), groups, is_on_boundary, unseen)


def _refits(peak: Peak) -> Refits:
    problem, readings = peak.problem, peak.summit.data.readings
    assert readings is not None
    if problem.question.of_agreement:
        rests, groups = _without_each_rated_subject(peak), readings.group
    elif why := problem.design.why_no_units:
        raise DataError(f"normal=False leaves out each independent unit in turn, and here {why}.")
    else:
        units = np.flatnonzero(problem.alternative.ties.free.any(1)[problem.layout.units.group])
        rests, groups = _without(peak, units.tolist()), problem.layout.units.group[units]
    at_once = batches.on_host(sum(map(np.size, jax.tree.leaves((problem.alternative, peak.sample))))).capacity
    fits: list[tuple[np.ndarray, bool]] = []
    while some := list(islice(rests, at_once)):
        fits += _fitted(peak, some)
    # Raters' refits have designs of their own, and only the whole data's boundary counts there.
    is_on_boundary = peak.hat.at_edge.any() or (not problem.question.of_agreement and any(edge for _, edge in fits))
    return Refits([entries for entries, _ in fits], groups, bool(is_on_boundary))


def _from_entries(model: Parameterization, sample: Sample, entries: np.ndarray) -> Maximum:
    return nearest_maximum(model, sample, model.coordinates(entries))


def _fitted(peak: Peak, rests: list[Rest]) -> Iterator[tuple[np.ndarray, bool]]:
    """Yield each fit's entries in the peak's unit, and whether it is on a boundary. It starts from the peak."""
    whole = peak.problem
    at_peak, powers = entries_of(whole.alternative, peak.hat.point), whole.alternative.powers
    climbs = [
        (rest.alternative, sample, times_power(at_peak, whole.unit / rest.unit, powers)) for rest, sample in rests
    ]
    for (rest, sample), fit in zip(rests, together(_from_entries, climbs), strict=True):
        if not fit.converged and not (fit := solve_model(rest.alternative, sample, QUICK)).converged:
            raise FitError("The model could not be fitted without one of the subjects.")
        yield times_power(entries_of(rest.alternative, fit.point), rest.unit / whole.unit, powers), fit.at_edge.any()


def _without(peak: Peak, units: list[int]) -> Iterator[Rest]:
    problem, model = peak.problem, peak.problem.alternative
    omissions = Omissions(
        problem.layout.reduction, problem.values_of(peak.summit.data), len(problem.layout.units.group)
    )
    for unit in units:
        sample, (blocks,) = omissions.without(unit, peak.sample, [model.blocks])
        yield replace(problem, alternative=replace(model, blocks=blocks)), sample


def _without_each_rated_subject(peak: Peak) -> Iterator[Rest]:
    """Raters join all the subjects, so a refit needs another design. Subjects with the same raters share that.

    The first of those is left out, and its ratings take the place of each other's in turn.
    """
    data, question = peak.summit.data, peak.problem.question
    readings = data.readings
    assert readings is not None
    designs: dict[object, tuple[slice, Problem]] = {}
    for subject, rows in enumerate(map(slice, readings.starts[:-1], readings.starts[1:])):
        kind = subject if question.has_formula else (readings.group[subject], *readings.occasion[rows])
        if kind not in designs:
            designs[kind] = rows, observe(data.keeping(readings.subject != subject), question)[0]
        (first, problem), values = designs[kind], readings.values.copy()
        values[rows] = values[first]
        residuals = problem.design.means[question.mean].residuals(np.delete(values, first)[problem.layout.rows])
        yield problem, problem.fitted(problem.layout.summarise(residuals / problem.unit))


def _share_of_raters(profile: Profile) -> float:
    """Return the share of the estimate's variance that would go if the raters' variance were known."""
    problem, point = profile.peak.problem, profile.peak.hat.point
    model, ties = problem.alternative, problem.alternative.ties
    moved = (entries_of(model, point + _STEP * (ties.slots == slot)) for slot in range(ties.size))
    slopes = (np.array([profile.quantity.at(problem, entries) for entries in moved]) - profile.estimate) / _STEP
    with on_host():
        information = np.asarray(ties.dense(fisher_information(model, point))[0])

    def variance(free: np.ndarray) -> float:
        return float(slopes[free] @ np.linalg.solve(information[np.ix_(free, free)], slopes[free]))

    every, of_raters = np.arange(ties.size), ties.slots[:, model.labels().index("rater_variance")]
    return 1 - variance(np.setdiff1d(every, of_raters)) / variance(every)
