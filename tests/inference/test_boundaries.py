"""Variance components at zero, open ends, the unbounded likelihood, and the fallback optimiser."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import eqjax
from eqjax import Data, Hypothesis, Model, structures
from eqjax.solving import data_set
from tests.classical import oracles
from tests.helpers import FIVE, assert_rate, draw, evaluations, with_gaps
from tests.oracles.equicorrelation import Groups

RANDOM = structures.random_effects


@pytest.mark.parametrize("mean", ["free", "parallel"])
@pytest.mark.slow
def test_random_effects_against_yokoyamas_closed_form(mean):
    for correlation in (0.5, -0.25):
        groups = draw(1, n=(6, 6), variance=1, correlation=correlation)
        result = eqjax.hypotest(groups, "random_effects", mean=mean, tests=["w", "calibrated"])
        w, subject, error = oracles.yokoyama(groups, mean)
        assert_allclose([result.tests["w"].statistic, result.null.params["error_variance"][0]], [w, error], rtol=1e-9)
        assert_allclose(result.null.params["subject_variance"], subject, rtol=1e-9, atol=0)
        assert_allclose(result.tests["w"].pvalue, stats.chi2.sf(w, [8, 9]).mean(), rtol=1e-8)
        assert result.null.boundary == (("subject_variance",) if correlation < 0 else ())
        assert result.tests["calibrated"].exact


def test_a_null_on_the_boundary_uses_the_mixture():
    hypothesis = Hypothesis(Model(RANDOM, fixed={"subject_variance": 0}), Model(RANDOM))
    groups = draw(2, correlation=(0.5, -0.25, 0.4))
    result, oracle = eqjax.hypotest(groups, hypothesis, tests=FIVE), Groups(groups)
    flat = (oracle.A + oracle.B) / (oracle.n * 4)
    w = (
        (oracle.deviances(flat, flat) - oracle.deviances(*oracle.unrestricted())) * np.greater(*oracle.unrestricted())
    ).sum()
    assert result.alternative.params["subject_variance"][1] == 0
    assert_allclose(result.statistic, w, rtol=1e-9)
    assert_allclose(result.pvalue, stats.binom.pmf([1, 2, 3], 3, 0.5) @ stats.chi2.sf(w, [1, 2, 3]), rtol=1e-8)
    for name in FIVE[1:]:
        assert result.tests[name].statistic is result.tests[name].pvalue is None
        assert "boundary" in result.tests[name].reason
    assert "boundary of its range" in " ".join(result.warnings)


@pytest.mark.slow
def test_the_mixture_has_its_size_at_large_n():
    hypothesis = Hypothesis(Model(structures.spherical), Model(RANDOM))
    found = eqjax.simulate(hypothesis, n=[100_000] * 2, p=4, truth={"variance": 1}, replicates=20_000)
    assert found.failures == 0
    assert set(found.omitted) == {"w_star", "w_star_star", "score"}
    assert_rate(found.rejection_rate()["w"], 0.05, 20_000)


def test_an_open_end_is_reported_as_a_boundary():
    @eqjax.structure(variance=eqjax.positive(), share=eqjax.interval(0, 1))
    def positive_only(times, variance, share):
        return variance * (share + (1 - share) * jnp.eye(len(times)))

    groups = draw(2, correlation=(0.5, -0.25, 0.4))
    result = eqjax.hypotest(
        groups,
        Hypothesis(Model(positive_only, shared="all"), Model(positive_only)),
        mean="free",
        tests=["w", "score"],
    )
    oracle = Groups(groups, "free")
    a, b = oracle.unrestricted()
    a[1] = b[1] = (oracle.A[1] + oracle.B[1]) / (4 * oracle.n[1])
    assert result.alternative.params["share"][1] == 0
    assert result.alternative.boundary == ("share",)
    assert_allclose(result.alternative.loglik, oracle.loglik(a, b), atol=1e-8)
    assert result.tests["score"].pvalue is None


@pytest.mark.parametrize(
    ("p", "q"), [(1, 3), *(pytest.param(*sizes, marks=pytest.mark.slow) for sizes in ((3, 5), (1, 1), (2, 2)))]
)
def test_instruments_against_the_closed_forms(p, q):
    on_boundary = 0
    for seed in range(60):
        generator = np.random.default_rng(seed)
        subject = generator.normal(0, seed % 3, (8, 1))
        first, second = (
            subject + generator.normal(0, 1 + seed % 4, (8, p)),
            5 + subject + generator.normal(size=(8, q)),
        )
        result = eqjax.hypotest(Data.from_instruments(first, second), "equal_precision", tests="w")
        assert_allclose(result.statistic, oracles.glr(first, second), atol=1e-6)
        on_boundary += bool(result.alternative.boundary)
        if p == q == 1:
            params = result.alternative.params
            assert_allclose(
                [*params["error_variance"][0], *params["subject_variance"]],
                oracles.appendix_a(first, second),
                rtol=1e-8,
                atol=0,
            )
    assert on_boundary > 0


def test_unequal_clusters_without_an_interior_maximum():
    """One largest cluster and negative correlation: ML rises without bound, and REML does not."""
    groups = draw(0, n=(5, 6, 6), correlation=(-0.33, 0.3, 0.3))
    groups[0][1:, 3] = np.nan
    groups[0][1:, :3] -= 0.97 * groups[0][1:, :3].mean(1, keepdims=True)
    with pytest.raises(eqjax.FitError, match="reml"):
        eqjax.hypotest(groups, "equal_correlation", estimator="ml", tests="w")
    by_default, by_reml = (eqjax.hypotest(groups, "equal_correlation", estimator=x, tests="w") for x in (None, "reml"))
    assert np.isfinite(by_reml.statistic)
    assert (by_default.estimator, by_default.statistic) == ("reml", by_reml.statistic)


@pytest.mark.parametrize("role", ["large", "fallback"])
def test_lbfgs_reaches_the_same_maximum(role, monkeypatch):
    groups = with_gaps(draw(11, n=(6, 5, 7)))
    expected = eqjax.hypotest(groups, "equal_correlation", tests="w").statistic
    if role == "large":
        monkeypatch.setattr(data_set, "_LARGE_WORK", 0)
    with evaluations(monkeypatch, (2, 2, 2)):  # too few for Newton's method alone
        assert_allclose(eqjax.hypotest(groups, "equal_correlation", tests="w").statistic, expected, rtol=1e-9)
