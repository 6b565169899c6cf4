"""Which tests are run on a problem: the one selection that data, simulations and `statistics_fn` share."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from eqjax import limits
from eqjax.arguments import whole_number
from eqjax.backend.policy import Batch
from eqjax.classical.catalogue import PROCEDURES
from eqjax.classical.records import Eigensums, Errors, Moments, Options, Outcome, Paired, Procedure
from eqjax.design.by_subject import with_spares
from eqjax.design.patterns import PatternDesign
from eqjax.design.sample import Sample
from eqjax.errors import DataError, require_choice
from eqjax.models.named import NAMED
from eqjax.problem.calibration import Calibration, affordable
from eqjax.problem.direction import directed
from eqjax.problem.instruments import leaves_out_dependence
from eqjax.problem.problem import Problem

LIKELIHOOD_TESTS = ("w", "w_star", "w_star_star", "score", "wald")
CALIBRATED, ROBUST = "calibrated", "robust"

_ON_BOUNDARY = "the null lies on the boundary of the alternative, where this test's chi-square law does not hold"
_UNKNOWN_MIXTURE = "with several parameters on a boundary, the weights of w's chi-square mixture are unknown"
_TOO_SLOW = "This model is too slow to resample by default. Ask for it with `resamples`, such as 99."
_NO_SUBJECTS = "It resamples subjects, and these data are only summaries."
_ERRORS_ALONE = (
    "It needs the covariances of all the instruments' effects, which cannot be estimated here. "
    "The test 'bartlett' takes the errors alone, and is exact."
)
_INCOMPLETE = "It needs complete data: every subject measured on every occasion. Use 'calibrated'."


@dataclass(frozen=True, eq=False)
class Battery:
    """A test that cannot be run is refused if it was asked for by name, and is otherwise left out with its reason."""

    problem: Problem
    names: tuple[str, ...]
    by_name: bool
    omitted: Mapping[str, str]
    resamples: int  # of the calibrated test; 0 if it needs none
    exchanges: int  # the resamples of the robust test; 0 without it
    nuisance: str
    options: Options  # of the papers' tests

    @cached_property
    def calibration(self) -> Calibration:
        return Calibration(self.problem)

    @property
    def resampled(self) -> int:
        """The resamples of both tests."""
        return self.resamples + self.exchanges

    @property
    def batch(self) -> Batch:
        """For the resamples of either kind, which then share the core's program."""
        width, capacity = self.problem.batch(with_spares(self.problem.design.observations) * bool(self.exchanges))
        return Batch(width, min(capacity, 4 * width) if self.exchanges else capacity)  # every reading is stored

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
        return [
            self.calibration.statistic if name == CALIBRATED else "w" if name == ROBUST else name for name in self.names
        ]

    def key(self, name: str) -> str:
        """Where an `Analysis` has the statistic of a likelihood test or of the calibrated one, or log_delta."""
        if name == CALIBRATED:
            name = "w_star_or_w" if self.calibration.statistic == "w_star" else "w"
        return f"{name}_untied" if self.nuisance == "untied" and name.startswith(("w_star", "log_delta")) else name

    def sided_key(self, name: str) -> str:
        """The same for what a test's p-value is taken from: with a direction, the statistic's signed root."""
        return "signed_" * bool(self.problem.direction) + self.key(name)

    @property
    def wanted(self) -> tuple[str, ...]:
        """What the core has to compute beside w."""
        names = {self.key("log_delta") if name.startswith("w_star") else name for name in self.statistics}
        return () if self.problem.pinned else tuple(sorted(names & {self.key("log_delta"), "score", "wald"}))

    def classical(self, name: str, sample: Sample) -> Outcome:
        """A paper's test, of one sample or of replicates on a first axis. Raises DataError if it does not apply."""
        procedure = self.procedures[name]
        return procedure.run(_summary(self.problem, procedure.summary, sample), self.options)

    def exactly_calibrated(self, w: Any, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """The calibrated statistic and p-value, where no simulation is needed."""
        calibration = self.calibration
        if calibration.stand_in is not None:
            one_side = self.options.alternative if self.problem.direction else "two-sided"
            outcome = replace(self, options=replace(self.options, alternative=one_side)).classical(
                calibration.stand_in, sample
            )
            return outcome.statistic, outcome.pvalue
        assert calibration.exact_law is not None
        return w, np.where(np.isnan(w), np.nan, calibration.exact_law(np.nan_to_num(w)))


def require_no_test(hypothesis: object) -> None:
    """Users know box_m and mauchly better than the hypotheses that they test."""
    name = hypothesis.casefold().replace("-", "_") if isinstance(hypothesis, str) else None
    if name in (*LIKELIHOOD_TESTS, CALIBRATED, ROBUST):
        raise DataError(
            f"{hypothesis!r} is a test of any hypothesis. Name it in tests, with one such as equal_correlation."
        )
    owners = {
        key: test for key, tests in PROCEDURES.items() for test in tests if test.casefold() == name and key in NAMED
    }
    for test in owners.values():
        raise DataError(
            f"{hypothesis!r} is a test, and no hypothesis. Ask for {' or '.join(owners)}, with tests={test!r} "
            f"(--hypothesis {next(iter(owners))} --tests {test})."
        )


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
    has_subjects: bool = True,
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
    problem = directed(problem, alternative, labels if problem.question.of_instruments else ())
    given = problem.question.hypothesis.null.fixed if problem.question.key == "given_correlation" else None
    options = Options(problem.question.mean, alternative, index, labels, (given or {}).get("correlation", 0.0))
    battery = Battery(problem, (), tests is not None, {}, 0, 0, nuisance, options)

    procedures = battery.procedures
    if tests is None:
        tests = usual or [
            CALIBRATED,
            ROBUST,
            *LIKELIHOOD_TESTS,
            *(name for name, each in procedures.items() if each.default),
        ]
    battery = replace(battery, names=tuple(dict.fromkeys([tests] if isinstance(tests, str) else tests)))
    if not battery.names:
        raise DataError("tests is empty. Name at least one, or leave it out for the default set.")
    for name in battery.names:
        require_choice("test", name, (*LIKELIHOOD_TESTS, CALIBRATED, ROBUST, *procedures))

    if leaves_out_dependence(problem.question, problem.design):
        for name in (name for name in battery.names if name not in procedures):
            battery = battery.without(name, _ERRORS_ALONE)
    if CALIBRATED in battery.names and battery.calibration.simulates:
        count = resamples or battery.calibration.affordable
        battery = replace(battery, resamples=count) if count else battery.without(CALIBRATED, _TOO_SLOW)
    if ROBUST in battery.names:
        count = resamples or affordable(problem.work_by_subject)
        reason = _NO_SUBJECTS if not has_subjects else _too_few(problem) or ("" if count else _TOO_SLOW)
        battery = battery.without(ROBUST, reason) if reason else replace(battery, exchanges=count)
    return battery


def _too_few(problem: Problem) -> str:
    """A draw with replacement holds about two thirds of the subjects, and the alternative must still be fitted."""
    model, n = problem.alternative, problem.design.n
    needed = 2 * model.structure.least_freedom(problem.design.p) + (2 * len(n) if model.pooled else 1)
    if problem.ties_groups or (n.sum() if model.pooled else n.min()) >= needed:
        return ""
    each = "" if model.pooled else " a group"
    return f"It draws subjects with replacement, and needs at least {needed}{each} for this model."


def _summary(problem: Problem, kind: type, sample: Sample) -> Any:
    design = problem.design
    if kind is Errors:
        return Errors(*design.error_squares(sample, problem.question.means[1]))
    if not isinstance(design, PatternDesign):
        raise DataError("It takes no formula, no subjects' own times, and no free means of items. Use 'calibrated'.")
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
