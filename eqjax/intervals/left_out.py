"""A profile's root at the estimates without each subject in turn, which is what a jackknife needs."""

from collections.abc import Iterator
from contextlib import suppress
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
from eqjax.intervals.peaks import Peak, Refits, peak_of
from eqjax.intervals.profile import Profile, Starts
from eqjax.intervals.tasks import Steps, side_by_side
from eqjax.models.specification import OneModel
from eqjax.problem.from_data import Reduced, reduce
from eqjax.problem.parameterize import entries_of
from eqjax.solving.data_set import solve_model

_STEP = 1e-5  # in a coordinate, for a slope

_SHORT_OF_AN_END = 1e-6, 1e-3  # shares of the way back to the estimate
_FAR = 1e5  # in typical steps


class _Rest(NamedTuple):
    """The model and the sample without one subject."""

    model: Parameterization
    sample: Sample
    unit: float


class LeftOut(NamedTuple):
    roots: np.ndarray  # r of all the data, at each of those estimates
    groups: np.ndarray
    is_on_boundary: bool  # whether any of the fits lies on a boundary
    unseen: float  # the share of r's variance that is due to the sample of raters, and so escapes the jackknife


def without_each_unit(profile: Profile) -> Steps[LeftOut]:
    """Leave out each independent unit: a subject, or a set of them that random effects join."""
    peak = profile.peak
    if peak.refits is None:
        try:
            peak.refits = _refits(peak)
        except FitError as error:  # it is kept, so that the peak's other quantities do not try again
            peak.refits = error
    if isinstance(peak.refits, FitError):
        raise peak.refits
    entries, groups, is_on_boundary = peak.refits
    roots = yield from side_by_side(_root_at(profile, profile.quantity.at(profile.nested, each)) for each in entries)
    unseen = _share_of_raters(profile) if peak.specification.of_agreement else 0.0
    return LeftOut(np.array(roots), groups, is_on_boundary, unseen)


def _root_at(profile: Profile, value: float) -> Steps[float]:
    """Return r at a value. No fit can hold a quantity at an end of its range, so r is then taken just short of it."""
    starts = Starts.OWN if profile.is_quick_to_search else Starts.NEIGHBOUR
    inside = profile.centre
    if np.isinf(value) and value != profile.estimate:
        value = inside + np.sign(value) * _FAR * profile.typical_step
    for tried in () if np.isnan(value) else (value, *(value + share * (inside - value) for share in _SHORT_OF_AN_END)):
        with suppress(FitError):
            if np.isfinite(r := (yield from profile.roots(tried, starts)).r):
                return r
    raise FitError("The quantity is not defined at the fit without one of the subjects.")


def _refits(peak: Peak) -> Refits:
    assert peak.data is not None and peak.data.readings is not None
    whole, readings, of_raters = peak.around(peak.model), peak.data.readings, peak.specification.of_agreement
    if of_raters:
        rests, groups = _without_each_rated_subject(peak), readings.group
    elif why := whole.design.why_no_units:
        raise DataError(f"normal=False leaves out each independent unit in turn, and here {why}.")
    else:
        units = np.flatnonzero(peak.model.ties.free.any(1)[whole.layout.units.group])
        rests, groups = _without(peak, units.tolist()), whole.layout.units.group[units]
    at_once = batches.on_host(sum(map(np.size, jax.tree.leaves((peak.model, peak.sample))))).capacity
    fits: list[tuple[np.ndarray, bool]] = []
    while some := list(islice(rests, at_once)):
        fits += _fitted(peak, some)
    # Raters' refits have designs of their own, and only the whole data's boundary counts there.
    is_on_boundary = peak.hat.at_edge.any() or (not of_raters and any(edge for _, edge in fits))
    return Refits([entries for entries, _ in fits], groups, bool(is_on_boundary))


def _from_entries(model: Parameterization, sample: Sample, entries: np.ndarray) -> Maximum:
    return nearest_maximum(model, sample, model.coordinates(entries))


def _fitted(peak: Peak, rests: list[_Rest]) -> Iterator[tuple[np.ndarray, bool]]:
    """Yield each fit's entries in the peak's unit, and whether it is on a boundary. It starts from the peak."""
    at_peak, powers, peaks_unit = entries_of(peak.model, peak.hat.point), peak.model.powers, peak.scaled.unit
    climbs = [(model, sample, times_power(at_peak, peaks_unit / unit, powers)) for model, sample, unit in rests]
    for (model, sample, unit), fit in zip(rests, together(_from_entries, climbs), strict=True):
        if not fit.converged and not (fit := solve_model(model, sample, QUICK)).converged:
            raise FitError("The model could not be fitted without one of the subjects.")
        yield times_power(entries_of(model, fit.point), unit / peaks_unit, powers), fit.at_edge.any()


def _without(peak: Peak, units: list[int]) -> Iterator[_Rest]:
    whole, model = peak.around(peak.model), peak.model
    assert peak.data is not None
    omissions = Omissions(whole.layout.reduction, whole.values_of(peak.data), len(whole.layout.units.group))
    for unit in units:
        sample, (blocks,) = omissions.without(unit, peak.sample, [model.blocks])
        yield _Rest(replace(model, blocks=blocks), sample, whole.unit)


def _without_each_rated_subject(peak: Peak) -> Iterator[_Rest]:
    """Raters join all the subjects, so a refit needs another design. Subjects with the same raters share that.

    The first of those is left out, and its ratings take the place of each other's in turn.
    """
    data, specification, name = peak.data, peak.specification, peak.specification.mean
    assert data is not None and data.readings is not None
    readings = data.readings
    designs: dict[object, tuple[slice, Reduced[OneModel], Parameterization]] = {}
    for subject, rows in enumerate(map(slice, readings.starts[:-1], readings.starts[1:])):
        kind = subject if specification.has_formula else (readings.group[subject], *readings.occasion[rows])
        if kind not in designs:
            rest = reduce(data.keeping(readings.subject != subject), specification)
            designs[kind] = rows, rest, _estimable(rest)
        (first, (_, _, design, _, unit), model), values = designs[kind], readings.values.copy()
        values[rows], mean = values[first], design.means[name]
        residuals = mean.residuals(np.delete(values, first)[mean.layout.rows])
        yield _Rest(model, design.as_fitted(name, model.blocks)(mean.layout.summarise(residuals / unit)), unit)


def _estimable(rest: Reduced[OneModel]) -> Parameterization:
    try:
        return peak_of(rest).model
    except DataError as error:  # the fault is not that of the user's data
        raise FitError(f"Without one of the subjects: {error}") from None


def _share_of_raters(profile: Profile) -> float:
    """Return the share of the estimate's variance that would go if the raters' variance were known."""
    nested, point = profile.nested, profile.peak.hat.point
    model, ties = nested.alternative, nested.alternative.ties
    moved = (entries_of(model, point + _STEP * (ties.slots == slot)) for slot in range(ties.size))
    slopes = (np.array([profile.quantity.at(nested, entries) for entries in moved]) - profile.estimate) / _STEP
    with on_host():
        information = np.asarray(ties.dense(fisher_information(model, point))[0])

    def variance(free: np.ndarray) -> float:
        return float(slopes[free] @ np.linalg.solve(information[np.ix_(free, free)], slopes[free]))

    every, of_raters = np.arange(ties.size), ties.slots[:, model.labels().index("rater_variance")]
    return 1 - variance(np.setdiff1d(every, of_raters)) / variance(every)
