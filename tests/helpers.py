"""Simulated data for the tests. Most use three groups, so that they share their compiled programs."""

import numpy as np

from tests.oracles.dense import symmetric

EQUICORRELATION = ("equal_correlation", "equal_variance", "equal_covariance")
FIVE = ("w", "w_star", "w_star_star", "score", "wald")


def draw(seed, n=(6, 9, 7), p=4, variance=(1.0, 2.0, 1.5), correlation=(0.5, 0.1, -0.1), matrix=symmetric):
    generator = np.random.default_rng(seed)
    settings = zip(*np.broadcast_arrays(n, variance, correlation), strict=True)
    return [
        generator.multivariate_normal(np.full(p, group), matrix(v, r, p), size, method="cholesky")
        for group, (size, v, r) in enumerate(settings)
    ]


def with_gaps(groups, cells=((0, 0, 3), (0, 1, 3), (1, 2, 0), (2, 4, 3))):
    groups = [x.copy() for x in groups]
    for group, subject, occasion in cells:
        groups[group][subject, occasion] = np.nan
    return groups


def statistics(result):
    return {name: test.statistic for name, test in result.tests.items()}


def assert_rate(observed, expected, replicates, expected_replicates=np.inf):
    """Within four standard errors."""
    error = np.sqrt(expected * (1 - expected) * (1 / replicates + 1 / expected_replicates))
    assert abs(observed - expected) <= 4 * error, f"{observed} is not within 4 x {error:.5f} of {expected}"
