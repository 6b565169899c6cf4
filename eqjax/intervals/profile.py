"""The profile of one quantity, as the test of a hypothesis that holds it at a value."""

from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from eqjax.backend.aliases import Tensor
from eqjax.core.analysis import FAILED, Analysis, analyse_maxima
from eqjax.core.parameterization import Parameterization
from eqjax.core.search import QUICK, Effort, Maximum, nearest_maximum, settled_maximum
from eqjax.design.sample import Sample
from eqjax.errors import FitError
from eqjax.intervals.peaks import Peak, Peaks
from eqjax.intervals.tasks import Steps, done
from eqjax.problem.function_value import FunctionValue
from eqjax.problem.parameterize import entries_of
from eqjax.problem.problem import Problem
from eqjax.problem.quantities import Quantity
from eqjax.problem.reach import is_sound
from eqjax.problem.solve import first_effort, solve_observed

_WANTED = ("log_delta",)


class Starts(IntEnum):
    """Where a constrained fit climbs from. All but the last may stop at a lower maximum, which makes a root too large."""

    NEIGHBOUR = 0  # the fit at the nearest value so far
    OWN = 1
    WIDEST = 2  # as many as the test of a hypothesis would take


class Roots(NamedTuple):
    """The signed root of w, and Barndorff-Nielsen's correction of it. Where that has no value, r stands in."""

    r: float
    r_star: float
    is_corrected: bool = True


def _from_neighbour(
    null: Parameterization, alternative: Parameterization, sample: Sample, hat: Maximum, entries: Tensor
) -> Analysis:
    tilde = nearest_maximum(null, sample, null.coordinates(entries))
    return analyse_maxima(null, alternative, sample, tilde, hat, wanted=_WANTED)


def _from_own_starts(
    null: Parameterization, alternative: Parameterization, sample: Sample, hat: Maximum, least: Effort
) -> Analysis:
    return analyse_maxima(null, alternative, sample, settled_maximum(null, sample, least), hat, wanted=_WANTED)


class Profile:
    """A quantity's signed likelihood roots in one model of one data set."""

    def __init__(self, peaks: Peaks, quantity: Quantity) -> None:
        if peaks.model.functions:  # they know the groups by their places, so those must stay as they are
            quantity = FunctionValue.spelling(quantity, peaks.model, peaks.data.p, peaks.data.groups)
        self.peaks, self._asked, self.quantity = peaks, quantity, quantity.renumbered()
        self._fits: dict[float, tuple[Parameterization, Tensor]] = {}  # the null at each value so far, and its fit

    @cached_property
    def peak(self) -> Peak:
        return self.peaks.of(self._asked)

    @property
    def has_peak(self) -> bool:
        try:
            return bool(self.peak)
        except FitError:
            return False

    @property
    def range(self) -> tuple[float, float]:
        return self.quantity.range(self.peak.problem)

    @cached_property
    def _at_peak(self) -> np.ndarray:
        return entries_of(self.peak.problem.alternative, self.peak.hat.point)

    @cached_property
    def estimate(self) -> float:
        return self.quantity.at(self.peak.problem, self._at_peak)

    @cached_property
    def typical_step(self) -> float:
        return self.quantity.typical_step(self.peak.problem, self._at_peak)

    @property
    def is_corrected(self) -> bool:
        """Whether r* exists, which it does not with an estimate on a boundary."""
        return not self.peak.hat.at_edge.any()

    @property
    def may_turn_back(self) -> bool:
        """Whether r* may fall below a quantile again further out, as it does where few raters give a second maximum."""
        return bool(self.peaks.model.structure.terms)

    def reaches(self, value: float) -> bool:
        return (
            value == self.estimate or self.quantity.reached(self.quantity.held_at(self.peak.problem, value)) is not None
        )

    def roots(self, value: float, starts: Starts = Starts.WIDEST) -> Steps[Roots]:
        """Return the roots at a value, or NaN if it is out of range."""
        if value == self.estimate:
            return Roots(0.0, 0.0)
        problem = self.quantity.held_at(self.peak.problem, value)
        analysis = (yield from self._near(problem, value)) if starts is Starts.NEIGHBOUR else None
        if analysis is None and (analysis := (yield from self._searched(problem, max(starts, Starts.OWN)))) is None:
            return Roots(np.nan, np.nan)
        self._fits[value] = problem.null, analysis.points[0]
        r = np.sign(self.estimate - value) * np.sqrt(analysis.statistics["w"])
        with np.errstate(divide="ignore", invalid="ignore"):
            r_star = r - analysis.statistics["log_delta"] / r
        is_corrected = bool(np.isfinite(r_star))
        return Roots(float(r), float(r_star if is_corrected else r), is_corrected)

    def _near(self, problem: Problem, value: float) -> Steps[Analysis | None]:
        """Return the analysis from one climb, if that is sound."""
        nearest = min([self.estimate, *self._fits], key=lambda known: abs(known - value))
        entries = self._at_peak if nearest == self.estimate else entries_of(*self._fits[nearest])
        analysis = yield from done(
            Starts.NEIGHBOUR, _from_neighbour, *problem.pair, self.peak.sample, self.peak.hat, entries
        )
        return analysis if not analysis.status & FAILED and is_sound(problem.null, analysis.points[0]) else None

    def _searched(self, held: Problem, starts: Starts) -> Steps[Analysis | None]:
        """Return the analysis from a search, or None if no parameters reach the value."""
        if (problem := self.quantity.reached(held)) is None:
            return None
        sample, least = self.peak.sample, np.int64(QUICK if starts is Starts.OWN else first_effort(problem))
        analysis = yield from done(starts, _from_own_starts, *problem.pair, sample, self.peak.hat, least)
        # The alternative may yet climb from the null's fit; or else this says why not.
        return solve_observed(problem, _WANTED, sample) if analysis.status & FAILED else analysis
