import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from eqjax import theory
from tests.classical.draws import assert_rate, assert_uniform, drawn_eigensums, raw_groups, run

EXACT = [
    ("equal_correlation", "srivastava_qmax", "two-sided"),
    ("equal_covariance", "srivastava_range", "two-sided"),
    ("constant_mean", "srivastava_max_f", "two-sided"),
    *(("equal_correlation", "srivastava_control", side) for side in ("two-sided", "greater", "less")),
    *(("zero_correlation", "srivastava_max_f", side) for side in ("two-sided", "greater", "less")),
]
CHI_SQUARES = [
    ("equal_covariance", "srivastava_sum"),
    ("equal_covariance", "srivastava_product"),
    ("equal_correlation", "srivastava_chi2"),
]


def mean_squares(groups):
    """Two-way analysis of variance: subjects, residual and occasions, one column a group."""
    table = []
    for x in groups:
        n, p = x.shape
        residual = x - x.mean(axis=0) - x.mean(axis=1, keepdims=True) + x.mean()
        error = np.sum(residual**2) / ((n - 1) * (p - 1))
        table.append([p * x.mean(axis=1).var(ddof=1), error, n * x.mean(axis=0).var(ddof=1)])
    return np.transpose(table)


def test_ratio_statistics_from_raw_data():
    groups = raw_groups([8] * 4, 3, [0, 0.2, 0.95, 0.5])
    u, v, _ = mean_squares(groups)
    f = u / v
    assert run("equal_covariance", "srivastava_range", groups).statistic == pytest.approx(max(u * v) / min(u * v))
    qmax = run("equal_correlation", "srivastava_qmax", groups, labels=tuple("abcd"))
    assert qmax.statistic == pytest.approx(max(f) / min(f))
    extremes = sorted(["abcd"[f.argmax()], "abcd"[f.argmin()]])
    assert qmax.details["pairs"][0] == {"groups": extremes, "pvalue": pytest.approx(qmax.pvalue)}
    ratios = f[[0, 2, 3]] / f[1]
    expected = {"greater": max(ratios), "less": 1 / min(ratios), "two-sided": max(*ratios, *1 / ratios)}
    for side, value in expected.items():
        outcome = run("equal_correlation", "srivastava_control", groups, control=1, alternative=side)
        assert outcome.statistic == pytest.approx(value)
        assert outcome.details["control"] == "2"


def test_unequal_size_statistics_from_raw_data():
    n, p = np.array([5, 9, 14]), 4
    groups = raw_groups(n, p)
    u, v, occasions = mean_squares(groups)
    df = n - 1, (n - 1) * (p - 1)

    def spread(values, weights):
        return np.cov(np.log(values), aweights=weights, ddof=0) * weights.sum()

    first, second = spread(u, df[0] / 2), spread(v, df[1] / 2)
    expected = first + second, first * second, spread(u / v, df[1] / (2 * p))
    assert_allclose([run(*test, groups).statistic for test in CHI_SQUARES], expected)
    upper = stats.f.sf(u / v, *df)
    for side, each in (
        ("greater", upper),
        ("less", 1 - upper),
        ("two-sided", 2 * np.minimum(upper, 1 - upper)),
    ):
        outcome = run("zero_correlation", "srivastava_max_f", groups, alternative=side)
        assert_allclose([outcome.statistic, outcome.pvalue], [(u / v)[each.argmin()], 1 - (1 - each.min()) ** 3])
    flat = stats.f.sf(occasions / v, p - 1, df[1])
    assert run("constant_mean", "srivastava_max_f", groups).pvalue == pytest.approx(1 - (1 - flat.min()) ** 3)


@pytest.mark.parametrize(("hypothesis", "test", "side"), EXACT)
@pytest.mark.parametrize(("n", "p"), [([2] * 3, 2), ([6] * 5, 4)])
def test_exact_laws_by_simulation(hypothesis, test, side, n, p):
    outcome = run(hypothesis, test, drawn_eigensums(n, p, 40_000), alternative=side)
    assert outcome.exact
    assert_uniform(outcome.pvalue)


@pytest.mark.parametrize(
    ("hypothesis", "test"),
    [
        ("equal_correlation", "srivastava_qmax"),
        *((h, "srivastava_max_f") for h in ("zero_correlation", "constant_mean")),
    ],
)
def test_exact_laws_at_unequal_sizes_and_levels(hypothesis, test):
    correlation = 0 if hypothesis == "zero_correlation" else 0.4
    first, second = raw_groups([3, 11], 3, correlation, (40_000,))
    assert_uniform(run(hypothesis, test, [first + 5, 1e4 * (second - 3)]).pvalue)


@pytest.mark.parametrize(("hypothesis", "test", "side"), [case for case in EXACT if case[0] != "constant_mean"])
def test_normal_approximations_at_large_n(hypothesis, test, side):
    outcome = run(hypothesis, test, drawn_eigensums([10**6] * 3, 3, 50), alternative=side)
    (approximation,) = outcome.approximations.values()
    assert_allclose(approximation, outcome.pvalue, atol=2e-3)


def test_two_unequal_groups_at_large_n():
    outcome = run("equal_correlation", "srivastava_qmax", drawn_eigensums([10**5, 10**6], 3, 50))
    assert_allclose(outcome.approximations["normal_range"], outcome.pvalue, atol=2e-3)


@pytest.mark.parametrize(("test", "size"), list(zip(CHI_SQUARES, (0.084, 0.073, 0.073), strict=True)))
def test_chi_square_tests_are_liberal_only_in_small_samples(test, size):
    assert_rate(run(*test, drawn_eigensums([6, 11, 16], 3, 100_000)).pvalue < 0.05, size, 5e-4)
    assert_uniform(run(*test, drawn_eigensums([10**5, 10**6, 3 * 10**5], 3, 40_000)).pvalue)


@pytest.mark.parametrize(("n", "size"), [(16, 0.060), (6, 0.082)])
def test_normal_range_is_liberal(n, size):
    outcome = run("equal_covariance", "srivastava_range", drawn_eigensums([n] * 3, 3, 100_000))
    assert_rate(outcome.approximations["normal_range"] < 0.05, size, 5e-4)


def test_range_is_blind_to_a_constant_product():
    sums = drawn_eigensums([31] * 3, 3, 20_000, [4, 1, 1], [0.25, 1, 1])
    assert_rate(run("equal_covariance", "srivastava_range", sums).pvalue < 0.05, 0.05)
    assert theory.union_intersection_power([31] * 3, 3, [4, 1, 1], [0.25, 1, 1]) > 0.9995


def test_only_the_two_sided_test_sees_a_negative_correlation():
    sums = drawn_eigensums([31] * 3, 3, 20_000, [0.2, 1, 1], [1.4, 1, 1])
    assert_rate(run("zero_correlation", "srivastava_max_f", sums, alternative="greater").pvalue < 0.05, 0.034, 5e-4)
    assert_rate(run("zero_correlation", "srivastava_max_f", sums).pvalue < 0.05, 0.9995, 5e-4)


@pytest.mark.parametrize(
    ("hypothesis", "test", "side"),
    [
        *(case for case in EXACT if case[1] != "srivastava_max_f"),
        *((*test, "two-sided") for test in CHI_SQUARES),
    ],
)
def test_critical_values_invert_the_pvalues(hypothesis, test, side):
    outcome = run(hypothesis, test, raw_groups([7] * 3, 3, [0, 0.3, 0.8]), alternative=side)
    for asymptotic, pvalue in enumerate([outcome.pvalue, *outcome.approximations.values()]):
        value = theory.srivastava_critical_value(
            test, [7] * 3, 3, float(pvalue), asymptotic=bool(asymptotic), alternative=side
        )
        assert value == pytest.approx(outcome.statistic)


def test_five_percent_point_of_the_product():
    assert theory.srivastava_critical_value("srivastava_product", [5] * 3, 3) == pytest.approx(15.988, abs=5e-4)


def test_max_f_limits():
    n, each = np.array([5, 12]), 1 - np.sqrt(0.9)
    f = stats.f(n - 1, 2 * (n - 1))
    expected = {
        "two-sided": [f.ppf(each / 2), f.isf(each / 2)],
        "greater": [[0, 0], f.isf(each)],
        "less": [f.ppf(each), [np.inf] * 2],
    }
    for side, limits in expected.items():
        assert_allclose(theory.srivastava_max_f_limits("zero_correlation", n, 3, 0.1, alternative=side).T, limits)
    assert_allclose(theory.srivastava_max_f_limits("constant_mean", n, 3, 0.1)[:, 1], stats.f.isf(each, 2, 2 * n - 2))
    for hypothesis in ("zero_correlation", "constant_mean"):
        exact, limit = (theory.srivastava_max_f_limits(hypothesis, n * 10**5, 3, asymptotic=a) for a in (False, True))
        assert_allclose(limit, exact, 2e-5)
