"""Each test's answer for one data set."""

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from eqjax.engine.analysis import BOUNDARY
from eqjax.errors import DataError, FitError
from eqjax.inference.evidence import Evidence
from eqjax.montecarlo.calibration import Calibration
from eqjax.montecarlo.resampling import Resampler
from eqjax.problem.offered import ON_BOUNDARY, UNKNOWN_MIXTURE, Tests


@dataclass(frozen=True)
class TestResult:
    """One test of one data set.

    Attributes:
        statistic, df, pvalue: None where there is none. A p-value too small for a float is held at 2e-308.
        method: Where the p-value comes from.
        exact: Whether that is the exact null law, computed or simulated, rather than an approximation.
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


def _probability(value: Any) -> float:
    return min(max(float(value), sys.float_info.min), 1.0)


def likelihood_test(evidence: Evidence, tests: Tests, name: str) -> TestResult:
    problem, analysis = evidence.problem, evidence.analysis
    statistic, df, mean = float(tests.values(name, analysis)), problem.df, problem.request.mean
    law = problem.law_of(name)
    if law is None:
        return TestResult(statistic, df, None, "none", False, mean, UNKNOWN_MIXTURE)
    if math.isfinite(statistic):
        details = {"log_delta": float(analysis.statistics[tests.delta])} if name.startswith("w_star") else {}
        return TestResult(
            statistic, df, _probability(law.tail(np.array(statistic))), str(law), False, mean, details=details
        )
    reason = "a determinant or quadratic form in Skovgaard's correction is not positive for these data"
    if problem.pinned:
        reason = ON_BOUNDARY
    elif analysis.status & BOUNDARY:
        reason = "an estimate lies on a boundary of its range, where this test is not valid"
    return TestResult(None, df, None, "none", False, mean, reason)


def classical_test(evidence: Evidence, tests: Tests, name: str) -> TestResult:
    """Raises DataError if the test does not apply."""
    data = evidence.data
    if data.exchangeable:
        raise DataError(
            "It fits a mean for each occasion, and these data have no occasions. Name the `occasion` column."
        )
    outcome = tests.classical(name, evidence.sample, 0)
    unit = evidence.problem.setting.unit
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


def calibrated_test(
    evidence: Evidence, calibration: Calibration, resampler: Resampler | None, may_stop: bool
) -> TestResult:
    problem, statistic = evidence.problem, calibration.statistic
    df, mean = problem.df, problem.request.mean
    if resampler is None:
        value, pvalue = calibration.exact_pvalues(evidence.analysis, evidence.sample, 0)
        details: dict[str, Any] = {"statistic": statistic}
        return TestResult(
            float(value), df, _probability(pvalue), f"exact law of {statistic}", True, mean, details=details
        )

    observed = float(calibration.values(evidence.analysis))
    source = resampler.sources(evidence.blocks, evidence.analysis.peaks[0].point[..., None])
    found = resampler.observed(source, observed, may_stop=may_stop)
    if found.resamples == 0:
        raise FitError(
            "No resample of the fitted null could be fitted. Try estimator='reml', or leave out 'calibrated'."
        )
    beside = "w_star" if calibration.tests.delta in evidence.quantities else "w"
    asymptotic = likelihood_test(evidence, calibration.tests, beside).pvalue
    kind = "exact by simulation" if calibration.pivotal else "double bootstrap" if calibration.double else "bootstrap"
    return TestResult(
        observed,
        df,
        found.pvalue,
        f"{statistic}, {kind}",
        calibration.pivotal,
        mean,
        standard_error=float(found.standard_error),
        resamples=found.resamples,
        is_bound=found.pvalue <= 1 / (1 + found.resamples),
        approximations={} if asymptotic is None else {beside: asymptotic},
        details={"statistic": statistic, "failures": found.failures, "stopped_early": found.stopped_early},
        null_distribution=found.null_distribution,
    )
