"""`hypotest`: one hypothesis on one data set."""

from collections.abc import Iterable
from functools import partial
from typing import Any

from eqjax import limits
from eqjax.arguments import seed_of, whole_number
from eqjax.errors import DataError
from eqjax.inference.answers import TestResult, calibrated_test, classical_test, likelihood_test
from eqjax.inference.estimates import compile_estimates
from eqjax.inference.evidence import Evidence
from eqjax.inference.result import Result
from eqjax.models.model import Hypothesis
from eqjax.models.named import question
from eqjax.montecarlo.calibration import Calibration
from eqjax.montecarlo.resampling import Resampler
from eqjax.numerics.runtime import float64
from eqjax.problem.observed import as_data, observe
from eqjax.problem.offered import CALIBRATED, LIKELIHOOD_TESTS, inapplicable, offer
from eqjax.problem.problem import request

_TOO_SLOW = "This model is too slow to resample by default. Ask for it with `resamples`, such as 99."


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
    if resamples is not None:
        resamples = whole_number("resamples", resamples, 1, limits.RESAMPLES)
    asked = request(question(hypothesis), mean, estimator)
    with float64():
        problem, sample = observe(data, asked)
        offered = offer(problem, alternative, control, nuisance, data.instruments or data.groups)
        calibration = Calibration(offered)
        usual = [
            CALIBRATED,
            *LIKELIHOOD_TESTS,
            *(name for name, each in offered.procedures.items() if each.default),
        ]
        names, omitted = offered.chosen(usual if tests is None else tests), {}
        count = 0
        if CALIBRATED in names and calibration.simulates:
            count = resamples or calibration.affordable
            if count == 0 and tests is not None:
                raise DataError(_TOO_SLOW)
            if count == 0:
                names.remove(CALIBRATED)
                omitted[CALIBRATED] = _TOO_SLOW

        quantities = offered.quantities([*names, calibration.statistic] if CALIBRATED in names else names)
        resampler = Resampler(calibration, quantities, count, seed) if count else None
        if resampler is not None:
            resampler.prepare(partial(compile_estimates, problem, sample))
        options = {
            "mean": mean,
            "estimator": estimator,
            "resamples": resamples,
            "seed": seed,
            "nuisance": nuisance,
        }
        # With resamples, the data go through the same compiled programs as they do.
        evidence = Evidence(data, resampler.problem if resampler else problem, sample, quantities, options)

        answers: dict[str, TestResult] = {}
        for name in names:
            if name == CALIBRATED:
                answers[name] = calibrated_test(evidence, calibration, resampler, may_stop=resamples is None)
            elif name in LIKELIHOOD_TESTS:
                answers[name] = likelihood_test(evidence, offered, name)
            else:
                try:
                    answers[name] = classical_test(evidence, offered, name)
                except DataError as error:
                    if tests is not None:
                        raise inapplicable(name, error) from None
                    omitted[name] = str(error)
    return Result(evidence, answers, omitted, hypotest)
