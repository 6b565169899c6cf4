import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import eqjax
from eqjax.backend import linalg
from tests.helpers import draw

pytestmark = pytest.mark.usefixtures("precise")


@pytest.mark.parametrize("size", [1, 2, 3, 5, 13])
def test_inverses_and_determinants(size):
    square = np.random.default_rng(size).normal(size=(2, 3, size, size))
    square[0, 0, 0, 0] *= size == 1  # a zero where the first pivot would be
    covariance, indefinite = square @ square.mT + np.eye(size), square + square.mT - 3 * np.eye(size)

    inverse, logdet = linalg.inverse_and_logdet(covariance)
    assert_allclose(inverse, np.linalg.inv(covariance), atol=1e-12)
    assert_allclose(logdet, np.linalg.slogdet(covariance)[1], atol=1e-12)
    assert np.isnan(linalg.inverse_and_logdet(-covariance)[1]).all()
    assert_allclose(jax.jit(linalg.cholesky)(covariance), np.linalg.cholesky(covariance), atol=1e-12)

    inverse, logdet, positive = linalg.general_inverse(square)
    assert_allclose(inverse, np.linalg.inv(square), atol=1e-9)
    assert_allclose(logdet, np.linalg.slogdet(square)[1], atol=1e-11)
    assert_array_equal(positive, np.linalg.det(square) > 0)

    repaired, _, definite = linalg.positive_inverse(indefinite)
    assert_array_equal(definite, np.linalg.eigvalsh(indefinite)[..., 0] > 0)
    assert np.linalg.eigvalsh(repaired).min() > 0


@pytest.mark.parametrize("size", [2, 5])
@pytest.mark.slow
def test_the_stated_derivatives_are_those_of_jaxs_own(size):
    def ours(x):
        return linalg.inv(x)[0, 1] + linalg.general_inverse(x)[1]

    def theirs(x):
        return jnp.linalg.inv(x)[0, 1] + jnp.linalg.slogdet(x)[1]

    x = np.random.default_rng(0).normal(size=(size, size))
    assert_allclose(jax.jit(jax.hessian(ours))(x), jax.jit(jax.hessian(theirs))(x), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    "function", [linalg.inverse_and_logdet, linalg.positive_inverse, linalg.general_inverse, linalg.cholesky]
)
def test_lapack_is_never_given_a_batch(function):
    """Concurrent batched calls deadlock in jaxlib."""
    text = jax.jit(jax.vmap(function)).lower(np.ones((8, 2, 13, 13))).as_text()
    calls = [line for line in text.splitlines() if "@lapack" in line]
    assert calls
    assert all("(tensor<13x13xf64>" in call for call in calls)


@pytest.mark.slow
def test_a_users_lapack_calls_get_no_batch_and_the_right_derivatives():
    def precision(times, r):
        return jnp.eye(len(times)) - r * (jnp.abs(times[:, None] - times) == 1)

    structure = eqjax.structure(r=eqjax.interval(0, 0.5))(lambda times, r: jnp.linalg.inv(precision(times, r)))
    (values,) = draw(0, n=(8,), variance=1, correlation=0)
    likelihood, r = eqjax.Likelihood([values], structure, mean="free"), np.array([0.1, 0.3])
    lowered = jax.jit(jax.vmap(jax.hessian(lambda r: likelihood.loglik({"r": r})))).lower(r)
    calls = [line for line in lowered.as_text().splitlines() if "@lapack" in line]
    assert calls
    assert all("(tensor<4x4xf64>" in call for call in calls)
    # The log-likelihood is n/2 sum log(1 - r e) over the eigenvalues e of the neighbours' matrix, and linear terms.
    e = 2 * np.cos(np.pi * np.arange(1, 5) / 5)
    assert_allclose(lowered.compile()(r), -4 * ((e / (1 - r[:, None] * e)) ** 2).sum(1), rtol=1e-10)
