"""A user's tests and distributions in the simulation engine."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import betainc
from numpy.testing import assert_allclose
from scipy import stats

import eqjax
from eqjax import DataError
from tests.helpers import assert_rate

SETTING = {"n": [8, 8], "p": 3, "truth": {"variance": 400, "correlation": 0.5, "mean": [[50] * 3, [70] * 3]}}


def by_scipy(groups):
    return stats.ttest_ind(groups[0][:, 0], groups[1][:, 0]).pvalue


def by_jax(groups):
    first, second = (own[:, 0] for own in groups)
    square = (first.mean() - second.mean()) ** 2 / ((first.var(ddof=1) + second.var(ddof=1)) / 8)
    return betainc(7, 0.5, 14 / (14 + square))


def simulate(**options):
    return eqjax.simulate("equal_correlation", **SETTING | {"replicates": 500} | options)


def test_a_users_t_test_has_its_exact_power_on_the_device_and_on_the_host():
    found = simulate(tests=[by_jax, by_scipy], replicates=2_000)
    assert_allclose(found.pvalues["by_jax"], found.pvalues["by_scipy"], rtol=1e-8)
    critical = stats.t.ppf(0.975, 14)
    assert_rate(
        found.rejection_rate()["by_jax"], stats.nct.sf(critical, 14, 2) + stats.nct.cdf(-critical, 14, 2), 2_000
    )
    assert ["by_scipy" in note and "slower" in note for note in found.notes] == [True]


def test_random_numbers_of_numpys_are_not_frozen_into_a_trace():
    def coin(groups):
        return 0 * groups[0][0, 0] + np.random.default_rng().random()

    assert len(set(simulate(tests=coin, replicates=20).pvalues["coin"])) == 20


def signs(key, shape):
    return jax.random.rademacher(key, shape, float)


def signs_by_numpy(key, shape):
    return np.random.default_rng(key).choice([-1.0, 1.0], shape)


@pytest.mark.parametrize("distribution", [signs, pytest.param(signs_by_numpy, marks=pytest.mark.slow)])
def test_a_users_distribution_gives_the_variates(distribution):
    def first_reading(groups):
        return (groups[0][0, 0] + 1) / 2

    setting = {"truth": {"variance": 1, "correlation": 0}, "structure": "ar1", "tests": first_reading}
    found = simulate(distribution=distribution, **setting).pvalues["first_reading"]
    assert_allclose(np.abs(found - 0.5), 0.5)
    assert_rate(found.mean(), 0.5, 500)
    assert_allclose(simulate(distribution=distribution, chunk_size=77, **setting).pvalues["first_reading"], found)


def test_a_checkpoint_follows_what_a_function_reads(tmp_path):
    occasion = 0

    def at_one_occasion(groups):
        return stats.ttest_ind(groups[0][:, occasion], groups[1][:, occasion]).pvalue

    for occasion in 0, 1, 0:  # noqa: B007
        eqjax.study("equal_correlation", tests=[at_one_occasion], replicates=20, checkpoint=tmp_path, **SETTING)
    assert len(list(tmp_path.iterdir())) == 2


def fails(*_):
    raise ZeroDivisionError("no luck")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tests": fails}, "The test fails failed: ZeroDivisionError: no luck"),
        ({"tests": lambda groups: jnp.ones(2)}, r"one p-value, and it returned an array of shape \(2,\)"),
        ({"tests": lambda groups: stats.ttest_1samp(groups[0][:, 0], 0)}, "returned a TtestResult"),
        ({"tests": lambda groups: None}, "returned a NoneType"),
        ({"tests": lambda groups: float(groups[0].mean())}, "lies between 0 and 1"),
        ({"tests": [lambda groups: 0.5, lambda groups: 0.1]}, "one name"),
        ({"distribution": fails}, "The distribution fails failed"),
        ({"distribution": lambda key, shape: np.zeros(3)}, "shape that it is given"),
        (
            {"distribution": lambda key, shape: np.random.default_rng(key).standard_t(5, shape)},
            "variance of about 1.[67]",
        ),
        ({"distribution": lambda key, shape: np.random.default_rng(0).normal(size=shape)}, "same draws"),
    ],
)
def test_a_faulty_function_is_named(options, message):
    with pytest.raises(DataError, match=message):
        simulate(**options)
