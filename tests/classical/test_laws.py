"""The numerical laws against closed forms, far into the tail and at extreme sizes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from eqjax.classical.gamma_laws import GammaLaw, bartlett_factors, mauchly_factors, wilks_factors
from eqjax.classical.han import han_law
from eqjax.classical.kallenberg import two_logistics_tail
from eqjax.classical.log_laws import LogF, LogMeanSquare, Normal, log_product
from eqjax.classical.pooled_laws import PooledDesign
from eqjax.classical.range_laws import control_pvalue, range_pvalue
from eqjax.classical.srivastava import product_pvalue

TAILS = np.array([1 - 1e-6, 0.9, 0.5, 0.3, 0.05, 1e-5, 1e-30, 1e-140])

LAWS = {
    "han": (han_law(np.array([2, 3, 9]), 3).pvalue, 3000),
    "han_many_groups": (han_law(np.full(1000, 2), 2).pvalue, 6000),
    "fmax": (lambda x: range_pvalue(LogMeanSquare(9), 4, x), 200),
    "qmax_many_groups": (lambda x: range_pvalue(LogF(2, 4), 1000, x), 60),
    "product_range": (lambda x: range_pvalue(log_product(4, 8), 3, x), 400),
    "control": (lambda x: control_pvalue(LogF(9, 27), LogF(9, 27), 3, x, "two-sided"), 200),
    "product": (lambda x: product_pvalue(x, 2), 6e5),
    "random_effects": (PooledDesign(np.array([6, 6]), 3, "parallel", False).random_effects_pvalue, 2500),
}


@pytest.mark.parametrize(("error", "hypothesis"), [(1, 1), (3, 5), (1000, 999), (10**6, 1), (1, 999)])
def test_inversion_gives_the_beta_law(error, hypothesis):
    weight = error + hypothesis + 1
    beta = special.betaincinv(error / 2, hypothesis / 2, TAILS)
    law = GammaLaw(wilks_factors(1, error, hypothesis, weight))
    assert_allclose(law.pvalue(-weight * np.log(beta)), stats.beta.cdf(beta, error / 2, hypothesis / 2), 1e-9)


@pytest.mark.parametrize("df", [2, 3, 30, 10**6])
def test_mauchly_in_two_dimensions_is_exponential(df):
    x = np.array([0.01, 3, 100, 1300])
    assert_allclose(GammaLaw(mauchly_factors(2, df, df)).pvalue(x), np.exp(-x * (df - 1) / (2 * df)), 1e-9)


@pytest.mark.parametrize("df", [1, 2, 10, 1000, 10**6])
def test_two_variances_give_the_f_test(df):
    share = special.betaincinv(df / 2, df / 2, TAILS / 2)
    log_f, expected = -special.logit(share), 2 * special.betainc(df / 2, df / 2, share)
    assert_allclose(range_pvalue(LogMeanSquare(df), 2, log_f), expected, 1e-8)
    m = df * np.log1p(np.sinh(log_f / 2) ** 2)
    assert_allclose(GammaLaw(bartlett_factors([df, df])).pvalue(m), expected, 1e-8)


@pytest.mark.parametrize(("n", "p"), [(2, 2), (3, 30), (15, 3), (10**6, 4)])
def test_two_products_differ_as_two_ratios_do(n, p):
    df = n - 1, (n - 1) * (p - 1)
    spread = np.sqrt(2 / df[0] + 2 / df[1]) * np.array([0.1, 2, 10, 50])
    expected = range_pvalue(LogF(*df), 2, spread)
    assert expected.min() > 0
    assert_allclose(range_pvalue(log_product(*df), 2, spread), expected, 1e-7)
    assert_allclose(control_pvalue(LogF(*df), LogF(*df), 1, spread, "two-sided"), expected, 1e-7)


def test_a_ratio_of_two_f_on_two_degrees_of_freedom_is_a_sum_of_logistics():
    x = np.array([-30, -2, -1e-5, 0, 1e-3, 1, 40, 600])
    assert_allclose(control_pvalue(LogF(2, 2), LogF(2, 2), 1, x, "greater"), two_logistics_tail(x), 1e-9)
    assert two_logistics_tail(np.array(1.0)) == pytest.approx(1 / (np.e - 1) ** 2)


@pytest.mark.parametrize("count", [3, 20, 1000])
def test_normal_range_is_the_studentized_range(count):
    x = np.array([2.0, 4, 6, 7])
    assert_allclose(range_pvalue(Normal(), count, x), stats.studentized_range.sf(x, count, np.inf), 1e-5)


def test_far_out_the_range_is_the_sum_over_pairs():
    assert range_pvalue(Normal(), 5, 52.0) == pytest.approx(20 * stats.norm.sf(52 / np.sqrt(2)), 1e-9, 0)


@pytest.mark.parametrize("df", [1, 2, 7])
@pytest.mark.parametrize("product", [0.01, 16, 1e5])
def test_product_of_chi_squares_has_the_bessel_density(df, product):
    def density_of_root(t):
        return 2 * t ** (df - 1) * special.k0(t) / (2 ** (df - 1) * special.gamma(df / 2) ** 2)

    root = np.sqrt(product)
    expected = integrate.quad(density_of_root, root, root + 90, epsabs=0, epsrel=1e-11)[0]
    assert product_pvalue(product, df) == pytest.approx(expected, 1e-8, 0)


def test_log_tail_of_f_continues_below_underflow():
    x = np.array([1.0, 6, 9, 30])
    assert_allclose(LogF(2, 1000).log_far_tail(x), -500 * np.log1p(np.exp(x) / 500), 1e-10)


@pytest.mark.parametrize("name", LAWS)
def test_many_statistics_get_the_pvalues_of_single_ones(name):
    pvalue, top = LAWS[name]
    statistics = np.linspace(0, 1, 2000) ** 2 * top
    together = pvalue(statistics.reshape(40, 50)).ravel()[::199]
    singly = np.array([pvalue(x) for x in statistics[::199]])
    assert_allclose(together, singly, 1e-6, 1e-300)
    assert singly[0] == 1
    assert np.all(np.diff(singly) <= 1e-12)


@pytest.mark.parametrize("name", LAWS)
def test_extreme_statistics(name):
    pvalue = LAWS[name][0]
    assert_allclose(pvalue(np.array([0, 1e-200, 1e200, np.inf, np.nan])), [1, 1, 0, 0, np.nan], 1e-9)
    assert_allclose(pvalue(np.full(400, 2.0)), pvalue(2.0), 1e-8)
