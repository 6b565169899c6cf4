"""`hypotest`: one hypothesis on one data set."""

from collections.abc import Iterable
from typing import Any

from eqjax.arguments import seed_of
from eqjax.backend.precision import float64
from eqjax.errors import DataError
from eqjax.inference.observed import Observed
from eqjax.inference.pvalues import TestResult, calibrated_test, classical_test, likelihood_test
from eqjax.inference.result import Result
from eqjax.models.model import Hypothesis
from eqjax.models.named import ask
from eqjax.problem.battery import CALIBRATED, LIKELIHOOD_TESTS, select
from eqjax.problem.from_data import as_data, observe


def hypotest(
    data: Any,
    hypothesis: str | Hypothesis,
    *,
    mean: str | None = None,
    estimator: str = "ml",
    tests: str | Iterable[str] | None = None,
    resamples: int | None = None,
    seed: int | None = None,
    nuisance: str = "full",
    alternative: str = "two-sided",
    control: object = None,
) -> Result:
    """Test a hypothesis about the covariance of grouped, normal, repeated measurements.

    Args:
        data: A `Data`, or a list with one subjects x occasions array for each group.
        hypothesis: A `Hypothesis`, or one of equal_correlation, equal_variance, equal_covariance,
            zero_correlation, constant_mean, equal_precision, random_effects, compound_symmetry, sphericity,
            parallel_profiles and equal_matrices.
        mean: "constant" (one a group), "parallel" (group + occasion) or "free" (group by occasion). The default
            is "constant" for the three equal_ nulls on compound symmetry and for your own, else "free".
        estimator: "ml" or "reml".
        tests: The names to compute; only those are paid for. By default, all that apply.
        resamples: For the test "calibrated". By default 9,999; a slow model then uses fewer, and stops once
            the answer is clear.
        seed: Of the resamples. Without one, the same data still give the same result.
        nuisance: Skovgaard's nuisance block: "full", or "untied" as in Gill, Banneheka and Swartz (2005).
        alternative: "two-sided", "greater" or "less", for the papers' tests that have a direction.
        control: The control group of srivastava_control; the last group by default.

    Raises:
        DataError: The data or an option cannot be used, or a test named in `tests` does not apply.
        FitError: A likelihood could not be maximised.
    """
    data, seed = as_data(data), seed_of(seed)
    question = ask(hypothesis, mean, estimator)
    with float64():
        problem, sample = observe(data, question)
        options: dict[str, Any] = {"resamples": resamples, "nuisance": nuisance}
        labels = data.instruments or data.groups
        battery = select(problem, tests, alternative=alternative, control=control, labels=labels, **options)
        observed = Observed(data, sample, battery, {**options, "mean": mean, "estimator": estimator, "seed": seed})

        results: dict[str, TestResult] = {}
        for name in battery.names:
            if name == CALIBRATED:
                results[name] = calibrated_test(observed, seed, may_stop=resamples is None)
            elif name in LIKELIHOOD_TESTS:
                results[name] = likelihood_test(observed, name)
            else:
                try:
                    results[name] = classical_test(observed, name)
                except DataError as error:
                    battery = battery.without(name, str(error))
    return Result(observed, results, dict(battery.omitted), hypotest)
