"""A user's structure is known by what it computes now."""

from itertools import product

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import eqjax
from eqjax.backend.precision import float64
from eqjax.models import library
from eqjax.models.identity import fingerprinted
from eqjax.models.library.components import CROSSED, REPLICATED
from tests.helpers import compilations, draw
from tests.oracles.dense import autoregressive

(VALUES,) = draw(0, n=(8,), variance=1, correlation=0)
SHAPE = np.eye(4)


@eqjax.structure(variance=eqjax.positive())
def reads_a_global(times, variance):
    return variance * SHAPE


def closing_over(shape):
    inner = jax.jit(lambda variance: variance * shape)
    return eqjax.structure(variance=eqjax.positive())(lambda times, variance: inner(variance))


def loglik(structure):
    return eqjax.Likelihood([VALUES], structure, mean="free").loglik({"variance": 2})


def expected(shape):
    return stats.multivariate_normal(VALUES.mean(0), 2 * shape).logpdf(VALUES).sum()


def test_a_changed_global_gives_a_new_program(monkeypatch):
    before = eqjax.Likelihood([VALUES], reads_a_global, mean="free")
    monkeypatch.setitem(globals(), "SHAPE", autoregressive(1, 0.8, 4))
    assert_allclose(loglik(reads_a_global), expected(SHAPE))
    assert_allclose(before.loglik({"variance": 2}), expected(np.eye(4)))  # compiled only now, yet as it was made


def test_an_array_within_an_inner_jit_counts():
    for shape in (np.eye(4), autoregressive(1, 0.8, 4)):
        assert_allclose(loglik(closing_over(shape)), expected(shape))


def test_the_same_computation_compiles_once():
    structure = closing_over(autoregressive(1, 0.3, 4))
    copy = cloudpickle.loads(cloudpickle.dumps(reads_a_global))
    first = loglik(structure), loglik(reads_a_global)
    with compilations() as compiled:
        assert (loglik(structure), loglik(copy)) == first
    assert compiled == []


@pytest.mark.parametrize("difference", ["far from the probes", "in a callback", "in a domain"])
@float64()
def test_structures_that_differ_have_other_fingerprints(difference):
    def made(number):
        table = np.r_[np.ones(50), number]
        functions = {
            "far from the probes": lambda t, a: a * jnp.diag(jax.jit(lambda i: jnp.asarray(table)[i])(t.astype(int))),
            "in a callback": lambda t, a: a * jnp.diag(jax.pure_callback(lambda t: t + number, t, t)),
            "in a domain": lambda t, a: a * jnp.eye(len(t)),
        }
        domain = eqjax.interval(0, number if difference == "in a domain" else 1)
        return fingerprinted(eqjax.structure(a=domain)(functions[difference]), np.array([1.0, 50.0])).fingerprint

    assert made(2.0) == made(2.0) != made(3.0)


def test_built_in_structures_that_compute_differently_have_different_names_in_the_cache():
    variants = [library.agreement(*choices) for choices in product([CROSSED, REPLICATED], *[[False, True]] * 2)]
    assert len(set(map(repr, variants))) == 8
