"""Cluster trials, sphericity of degenerate levels, single subjects, and the same subjects twice."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import eqjax
from benchmarks.cluster_trials import trial
from eqjax import Data, DataError, FitError, Hypothesis, Model, structures
from eqjax.backend.precision import float64
from eqjax.models.named import ask
from eqjax.problem.from_data import observe
from eqjax.problem.singularity import singularity
from eqjax.procedures import battery
from tests.faults.cases import COLUMNS, INPUTS, RIGHT, study, warned
from tests.helpers import FIVE, assert_rate, draw, statistics, with_gaps

SYMMETRIC = structures.compound_symmetry


def test_a_cluster_trial_gets_an_answer_and_is_told_how():
    data = study("cluster_trial", occasion=None)
    result = eqjax.hypotest(data, "equal_correlation", resamples=999)
    assert (result.estimator, result.recommended) == ("reml", "calibrated")
    assert "by REML, because" in warned(result)
    assert result.pvalue == eqjax.hypotest(data, "equal_correlation", estimator="reml", resamples=999).pvalue


@pytest.mark.slow
def test_cluster_trials_never_fail_and_hold_their_level(monkeypatch):
    """Each trial has its own resamples. With the same 99 for all, their error would not average out."""
    monkeypatch.setattr(battery, "MOST_ON_HOST", 0)  # so many trials repay a program, which draws the same resamples
    results = (
        eqjax.hypotest(trial(seed), "equal_correlation", tests="calibrated", resamples=99, seed=seed)
        for seed in range(1_000)
    )
    tests = [result.tests["calibrated"] for result in results]
    assert sum(test.details["failures"] for test in tests) < 0.01 * 99 * len(tests)
    for level in (0.05, 0.25):  # within .022 to .078, and .195 to .305
        assert_rate(np.mean([test.pvalue <= level for test in tests]), level, len(tests))


def test_explicit_ml_stays_ml_but_a_depleted_pvalue_is_not_recommended():
    failed = depleted = 0
    for seed in range(10):
        try:
            result = eqjax.hypotest(trial(seed), "equal_correlation", estimator="ml", tests="calibrated", resamples=99)
        except FitError:
            failed += 1
            continue
        is_depleted = result.tests["calibrated"].details["failures"] > 0.05 * 99
        assert (result.estimator, result.recommended) == ("ml", "w" if is_depleted else "calibrated")
        assert ("too many lost" in warned(result)) == is_depleted
        depleted += is_depleted
    assert failed and depleted


def test_sound_data_keep_ml():
    result = eqjax.hypotest(with_gaps(draw(1, n=(9, 9, 9), variance=1, correlation=0.6)), "equal_covariance")
    assert (result.estimator, result.warnings) == ("ml", ())


@pytest.mark.parametrize("name", ["change_from_baseline", "square"])
def test_sphericity_needs_only_the_contrasts(name):
    data = study(name)
    result = eqjax.hypotest(data, "sphericity")
    assert_allclose(result.tests["mauchly"].details["W"], RIGHT[name]["W"], rtol=1e-9)
    assert_allclose(result.tests["w"].statistic, -sum(data.n) * np.log(RIGHT[name]["W"]), rtol=1e-9)
    assert_allclose(result.pvalue, result.tests["mauchly"].pvalue, rtol=1e-7)
    assert (result.data, result.hypothesis) == (data, "sphericity")
    assert "those of the differences" in " ".join(str(result).split())


def test_centring_subjects_or_summarising_them_changes_no_test_of_sphericity():
    (values,) = draw(4, n=(12,), variance=1, correlation=0.3)
    centred = values - values.mean(1, keepdims=True)
    summary = Data.from_summary(12, centred.mean(0), np.cov(centred.T))
    expected = eqjax.hypotest([values], "sphericity")
    for data in ([centred], summary):
        result = eqjax.hypotest(data, "sphericity")
        assert_allclose([result.pvalue, result.statistic], [expected.pvalue, expected.statistic], rtol=1e-8)
        assert_allclose(result.null.params["contrast_variance"], expected.null.params["contrast_variance"], rtol=1e-8)
    with pytest.raises(DataError, match="With mean='free', sphericity is tested"):
        eqjax.hypotest([centred], "sphericity", mean="constant")
    with pytest.raises(DataError, match="always holds"):
        eqjax.hypotest([values[:, :2]], "sphericity")


def test_changes_from_baseline_with_a_dropout():
    (values,) = draw(4, n=(12,), p=3, variance=1, correlation=0.3)
    changes = values - values[:, :1]
    changes[0, 2] = np.nan

    def deviance(means, matrix):
        whole = stats.multivariate_normal(means, matrix).logpdf(changes[1:, 1:]).sum()
        return -2 * (whole + stats.norm(means[0], np.sqrt(matrix[0, 0])).logpdf(changes[0, 1]))

    null = optimize.minimize(lambda x: deviance(x[:2], np.exp(x[2]) * (1 + np.eye(2))), np.zeros(3))
    full = optimize.minimize(lambda x: deviance(x[:2], (r := np.array([[x[2], 0], x[3:]])) @ r.T), [0, 0, 1, 0.5, 1])
    assert_allclose(eqjax.hypotest([changes], "sphericity", tests="w").statistic, null.fun - full.fun, atol=1e-6)


def test_a_group_of_single_subjects_needs_only_its_correlation_fixed_or_shared():
    data, fixed = study("unclustered_arm", occasion=None), {"correlation": {"A": 0}}
    hypothesis = Hypothesis(Model(SYMMETRIC, shared="variance", fixed=fixed), Model(SYMMETRIC, fixed=fixed))
    result = eqjax.hypotest(data, hypothesis, resamples=199)
    assert_allclose(result.tests["w"].statistic, RIGHT["unclustered_arm"]["w"], atol=1e-6)
    assert result.recommended == "calibrated"
    # A's correlation is in no likelihood, so sharing it changes nothing.
    shared = Hypothesis(Model(SYMMETRIC, shared="all"), Model(SYMMETRIC, shared="correlation"))
    assert_allclose(eqjax.hypotest(data, shared, tests="w").statistic, RIGHT["unclustered_arm"]["w"], atol=1e-6)
    with pytest.raises(DataError, match=r"Group 'A' has one measurement a subject.*'correlation' is not identified"):
        eqjax.hypotest(data, "equal_variance")


def test_a_group_of_one_subject_is_valid_where_the_covariance_is_pooled():
    groups = draw(0, n=(9, 1), variance=1, correlation=0.3)
    result = eqjax.hypotest(groups, "sphericity", tests=["w", "calibrated"])
    alone = eqjax.hypotest(groups[:1], "sphericity", tests=["mauchly"]).tests["mauchly"]
    assert_allclose([result.pvalue, result.statistic], [alone.pvalue, -10 * np.log(alone.details["W"])], rtol=1e-7)


@pytest.mark.parametrize(
    ("column", "gaps", "message"),
    [
        (lambda x: x[:, 0] - 2 * x[:, 2], False, "occasion 'sum' is a linear function of 'a', 'c'"),
        (lambda x: x[:, 1], True, "occasion 'sum' is a linear function of 'b'"),
        (lambda x: 0 * x[:, 0] + 0.1, False, "occasion 'sum' is constant"),
        (lambda x: 0 * x[:, 0] + 0.1, True, "occasion 'sum' is constant"),
    ],
)
def test_the_column_that_makes_a_matrix_singular_is_named(column, gaps, message):
    groups = [np.c_[x, column(x)] for x in draw(0, n=(9, 9, 9), p=3)]
    data = Data.from_arrays(with_gaps(groups) if gaps else groups, occasions=["a", "b", "c", "sum"])
    with pytest.raises(DataError, match=message):
        eqjax.hypotest(data, "equal_matrices")


@float64()
def test_a_relation_that_an_incomplete_subject_breaks_is_no_singularity():
    def diagnosis():
        data = Data.from_arrays([values], occasions=["a", "b", "c"])
        return singularity(data, observe(data, ask("compound_symmetry", "constant"))[0].alternative)

    (values,) = draw(0, n=(12,), p=3, variance=1, correlation=0.3)
    values[3:, 2], values[:3, 1] = values[3:, 0], np.nan
    assert diagnosis() is None
    values[:3, 2] = values[:3, 0]
    assert "'c' is a linear function of 'a'" in diagnosis()


def test_the_same_subjects_in_two_groups_draw_a_warning():
    frame = pd.read_csv(INPUTS / "same_subjects.csv")
    found = stats.pearsonr(*frame.pivot_table("value", "subject", "group").to_numpy().T, alternative="greater")
    text = warned(eqjax.hypotest(study("same_subjects"), "equal_correlation", tests="w"))
    assert f"30 ids occur in several groups, and their values correlate across the groups (r = {found[0]:.2f}," in text
    assert f"p = {found.pvalue:.1e}" in text


@pytest.mark.slow
def test_ids_that_only_restart_rarely_draw_that_warning():
    group, subject, occasion = np.indices((3, 8, 4)).reshape(3, -1)
    frame = pd.DataFrame({"group": group, "subject": subject, "occasion": occasion})
    sets = (eqjax.read(frame.assign(value=np.ravel(draw(seed, n=(8, 8, 8)))), **COLUMNS) for seed in range(300))
    count = sum("same subjects" in warned(eqjax.hypotest(data, "equal_correlation", tests=FIVE)) for data in sets)
    assert count <= stats.binom.ppf(0.9999, 300, 0.01)


def test_no_warning_advises_a_test_that_refuses_the_data():
    instruments = study("subject_by_instrument", group=None, instrument="instrument")
    text = warned(eqjax.hypotest(instruments, "equal_precision", tests="w"))
    assert "equal_repeatability" in text and "equal_matrices" not in text
    for n, advised in ((4, False), (40, True)):
        groups = [x * [1, 1, 1, 30] for x in draw(0, n=(n, 40, 40))]
        text = warned(eqjax.hypotest(groups, "equal_correlation", mean="free", tests=FIVE))
        assert "far from compound_symmetry" in text and ("equal_matrices" in text) == advised


@pytest.mark.parametrize("exponent", [510, 511, 512, -520])
def test_data_at_the_ends_of_the_floats_print(exponent):
    groups = draw(0)
    result, plain = (
        eqjax.hypotest([x * 2.0**e for x in groups], "equal_correlation", tests=FIVE) for e in (exponent, 0)
    )
    assert statistics(result) == statistics(plain)
    with np.errstate(over="ignore"):
        expected = np.ldexp(plain.alternative.params["variance"], 2 * exponent)
    assert_allclose(result.alternative.params["variance"], expected, rtol=1e-9)
    assert ("beyond the range of a float" in " ".join(str(result).split())) == (exponent in (512, -520))
