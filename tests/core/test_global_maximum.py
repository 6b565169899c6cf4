"""Rival maxima, against searches along a grid: of `equal_variance`, and of REML with unequal clusters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import eqjax
from eqjax.simulation.experiment import Experiment
from tests.helpers import FIVE, draw, drawn
from tests.oracles.equicorrelation import Groups


def global_w(oracle):
    return 2 * (oracle.loglik(*oracle.unrestricted()) - oracle.loglik(*oracle.equal_variance()))


def test_single_data_sets():
    for seed in range(60):
        groups = draw(seed, n=(10, 10, 4), p=(2, 3, 5)[seed % 3], variance=(1, 6, 15), correlation=0)
        assert_allclose(
            eqjax.hypotest(groups, "equal_variance", tests=FIVE).tests["w"].statistic,
            global_w(Groups(groups)),
            atol=1e-7,
        )


@pytest.mark.parametrize(
    ("n", "p", "variance", "correlation"),
    [
        (5, 5, 1, 0),
        (10, 5, [1, 6, 1, 6, 6], 0),
        (3, 2, [1, 2, 4, 8, 16], -0.3),
        (4, 10, [1, 1, 3, 3, 9], -0.05),
    ],
)
@pytest.mark.slow
def test_simulated_replicates(n, p, variance, correlation):
    setting = {"n": [n] * 5, "p": p, "truth": {"variance": variance, "correlation": correlation}}
    found = eqjax.simulate("equal_variance", replicates=300, **setting)
    between, within = drawn(Experiment("equal_variance", **setting), 300)
    oracle, expected = Groups([np.zeros((n, p))] * 5), []
    for oracle.A, oracle.B in zip(between.scatter.squeeze().T, within.scatter.squeeze().T, strict=True):
        expected.append(global_w(oracle))
    assert found.failures == 0
    assert_allclose(found.statistics["w"], expected, atol=1e-7)


def residual_profile(clusters, correlations):
    """One group's residual log-likelihood, with its mean and variance at their best."""
    sizes, means, rho = (~np.isnan(clusters)).sum(1), np.nanmean(clusters, 1), correlations[:, None]
    weights, total = sizes / (1 + (sizes - 1) * rho), sizes.sum()
    centre = (weights * means).sum(1, keepdims=True) / weights.sum(1, keepdims=True)
    squares = (weights * (means - centre) ** 2).sum(1) + np.nansum((clusters.T - means) ** 2) / (1 - correlations)
    logdet = (total - len(sizes)) * np.log(1 - correlations) - np.log(weights).sum(1)
    return -((total - 1) * np.log(squares) + logdet + np.log(weights.sum(1))) / 2


@pytest.mark.parametrize("seed", [100, 311, 545])  # those of the first thousand where one climb falls short
def test_reml_finds_the_higher_maximum_beside_the_correlations_bound(seed):
    generator = np.random.default_rng(seed)
    groups = generator.normal(size=(2, 6, 12)) + 0.3 * generator.normal(size=(2, 6, 1))
    groups[:, 1:][np.arange(12) >= generator.integers(2, 11, (2, 5, 1))] = np.nan
    correlations = -1 / 11 + 12 / 11 * special.expit(np.linspace(-20, 5, 5000))
    first, second = (residual_profile(each, correlations) for each in groups)
    found = eqjax.hypotest(list(groups), "equal_correlation", estimator="reml", tests="w")
    assert_allclose(found.statistic, 2 * (first.max() + second.max() - (first + second).max()), atol=1e-4)
