"""Autodiff against hand-derived results, at 1e-9."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import eqjax
from tests.helpers import EQUICORRELATION, FIVE, assert_rate, draw, statistics
from tests.oracles.equicorrelation import Groups

TIGHT = {"rtol": 1e-9, "atol": 1e-9}
POINT = {
    "variance": np.array([1.3, 0.8, 2.1]),
    "correlation": np.array([0.3, -0.2, 0.6]),
    "mean": np.array([0.2, 1.4, 1.7]),
}


@pytest.mark.parametrize("mean", ["constant", "free"])
@pytest.mark.parametrize("hypothesis", EQUICORRELATION)
def test_estimates_and_logliks(hypothesis, mean):
    for seed, p in enumerate((2, 4, 11)):
        groups = draw(seed, p=p, correlation=(0.5, 0.1, -0.09))
        oracle, result = Groups(groups, mean), eqjax.hypotest(groups, hypothesis, mean=mean, tests=FIVE)
        for fit, eigenvalues in (
            (result.alternative, oracle.unrestricted()),
            (result.null, getattr(oracle, hypothesis)()),
        ):
            assert_allclose(fit.loglik, oracle.loglik(*eigenvalues), **TIGHT)
            for name, expected in oracle.params(*eigenvalues).items():
                assert_allclose(fit.params[name], expected, **TIGHT)


@pytest.mark.parametrize("hypothesis", EQUICORRELATION)
def test_statistics_follow_gills_equation(hypothesis):
    for seed in range(5):
        groups = draw(seed)
        found = statistics(eqjax.hypotest(groups, hypothesis, tests=FIVE))
        for name, expected in Groups(groups).statistics(hypothesis).items():
            assert_allclose(found[name], expected, **TIGHT)


@pytest.mark.parametrize("hypothesis", EQUICORRELATION[:2])
def test_the_papers_nuisance_block(hypothesis):
    groups = draw(7)
    result = eqjax.hypotest(groups, hypothesis, tests="w_star", nuisance="untied")
    expected = Groups(groups).statistics(hypothesis, untied=True)
    assert_allclose(result.statistic, expected["w_star"], **TIGHT)
    assert_allclose(result.tests["w_star"].details["log_delta"], (expected["w"] - expected["w_star_star"]) / 2, **TIGHT)


@pytest.fixture(scope="module")
def pieces():
    groups = draw(3)
    return eqjax.Likelihood(groups, eqjax.structures.compound_symmetry), Groups(groups)


def test_score_and_informations(pieces):
    likelihood, oracle = pieces
    score, observed, expected = oracle.derivatives(*POINT.values())
    assert likelihood.names[:4] == ("variance (1)", "variance (2)", "variance (3)", "correlation (1)")
    assert_allclose(likelihood.score(POINT), score, **TIGHT)
    assert_allclose(likelihood.observed_information(POINT), observed, **TIGHT)
    assert_allclose(likelihood.expected_information(POINT), expected, **TIGHT)


def test_a_mean_left_out_takes_its_best_value(pieces):
    likelihood, oracle = pieces
    covariance = {name: POINT[name] for name in ("variance", "correlation")}
    assert_allclose(likelihood.loglik(covariance), oracle.loglik(*oracle.eigenvalues(**covariance)), **TIGHT)


def test_canonical_parameter_tau_and_omega(pieces):
    likelihood, oracle = pieces
    theta, tau, omega = oracle.canonical(*oracle.eigenvalues(POINT["variance"], POINT["correlation"]), POINT["mean"])
    # Gill's t is a fixed linear map of ours: his rotation divides by p, and his squares carry -1/2.
    to_gill = np.kron([[0, -0.5 / oracle.p, 0], [oracle.p**-0.5, 0, 0], [0, 0, -0.5]], np.eye(3))
    assert_allclose(likelihood.canonical_parameter(POINT), to_gill.T @ theta, **TIGHT)
    assert_allclose(to_gill @ likelihood.tau(POINT), tau, **TIGHT)
    assert_allclose(to_gill @ likelihood.omega(POINT) @ to_gill.T, omega, **TIGHT)
    observed = oracle.canonical(*oracle.unrestricted(), oracle.means)[1]
    assert_allclose(to_gill @ likelihood.sufficient_statistics(), observed, **TIGHT)


@pytest.mark.parametrize("hypothesis", EQUICORRELATION)
def test_standard_errors(hypothesis):
    groups = draw(4)
    oracle, result = Groups(groups), eqjax.hypotest(groups, hypothesis, tests=FIVE)
    for fit, tied in (
        (result.alternative, ()),
        (result.null, result.findings.question.hypothesis.null.shared),
    ):
        information = oracle.derivatives(*fit.params.values(), oracle.means)[1][:6, :6]
        free = np.hstack(
            [
                np.kron(np.eye(2)[:, [i]], np.ones((3, 1)) if name in tied else np.eye(3))
                for i, name in enumerate(fit.params)
            ]
        )
        expected = np.sqrt(np.diag(free @ np.linalg.inv(free.T @ information @ free) @ free.T))
        assert_allclose(np.concatenate(list(fit.standard_errors.values())), expected, **TIGHT)


def test_the_example():
    found = [eqjax.hypotest(eqjax.example(), name, mean="free", tests="w").statistic for name in EQUICORRELATION]
    assert_allclose(found, [7.629226, 0.096297, 19.267427], atol=5e-7, rtol=0)


@pytest.mark.slow
def test_a_closed_form_that_is_not_the_maximum_is_found_out():
    """With another p in each group, pooling the groups' moments does not give the common covariance."""
    first, second = draw(0, n=(6, 7), p=5, variance=(1, 3), correlation=(0.1, 0.7))
    result = eqjax.hypotest([first[:, :2], second], "equal_covariance", tests="w")
    score = eqjax.Likelihood([first[:, :2], second], eqjax.structures.compound_symmetry).score(result.null.params)
    assert_allclose(score[:4].reshape(2, 2).sum(1), 0, atol=1e-8)
    truth = {"variance": 1, "correlation": 0.5}
    found = eqjax.simulate("equal_covariance", n=[10**5] * 2, p=[2, 5], truth=truth, tests="w", replicates=5_000)
    assert found.failures == 0
    assert_rate(found.rejection_rate()["w"], 0.05, 5_000)


@pytest.mark.slow
def test_wald_for_parallel_profiles_is_the_lawley_hotelling_trace():
    groups = [x + np.arange(4) * g for g, x in enumerate(draw(5))]
    changes = [np.diff(x) for x in groups]
    everyone = np.vstack(changes)
    within = sum(np.cov(x.T, bias=True) * len(x) for x in changes)
    between = np.cov(everyone.T, bias=True) * len(everyone) - within
    found = eqjax.hypotest(groups, "parallel_profiles", tests="wald").statistic
    assert found == pytest.approx(len(everyone) * np.trace(np.linalg.solve(within, between)), rel=1e-8)
