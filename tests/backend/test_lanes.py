"""The CPU's interpreter against `jax.vmap`, which it must equal."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

from eqjax.backend.lanes.elementary import exp, log
from eqjax.backend.lanes.interpreter import map_lanes
from eqjax.backend.policy import CpuPolicy, current

pytestmark = pytest.mark.usefixtures("precise")


def test_log_is_right_to_rounding():
    x = np.r_[10.0 ** np.random.default_rng(0).uniform(-300, 300, 5000), 1 + np.linspace(-0.4, 0.5, 999), 1 + 1e-15]
    assert_allclose(log(x), np.log(x), rtol=5e-16, atol=0)
    assert_array_equal(log(np.array([0.0, -1.0, np.inf, np.nan])), [-np.inf, np.nan, np.inf, np.nan])


def test_exp_is_right_to_rounding():
    x = np.r_[np.random.default_rng(0).uniform(-708, 709.7, 5000), np.linspace(-2, 2, 4001), 1e-15, 709.78]
    assert_allclose(exp(x), np.exp(x), rtol=5e-16, atol=0)
    ends = np.array([0.0, -np.inf, -1e300, -746.0, 709.79, 1e300, np.inf, np.nan])
    assert_array_equal(exp(ends), [1, 0, 0, 0, np.inf, np.inf, np.inf, np.nan])


@pytest.mark.skipif(not isinstance(current(), CpuPolicy), reason="the CPU policy is not in use")
@pytest.mark.parametrize("costly", [jnp.exp, jnp.sqrt, jnp.log, jnp.reciprocal, jax.nn.sigmoid, lambda x: 3 / x])
def test_arithmetic_of_one_shape_is_cut_only_after_an_exponential(costly):
    def function(shared, x):
        total = x * x + x * shared
        part = costly(total)
        return total * part + x, part * x

    options = CpuPolicy().options(batched=True, size=1)
    program = jax.jit(partial(map_lanes, function), compiler_options=options).lower(np.ones(5), np.ones((5, 32)))
    assert program.compile().as_text().count(" fusion(") == (2 if costly in (jnp.exp, jax.nn.sigmoid) else 1)


def moving_entries(shared, x):
    padded = jnp.pad(x[1:], ((1, 0), (0, 1)), constant_values=2.0)
    stacked = jnp.stack([x[0], shared[:, 0] ** 2], 1)
    return (
        padded,
        stacked.T,
        x[::-1, ::2],
        jnp.split(x, [1]),
        x.reshape(-1),
        jnp.concatenate([x, shared]),
        x[:0],
        list(x),
    )


def sums_and_products(shared, x):
    long = jnp.tile(x.ravel(), 29)
    both = jnp.einsum("ij,kj,il->lk", x, shared, x), jnp.einsum("ij,ij->j", x, shared), long @ long
    return *both, long.sum(), long.max(), (long > 2).any(), x.min(0), x[:0].sum(), jnp.cumsum(x, 1), x.argmax(1)


def indexing(shared, x):
    best = x[0].argmax()
    at = np.array([1, 0, 1])
    return x[at], x[best], shared[best], shared.at[at].add(x[at]), x.at[best, 0].set(3.0), jnp.diag(x), jnp.diag(x[0])


def derivatives(shared, x):
    def f(v):
        return (jnp.log(1 + (shared @ v) ** 2) / jax.nn.sigmoid(v[0]) + jnp.sin(v) * jax.nn.softplus(v[1])).sum()

    return jax.hessian(f)(x[0]), jax.jacfwd(jnp.tanh)(x[1])


def loops(shared, x):
    def outer(state):
        count, y, z = state
        y = lax.while_loop(lambda y: y.max() < 5 * (count + 1), lambda y: 1.5 * jnp.abs(y) + 0.1, y)
        return count + 1, jnp.stack(list(y)[::-1]), z.T + y[0]

    state = lax.while_loop(lambda state: state[0] < 3, outer, (0, x[0], shared))
    never = lax.while_loop(lambda y: y[0, 0] > 99, jnp.exp, x)
    return state, never, lax.scan(lambda c, row: (c * row, c), x[0], x), lax.cond(x[0, 0] > 0, jnp.sin, jnp.cos, x)


def loops_by_case(shared, x):
    def doubled(row):
        return lax.while_loop(lambda state: state[0].max() < 9, lambda state: (2 * state[0], state[1] + 1), (row, 0))

    return jax.vmap(doubled)(jnp.abs(x)), jax.vmap(doubled)(jnp.abs(shared)), jax.vmap(doubled)(jnp.abs(x[:1]))


def other_types(shared, x):
    whole = (7 * x).astype(jnp.int32)
    single = x.astype(jnp.float32)
    return (
        whole // 3,
        whole % 4 == 1,
        single * single,
        jnp.where(np.eye(len(x)) > 0, whole, 0),
        x**whole,
        shared + 1,
        2.0,
    )


@pytest.mark.parametrize("size", [2, 3, 5])
@pytest.mark.parametrize(
    "function", [moving_entries, sums_and_products, indexing, derivatives, loops, loops_by_case, other_types]
)
def test_map_lanes_is_vmap(function, size):
    generator = np.random.default_rng(size)
    shared, each = generator.normal(size=(size, size)), generator.normal(size=(size, size, 8))
    options = CpuPolicy().options(batched=True, size=1)
    found = jax.jit(partial(map_lanes, function), compiler_options=options)(shared, each)
    expected = jax.jit(jax.vmap(function, (None, -1), -1))(shared, each)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        assert_allclose(ours, theirs, rtol=1e-11, atol=1e-12)
