"""Invariances, and data at the edges of floating point."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import eqjax
from tests.helpers import EQUICORRELATION, FIVE, draw, statistics, with_gaps
from tests.oracles.dense import symmetric
from tests.oracles.equicorrelation import Groups
from tests.studies import profile_loglik

pytestmark = pytest.mark.parametrize("hypothesis", EQUICORRELATION)


def found(groups, hypothesis, **options):
    return statistics(eqjax.hypotest(groups, hypothesis, tests=FIVE, **options))


def oracle_w(groups, hypothesis):
    oracle = Groups(groups)
    return 2 * (oracle.loglik(*oracle.unrestricted()) - oracle.loglik(*getattr(oracle, hypothesis)()))


@pytest.mark.parametrize("mean", ["constant", "free"])
def test_shifts_units_and_order_change_nothing(hypothesis, mean):
    for seed in range(8):
        generator, groups = (
            np.random.default_rng(seed),
            draw(seed, p=2 + seed)[:3] if seed < 6 else draw(seed),
        )
        p = groups[0].shape[1]
        occasions, unit = generator.permutation(p), generator.choice([1e-100, -3.7, 1e100])
        shifts = generator.normal(0, 50, (3, p if mean == "free" else 1))
        changed = [unit * generator.permutation(groups[g] + shifts[g])[:, occasions] for g in generator.permutation(3)]
        assert found(changed, hypothesis, mean=mean) == pytest.approx(
            found(groups, hypothesis, mean=mean), rel=1e-8, abs=1e-8
        )


def test_a_large_offset_costs_only_the_rounding_of_the_input(hypothesis):
    shifted = [x + 1e9 for x in draw(1)]
    assert found(shifted, hypothesis) == pytest.approx(found([x - 1e9 for x in shifted], hypothesis), rel=1e-9)


def test_integers_and_float32_are_computed_in_float64(hypothesis):
    whole = [np.round(1000 * x) for x in draw(2)]
    for dtype in (np.int32, np.float32):
        assert found([x.astype(dtype) for x in whole], hypothesis) == found(whole, hypothesis)


def test_shifted_copies_give_no_evidence(hypothesis):
    x = draw(3)[0]
    result = eqjax.hypotest([x, x + 3.3, x - 1e3], hypothesis, tests=FIVE)
    assert {(test.statistic, test.pvalue) for test in result.tests.values()} == {(0.0, 1.0)}


def test_w_star_is_stable_as_w_vanishes(hypothesis):
    x, noise = draw(3)[0], np.random.default_rng(0).normal(size=(3, 6, 4))

    def w(size):
        return eqjax.hypotest([x + size * each for each in noise], hypothesis, tests=FIVE).tests["w"].statistic

    curvature = w(1e-4) / 1e-8
    assert curvature > 0.01
    for size in 10.0 ** -np.arange(2, 16):
        result = eqjax.hypotest([x + size * each for each in noise], hypothesis, tests=FIVE)
        # Near the null, w grows as the square of the distance from it.
        assert result.tests["w"].statistic == pytest.approx(curvature * size**2, rel=0.1, abs=1e-10)
        assert all(test.pvalue > 0.9 for test in result.tests.values())


@pytest.mark.parametrize(
    "truth",
    [
        {"correlation": (0.999999, 0.999999, 0.99999)},
        {"correlation": (0.999999, 0.2, -1 / 3 + 1e-6)},
        {"correlation": -1 / 3 + 1e-7},
        {"variance": (1, 1e8, 1e4)},
    ],
)
def test_extreme_parameters_fit(hypothesis, truth):
    for seed in range(3):
        groups = draw(seed, **truth)
        values = found(groups, hypothesis)
        assert_allclose(values["w"], oracle_w(groups, hypothesis), rtol=1e-6, atol=1e-6)
        assert all(np.isfinite(list(values.values())))


def test_tiny_pvalues_keep_their_digits(hypothesis):
    groups = draw(0, n=(300, 300, 300), variance=(1, 3, 1), correlation=(0.1, 0.9, 0.1))
    test = eqjax.hypotest(groups, hypothesis, tests=FIVE).tests["w"]
    assert 1e-300 < test.pvalue < 1e-20
    assert_allclose(test.pvalue, stats.chi2.sf(oracle_w(groups, hypothesis), test.df), rtol=1e-6)


def test_a_pvalue_below_every_float_is_not_zero(hypothesis):
    result = eqjax.hypotest(
        draw(0, n=(2000,) * 3, variance=(1, 1e6, 1), correlation=(0, 0.99, 0)), hypothesis, tests=FIVE
    )
    assert np.isfinite(result.statistic)
    assert 0 < result.pvalue < 1e-300
    assert "p < 1e-300" in " ".join(str(result).split())


def test_fewer_subjects_than_occasions(hypothesis):
    groups = draw(0, n=(2, 3, 2), p=40, correlation=0.3)
    assert_allclose(found(groups, hypothesis)["w"], oracle_w(groups, hypothesis), rtol=1e-9)


def dense_loglik(groups, params):
    total = 0.0
    for x, variance, correlation in zip(groups, params["variance"], params["correlation"], strict=True):
        v = linalg.block_diag(*(symmetric(variance, correlation, size) for size in np.isfinite(x).sum(1)))
        total += profile_loglik(x[np.isfinite(x)], np.ones((len(v), 1)), v)
    return total


def test_a_fit_is_stationary_or_reported(hypothesis):
    for seed in range(15):
        generator = np.random.default_rng(seed)
        groups = with_gaps(
            draw(seed, variance=np.exp(generator.normal(0, 2, 3)), correlation=generator.uniform(-0.3, 0.99, 3))
        )
        result = eqjax.hypotest(groups, hypothesis, tests="w")
        likelihood = eqjax.Likelihood(groups, eqjax.structures.compound_symmetry)
        score, information = (
            likelihood.score(result.alternative.params),
            likelihood.observed_information(result.alternative.params),
        )
        heights = [dense_loglik(groups, fit.params) for fit in (result.alternative, result.null)]
        assert result.statistic == pytest.approx(2 * (heights[0] - heights[1]), abs=1e-7)
        assert score @ np.linalg.solve(information, score) < 1e-12
        assert np.linalg.eigvalsh(information)[0] > 0
