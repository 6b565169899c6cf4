"""The robust test, the distributions that it is tried on, and the influence of single subjects."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import eqjax
from eqjax import Data, DataError
from eqjax.backend.batches import fetch
from eqjax.backend.precision import float64
from eqjax.resampling.exchanging import SubjectResampler
from eqjax.simulation.experiment import Experiment
from eqjax.simulation.running import Batching
from tests.helpers import FIVE, assert_rate, draw, with_gaps
from tests.oracles.dense import symmetric
from tests.studies import read, trial

slow = pytest.mark.slow
TRUTH = {"variance": [1, 4, 9], "correlation": 0.5}


@pytest.fixture(scope="module")
def dental():
    return eqjax.hypotest(eqjax.example(), "equal_correlation", mean="free")


def studentised(levels, errors, p):
    """Of equal_covariance under ML, from each group's centred levels and sums of squares within subjects."""
    squares, sizes = (
        [np.column_stack([a * a, e / (p - 1)]) for a, e in zip(levels, errors, strict=True)],
        np.array([1, p - 1]),
    )
    pooled, total = np.vstack(squares).mean(0), sum(map(len, squares))
    w = -sum(len(x) * np.log(x.mean(0) / pooled) @ sizes for x in squares)
    spread = sum((1 / len(x) - 1 / total) * ((x / pooled - 1) ** 2 @ sizes).sum() / 2 for x in squares)
    return w / (spread / (2 * len(squares) - 2))


def test_the_p_value_is_that_of_every_permutation_of_standardised_subjects():
    groups = draw(3, n=(4, 5), variance=(1, 3), correlation=0.4)
    levels = [2 * (x.mean(1) - x.mean()) for x in groups]
    errors = [4 * x.var(1) for x in groups]
    observed = studentised(levels, errors, 4)
    a, e = np.concatenate([x * np.sqrt(len(x) / (len(x) - 1)) for x in levels]), np.concatenate(errors)
    splits = [np.isin(np.arange(9), first) for first in itertools.combinations(range(9), 4)]
    everyone = [studentised([a[m] - a[m].mean(), a[~m] - a[~m].mean()], [e[m], e[~m]], 4) for m in splits]
    test = eqjax.hypotest(groups, "equal_covariance", tests="robust", resamples=9_999).tests["robust"]
    assert test.statistic == pytest.approx(observed, rel=1e-8)
    assert_allclose(np.unique(test.null_distribution.round(6)), np.unique(np.round(everyone, 6)), atol=2e-6)
    assert_rate(test.pvalue, np.mean(np.array(everyone) >= observed), 9_999)


def test_the_dental_verdict_rests_on_normality_and_on_one_child(dental):
    text = " ".join(str(dental).split())
    assert (dental.recommended, dental.pvalue < 0.05 < dental.tests["robust"].pvalue) == ("calibrated", True)
    assert "rests on normality" in text and "exact for normal data" in text
    assert "Without 'F10'" in dental.warnings[0] and "p = 0.0603" in dental.warnings[0]
    other = eqjax.hypotest(eqjax.example(), "equal_correlation", mean="free", normal=False)
    assert (other.recommended, other.pvalue) == ("robust", dental.tests["robust"].pvalue)
    assert "do not reject" in str(other).split(".")[0]


def test_a_robust_pvalue_that_lost_many_resamples_is_never_the_results(monkeypatch):
    every = SubjectResampler.statistics

    def losing_a_tenth(*arguments):
        return [jnp.asarray(each).at[::10].set(np.nan) for each in every(*arguments)]

    monkeypatch.setattr(SubjectResampler, "statistics", losing_a_tenth)
    options = {"mean": "free", "resamples": 200}
    result = eqjax.hypotest(eqjax.example(), "equal_correlation", **options)
    assert result.recommended == "calibrated" and "too many lost" in str(result.warnings)
    with pytest.raises(eqjax.FitError, match="10% of its resamples could not be fitted"):
        eqjax.hypotest(eqjax.example(), "equal_correlation", normal=False, **options)


def test_pairs_keep_the_test_that_was_asked_for():
    result = eqjax.hypotest(eqjax.example(), "equal_correlation", mean="free", tests="robust", resamples=200)
    assert result.pairwise()[["test", "pvalue"]].to_numpy().tolist() == [["robust", result.tests["robust"].pvalue]]


def test_summaries_have_no_robust_test():
    data = Data.from_summary([16, 11], np.zeros((2, 4)), [symmetric(1, 0.5, 4)] * 2)
    result = eqjax.hypotest(data, "equal_correlation", mean="free")
    assert "Left out robust: It resamples subjects" in str(result)
    for call in (result.influence, lambda: eqjax.hypotest(data, "equal_correlation", normal=False)):
        with pytest.raises(DataError, match="only summaries"):
            call()


def test_too_few_subjects_to_draw_with_replacement():
    with pytest.raises(DataError, match="needs at least 10 for this model"):
        eqjax.hypotest(draw(0, n=(6,), variance=1, correlation=0.5), "sphericity", tests="robust")


def assert_influence(table, hypothesis, roles, **options):
    found = eqjax.hypotest(read(table, **roles), hypothesis, tests=FIVE, **options).influence().set_index("subject")
    assert list(found.index) == list(table["id"].unique())
    for subject in found.index[[0, 9, -1]]:
        tests = eqjax.hypotest(read(table[table["id"] != subject], **roles), hypothesis, tests=FIVE, **options).tests
        expected = tests["w"].statistic, tests["w_star"].statistic, tests["w_star"].pvalue
        assert_allclose(found.loc[subject, ["w", "w_star", "pvalue"]].astype(float), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (trial(), {"mean": "free"}),
        pytest.param(trial(dropout=0.4), {"estimator": "reml"}, marks=slow),
        pytest.param(trial(dropout=0.4), {"mean": "~ arm + baseline + dose"}, marks=slow),
    ],
)
def test_influence_is_the_test_without_each_subject(table, options):
    assert_influence(table, "equal_correlation", {}, **options)


@slow
def test_the_influence_plot_names_the_deciding_subject(dental):
    assert [text.get_text() for text in eqjax.plot.influence(dental).texts] == ["F10"]


@slow
@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("uniform", stats.uniform(-np.sqrt(3), 2 * np.sqrt(3))),
        ("exponential", stats.expon(-1)),
        ("lognormal", stats.lognorm(0.75, -1 / np.sqrt(np.expm1(0.5625)), 1 / stats.lognorm(0.75).std())),
        ("t", stats.t(5, scale=np.sqrt(0.6))),
    ],
)
def test_each_distribution_has_its_law_and_the_truths_covariance(name, law):
    truth = {"variance": 4, "correlation": [0, 0.5]}
    experiment = Experiment("equal_covariance", n=[2, 2], p=3, truth=truth, distribution=name)
    with float64():
        source = experiment.source(Batching(experiment, 20_000).batch)
        values = fetch(source(range(20_000)).readings, slice(20_000)) * experiment.problem.unit / 2
    assert stats.kstest(values[0], law.cdf).pvalue > 1e-4
    products = values[6:10, None] * values[6:10]
    expected = np.block([[symmetric(1, 0.5, 3), np.zeros((3, 1))], [np.zeros(3), 1]])
    assert np.all(np.abs(products.mean(-1) - expected) < 4.5 * products.std(-1) / np.sqrt(20_000))


@pytest.mark.parametrize(
    ("hypothesis", "setting"),
    [
        ("equal_correlation", {"n": [10] * 3, "p": 4, "truth": TRUTH}),
        (
            "equal_correlation",
            {"design": Data.from_arrays(with_gaps(draw(0, n=(20,) * 3))), "truth": TRUTH, "mean": "free"},
        ),
        ("equal_precision", {"n": 30, "p": 2, "truth": {"subject_variance": 1, "error_variance": 1}}),
        ("compound_symmetry", {"n": [40], "p": 3, "truth": {"variance": 1, "correlation": 0.5}}),
    ],
)
@pytest.mark.slow
def test_the_level_holds_for_heavy_tails(hypothesis, setting):
    rates = eqjax.simulate(
        hypothesis, **setting, t_df=5, tests=["robust", "w"], resamples=39, replicates=1_000
    ).rejection_rate()
    permutes = hypothesis == "equal_correlation"  # drawing with replacement promises only to reject no more often
    assert_rate(rates["robust"] if permutes else max(rates["robust"], 0.05), 0.05, 1_000)
    assert rates["robust"] > 0
    assert rates["w"] > 0.09


@pytest.mark.slow
def test_its_power_is_its_own_rate_of_rejection():
    setting = {"n": [10] * 3, "p": 4, "truth": {"variance": 1, "correlation": [0.1, 0.5, 0.9]}, "t_df": 5}
    setting |= {"tests": ["robust", "w"], "resamples": 39, "replicates": 200}
    found = eqjax.power("equal_correlation", **setting).set_index("test")["power"]
    assert found["robust"] == eqjax.simulate("equal_correlation", **setting).rejection_rate()["robust"] > 0.4


def test_distributions_are_checked():
    for options, message in (
        ({"distribution": "lognorm"}, "Did you mean 'lognormal'"),
        ({"distribution": ["t", "t"]}, "2 names for 3 groups"),
        ({"distribution": "uniform", "t_df": 4}, "t_df belongs"),
    ):
        with pytest.raises(DataError, match=message):
            eqjax.simulate("equal_correlation", n=[5] * 3, p=4, truth=TRUTH, **options)
