import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from eqjax.numerics import linalg
from eqjax.numerics.elementary import log
from eqjax.numerics.lanes import map_lanes
from eqjax.numerics.runtime import float64
from eqjax.numerics.unroll import unrolled


@pytest.fixture(autouse=True)
def _precision():
    with float64():
        yield


def lanes_last(matrices):
    return np.moveaxis(matrices, (-2, -1), (0, 1))


def test_log_is_right_to_rounding():
    x = np.concatenate(
        [
            10.0 ** np.random.default_rng(0).uniform(-300, 300, 5000),
            1 + np.linspace(-0.4, 0.5, 999),
            [1 + 1e-15],
        ]
    )
    assert_allclose(log(x), np.log(x), rtol=5e-16, atol=0)
    assert np.isnan(log(np.array([0.0, -1.0, np.inf, np.nan]))).all()


@pytest.mark.parametrize("size", [1, 2, 3, 5, 13])
def test_inverses_and_determinants(size):
    square = np.random.default_rng(size).normal(size=(2, 3, size, size))
    covariance = square @ square.mT + np.eye(size)
    inverse, logdet = jax.jit(linalg.inverse_and_logdet)(lanes_last(covariance))
    assert_allclose(inverse, lanes_last(np.linalg.inv(covariance)), atol=1e-12)
    assert_allclose(logdet, np.linalg.slogdet(covariance)[1], atol=1e-12)
    assert np.isnan(jax.jit(linalg.inverse_and_logdet)(lanes_last(-covariance))[1]).all()

    inverse, *determinant = jax.jit(linalg.general_inverse)(lanes_last(square))
    assert_allclose(inverse, lanes_last(np.linalg.inv(square)), atol=1e-9)
    assert_allclose(determinant, np.linalg.slogdet(square), atol=1e-11)

    repaired, definite = jax.jit(linalg.positive_inverse)(lanes_last(square + square.mT - 3 * np.eye(size)))
    assert_allclose(definite, np.linalg.eigvalsh(square + square.mT)[..., 0] > 3)
    assert np.linalg.eigvalsh(np.moveaxis(repaired, (0, 1), (-2, -1))).min() > 0


@pytest.mark.parametrize(
    "function", [linalg.inverse_and_logdet, linalg.positive_inverse, linalg.general_inverse, linalg.cholesky]
)
def test_lapack_is_never_given_a_batch(function):
    """Concurrent batched calls deadlock in jaxlib."""
    calls = [
        line for line in jax.jit(function).lower(np.ones((13, 13, 2, 8))).as_text().splitlines() if "@lapack" in line
    ]
    assert calls
    assert all("(tensor<13x13xf64>" in call for call in calls)


@pytest.mark.parametrize("entries", [0, 27])
def test_unrolling_changes_no_value(entries):
    def function(x):
        padded = jnp.pad(x[1:], ((1, 0), (0, 0), (0, 0), (0, 0)), constant_values=2.0)
        mixed = jnp.concatenate([linalg.matmul(x, linalg.transpose(padded)), jnp.stack([x[0], x[1] ** 2])])
        looped = jax.lax.while_loop(
            lambda y: y.max() < 50, lambda y: 2 * jnp.abs(y) + linalg.over_groups(x[0]) ** 2, x[1]
        )
        return (
            mixed.sum(0),
            mixed.max((0, 1)),
            looped,
            x[::-1],
            jax.grad(lambda y: jnp.sin(y[0, 1] * y[1]).sum())(x),
        )

    x = np.random.default_rng(0).normal(size=(2, 2, 3, 4))
    for found, expected in zip(jax.jit(unrolled(function, entries=entries))(x), function(jnp.asarray(x)), strict=True):
        assert_allclose(found, expected, rtol=1e-13)


@pytest.mark.parametrize("wrap", [jnp.tanh, jax.nn.softplus, lambda s: jnp.linalg.det(s + jnp.eye(4))])
def test_map_lanes_is_vmap(wrap):
    def function(params):
        distance = jnp.abs(np.arange(3.0)[:, None] - np.arange(3.0))
        return jnp.outer(params["v"], params["v"]) * wrap(params["s"]) ** distance + jnp.diag(params["v"]) @ distance

    generator = np.random.default_rng(0)
    params = {"s": generator.uniform(size=5), "v": generator.normal(size=(3, 5))}
    assert_allclose(map_lanes(function, params), jax.vmap(function, -1, -1)(params), rtol=1e-13)
