"""Curved models against the N x N reference: gaps, AR(1), parallel means, REML, partial ties and nesting."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import eqjax
from eqjax import Hypothesis, Model, structures
from tests.helpers import FIVE, draw, statistics, with_gaps
from tests.oracles.dense import Reference, autoregressive, symmetric

GROUPS = draw(11, n=(6, 5, 7))
SYMMETRIC = structures.compound_symmetry


def each_group(matrix):
    return lambda theta: [matrix(v, r, 4) for v, r in zip(theta[:3], theta[3:], strict=True)]


def common_correlation(x):
    return [*x[:3], x[3], x[3], x[3]]


def check(result, reference):
    """The reference's finite differences are good to about 1e-6."""
    assert_allclose(
        [result.null.loglik, result.alternative.loglik],
        [reference.loglik(reference.tilde), reference.loglik(reference.hat)],
        atol=1e-8,
    )
    found = statistics(result)
    for name, expected in reference.statistics().items():
        assert_allclose(found[name], expected, rtol=1e-5, atol=1e-5, err_msg=name)
    assert result.tests["w"].df == len(reference.hat) - len(reference.null)


@pytest.mark.parametrize(
    ("gaps", "mean", "estimator"),
    [
        (False, "free", "ml"),
        (False, "free", "reml"),
        (False, "constant", "reml"),
        (True, "constant", "ml"),
        (True, "constant", "reml"),
        (True, "parallel", "ml"),
        (False, "parallel", "reml"),
    ],
)
def test_equal_correlation(gaps, mean, estimator):
    groups = with_gaps(GROUPS) if gaps else GROUPS
    result = eqjax.hypotest(groups, "equal_correlation", mean=mean, estimator=estimator, tests=FIVE)
    reference = Reference(groups, each_group(symmetric), common_correlation, [1, 1, 1, 0.1], mean, estimator == "reml")
    check(result, reference)
    assert_allclose(
        np.concatenate(list(result.alternative.standard_errors.values())),
        reference.standard_errors(),
        rtol=1e-5,
    )


@pytest.mark.slow
def test_ar1_with_a_shared_correlation():
    hypothesis = Hypothesis(Model(structures.ar1, shared=["correlation"]), Model(structures.ar1))
    reference = Reference(GROUPS, each_group(autoregressive), common_correlation, [1, 1, 1, 0.1], "constant")
    check(eqjax.hypotest(GROUPS, hypothesis, tests=FIVE), reference)


def test_tying_some_groups_and_fixing_another():
    null = Model(SYMMETRIC, shared={"correlation": ["1", "3"]}, fixed={"variance": {"2": 1.5}})
    reference = Reference(
        GROUPS,
        each_group(symmetric),
        lambda x: [x[0], 1.5, x[1], x[2], x[3], x[2]],
        [1, 1, 0.1, 0.1],
        "constant",
    )
    result = eqjax.hypotest(GROUPS, Hypothesis(null, Model(SYMMETRIC)), tests=FIVE)
    check(result, reference)
    assert result.null.params["variance"][1] == 1.5
    assert result.null.standard_errors["variance"][1] == 0


def test_an_alternative_with_ties_of_its_own():
    hypothesis = Hypothesis(Model(SYMMETRIC, shared="all"), Model(SYMMETRIC, shared=["correlation"]))
    reference = Reference(
        GROUPS,
        lambda x: each_group(symmetric)(common_correlation(x)),
        lambda x: [x[0]] * 3 + [x[1]],
        [1, 0.1],
        "constant",
    )
    check(eqjax.hypotest(GROUPS, hypothesis, tests=FIVE), reference)


@pytest.mark.slow
def test_ar1_nested_in_unstructured():
    groups, lower = draw(5, n=(14,), p=3, variance=1, correlation=0.5), np.tril_indices(3)

    def whole(theta):
        return [theta[[[0, 1, 3], [1, 2, 4], [3, 4, 5]]]]

    result = eqjax.hypotest(
        groups, Hypothesis(Model(structures.ar1), Model(structures.unstructured)), mean="free", tests=FIVE
    )
    check(result, Reference(groups, whole, lambda x: autoregressive(*x, 3)[lower], [1, 0.3], "free"))


@pytest.mark.slow
def test_the_dense_route_equals_the_block_route():
    @eqjax.structure(variance=eqjax.positive(), correlation=eqjax.interval(lambda p: -1 / (p - 1), 1))
    def by_hand(times, variance, correlation):
        return variance * (correlation + (1 - correlation) * jnp.eye(len(times)))

    hypothesis = Hypothesis(Model(by_hand, shared=["correlation"]), Model(by_hand))
    for estimator, scale in (("ml", 1), ("reml", 1e-100), ("ml", 1e100)):
        groups = [x * scale for x in GROUPS]
        dense, block = (
            eqjax.hypotest(groups, h, mean="free", estimator=estimator, tests=FIVE)
            for h in (hypothesis, "equal_correlation")
        )
        assert statistics(dense) == pytest.approx(statistics(block), rel=1e-8)
        assert_allclose(dense.null.params["variance"], block.null.params["variance"], rtol=1e-8)
        assert_allclose(dense.null.loglik, block.null.loglik, rtol=1e-10)


def test_a_different_p_in_each_group():
    groups = [x.copy() for x in GROUPS]
    groups[1][:, 3:] = np.nan
    result = eqjax.hypotest([groups[0], GROUPS[1][:, :3], groups[2]], "equal_correlation", tests=FIVE)
    check(result, Reference(groups, each_group(symmetric), common_correlation, [1, 1, 1, 0.1], "constant"))
