"""Which tests are run on a problem: the one selection that data, simulations and `statistics_fn` share."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from eqjax import limits
from eqjax.arguments import whole_number
from eqjax.classical.catalogue import PROCEDURES
from eqjax.classical.records import Eigensums, Moments, Options, Outcome, Paired, Procedure
from eqjax.design.design import Design
from eqjax.design.patterns import PatternDesign
from eqjax.design.sample import Sample
from eqjax.errors import DataError, require_choice
from eqjax.problem.calibration import Calibration
from eqjax.problem.problem import Problem

LIKELIHOOD_TESTS = ("w", "w_star", "w_star_star", "score", "wald")
CALIBRATED = "calibrated"

_ON_BOUNDARY = "the null lies on the boundary of the alternative, where this test's chi-square law does not hold"
_UNKNOWN_MIXTURE = "with several parameters on a boundary, the weights of w's chi-square mixture are unknown"
_TOO_SLOW = "This model is too slow to resample by default. Ask for it with `resamples`, such as 99."
_INCOMPLETE = "It needs complete data: every subject measured on every occasion. Use 'calibrated'."


@dataclass(frozen=True, eq=False)
class Battery:
    """A test that cannot be run is refused if it was asked for by name, and is otherwise left out with its reason."""

    problem: Problem
    names: tuple[str, ...]
    by_name: bool
    omitted: Mapping[str, str]
    resamples: int  # 0 if nothing is resampled
    nuisance: str
    options: Options  # of the papers' tests

    @cached_property
    def calibration(self) -> Calibration:
        return Calibration(self.problem)

    @property
    def procedures(self) -> Mapping[str, Procedure]:
        return PROCEDURES.get(self.problem.question.key or "", {})

    def without(self, name: str, reason: str) -> "Battery":
        if self.by_name or self.names == (name,):
            raise DataError(f"The test {name!r} does not apply. {reason}")
        names = tuple(each for each in self.names if each != name)
        return replace(self, names=names, omitted={**self.omitted, name: reason})

    def lacks_law(self, name: str) -> str | None:
        """Why a likelihood test has no p-value on this problem, whatever the data."""
        if name == "w":
            return _UNKNOWN_MIXTURE if self.problem.law is None else None
        return _ON_BOUNDARY if name in LIKELIHOOD_TESTS and self.problem.pinned else None

    def with_laws(self) -> "Battery":
        """Without the tests that have no p-value, for which a simulation could count no rejections."""
        reasons = {name: reason for name in self.names if (reason := self.lacks_law(name))}
        for name in reasons if self.by_name or len(reasons) == len(self.names) else ():
            raise DataError(f"The test {name!r} does not apply: {reasons[name]}. Use tests=['calibrated'].")
        names = tuple(name for name in self.names if name not in reasons)
        return replace(self, names=names, omitted={**self.omitted, **reasons})

    @property
    def statistics(self) -> list[str]:
        """The test whose statistic each test takes."""
        return [self.calibration.statistic if name == CALIBRATED else name for name in self.names]

    def key(self, name: str) -> str:
        """Where an `Analysis` has the statistic of a likelihood test or of the calibrated one, or log_delta."""
        if name == CALIBRATED:
            name = "w_star_or_w" if self.calibration.statistic == "w_star" else "w"
        return f"{name}_untied" if self.nuisance == "untied" and name.startswith(("w_star", "log_delta")) else name

    @property
    def wanted(self) -> tuple[str, ...]:
        """What the core has to compute beside w."""
        names = {self.key("log_delta") if name.startswith("w_star") else name for name in self.statistics}
        return () if self.problem.pinned else tuple(sorted(names & {self.key("log_delta"), "score", "wald"}))

    def classical(self, name: str, sample: Sample) -> Outcome:
        """A paper's test, of one sample or of replicates on a first axis. Raises DataError if it does not apply."""
        procedure = self.procedures[name]
        return procedure.run(_summary(self.problem.design, procedure.summary, sample), self.options)

    def exactly_calibrated(self, w: Any, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """The calibrated statistic and p-value, where no simulation is needed."""
        calibration = self.calibration
        if calibration.stand_in is not None:
            outcome = self.classical(calibration.stand_in, sample)
            return outcome.statistic, outcome.pvalue
        assert calibration.exact_law is not None
        return w, np.where(np.isnan(w), np.nan, calibration.exact_law(np.nan_to_num(w)))


def select(
    problem: Problem,
    tests: str | Iterable[str] | None,
    usual: Iterable[str] | None = None,
    *,
    resamples: int | None = None,
    nuisance: str = "full",
    alternative: str = "two-sided",
    control: object = None,
    labels: tuple[str, ...] = (),
) -> Battery:
    """The `tests`, or else the `usual` ones, or else all that are run by default."""
    require_choice("alternative", alternative, ("two-sided", "greater", "less"))
    require_choice("nuisance", nuisance, ("full", "untied"))
    if control is not None:
        require_choice("control group", str(control), problem.groups)
    if resamples is not None:
        resamples = whole_number("resamples", resamples, 1, limits.RESAMPLES)
    if nuisance == "untied" and not (problem.null.ties.arrow and problem.alternative.ties.unconstrained):
        raise DataError(
            "nuisance='untied' is defined for a null that ties parameters across all groups, against an "
            "alternative with no ties. Use nuisance='full'."
        )
    index = -1 if control is None else problem.groups.index(str(control))
    options = Options(problem.question.mean, alternative, index, labels)
    battery = Battery(problem, (), tests is not None, {}, 0, nuisance, options)

    procedures = battery.procedures
    if tests is None:
        tests = usual or [CALIBRATED, *LIKELIHOOD_TESTS, *(name for name, each in procedures.items() if each.default)]
    battery = replace(battery, names=tuple(dict.fromkeys([tests] if isinstance(tests, str) else tests)))
    if not battery.names:
        raise DataError("tests is empty. Name at least one, or leave it out for the default set.")
    for name in battery.names:
        require_choice("test", name, (*LIKELIHOOD_TESTS, CALIBRATED, *procedures))

    if CALIBRATED in battery.names and battery.calibration.simulates:
        count = resamples or battery.calibration.affordable
        battery = replace(battery, resamples=count) if count else battery.without(CALIBRATED, _TOO_SLOW)
    return battery


def _summary(design: Design, kind: type, sample: Sample) -> Any:
    if not isinstance(design, PatternDesign):
        raise DataError("It takes no formula for the mean, nor subjects' own times. Use 'calibrated'.")
    if not design.complete:
        raise DataError(_INCOMPLETE)
    first, *others = (np.asarray(block.scatter)[..., 0, :, :] for block in sample)  # of the one term
    if kind is Paired:
        if len(design.n) > 1:
            raise DataError("It compares two instruments within one group. Test each group alone, or use 'w'.")
        p, q = design.patterns[0, 0].tolist()
        return Paired(int(design.n[0]), p, q, first[..., 0, :, :], *(each[..., 0, 0, 0] for each in others))
    if not design.rotation.knows_occasions:
        return Eigensums(design.n, design.p, *(each[..., 0, 0] for each in (first, *others)))
    moments = Moments(design.n, np.asarray(sample[0].mean)[..., 0, :], first)
    return moments if kind is Moments else moments.eigensums()
