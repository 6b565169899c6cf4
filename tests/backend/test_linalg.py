import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from eqjax.backend import linalg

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
def test_the_stated_derivatives_are_those_of_jaxs_own(size):
    def ours(x):
        return linalg.inv(x)[0, 1] + linalg.general_inverse(x)[1]

    def theirs(x):
        return jax.numpy.linalg.inv(x)[0, 1] + jax.numpy.linalg.slogdet(x)[1]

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
