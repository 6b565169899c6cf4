import csv
from itertools import groupby

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import helmert

from eqjax import theory
from eqjax.classical.catalogue import PROCEDURES
from eqjax.classical.records import Paired
from eqjax.errors import DataError
from tests.classical import draws
from tests.classical.draws import assert_rate, assert_uniform, drawn_paired, paired, raw_instruments

TESTS = list(PROCEDURES["equal_precision"])


def run(test, data, **options):
    return draws.run("equal_precision", test, data, "instrument", **options)


def expected_summary(n, p, q, first, second, subject):
    covariance = np.diag([first, second]) + subject * np.sqrt(np.outer([p, q], [p, q]))
    return Paired(n, p, q, (n - 1) * covariance, np.array(n * (p - 1.0) * first), np.array(n * (q - 1.0) * second))


@pytest.mark.parametrize(("p", "q"), [(3, 5), (2, 2), (4, 2)])
def test_statistics_from_the_papers_transformation(p, q):
    n, s = 12, p + q
    first, second = raw_instruments(n, p, q, first=2)
    one, two = first @ helmert(p, full=True).T, second @ helmert(q, full=True).T
    z1 = (np.sqrt(p) * one[:, 0] + np.sqrt(q) * two[:, 0]) / np.sqrt(s)
    z2 = (np.sqrt(q) * one[:, 0] - np.sqrt(p) * two[:, 0]) / np.sqrt(s)
    (s11, s12), (_, s22) = np.cov(z1, z2)
    s3, s4, df = np.mean(one[:, 1:] ** 2), np.mean(two[:, 1:] ** 2), (n * (p - 1), n * (q - 1))
    r, p_t = stats.pearsonr(z1, z2)
    t, f = r * np.sqrt((n - 2) / (1 - r**2)), s3 / s4

    def with_variance(variance, df):
        return stats.zscore(np.arange(df + 1.0), ddof=1) * np.sqrt(variance)

    errors = with_variance(s3, df[0]), with_variance(s4, df[1])
    b2, b3 = stats.bartlett(*errors), stats.bartlett(z2, *errors)
    tau2 = max(0, (s11 - s22 - (p - q) / np.sqrt(p * q) * s12) / s)
    c = np.array([np.sqrt(p * q / (1 + tau2 * s / s4)) / s, np.sqrt((p - 1) * (q - 1) / (2 * (s - 2)))])
    a, b = 2 / (9 * df[0]), 2 / (9 * df[1])
    v = ((1 - b) * f ** (1 / 3) - (1 - a)) / np.sqrt(b * f ** (2 / 3) + a)
    expected = {
        "T": t,
        "F": f,
        "F_star": (s - 2) * s22 / ((p - 1) * s3 + (q - 1) * s4),
        "B2": b2.statistic,
        "B3": b3.statistic,
        "D1": np.sqrt(n) * (s3 - s4) / s22,
        "D2": np.sqrt(n) * (np.cbrt(s3) - np.cbrt(s4)) / np.cbrt(s22),
        "U": c @ [np.sqrt(n - 3) * np.arctanh(r), v] / np.hypot(*c),
        "U_star": c @ stats.norm.ppf([stats.t.cdf(t, n - 2), stats.f.cdf(f, *df)]) / np.hypot(*c),
    }
    p_2 = 2 * stats.f.sf(max(f, 1 / f), *df) if p == q else b2.pvalue
    data = paired(first, second)
    for k, pvalues in ((2, np.array([p_t, p_2])), (3, np.array([p_t, b3.pvalue]))):
        expected[f"psi_F{k}"] = -2 * np.log(pvalues).sum()
        expected[f"psi_L{k}"] = -np.log(pvalues / (1 - pvalues)).sum()
        expected[f"psi_T{k}"] = -pvalues.min()
        for name, method in (("F", "fisher"), ("T", "tippett")):
            assert run(f"psi_{name}{k}", data).pvalue == pytest.approx(stats.combine_pvalues(pvalues, method).pvalue)
        logit = stats.combine_pvalues(pvalues, "mudholkar_george").pvalue
        assert run(f"psi_L{k}", data).approximations["t"] == pytest.approx(logit)
    assert {name: float(run(name, data).statistic) for name in expected} == pytest.approx(expected)
    assert list(run("U", data).variances.values()) == pytest.approx([s3, s4, tau2])


def test_one_reading_each_leaves_the_pitman_morgan_test():
    first, second = raw_instruments(15, 1, 1, first=3)
    data = paired(first, second)
    assert run("T", data).pvalue == pytest.approx(stats.pearsonr(first + second, first - second).pvalue[0])
    for test in set(TESTS) - {"T"}:
        with pytest.raises(DataError, match="two readings"):
            run(test, data)


@pytest.mark.parametrize(
    ("p", "q", "tests"),
    [
        (1, 1, ["T"]),
        (1, 3, ["T", "F_star"]),
        (4, 2, ["T", "F", "F_star"]),
        (2, 2, ["psi_F2", "psi_L2", "psi_T2"]),
    ],
)
def test_exact_laws_by_simulation(p, q, tests):
    data = paired(*raw_instruments(4, p, q, replicates=(40_000,)))
    for test in tests:
        assert run(test, data).exact
        assert_uniform(run(test, data).pvalue)


@pytest.mark.parametrize("test", TESTS)
def test_null_laws_at_large_n(test):
    assert_uniform(run(test, drawn_paired(10**5, 3, 5, 20_000)).pvalue)


@pytest.mark.parametrize("test", ["T", "F", "F_star", "D1", "D2", "U", "U_star"])
@pytest.mark.parametrize(("p", "q"), [(2, 6), (6, 2)])
def test_greater_means_that_the_first_instrument_is_less_precise(test, p, q):
    data = expected_summary(200, p, q, 3, 1, 0.1)
    greater, less, either = (run(test, data, alternative=side).pvalue for side in ("greater", "less", "two-sided"))
    assert greater < 0.001
    assert_allclose([less, either], [1 - greater, 2 * greater])


def test_critical_constants():
    n, p, z = 10, 3, stats.norm.isf(0.025)
    e = 2 / (9 * (n - 1))
    printed = {
        "D1": np.sqrt(z**2 * 4 / (p - 1) / (1 - z**2 * 2 / (n - 1))),
        "D2": np.sqrt(z**2 * 4 / (9 * (p - 1)) / ((1 - e) ** 2 - z**2 * e)),
        "D1_prime": z * np.sqrt(4 / (p - 1)),
        "D2_prime": z * np.sqrt(4 / (9 * (p - 1))),
    }
    assert theory.kallenberg_critical_values(n, p, p) == pytest.approx(printed)
    assert [np.isinf(theory.kallenberg_critical_values(n, 2, 2)["D1"]) for n in (8, 9)] == [True, False]


@pytest.mark.parametrize("test", ["D1", "D2"])
def test_pvalue_of_d_is_the_level_of_its_critical_constant(test):
    data = paired(*raw_instruments(14, 2, 4, second=3))
    outcome, prime = run(test, data), f"{test}_prime"
    assert outcome.approximations[prime] == run(prime, data).pvalue
    for name, level in ((test, outcome.pvalue), (prime, outcome.approximations[prime])):
        assert theory.kallenberg_critical_values(14, 2, 4, float(level))[name] == pytest.approx(abs(outcome.statistic))


def test_slopes_are_the_limits_of_the_statistics():
    n, setting = 10**7, (3, 5, 2.0, 1.0, 0.5)
    slopes, data = theory.bahadur_slopes(*setting), expected_summary(n, *setting)
    assert [round(slopes[name], 4) for name in ("T", "B3", "U")] == [0.0272, 0.3574, 0.3662]
    statistic = {name: float(run(name, data).statistic) for name in TESTS}
    limits = {name: statistic[name] for name in ("B2", "B3", "psi_F2", "psi_F3")}
    limits |= {name: 2 * statistic[name] for name in ("psi_L2", "psi_L3")}
    limits |= {"U": statistic["U"] ** 2, "D1": statistic["D1"] ** 2 / 1.5, "D2": statistic["D2"] ** 2 * 6}
    assert {name: value / n for name, value in limits.items()} == pytest.approx({k: slopes[k] for k in limits}, 1e-4)
    moderate = expected_summary(3000, *setting)
    for name in ("T", "F", "psi_T2", "psi_T3"):
        assert -2 / 3000 * np.log(run(name, moderate).pvalue) == pytest.approx(slopes[name], abs=10 / 3000)


def test_local_slopes_are_the_limits_of_the_slopes():
    local, slopes = theory.local_slopes(3, 5, 0.5), theory.bahadur_slopes(3, 5, 1 + 1e-5, 1, 0.5)
    assert {name: slope / 1e-10 for name, slope in slopes.items()} == pytest.approx({k: local[k] for k in slopes}, 1e-4)
    assert local["w"] == pytest.approx(local["U"] + local["F_star"])


@pytest.mark.parametrize("test", ["T", "F", "F_star", "B2", "B3", "D1", "D2", "U", "U_star"])
def test_local_power_follows_theorem_1(test):
    n, theta, df = 10**6, 2.0, 1 + (test == "B3")
    data = drawn_paired(n, 3, 5, 10_000, 1 + theta / np.sqrt(n), subject=0.5)
    power = stats.ncx2.sf(stats.chi2.isf(0.05, df), df, theta**2 * theory.local_slopes(3, 5, 0.5)[test])
    assert_rate(run(test, data).pvalue < 0.05, power)


def test_pitman_efficiencies():
    assert theory.pitman_efficiency("F", "T", 2, 2) == pytest.approx(1)
    assert theory.pitman_efficiency("F", "U", 2, 2) == pytest.approx(0.5)
    assert theory.pitman_efficiency("D2", "B2", 3, 5, 1.0) == 1


@pytest.mark.parametrize(("test", "size"), [("D1", 0.01), ("D1_prime", 0.13), ("D2_prime", 0.07), ("U", 0.05)])
def test_footnoted_levels(test, size):
    assert_rate(run(test, drawn_paired(10, 2, 2, 40_000)).pvalue < 0.05, size, 0.005)


def test_null_mean_of_d2_is_negative_when_p_is_less_than_q():
    d2 = run("D2", drawn_paired(40, 2, 6, 100_000)).statistic
    assert d2.mean() == pytest.approx(-0.029, abs=4 * stats.sem(d2) + 5e-4)


def test_exchanging_the_instruments_changes_few_decisions_of_u():
    data = drawn_paired(10, 2, 2, 100_000, subject=0)
    exchanged = Paired(10, 2, 2, data.scatter[:, ::-1, ::-1], data.second, data.first)
    assert_rate((run("U", data).pvalue < 0.05) != (run("U", exchanged).pvalue < 0.05), 0.004, 5e-4)


@pytest.mark.shared
def test_table_1(shared):
    table = csv.DictReader((shared / "tables/kallenberg_table1.csv").read_text().splitlines())
    rows = [row for row in table if row["test"] != "GLR"]
    assert len(rows) == 504
    for (n, p, subject), cells in groupby(rows, lambda row: (int(row["n"]), int(row["p"]), int(row["tau2"]))):
        data = drawn_paired(n, p, p, 4000, first=2, subject=subject)
        for cell in cells:
            outcome = run(cell["test"].replace("prime", "_prime"), data)
            pvalue = outcome.approximations.get("t", outcome.pvalue)
            # One replicate of slack: near a power of 1 the count of misses is Poisson, not normal.
            assert_rate(pvalue < 0.05, float(cell["recomputed_power_pct"]) / 100, 5e-5 + 1 / 4000)
