"""`hypotest`: one hypothesis on one data set."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

from eqjax.arguments import seed_of
from eqjax.backend.precision import float64
from eqjax.data.container import Data
from eqjax.errors import DataError
from eqjax.inference.fallbacks import ml_or_reml, observe_or_difference
from eqjax.inference.observed import Observed
from eqjax.inference.pvalues import (
    TestResult,
    calibrated_test,
    classical_test,
    is_reliable,
    likelihood_test,
)
from eqjax.inference.result import Result
from eqjax.models.model import Hypothesis
from eqjax.models.named import ask
from eqjax.models.question import Question
from eqjax.models.structure import Structure
from eqjax.problem.battery import CALIBRATED, LIKELIHOOD_TESTS, select
from eqjax.problem.from_data import as_data
from eqjax.problem.layout import usable_rows, with_named_means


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
) -> Result:
    """Test a hypothesis about the covariance of grouped, normal, repeated measurements.

    Args:
        data: A `Data`, or a list with one subjects x occasions array for each group.
        hypothesis: A `Hypothesis`, or one of equal_correlation, equal_variance, equal_covariance,
            zero_correlation, constant_mean, equal_precision, random_effects, compound_symmetry, sphericity,
            parallel_profiles and equal_matrices.
        mean: "constant" (one a group), "parallel" (group + occasion) or "free" (group by occasion); or a
            formula, such as "~ arm * visit + baseline". The default is "constant" for equal_correlation,
            equal_variance, equal_covariance and your own, else "free".
        estimator: "ml" or "reml". By default ML; but REML, with a warning, where ML has no sound maximum or loses
            1% of its resamples, as it can with unequal clusters.
        tests: The names to compute; only those are paid for. By default, all that apply.
        resamples: For the test "calibrated". By default 9,999; a slow model then uses fewer, and stops once
            the answer is clear.
        seed: Of the resamples. Without one, the same data still give the same result.
        nuisance: Skovgaard's nuisance block: "full", or "untied" as in Gill, Banneheka and Swartz (2005).
        alternative: "two-sided", "greater" or "less", for the papers' tests that have a direction.
        control: The control group of srivastava_control; the last group by default.
        structure: For equal_correlation, equal_variance and equal_covariance: a structure or its name, in place of
            compound symmetry.

    Raises:
        DataError: The data or an option cannot be used, or a test named in `tests` does not apply.
        FitError: A likelihood could not be maximised.
    """
    data, seed = as_data(data), seed_of(seed)
    question = ask(hypothesis, mean, "ml" if estimator is None else estimator, structure)
    data = usable_rows(data, question.means)
    question = with_named_means(data, question)
    tests = tests if tests is None or isinstance(tests, str) else list(tests)
    repeated = {"mean": mean, "estimator": estimator, "resamples": resamples, "seed": seed, "nuisance": nuisance}

    def observed(question: Question) -> Observed:
        tested, problem, sample, detours = observe_or_difference(data, question)
        options: dict[str, Any] = {"resamples": resamples, "nuisance": nuisance, "alternative": alternative}
        battery = select(problem, tests, control=control, labels=data.instruments or data.groups, **options)
        return Observed(tested, sample, battery, repeated, detours)

    with float64():
        if estimator is not None or not question.allows_reml:
            return _result(data, observed(question))
        by_reml = partial(observed, replace(question, estimator="reml"))
        return ml_or_reml(observed(question), by_reml, partial(_result, data))


def _result(data: Data, observed: Observed) -> Result:
    battery, options = observed.battery, observed.options
    results: dict[str, TestResult] = {}
    for name in battery.names:
        if name == CALIBRATED:
            results[name] = calibrated_test(observed, options["seed"], may_stop=options["resamples"] is None)
        elif name in LIKELIHOOD_TESTS:
            results[name] = likelihood_test(observed, name)
        else:
            try:
                results[name] = classical_test(observed, name)
            except DataError as error:
                battery = battery.without(name, str(error))
    if CALIBRATED in results and not any(map(is_reliable, results.values())):
        results["w"] = likelihood_test(observed, "w")  # so that there is another to recommend
    return Result(data, observed, results, dict(battery.omitted), hypotest)
