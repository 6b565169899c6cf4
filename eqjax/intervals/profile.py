"""The profile of one quantity, from the fits that hold it at a value."""

from dataclasses import replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from eqjax.backend.aliases import Tensor
from eqjax.core.analysis import FAILED, NULL_FAILED, Analysis, analyse_maxima
from eqjax.core.climbs import CAREFUL, QUICK, Effort
from eqjax.core.parameterization import Parameterization
from eqjax.core.search import Maximum, nearest_maximum, settled_maximum
from eqjax.design.rotations.rotation import GROUP
from eqjax.design.sample import Sample
from eqjax.errors import FitError
from eqjax.intervals.function_value import FunctionValue
from eqjax.intervals.peaks import CORRECTION, OnePeak, Peak, Peaks
from eqjax.intervals.quantities import Quantity
from eqjax.intervals.tasks import Steps, done
from eqjax.problem.parameterize import entries_of
from eqjax.problem.problem import Nested
from eqjax.problem.reach import is_sound, landing, with_anchor
from eqjax.solving.data_set import first_effort, solve_pair

_MANY_LEVELS = 50  # a term with so many says too much of its variance for that to grow at little cost
_FAR_OUT = 1e3  # in typical steps


class Starts(IntEnum):
    """Where a constrained fit climbs from. With few starts it may miss the maximum, and make a root too large."""

    NEIGHBOUR = 0  # the fit at the nearest value so far
    OWN = 1
    WIDEST = 2  # as many as the test of a hypothesis would take


class Roots(NamedTuple):
    """The signed root of w, and Barndorff-Nielsen's correction of it. Where that has no value, r stands in."""

    r: float
    r_star: float
    is_corrected: bool = True


def _by_one_climb(
    null: Parameterization, alternative: Parameterization, sample: Sample, hat: Maximum, entries: Tensor
) -> Analysis:
    tilde = nearest_maximum(null, sample, null.coordinates(entries))
    return analyse_maxima(null, alternative, sample, tilde, hat, wanted=CORRECTION)


def _by_a_search(
    null: Parameterization, alternative: Parameterization, sample: Sample, hat: Maximum, least: Effort
) -> Analysis:
    return analyse_maxima(null, alternative, sample, settled_maximum(null, sample, least), hat, wanted=CORRECTION)


class Profile:
    """A quantity's signed likelihood roots in one model of one data set."""

    def __init__(self, peaks: Peaks | OnePeak, quantity: Quantity) -> None:
        if peaks.model.functions:  # they know the groups by their places, so those must stay as they are
            quantity = FunctionValue.spelling(quantity, peaks.model, peaks.p, peaks.groups)
        self.peaks, self._asked, self.quantity = peaks, quantity, quantity.renumbered()
        self._fits: dict[float, tuple[Parameterization, Tensor]] = {}  # the null at each value so far, and its fit

    @cached_property
    def peak(self) -> Peak:
        return self.peaks.of(self._asked)

    @cached_property
    def nested(self) -> Nested:
        return self.peak.holding(self.quantity)

    @property
    def range(self) -> tuple[float, float]:
        return self.quantity.range(self.nested)

    @cached_property
    def _at_peak(self) -> np.ndarray:
        return entries_of(self.peak.model, self.peak.hat.point)

    @cached_property
    def estimate(self) -> float:
        return self.quantity.at(self.peak.around(self.peak.model), self._at_peak)

    @cached_property
    def typical_step(self) -> float:
        return self.quantity.typical_step(self.nested, self._at_peak)

    @cached_property
    def centre(self) -> float:
        """Where a search starts: at the estimate, unless a boundary puts that at infinity or nearly so."""
        equations = self.nested.null.equations
        if equations is None:
            return self.estimate if np.isfinite(self.estimate) else self.typical_step
        inside = self.quantity.at(self.nested, entries_of(self.peak.model, equations.anchor))
        return inside if abs(self.estimate - inside) > _FAR_OUT * self.typical_step else self.estimate

    @property
    def is_corrected(self) -> bool:
        """Whether r* exists, which it does not with an estimate on a boundary."""
        return not self.peak.hat.at_edge.any()

    @property
    def may_turn_back(self) -> bool:
        """Whether r* may fall below a quantile again further out, as it does where few raters give a second maximum."""
        levels = self.nested.design.levels
        if levels is None or not self.peaks.model.structure.terms:
            return False
        pairs = zip(levels.terms, levels.codes, strict=True)
        return any(codes.max() < _MANY_LEVELS for term, codes in pairs if term != GROUP)

    @property
    def is_quick_to_search(self) -> bool:
        return first_effort(self.nested) != CAREFUL

    def reaches(self, value: float) -> bool:
        return value == self.estimate or self.quantity.reached(self.quantity.held_at(self.nested, value)) is not None

    def roots(self, value: float, starts: Starts = Starts.WIDEST) -> Steps[Roots]:
        """Return the roots at a value, or NaN if it is out of range."""
        if value == self.estimate:
            return Roots(0.0, 0.0)
        held = self.quantity.held_at(self.nested, value)
        analysis = (yield from self._from_neighbours(held, value)) if starts is Starts.NEIGHBOUR else None
        if analysis is None:
            if (nested := (yield from self._reached(held))) is None:
                return Roots(np.nan, np.nan)
            analysis = yield from self._from_own_starts(
                nested, first_effort(nested) if starts is Starts.WIDEST else QUICK
            )
        if starts is Starts.NEIGHBOUR:
            self._fits[value] = held.null, analysis.points[0]
        r = np.sign(self.estimate - value) * np.sqrt(analysis.statistics["w"])
        with np.errstate(divide="ignore", invalid="ignore"):
            r_star = r - analysis.statistics["log_delta"] / r
        is_corrected = bool(np.isfinite(r_star))
        return Roots(float(r), float(r_star if is_corrected else r), is_corrected)

    def _reached(self, held: Nested) -> Steps[Nested | None]:
        """Return what the quantity's `reached` does. Its first try, which seldom fails, can join a batch."""
        if (equations := held.null.equations) is not None:
            anchor = yield from done(Starts.NEIGHBOUR, landing, held.null, equations.anchor)
            if is_sound(held.null, anchor):
                return replace(held, null=with_anchor(held.null, anchor))
        return self.quantity.reached(held)

    def _from_neighbours(self, nested: Nested, value: float) -> Steps[Analysis | None]:
        """Return the analysis from one climb, if that is sound."""
        given = *nested.pair, self.peak.sample, self.peak.hat, self._foreseen(value)
        analysis = yield from done(Starts.NEIGHBOUR, _by_one_climb, *given)
        return None if analysis.status & FAILED or not is_sound(nested.null, analysis.points[0]) else analysis

    def _from_own_starts(self, nested: Nested, least: int) -> Steps[Analysis]:
        sample = self.peak.sample
        analysis = yield from done(Starts.OWN, _by_a_search, *nested.pair, sample, self.peak.hat, np.int64(least))
        # The alternative may yet climb from the null's fit. Only the widest search repays L-BFGS for the null.
        if analysis.status & FAILED and (least > QUICK or not analysis.status & NULL_FAILED):
            analysis = solve_pair(nested, CORRECTION, sample)
        if analysis.status & FAILED:
            raise FitError(f"The fit of {self.peaks.model} with {self.quantity.parameter} held did not converge.")
        return analysis

    def _foreseen(self, value: float) -> np.ndarray:
        """Return the entries of the fit at the nearest value so far; or between two values, those between theirs."""

        def entries_at(known: float) -> np.ndarray:
            return self._at_peak if known == self.estimate else entries_of(*self._fits[known])

        known = self.estimate, *self._fits
        below, above = [each for each in known if each <= value], [each for each in known if each > value]
        if not (below and above):
            return entries_at(max(below) if below else min(above))
        share = (value - max(below)) / (min(above) - max(below))
        return (1 - share) * entries_at(max(below)) + share * entries_at(min(above))
