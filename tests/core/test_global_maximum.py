"""`equal_variance` has rival maxima; the oracle solves every group's cubic along a grid."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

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
def test_simulated_replicates(n, p, variance, correlation):
    setting = {"n": [n] * 5, "p": p, "truth": {"variance": variance, "correlation": correlation}}
    found = eqjax.simulate("equal_variance", replicates=300, **setting)
    between, within = drawn(Experiment("equal_variance", **setting), 300)
    oracle, expected = Groups([np.zeros((n, p))] * 5), []
    for oracle.A, oracle.B in zip(between.scatter.squeeze().T, within.scatter.squeeze().T, strict=True):
        expected.append(global_w(oracle))
    assert found.failures == 0
    assert_allclose(found.statistics["w"], expected, atol=1e-7)
