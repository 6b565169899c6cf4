"""Each test's statistic and p-value for one data set."""

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from eqjax.core.analysis import BOUNDARY
from eqjax.errors import DataError, FitError
from eqjax.inference.observed import Observed
from eqjax.problem.battery import CALIBRATED, Battery
from eqjax.resampling.bootstrap import Bootstrap
from eqjax.resampling.counting import Resampled
from eqjax.resampling.robust import Robust


@dataclass(frozen=True)
class TestResult:
    """One test of one data set.

    Attributes:
        statistic, df, pvalue: None where there is none. A p-value too small for a float is held at 2e-308.
        method: Where the p-value comes from.
        exact: Whether that is the exact null law for normal data, computed or simulated.
        mean: The mean model this test used. Some of the papers' tests fix their own.
        reason: Why there is no p-value, if there is none.
        standard_error, resamples: The Monte Carlo error and sample size of a simulated p-value.
        is_bound: No resample reached the statistic, so the true p-value is likely smaller still.
        approximations: The papers' approximate p-values, by name; for a simulated one, the best asymptotic one.
        details: Whatever else the test gives, such as corrections, epsilons or the pairs that differ.
        null_distribution: The resampled statistics.
    """

    __test__ = False  # the name would otherwise make pytest collect it from a user's test module

    statistic: float | None
    df: float | tuple[float, ...] | None
    pvalue: float | None
    method: str
    exact: bool
    mean: str
    reason: str | None = None
    standard_error: float | None = None
    resamples: int | None = None
    is_bound: bool = False
    approximations: Mapping[str, float] = field(default_factory=dict)
    details: Mapping[str, Any] = field(default_factory=dict)
    null_distribution: np.ndarray | None = field(default=None, repr=False, compare=False)


def share_lost(test: TestResult) -> float:
    """Of a simulated p-value's resamples, those that could not be fitted."""
    failures = test.details.get("failures", 0)
    return failures and failures / (failures + (test.resamples or 0))


def is_reliable(test: TestResult) -> bool:
    """The resamples that fail are not a random part of them, so a p-value that lost many may be far off."""
    return test.pvalue is not None and share_lost(test) <= 0.05


def _probability(value: Any) -> float:
    return min(max(float(value), sys.float_info.min), 1.0)


def likelihood_test(observed: Observed, name: str) -> TestResult:
    problem, battery, analysis = observed.problem, observed.battery, observed.analysis
    statistic, df, mean = float(analysis.statistics.get(battery.key(name), np.nan)), problem.df, problem.question.mean
    law, reason = problem.law_of(name), battery.lacks_law(name)
    if law is None:
        return TestResult(statistic, df, None, "none", False, mean, reason)
    if math.isfinite(statistic):
        details = {"log_delta": float(analysis.statistics[battery.key("log_delta")])} if "star" in name else {}
        referred = float(analysis.statistics[battery.sided_key(name)])
        details |= (
            {"signed_root": referred * (-1) ** (battery.options.alternative == "less")} if problem.direction else {}
        )
        pvalue = _probability(law.tail(np.array(referred)))
        return TestResult(statistic, df, pvalue, str(law), False, mean, details=details)
    if reason is None and analysis.status & BOUNDARY:
        reason = "an estimate lies on a boundary of its range, where this test is not valid"
    reason = reason or "a determinant or quadratic form in Skovgaard's correction is not positive for these data"
    return TestResult(None, df, None, "none", False, mean, reason)


def asymptotic_pvalue(battery: Battery, statistics: Mapping[str, Any]) -> np.ndarray:
    """That of w* where it was computed and is valid, and otherwise that of w. NaN where there is neither."""
    w = np.asarray(statistics[battery.sided_key("w")])
    w_star = np.asarray(statistics.get(battery.sided_key("w_star"), np.nan * w))
    laws = map(battery.problem.law_of, ("w", "w_star"))
    by_w, by_w_star = (
        np.nan * w if law is None else law.tail(each) for law, each in zip(laws, (w, w_star), strict=True)
    )
    return np.where(np.isfinite(w_star), by_w_star, by_w)


def classical_test(observed: Observed, name: str) -> TestResult:
    """Raises DataError if the test does not apply."""
    data = observed.data
    if data.has_repeats:
        raise DataError("It needs one reading of each subject on each occasion. Use 'calibrated'.")
    if data.exchangeable and observed.problem.question.key != "given_correlation":
        raise DataError(
            "It fits a mean for each occasion, and these data have no occasions. Name the `occasion` column."
        )
    if name == "bartlett":
        observed.require_errors()
    outcome = observed.battery.classical(name, observed.sample)
    unit = observed.problem.unit
    return TestResult(
        float(outcome.statistic),
        outcome.df,
        _probability(outcome.pvalue),
        "exact" if outcome.exact else "approximate",
        outcome.exact,
        outcome.mean,
        approximations={key: _probability(value) for key, value in outcome.approximations.items()},
        details={**outcome.details, **{key: value * unit * unit for key, value in outcome.variances.items()}},
    )


def calibrated_test(observed: Observed, seed: int, *, may_stop: bool) -> TestResult:
    problem, battery, analysis = observed.problem, observed.battery, observed.analysis
    calibration, df, mean = battery.calibration, problem.df, problem.question.mean
    statistic, value = calibration.statistic, analysis.statistics[battery.sided_key(CALIBRATED)]
    if not calibration.simulates:
        exact, pvalue = battery.exactly_calibrated(value, observed.sample)
        details: dict[str, Any] = {"statistic": statistic}
        method = f"exact law of {statistic}" + ", one-sided" * bool(problem.direction)
        return TestResult(float(exact), df, _probability(pvalue), method, True, mean, details=details)

    sample = problem.fitted(observed.sample)
    bootstrap = Bootstrap(battery, seed)
    found = bootstrap.pvalue(bootstrap.source(sample, analysis.points[0]), float(value), may_stop=may_stop)
    if found.resamples == 0:
        remedy = "Try estimator='reml', or leave" if problem.question.allows_reml else "Leave"
        raise FitError(f"No resample of the fitted null could be fitted. {remedy} out 'calibrated'.")
    beside = "w_star" if battery.key("w_star") in analysis.statistics else "w"
    asymptotic = likelihood_test(observed, beside).pvalue
    kind = "exact by simulation" if calibration.pivotal else "double bootstrap" if calibration.double else "bootstrap"
    test = _simulated(observed, found, float(value), statistic, kind)
    return replace(test, exact=calibration.pivotal, approximations={} if asymptotic is None else {beside: asymptotic})


def robust_test(observed: Observed, seed: int, *, may_stop: bool) -> TestResult:
    problem, robust = observed.problem, Robust(observed.battery, seed)
    value, source = robust.examine_one(observed.values, observed.analysis)
    found = robust.pvalue(source, value, may_stop=may_stop) if np.isfinite(source[0]).all() else None
    if found is None or found.resamples == 0:
        reason = (
            "the subjects could not be standardised" if found is None else "no resample of subjects could be fitted"
        )
        return TestResult(value, problem.df, None, "none", False, problem.question.mean, reason)
    return _simulated(
        observed, found, value, "studentised w", "permutation" if problem.ties_groups else "bootstrap of subjects"
    )


def _simulated(observed: Observed, found: Resampled, value: float, statistic: str, kind: str) -> TestResult:
    return TestResult(
        value,
        observed.problem.df,
        found.pvalue,
        f"{statistic}, {kind}" + ", one-sided" * bool(observed.problem.direction),
        False,
        observed.problem.question.mean,
        standard_error=float(found.standard_error),
        resamples=found.resamples,
        is_bound=found.pvalue <= 1 / (1 + found.resamples),
        details={"statistic": statistic, "failures": found.failures, "stopped_early": found.stopped_early},
        null_distribution=found.null_distribution,
    )
