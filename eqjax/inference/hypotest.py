"""`hypotest`: one hypothesis on one data set."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from eqjax.arguments import seed_of
from eqjax.backend.compiling import compile_ahead
from eqjax.backend.precision import float64
from eqjax.data.container import Data
from eqjax.errors import DataError, FitError
from eqjax.inference.fallbacks import ml_or_reml, observe_or_difference, whole_or_errors_alone
from eqjax.inference.observed import Observed
from eqjax.inference.pvalues import (
    TestResult,
    calibrated_test,
    classical_test,
    is_reliable,
    likelihood_test,
    robust_test,
    share_lost,
)
from eqjax.inference.result import Result
from eqjax.models.model import Hypothesis
from eqjax.models.named import ask
from eqjax.models.question import Question
from eqjax.models.structure import Structure
from eqjax.problem.battery import CALIBRATED, LIKELIHOOD_TESTS, ROBUST, require_no_test, select
from eqjax.problem.from_data import as_data
from eqjax.problem.given_values import listed
from eqjax.problem.layout import suited
from eqjax.problem.usable_rows import usable_rows
from eqjax.report.progress import waiting
from eqjax.resampling.bootstrap import Bootstrap
from eqjax.resampling.robust import Robust


def hypotest(
    data: Any,
    hypothesis: str | Hypothesis,
    *,
    mean: str | None = None,
    estimator: str | None = None,
    tests: str | Iterable[str] | None = None,
    resamples: int | None = None,
    seed: int | None = None,
    nuisance: str = "full",
    alternative: str = "two-sided",
    control: object = None,
    structure: Structure | str | None = None,
    normal: bool = True,
    correlation: float | None = None,
) -> Result:
    """Test a hypothesis about the covariance of grouped, repeated measurements.

    Args:
        data: A `Data`, or a list with one subjects x occasions array for each group.
        hypothesis: A `Hypothesis`, or one of equal_correlation, equal_variance, equal_covariance,
            zero_correlation, given_correlation, constant_mean, equal_precision, equal_repeatability, equal_reliability,
            random_effects, compound_symmetry, sphericity, parallel_profiles and equal_matrices.
        mean: "constant" (one a group), "parallel" (group + occasion) or "free" (group by occasion); or a
            formula, such as "~ arm * visit + baseline". The default is "constant" for equal_correlation,
            equal_variance, equal_covariance, given_correlation, your own, and data without occasions; else "free".
            Instruments get one mean each by default, and with "free" one for each replicate or item.
        estimator: "ml" or "reml". By default ML; but REML, with a warning, where ML has no sound maximum or loses
            1% of its resamples, as it can with unequal clusters.
        tests: The names to compute; only those are paid for. By default, all that apply.
        resamples: For the tests "calibrated" and "robust". By default 9,999; a slow model then uses fewer, and stops
            once the answer is clear.
        seed: Of the resamples. Without one, the same data still give the same result.
        nuisance: Skovgaard's nuisance block: "full", or "untied" as in Gill, Banneheka and Swartz (2005).
        alternative: "two-sided", "greater" or "less". With one constraint, "greater" says that the first group's or
            instrument's parameter is above the second's, or above the given value. With more, only those of the
            papers' tests that have a direction take it.
        control: The control group of srivastava_control; the last group by default.
        structure: For equal_correlation, equal_variance and equal_covariance: a structure or its name, in place of
            compound symmetry.
        normal: Whether `result.pvalue` may assume normal data. If not, it is that of the test "robust".
        correlation: The value that given_correlation tests.

    Raises:
        DataError: The data or an option cannot be used, or a test named in `tests` does not apply.
        FitError: A likelihood could not be maximised; or with `normal=False`, over 5% of the resamples' could not.
    """
    require_no_test(hypothesis)
    data, seed = as_data(data), seed_of(seed)
    question = ask(hypothesis, mean, "ml" if estimator is None else estimator, structure, correlation)
    data = usable_rows(data, question.means)
    question = suited(data, question)
    if not isinstance(normal, bool | np.bool_):
        raise DataError(f"normal must be True or False, not {normal!r}.")
    tests = tests if tests is None else [*listed(tests), *[ROBUST] * (not normal)]
    repeated = {
        "mean": mean,
        "estimator": estimator,
        "resamples": resamples,
        "seed": seed,
        "nuisance": nuisance,
        "normal": normal,
    }

    def observed(question: Question) -> Observed:
        tested, problem, sample, detours = observe_or_difference(data, question)
        options: dict[str, Any] = {"resamples": resamples, "nuisance": nuisance, "alternative": alternative}
        battery = select(
            problem,
            tests,
            control=control,
            labels=data.instruments or data.groups,
            has_subjects=data.readings is not None,
            **options,
        )
        if not normal and ROBUST in battery.omitted:
            raise DataError(f"normal=False needs the test 'robust', which does not apply. {battery.omitted[ROBUST]}")
        found = Observed(tested, sample, battery, repeated, detours)
        compile_ahead(partial(_rehearse, found))
        return found

    def tested(question: Question) -> Result:
        if estimator is not None or not question.allows_reml:
            return _result(data, observed(question))
        by_reml = partial(observed, replace(question, estimator="reml"))
        return ml_or_reml(observed(question), by_reml, partial(_result, data))

    with float64(), waiting("Testing"):
        result = whole_or_errors_alone(data, question, tests, tested)
    if not normal and not is_reliable(robust := result.tests[ROBUST]):
        fault = robust.reason or f"{share_lost(robust):.0%} of its resamples could not be fitted"
        raise FitError(f"normal=False needs the test 'robust', but {fault}. Without that option all tests are shown.")
    return result


def _rehearse(observed: Observed) -> None:
    """The programs of the usual tests and their report: a short one, to compile while the longest is traced."""
    battery, problem = observed.battery, observed.problem
    if not battery.resampled:
        return
    stand_in = replace(observed)  # whose fits will be zeros
    if battery.resamples:
        bootstrap = Bootstrap(battery, 0)
        bootstrap.rehearse(np.zeros(problem.null.origin.shape))
        bootstrap.source(problem.fitted(observed.sample), stand_in.analysis.points[0])
    stand_in.analysis  # noqa: B018
    if battery.exchanges:
        robust = Robust(battery, 0)
        robust.rehearse(robust.examine_one(observed.values, stand_in.analysis)[1])
    for found in stand_in.maxima:
        found.curvature  # noqa: B018


def _result(data: Data, observed: Observed) -> Result:
    battery, options = observed.battery, observed.options
    results: dict[str, TestResult] = {}
    for name in battery.names:
        if name in (CALIBRATED, ROBUST):
            resampled = calibrated_test if name == CALIBRATED else robust_test
            results[name] = resampled(observed, options["seed"], may_stop=options["resamples"] is None)
        elif name in LIKELIHOOD_TESTS:
            results[name] = likelihood_test(observed, name)
        else:
            try:
                results[name] = classical_test(observed, name)
            except DataError as error:
                battery = battery.without(name, str(error))
    if CALIBRATED in results and not any(is_reliable(test) for name, test in results.items() if name != ROBUST):
        results["w"] = likelihood_test(observed, "w")  # so that there is another to recommend
    return Result(data, observed, results, dict(battery.omitted), hypotest)
