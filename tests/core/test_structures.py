"""Each structure's fit, against SciPy's maximum of a matrix written out by hand."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

import eqjax
from eqjax import Hypothesis, Model, structures
from tests.helpers import draw
from tests.oracles.dense import autoregressive, symmetric

TIMES = np.array([0.0, 30, 45, 120])
(VALUES,) = draw(3, n=(25,), variance=2, correlation=0.7, matrix=autoregressive)
DATA = eqjax.Data.from_arrays([VALUES], occasions=TIMES)
CENTRED = VALUES - VALUES.mean(0)
DISTANCE = np.abs(np.subtract.outer(TIMES, TIMES))


@eqjax.structure(sd=eqjax.positive(size=lambda p: p), loading=eqjax.real(size=2))
def linear_factor(times, sd, loading):
    line = loading[0] + loading[1] * times / 100
    return jnp.outer(line, line) + jnp.diag(sd**2)


@eqjax.structure(log_variance=eqjax.real(), reach=eqjax.positive())
def no_power_of_the_unit(times, log_variance, reach):
    return jnp.exp(log_variance - jnp.abs(times[:, None] - times) / reach)


def against_unstructured(structure):
    return eqjax.hypotest(DATA, Hypothesis(Model(structure), Model(structures.unstructured)), mean="free", tests="w")


@pytest.mark.parametrize(
    ("structure", "matrix", "start"),
    [
        (structures.toeplitz, lambda x: x[0] * linalg.toeplitz([1, *x[1:]]), [2, 0.6, 0.4, 0.3]),
        (structures.continuous_ar1, lambda x: x[0] * x[1] ** DISTANCE, [2, 0.98]),
        (
            structures.heterogeneous_compound_symmetry,
            lambda x: np.sqrt(np.outer(x[:4], x[:4])) * symmetric(1, x[4], 4),
            [2, 2, 2, 2, 0.5],
        ),
        (
            linear_factor,
            lambda x: np.outer(*[x[4] + x[5] * TIMES / 100] * 2) + np.diag(x[:4] ** 2),
            [1, 1, 1, 1, 1, 0.1],
        ),
        (no_power_of_the_unit, lambda x: np.exp(x[0] - DISTANCE / x[1]), [0.5, 50]),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_the_maximum(structure, matrix, start):
    def deviance(x):
        definite = np.linalg.eigvalsh(matrix(x))[0] > 1e-6
        return -stats.multivariate_normal(cov=matrix(x)).logpdf(CENTRED).sum() if definite else np.inf

    best = optimize.minimize(
        deviance, start, method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-11, "maxfev": 9_999}
    )
    result = against_unstructured(structure)
    assert result.tests["w"].df == 10 - len(start)
    assert_allclose(result.null.loglik, -best.fun, atol=1e-8)
    assert_allclose(
        matrix(np.concatenate([value.ravel() for value in result.null.params.values()])), matrix(best.x), rtol=1e-5
    )
    assert_allclose(result.alternative.params["covariance"][0], np.cov(VALUES.T, ddof=0), rtol=1e-10)


def test_antedependence_is_a_chain_of_regressions():
    params = against_unstructured(structures.antedependence(2)).null.params
    fits = [np.linalg.lstsq(CENTRED[:, max(j - 2, 0) : j], CENTRED[:, j])[:2] for j in (1, 2, 3)]
    assert_allclose(params["coefficients"][0], np.concatenate([slopes for slopes, _ in fits]), rtol=1e-9)
    assert_allclose(
        params["innovation_variance"][0], [VALUES[:, 0].var(), *(left[0] / 25 for _, left in fits)], rtol=1e-9
    )
