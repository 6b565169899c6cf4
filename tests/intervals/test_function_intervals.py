"""`fit.interval`, and the intervals that need no normality."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import eqjax
from eqjax import DataError, Model, structures
from tests.core.test_functions import SYMMETRIC, TWO, against_free, error_variance, heritability, memory, two_matrices
from tests.helpers import draw, with_gaps
from tests.oracles.dense import Reference, autoregressive, symmetric
from tests.oracles.equicorrelation import Groups

LIMITS = ["lower", "upper"]


@pytest.fixture(scope="module")
def fitted():
    return eqjax.fit(TWO, Model(SYMMETRIC), mean="constant", estimator="reml")


def test_each_limit_is_where_the_dense_references_r_star_reaches_its_quantile(fitted):
    (row,) = fitted.interval(heritability, level=0.9).to_dict("records")
    assert (row["estimate"], row["method"]) == (pytest.approx(heritability(fitted.params)), "r*")
    for value in row["lower"], row["upper"]:
        embed = lambda x, at=value: np.array([x[0], x[1], x[2] + at / 4, x[2] - at / 4])  # noqa: E731
        reference = Reference(TWO, two_matrices, embed, [1, 2, 0.4], "constant", reml=True)
        assert_allclose(reference.statistics()["w_star"], stats.chi2.ppf(0.9, 1), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("normal", [True, False])
def test_a_monotone_transform_has_the_transformed_limits(fitted, normal):
    by_name = fitted.interval("variance", normal=normal)
    inverse = fitted.interval(lambda p: p["variance"] ** -0.5, normal=normal)
    assert by_name["groups"].tolist() == inverse["groups"].tolist() == ["1", "2"]
    assert_allclose(inverse[LIMITS[::-1]], by_name[LIMITS] ** -0.5, rtol=1e-6)


@pytest.mark.slow
def test_an_error_variance_has_nearly_the_limits_of_its_chi_square(fitted):
    oracle = Groups(TWO)
    exact = oracle.B[:, None] / stats.chi2.ppf([0.975, 0.025], oracle.m[:, None])
    assert_allclose(fitted.interval(error_variance)[LIMITS], exact, rtol=2e-3)  # r* is of third order, on 10 df


@pytest.mark.slow
def test_a_limit_stops_at_the_end_of_the_functions_range():
    groups = draw(3, n=(9, 9), p=3, variance=1, correlation=(0.1, -0.4))
    fit = eqjax.fit(groups, Model(structures.random_effects), mean="constant", estimator="reml")
    deviations = fit.interval(lambda p: jnp.sqrt(p["subject_variance"]))
    assert deviations["lower"].tolist() == [0, 0]
    assert_allclose(deviations["upper"][1] ** 2, fit.interval("subject_variance")["upper"][1], rtol=1e-6)
    assert deviations["method"][1] == "r (estimate on a boundary)"


@pytest.mark.slow
def test_a_ratio_whose_denominator_may_be_zero_has_an_infinite_limit():
    groups = draw(0, n=(8, 8), p=3, variance=1, correlation=(0.8, 0.15))
    fit = eqjax.fit(groups, Model(SYMMETRIC), mean="constant", estimator="reml")
    assert fit.interval("correlation")["lower"][1] < 0 < fit.params["correlation"][1]
    ratio = fit.interval(lambda p: p["correlation"][0] / p["correlation"][1])
    inverse = fit.interval(lambda p: p["correlation"][1] / p["correlation"][0])
    assert_allclose(ratio[LIMITS].iloc[0], [1 / inverse["upper"][0], np.inf], rtol=1e-6)


@pytest.mark.slow
def test_half_lives_with_gaps():
    groups = with_gaps(
        draw(4, n=(10, 10), variance=1, correlation=(0.8, 0.6), matrix=autoregressive), ((0, 0, 3), (1, 2, 0))
    )
    (row,) = eqjax.fit(groups, Model(structures.ar1), mean="free").interval(memory).to_dict("records")
    matrices = lambda theta: [autoregressive(theta[g], theta[2 + g], 4) for g in range(2)]  # noqa: E731
    for value in row["lower"], row["upper"]:
        embed = lambda x, at=value: np.array([*x, abs(x[2]) ** at])  # noqa: E731
        reference = Reference(groups, matrices, embed, [1, 1, 0.5], "free", reml=True)
        assert_allclose(reference.statistics()["w_star"], stats.chi2.ppf(0.95, 1), rtol=1e-3)


@pytest.mark.slow
def test_a_model_with_equations_keeps_them_in_its_intervals():
    fit = eqjax.fit(TWO, Model(SYMMETRIC, shared=[error_variance]), mean="constant", estimator="reml")
    matrices = lambda theta: [symmetric(theta[0] / (1 - rho), rho, 3) for rho in theta[1:]]  # noqa: E731
    for value in fit.interval("correlation")[LIMITS].iloc[1]:
        reference = Reference(TWO, matrices, lambda x, at=value: np.array([*x, at]), [1, 0.5], "constant", reml=True)
        assert_allclose(reference.statistics()["w_star"], stats.chi2.ppf(0.95, 1), rtol=1e-4)
    (settled,) = fit.interval(lambda p: jnp.diff(error_variance(p))[0]).to_dict("records")
    assert (settled["method"], settled["lower"]) == ("fixed", pytest.approx(0, abs=1e-9))


@pytest.mark.slow
def test_a_shared_matrix_has_one_row_for_each_entry():
    groups = draw(1, n=(8, 8), p=2, variance=1, correlation=0.5)
    rows = eqjax.fit(groups, "unstructured", estimator="reml").interval("covariance")
    assert rows["parameter"].tolist() == ["covariance[0, 0]", "covariance[1, 0]", "covariance[1, 1]"]
    squares = sum(7 * group[:, 1].var(ddof=1) for group in groups)
    assert_allclose(rows[LIMITS].iloc[2], squares / stats.chi2.ppf([0.975, 0.025], 14), rtol=5e-3)


@pytest.mark.slow
def test_a_tests_intervals_include_its_function(fitted):
    rows = eqjax.hypotest(TWO, against_free(shared=[error_variance]), tests="w").intervals()
    own = rows[rows["parameter"] == "error_variance"]
    assert own["groups"].tolist() == ["1", "2", "common"]
    oracle = Groups(TWO)
    assert_allclose(own[LIMITS].iloc[2], oracle.B.sum() / stats.chi2.ppf([0.975, 0.025], oracle.m.sum()), rtol=1e-3)


def test_what_has_no_interval_is_refused(fitted):
    for of, message in (
        ("corelation", "'correlation'"),
        (3, "a parameter's name"),
        (lambda p: float(p["variance"][0]), "not differentiable"),
    ):
        with pytest.raises(DataError, match=message):
            fitted.interval(of)
    published = eqjax.hypotest(eqjax.Data.from_icc([0.5, 0.6], n=[9, 9], p=3), "equal_correlation", tests="w")
    with pytest.raises(DataError, match="only summaries"):
        published.reliability(normal=False)


def skewed(seed, n, k=4):
    generator = np.random.default_rng(seed)
    return 1.2 * generator.lognormal(size=(n, 1)) + generator.lognormal(size=(n, k))


def jackknife_by_hand(table, by_occasion):
    """Delete each row, and repeat the analysis of variance."""
    n, k = table.shape

    def f_ratio(rows):
        within = rows - rows.mean(1, keepdims=True)
        within -= by_occasion * within.mean(0)
        return k * rows.mean(1).var(ddof=1) / ((within**2).sum() / ((len(rows) - by_occasion) * (k - 1)))

    law = stats.f(n - 1, (n - by_occasion) * (k - 1))
    roots = stats.norm.isf(law.sf([f_ratio(table) / f_ratio(np.delete(table, i, 0)) for i in range(n)]))
    squares = (roots - roots.mean()) ** 2 * (n - 1) / n
    df = min(2 * squares.sum() ** 2 / (n * squares.var()), n - 1)
    tail = stats.norm.sf(np.sqrt(squares.sum()) * stats.t.ppf(0.975, df))
    ratios = f_ratio(table) / np.array([law.isf(tail), law.ppf(tail)])
    return (ratios - 1) / (ratios + k - 1)


@pytest.mark.parametrize("mean", ["constant", "free"])
def test_the_robust_interval_of_a_correlation_is_that_of_deleting_each_subject(mean):
    groups = [skewed(0, 30), skewed(1, 12), skewed(2, 9)]
    rows = eqjax.hypotest(groups, "equal_correlation", mean=mean, tests="w").reliability(normal=False)
    assert_allclose(rows[LIMITS][::2], [jackknife_by_hand(group, mean == "free") for group in groups], rtol=1e-5)


@pytest.mark.slow
def test_refitting_gives_nearly_the_robust_interval_of_the_analysis_of_variance():
    """One is on the scale of r, and the other on that of F's normal score."""
    groups = [skewed(1, 40), skewed(2, 25)]
    rows = eqjax.fit(groups, Model(SYMMETRIC), mean="constant").interval(lambda p: p["correlation"], normal=False)
    assert_allclose(rows[LIMITS], [jackknife_by_hand(group, False) for group in groups], atol=5e-3)
    assert set(rows["method"]) == {"jackknife of r*"}


@pytest.mark.slow
def test_an_instruments_robust_interval_is_that_of_its_own_readings():
    first = skewed(0, 30, 3)
    second = first[:, :1] + skewed(1, 30, 2)
    result = eqjax.hypotest(eqjax.Data.from_instruments(first, second), "equal_reliability", tests="w")
    expected = np.maximum([jackknife_by_hand(table, False) for table in (first, second)], 0)
    assert_allclose(result.reliability(normal=False)[LIMITS][::2], expected, rtol=1e-5)


def test_the_printout_adds_the_robust_interval_only_with_heavy_tails():
    groups = [skewed(0, 30), skewed(1, 12), skewed(2, 9)]
    result = eqjax.hypotest(groups, "equal_correlation", tests="w")
    assert "{:.3f} to {:.3f}".format(*jackknife_by_hand(groups[0], False)) in str(result)
    assert len(result.to_dict()["robust_reliability"]) == 6
    assert "without normality" not in str(eqjax.hypotest(draw(0), "equal_correlation", tests="w"))
