import csv

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from eqjax import theory
from eqjax.classical.han import han_law
from tests.classical.draws import assert_rate, assert_uniform, drawn_eigensums, raw_groups, run


def test_statistic_is_two_bartlett_statistics():
    groups = [scale * x for scale, x in zip((1, 2, 1e4), raw_groups([4, 9, 13], 2), strict=True)]
    df = np.array([3, 8, 12])
    excess = (np.sum(1 / df) - 1 / df.sum()) / 6
    m = (1 + excess) * sum(stats.bartlett(*(x @ [1, sign] for x in groups)).statistic for sign in (1, -1))
    outcome = run("equal_covariance", "han", groups, mean="constant")
    assert outcome.details == pytest.approx({"M": m, "correction": 1 - excess})
    assert (outcome.statistic, outcome.df, outcome.mean) == (pytest.approx((1 - excess) * m), 4, "free")


def test_box_series_matches_the_repaired_formulas():
    df, p, k = np.array([4, 9, 20]), 4, 3
    n = df.sum()
    a, a3 = np.sum(n / df) - 1, np.sum((n / df) ** 3) - 1
    c = 1 - p * a / (6 * n * (k - 1) * (p - 1))
    omega2 = -((a * p) ** 2) / (72 * (c * n) ** 2 * (k - 1) * (p - 1) ** 2)
    omega3 = ((a * p) ** 3 / (108 * (k - 1) ** 2) - a3 * (1 + (p - 1) ** 3) / 15) / (3 * (c * n * (p - 1)) ** 3)
    law = han_law(df + 1, p)
    assert_allclose([law.correction, law.omega(2), law.omega(3)], [c, omega2, omega3], 1e-10)


def test_expansion_errs_by_the_fourth_power_of_n():
    laws = [han_law(np.full(3, n + 1), 3) for n in (20, 40)]
    coarse, fine = (law.expansion(8 / law.correction, 3) - law.pvalue(8 / law.correction) for law in laws)
    assert 15 < coarse / fine < 19


@pytest.mark.parametrize(
    ("test", "n", "p"),
    [
        ("han", [2, 2], 2),
        ("han", [3, 8, 20], 5),
        ("han", [2] * 100, 3),
        ("union_intersection", [2] * 3, 3),
        ("union_intersection", [9] * 5, 4),
    ],
)
def test_exact_laws_by_simulation(test, n, p):
    assert_uniform(run("equal_covariance", test, drawn_eigensums(n, p, 40_000, between=7)).pvalue)


def test_approximations_at_large_n():
    outcome = run("equal_covariance", "han", drawn_eigensums([10**6] * 4, 3, 20))
    for name in ("chi2", "expansion"):
        assert_allclose(outcome.approximations[name], outcome.pvalue, 1e-9)


@pytest.mark.parametrize(
    ("k", "n", "chi2", "hill_davis", "exact"),
    [
        (3, 16, 7.84304, 7.8383, 7.83828),
        (3, 31, 7.84304, 7.8419, 7.84189),
        (5, 16, 13.44265, 13.4359, 13.43590),
        (5, 31, 13.44265, 13.4410, 13.44101),
    ],
)
def test_percentage_points(k, n, chi2, hill_davis, exact):
    for method, value, digits in (("chi2", chi2, 5), ("hill_davis", hill_davis, 4), ("exact", exact, 5)):
        assert round(theory.han_critical_value([n] * k, 3, 0.0975, method=method), digits) == value


def test_union_intersection_limits_are_hartleys():
    # David (1952): the 5% points of Fmax for three variances on 15 and 30 degrees of freedom.
    assert theory.union_intersection_critical_values([16] * 3, 3, 0.0975) == pytest.approx((3.54, 2.40), abs=0.01)


def test_union_intersection_names_the_pairs_that_differ():
    groups = raw_groups([20] * 3, 3)
    groups[1] *= 5
    outcome = run("equal_covariance", "union_intersection", groups, labels=("a", "b", "c"))
    pairs = outcome.details["pairs"]
    assert sorted(pair["groups"] for pair in pairs[:2]) == [["a", "b"], ["b", "c"]]
    assert outcome.details["pairs_differing_at_5_percent"] == 2
    assert pairs[0]["pvalue"] == pytest.approx(outcome.pvalue, abs=0)
    variances = [x.mean(axis=1).var() for x in groups]
    assert outcome.details["fmax_between"] == pytest.approx(max(variances) / min(variances))
    limit = theory.union_intersection_critical_values([20] * 3, 3, float(outcome.pvalue))[1]
    assert outcome.statistic == pytest.approx(limit)


def test_power_in_the_two_cells_the_paper_overstates():
    alternative = [2, 2.5, 3], [1, 1.5, 2]
    sums = drawn_eigensums([16] * 3, 3, 100_000, *alternative)
    power = theory.union_intersection_power([16] * 3, 3, *alternative, 0.0199)
    assert round(power, 3) == 0.178
    assert_rate(run("equal_covariance", "union_intersection", sums).pvalue < 0.0199, power)
    assert_rate(run("equal_covariance", "han", sums).pvalue < 0.0199, 0.195, 5e-4)
    assert theory.han_power([16] * 3, 3, *alternative, 0.0199) == pytest.approx(0.195, abs=0.015)


def test_power_under_the_null_is_the_level():
    assert theory.han_power([9, 12], 3, 2, 1, 0.1) == pytest.approx(0.1)
    assert theory.union_intersection_power([9] * 4, 3, 2, 1, 0.1) == pytest.approx(0.1)
    assert theory.union_intersection_power([9] * 4, 3, [1, 1, 1, 1e8], 1, 0.1) == pytest.approx(1)


def test_equation_6_at_large_n_and_a_small_level():
    # The normal law holds when the critical value lies near the centre of a large statistic.
    n, alternative, level = [10**5] * 2, ([1, 1.15], [1, 1.1]), 1e-209
    statistic = run("equal_covariance", "han", drawn_eigensums(n, 3, 5000, *alternative)).statistic
    power = theory.han_power(n, 3, *alternative, level, method="normal")
    assert 0.1 < power < 0.9
    assert_rate(statistic > stats.chi2.isf(level, 2), power)


@pytest.mark.shared
def test_tables_1_and_2(shared):
    rows = list(csv.DictReader((shared / "tables/han_power.csv").read_text().splitlines()))
    assert len(rows) == 24
    for row in rows:
        n, level, expected = (
            [int(row["N"])] * int(row["k"]),
            float(row["level"]),
            float(row["recomputed_power"]),
        )
        alternative = [np.array(row[f"{name}_eigenvalues"].split(), float) for name in ("alpha", "beta")]
        if row["test"] == "UI":
            assert theory.union_intersection_power(n, 3, *alternative, level) == pytest.approx(expected, abs=5e-5)
            continue
        statistic = run("equal_covariance", "han", drawn_eigensums(n, 3, 20_000, *alternative)).statistic
        assert_rate(statistic > theory.han_critical_value(n, 3, level), expected)
        assert theory.han_power(n, 3, *alternative, level) == pytest.approx(expected, abs=0.015)
        normal = theory.han_power(n, 3, *alternative, level, method="normal")
        assert normal == pytest.approx(float(row["eq6_normal_approx"]), abs=5e-5)
