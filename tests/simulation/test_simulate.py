import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import eqjax
from eqjax.backend.precision import float64
from eqjax.resampling.variates import Stream, chi_square_series, key_of
from eqjax.simulation.experiment import Experiment
from tests.helpers import GILL, assert_rate, draw, drawn, evaluations, with_gaps
from tests.oracles.dense import autoregressive
from tests.oracles.equicorrelation import Groups


def assert_uniform(pvalues):
    assert stats.kstest(pvalues, "uniform").pvalue > 1e-4


@pytest.mark.parametrize("df", [1, 2.5, 4, 20, 10**7])
def test_variates_are_the_quantiles_of_the_same_uniforms(df):
    def both(index):
        stream, slots = Stream(key_of(0), index), np.arange(1, 3)
        return stream.normal(slots), stream.chi_square(chi_square_series(df), slots)

    with float64():
        normal, chi_square = map(np.asarray, jax.jit(jax.vmap(both, out_axes=1))(np.arange(50_000, dtype=np.uint64)))
    assert_allclose(chi_square, stats.chi2.ppf(stats.norm.cdf(normal), df), rtol=2e-6)
    assert_uniform(stats.norm.cdf(normal).ravel())
    for first, second in (
        (normal[0], normal[1]),
        (normal[0, 1:], normal[0, :-1]),
        (normal[0, 1:], normal[1, :-1]),
    ):
        assert abs(np.corrcoef(first, second)[0, 1]) < 4 / np.sqrt(50_000)


def test_wishart_draws_with_gaps_and_fewer_subjects_than_occasions():
    design = eqjax.Data.from_arrays(with_gaps(draw(0, n=(4, 5, 5))))
    truth = {"covariance": autoregressive(2, 0.6, 4)}
    experiment = Experiment("equal_covariance", design=design, truth=truth, mean="free")
    ((mean, scatter),) = drawn(experiment, 40_000)
    plan, unit = experiment.problem.design.counts, experiment.problem.unit
    for group, term in plan.terms():
        n, sigma = (
            plan.subjects[group, term],
            truth["covariance"] * np.outer(*[plan.patterns[group, term]] * 2) / unit**2,
        )
        spread = sigma**2 + np.outer(np.diag(sigma), np.diag(sigma))
        for found, df in (
            (scatter[group, term], n - 1),
            (n * mean[group, term, :, None] * mean[group, term, None], 1),
        ):
            assert np.all(np.abs(found.mean(-1) - df * sigma) <= 4.5 * np.sqrt(df * spread / 40_000))
            assert_allclose(found.var(-1), df * spread, rtol=0.1)  # 5 standard errors of a chi-square's variance


def test_a_true_profile_lands_on_the_occasions_that_were_observed():
    design = eqjax.Data.from_arrays(with_gaps(draw(0)))
    truth = {"variance": 1e-6, "correlation": 0, "mean": [3, 0, 0, -3]}
    experiment = Experiment("equal_covariance", design=design, truth=truth)
    ((mean, _),) = drawn(experiment, 1)
    plan, profile = experiment.problem.design.counts, np.array(truth["mean"])
    readings = plan.patterns * plan.subjects[..., None]
    level = (readings * profile).sum((1, 2), keepdims=True) / readings.sum((1, 2), keepdims=True)
    expected = plan.patterns * (profile - level)
    assert_allclose(mean[..., 0] * experiment.problem.unit, expected, atol=0.01)


@pytest.mark.slow
def test_sizes_match_an_independent_simulation_of_raw_data():
    found = eqjax.simulate("equal_correlation", **GILL, replicates=100_000)
    each = [
        Groups(draw(seed, n=[5] * 5, p=5, variance=1, correlation=0.5)).statistics("equal_correlation")
        for seed in range(3_000)
    ]
    assert found.failures == 0
    for name, values in found.statistics.items():
        assert stats.ks_2samp(values, [one[name] for one in each]).pvalue > 1e-4
    assert_rate(found.rejection_rate()["w"], 0.126, 100_000, 100_000)  # as printed in Gill's Table 1
    rate = found.rejection_rate(0.013)["score"]
    assert rate == np.mean(stats.chi2.sf(found.statistics["score"], 4) <= 0.013)
    assert found.standard_error(0.013)["score"] == pytest.approx(np.sqrt(rate * (1 - rate) / 100_000))
    assert found.cramer_von_mises()["w_star"] == pytest.approx(
        stats.cramervonmises(found.statistics["w_star"], "chi2", (4,)).statistic
    )
    assert (
        json.loads(json.dumps(found.to_dict(), allow_nan=False))["tests"]["w"]["rejection_rate"]
        == found.rejection_rate()["w"]
    )


@pytest.mark.parametrize("hypothesis", ["equal_correlation", "equal_variance"])
def test_a_replicate_depends_on_its_index_alone(hypothesis):
    whole, chunked = (
        eqjax.simulate(hypothesis, **GILL, replicates=count, chunk_size=size)
        for count, size in ((3_000, None), (2_000, 77))
    )
    for name, values in chunked.statistics.items():
        assert_array_equal(values, whole.statistics[name][:2_000])
    assert eqjax.simulate(hypothesis, **GILL, replicates=10, seed=1).statistics["w"][0] != whole.statistics["w"][0]


def test_counts_give_the_same_answers_as_kept_values():
    kept, counted = (
        eqjax.simulate("equal_correlation", **GILL, replicates=50_000, keep=keep) for keep in (True, False)
    )
    assert counted.rejection_rate(0.01) == kept.rejection_rate(0.01)
    assert counted.cramer_von_mises() == pytest.approx(kept.cramer_von_mises(), rel=0.01)
    with pytest.raises(eqjax.DataError, match="keep=True"):
        counted.rejection_rate(0.01234)


def test_failed_fits_are_counted_and_left_out(monkeypatch):
    with evaluations(monkeypatch, (4, 4, 4)):
        found = eqjax.simulate("equal_correlation", **GILL, replicates=2_000)
    assert 0 < found.failures == found.undefined["w"] == np.isnan(found.statistics["w"]).sum() < 2_000
    assert f"Failed fits: {found.failures:,}" in " ".join(str(found).split())


@pytest.mark.slow
def test_heavy_tails_match_an_independent_simulation():
    found = eqjax.simulate("equal_covariance", **GILL, replicates=20_000, t_df=5)
    expected = []
    for seed in range(2_000):
        scales = np.sqrt(np.random.default_rng(10_000 + seed).chisquare(5, (5, 5, 1)))
        oracle = Groups(
            (np.array(draw(seed, n=[5] * 5, p=5, variance=1, correlation=0.5)) - np.arange(5)[:, None, None]) / scales
        )
        expected.append(2 * (oracle.loglik(*oracle.unrestricted()) - oracle.loglik(*oracle.equal_covariance())))
    assert stats.ks_2samp(found.statistics["w"], expected).pvalue > 1e-4


def test_a_true_mean_gives_the_noncentral_f_power():
    truth = {"variance": 2, "correlation": 0.5, "mean": [0, 0.5, 1]}
    found = eqjax.simulate("constant_mean", n=10, p=3, truth=truth, tests="srivastava_max_f", replicates=20_000)
    assert_rate(found.rejection_rate()["srivastava_max_f"], stats.ncf.sf(stats.f.isf(0.05, 2, 18), 2, 18, 5), 20_000)


@pytest.mark.parametrize(
    ("hypothesis", "setting"),
    [
        ("equal_correlation", {**GILL, "tests": ["srivastava_qmax", "srivastava_control"]}),
        ("equal_covariance", {**GILL, "tests": ["han", "union_intersection", "srivastava_range"]}),
        (
            "equal_precision",
            {
                "n": 8,
                "p": 2,
                "q": 4,
                "truth": {"subject_variance": 1, "error_variance": 2},
                "tests": ["T", "F", "F_star"],
            },
        ),
        (
            "equal_matrices",
            {
                "n": [5, 9],
                "p": 3,
                "truth": {"covariance": autoregressive(1, 0.7, 3)},
                "tests": ["calibrated"],
            },
        ),
        (
            "random_effects",
            {
                "n": [6, 6],
                "p": 4,
                "truth": {"subject_variance": 0, "error_variance": 1},
                "tests": ["calibrated", "modified"],
            },
        ),
    ],
)
@pytest.mark.slow
def test_exact_tests_have_uniform_pvalues(hypothesis, setting):
    found = eqjax.simulate(hypothesis, **setting, replicates=10_000)
    assert not any(found.undefined.values())
    for pvalues in found.pvalues.values():
        assert_uniform(pvalues)


@pytest.mark.parametrize(
    ("hypothesis", "n"),
    [
        ("equal_correlation", [5] * 5),
        pytest.param("equal_covariance", [3, 5, 12, 4, 4], marks=pytest.mark.slow),
        pytest.param("equal_variance", [5] * 5, marks=pytest.mark.slow),
    ],
)
def test_the_calibrated_test_has_its_size(hypothesis, n):
    found = eqjax.simulate(hypothesis, **{**GILL, "n": n}, tests="calibrated", resamples=199, replicates=4_000)
    assert_rate(found.rejection_rate()["calibrated"], 0.05, 4_000)


def test_every_test_has_its_size_at_large_n():
    found = eqjax.simulate("equal_variance", **{**GILL, "n": [10**6] * 5}, replicates=20_000)
    for pvalues in found.pvalues.values():
        assert_uniform(pvalues)


def test_power_and_sample_size_against_the_exact_f_test():
    """Two instruments: the F test's power is known, and it needs no simulated critical value."""
    setting = {"p": 3, "truth": {"subject_variance": 1, "error_variance": [2, 1]}, "replicates": 20_000}

    def exact(n):
        low, high = stats.f.ppf([0.025, 0.975], 2 * n, 2 * n) / 2
        return stats.f.cdf(low, 2 * n, 2 * n) + stats.f.sf(high, 2 * n, 2 * n)

    curve = eqjax.power("equal_precision", sizes=[10, 30], tests="F", **setting)
    assert np.all(np.abs(curve["power"] - curve["n"].map(exact)) < 4 * curve["standard_error"])
    found = eqjax.sample_size("equal_precision", power=0.9, test="F", **setting)
    assert exact(found.n - 1) - 4 * found.standard_error < 0.9 < exact(found.n) + 4 * found.standard_error


def test_power_under_the_null_is_the_level():
    curve = eqjax.power("equal_correlation", **GILL, tests=["w", "w_star", "score"], replicates=20_000)
    assert np.all(np.abs(curve["power"] - 0.05) < 4 * curve["standard_error"])
