"""What a result says, and how it leaves the program."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import eqjax
from eqjax import Data
from eqjax.report import files
from tests.classical import oracles
from tests.helpers import FIVE, assert_rate, draw, statistics, with_gaps

HOSTILE = ["<script>x</script>", "\x1b[31m[bold]red", "=1+$\\bad$"]


def words(result):
    return " ".join(str(result).split())


@pytest.fixture(scope="module")
def example():
    return eqjax.hypotest(eqjax.example(), "equal_correlation")


def test_the_printed_result(example):
    text = words(example)
    assert text.startswith("At the 5% level, the data reject the hypothesis that the groups have the same intraclass")
    assert "2 groups, 27 subjects (16, 11), 4 occasions, no gaps" in text
    assert "In group 'Male' it turns an intraclass correlation of 0.48 into 0.17" in text
    assert "Left out srivastava_control" in example.summary()
    assert example.tests["srivastava_qmax"].mean == "free"
    assert "<table>" in example._repr_html_()


def test_the_calibrated_test_is_recommended_and_repeatable(example):
    test = example.tests["calibrated"]
    assert (example.statistic, example.pvalue) == (test.statistic, test.pvalue)
    assert (test.exact, test.resamples) == (True, 9_999)
    assert test.pvalue == (1 + np.sum(test.null_distribution >= test.statistic)) / 10_000
    assert_allclose(test.standard_error, np.sqrt(test.pvalue * (1 - test.pvalue) / 9_999))
    assert eqjax.hypotest(eqjax.example(), "equal_correlation").pvalue == test.pvalue
    other = eqjax.hypotest(eqjax.example(), "equal_correlation", seed=1).tests["calibrated"]
    assert not np.array_equal(other.null_distribution, test.null_distribution)


def test_a_calibrated_pvalue_agrees_with_the_exact_law_of_an_equivalent_test():
    """With two equal groups and p = 2, w* is a function of Srivastava's Q, whose law is known."""
    result = eqjax.hypotest(draw(1, n=(6, 6), p=2, variance=1, correlation=(0, 0.7)), "equal_correlation", mean="free")
    assert_rate(result.pvalue, result.tests["srivastava_qmax"].pvalue, 9_999)


def test_a_pvalue_at_its_floor_prints_as_a_bound():
    result = eqjax.hypotest(
        draw(0, n=(40, 40), variance=1, correlation=(0, 0.95)), "equal_correlation", tests="calibrated"
    )
    assert (result.pvalue, result.tests["calibrated"].is_bound) == (1e-4, True)
    assert "calibrated p <= 0.0001; w_star gives p = " in words(result)


@pytest.mark.slow
def test_a_bootstrap_on_gaps_stops_early_when_it_is_slow(monkeypatch):
    monkeypatch.setattr("eqjax.procedures.calibrated.SLOW_WORK", 0)
    groups = with_gaps(draw(1, n=(9, 9, 9), variance=1, correlation=0.6))
    stopped = eqjax.hypotest(groups, "equal_covariance", tests="calibrated").tests["calibrated"]
    whole = eqjax.hypotest(groups, "equal_covariance", tests="calibrated", resamples=9_999).tests["calibrated"]
    assert not stopped.exact
    assert stopped.details["stopped_early"]
    assert stopped.resamples < whole.resamples == 9_999 - whole.details["failures"]
    assert_rate(stopped.pvalue, whole.pvalue, stopped.resamples)
    assert np.allclose(stopped.null_distribution, whole.null_distribution[: stopped.resamples], atol=1e-7)


def test_only_the_named_tests_are_computed():
    result = eqjax.hypotest(draw(0), "equal_covariance", tests="han")
    assert (list(result.tests), result.recommended) == (["han"], "han")
    assert "analysis" not in vars(result.findings.observed)


def test_summaries_give_the_same_tests_as_the_raw_data():
    groups = draw(2)
    data = Data.from_summary([len(x) for x in groups], [x.mean(0) for x in groups], [np.cov(x.T) for x in groups])
    for hypothesis, mean, tests in (
        ("equal_variance", "constant", FIVE),
        ("equal_covariance", "free", [*FIVE, "han"]),
    ):
        found, expected = (
            statistics(eqjax.hypotest(each, hypothesis, mean=mean, tests=tests)) for each in (data, groups)
        )
        assert found == pytest.approx(expected, rel=1e-10)


def test_hans_and_boxs_criteria_are_the_reml_ratios():
    for hypothesis, test in (("equal_covariance", "han"), ("equal_matrices", "box_m")):
        result = eqjax.hypotest(draw(3), hypothesis, mean="free", estimator="reml", tests=["w", test])
        assert_allclose(result.tests["w"].statistic, result.tests[test].details["M"], rtol=1e-9)


@pytest.mark.slow
def test_sphericity_and_parallel_profiles():
    groups = draw(4, n=(6, 6), variance=1, correlation=0.3)
    result = eqjax.hypotest(groups, "sphericity", tests=["w", "calibrated", "mauchly"])
    assert_allclose(result.tests["w"].statistic, -12 * np.log(result.tests["mauchly"].details["W"]), rtol=1e-9)
    assert_allclose(result.pvalue, result.tests["mauchly"].pvalue, rtol=1e-7)
    assert "Greenhouse-Geisser" in words(result)
    assert_allclose(
        eqjax.hypotest(groups, "parallel_profiles", tests="w").statistic,
        -12 * np.log(oracles.wilks_lambda(groups)),
        rtol=1e-9,
    )


def test_zero_correlation_and_constant_mean():
    groups = draw(5)
    n = np.array([len(x) for x in groups])
    between = np.array([4 * x.mean(1).var() * len(x) for x in groups])
    left = np.array([x.var(0).sum() * len(x) for x in groups]) - between
    profile = n * np.array([4 * x.mean(0).var() for x in groups])
    zero = eqjax.hypotest(groups, "zero_correlation", tests=["w", "srivastava_max_f"], alternative="greater")
    assert_allclose(
        zero.statistic,
        np.sum(n * (4 * np.log((between + left) / 4) - np.log(between) - 3 * np.log(left / 3))),
        rtol=1e-9,
    )
    assert_allclose(
        zero.tests["srivastava_max_f"].pvalue,
        1 - stats.f.cdf(3 * between / left, n - 1, 3 * (n - 1)).max() ** 3,
        rtol=1e-8,
    )
    assert_allclose(
        eqjax.hypotest(groups, "constant_mean", tests="w").statistic,
        np.sum(3 * n * np.log1p(profile / left)),
        rtol=1e-9,
    )


def test_pairwise_comparisons():
    groups = dict(zip("abc", draw(0, n=(30, 30, 30), variance=1, correlation=(0.1, 0.1, 0.9)), strict=True))
    result = eqjax.hypotest(groups, "equal_correlation", tests="w_star")
    pairs = result.pairwise()
    assert "result.pairwise()" in words(result)
    assert pairs[["first", "second", "differ"]].to_numpy().tolist() == [
        ["a", "b", False],
        ["a", "c", True],
        ["b", "c", True],
    ]
    assert pairs["pvalue"][1] == eqjax.hypotest([groups["a"], groups["c"]], "equal_correlation", tests="w_star").pvalue
    ordered = pairs.sort_values("pvalue")
    assert_allclose(ordered["adjusted_pvalue"], np.maximum.accumulate(ordered["pvalue"] * [3, 2, 1]))


def test_assumption_checks_speak_when_they_should():
    def warnings(groups):
        return " ".join(eqjax.hypotest(groups, "equal_correlation", mean="free", tests=FIVE).warnings)

    groups = draw(0, n=(40, 40, 40))
    assert "far from compound_symmetry" in warnings([x * [1, 1, 2, 4] for x in groups])
    assert "heavy tails" in warnings([x * np.random.default_rng(0).standard_t(3, (40, 1)) for x in (groups[0],) * 3])


@pytest.mark.parametrize(("n", "p"), [(5, 5), (30, 4), (4, 12)])
@pytest.mark.slow
def test_clean_data_rarely_draw_a_warning(n, p):
    results = (
        eqjax.hypotest(draw(seed, n=(n,) * 3, p=p, correlation=0.4), "equal_correlation", tests=FIVE)
        for seed in range(300)
    )
    assert sum(bool(result.warnings) for result in results) <= stats.binom.ppf(0.9999, 300, 0.015)


def test_json_is_strict_and_versioned(example, tmp_path):
    example.save(tmp_path / "result.json")
    stored = json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
    assert stored == example.to_dict()
    assert (stored["format"], stored["format_version"]) == ("eqjax.result", 1)
    assert {key: stored["tests"]["w"][key] for key in ("statistic", "df")} == {
        "statistic": pytest.approx(4.987745378),
        "df": 1,
    }
    assert list(example.to_frame()["test"]) == list(example.tests)


def test_a_result_can_be_pickled(example):
    assert pickle.loads(pickle.dumps(example)).to_dict() == example.to_dict()


def test_labels_stay_text():
    result = eqjax.hypotest(dict(zip(HOSTILE, draw(0), strict=True)), "equal_correlation", tests=FIVE)
    assert "\x1b" not in str(result)
    assert "\\x1b[31m[bold]red" in str(result)
    assert "<script>" not in result._repr_html_()
    assert "&lt;script&gt;" in result._repr_html_()
    assert files.as_csv(pd.DataFrame({"@a": ["=1+1", "x"], "b": [-1.5, 2]})).splitlines() == [
        "'@a,b",
        "'=1+1,-1.5",
        "x,2.0",
    ]


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    target = tmp_path / "kept.json"
    target.write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(eqjax.DataError, match="No space left"):
        files.write_atomically(target, "new")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("kept.json", "old")]


@pytest.mark.parametrize(
    ("null", "claim"),
    [
        ({"shared": "all"}, "the groups have the same variance, under compound_symmetry (shared correlation)"),
        ({"fixed": {"correlation": 0.5}}, "the covariance follows compound_symmetry (fixed correlation = 0.5)"),
    ],
)
def test_the_verdict_names_what_a_users_null_restricts(null, claim):
    structure = eqjax.structures.compound_symmetry
    hypothesis = eqjax.Hypothesis(eqjax.Model(structure, **null), eqjax.Model(structure, shared="correlation"))
    assert claim in " ".join(str(eqjax.hypotest(eqjax.example(), hypothesis, tests="w")).split())


def test_the_summary_names_the_pairs_that_differ():
    alike = np.random.default_rng(0).normal(size=(12, 4))
    result = eqjax.hypotest({"a": alike, "b": alike, "c": 20 * alike}, "equal_covariance", tests="union_intersection")
    assert "By union_intersection, these pairs differ: a and c; b and c." in result.summary()
