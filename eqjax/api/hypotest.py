"""`hypotest`: one hypothesis on one data set."""

from collections.abc import Iterable

from eqjax.api.result import Result
from eqjax.arguments import seed_of, true_or_false
from eqjax.inference.request import Request
from eqjax.inference.testing import put_to_the_test
from eqjax.models.model import Hypothesis
from eqjax.models.structure import Structure
from eqjax.problem.from_data import DataLike, as_data
from eqjax.problem.given_values import listed
from eqjax.procedures.battery import require_no_test


def hypotest(
    data: DataLike,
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
    margin: float | None = None,
    effect: str | None = None,
) -> Result:
    """Test a hypothesis about the covariance of grouped, repeated measurements.

    Args:
        data: A `Data`, or a list with one subjects x occasions array for each group.
        hypothesis: A `Hypothesis`, or one of equal_correlation, equal_variance, equal_covariance,
            zero_correlation, given_correlation, constant_mean, equal_precision, equal_repeatability, equal_reliability,
            equal_agreement, given_agreement, random_effects, compound_symmetry, sphericity, parallel_profiles,
            equal_matrices, proportional_matrices, equal_correlation_matrices and separable.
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
            compound symmetry. For separable, a `structures.separable` in place of two unstructured matrices.
        effect: For sphericity with two factors: the effect whose contrasts to test, such as "visit" or "side:visit".
        normal: Whether `result.pvalue` may assume normal data. If not, it is that of the test "robust".
        correlation: The value that given_correlation or given_agreement tests.
        margin: Test equivalence. The null is then that some two groups or instruments differ by this much or more,
            and a small p-value shows that none do. It is a difference for equal_correlation, equal_reliability and
            equal_agreement, such as 0.1. It is a ratio for equal_variance, equal_precision and equal_repeatability.

    Raises:
        DataError: The data or an option cannot be used, or a test named in `tests` does not apply.
        FitError: A likelihood could not be maximised; or with `normal=False`, over 5% of the resamples' could not.

    Example:
        >>> import eqjax
        >>> result = eqjax.hypotest(eqjax.example(), "equal_correlation", mean="free", tests=["w", "w_star"])
        >>> print(result)
        At the 5% level, the data ... the hypothesis that the groups have the same intraclass correlation...
    """
    require_no_test(hypothesis)
    request = Request(
        hypothesis=hypothesis,
        mean=mean,
        estimator=estimator,
        tests=None if tests is None else tuple(listed(tests)),
        resamples=resamples,
        seed=seed_of(seed),
        nuisance=nuisance,
        normal=true_or_false("normal", normal),
        alternative=alternative,
        control=control,
        structure=structure,
        correlation=correlation,
        margin=margin,
        effect=effect,
    )
    return Result(put_to_the_test(as_data(data), request))
