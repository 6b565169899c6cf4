"""Estimates that lay outside their limits, limits outside their range, and reports that one failed fit ruined."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import eqjax
from eqjax import structures
from tests.faults.cases import TABLES, printed, warned
from tests.oracles.components import same

FIGURES = ["estimate", "lower", "upper"]
RATINGS = {"subject": "subject", "instrument": "rater", "value": "score"}


def forms(data, **options):
    return eqjax.reliability(data, **options).to_frame().set_index("form")


def test_an_estimate_is_by_the_estimator_of_its_limits():
    values = np.random.default_rng(0).normal(size=(20, 3, 4))
    levels = values.mean(2, keepdims=True)
    between = 4 * ((levels - levels.mean(1, keepdims=True)) ** 2).sum() / 40
    within = ((values - levels) ** 2).sum() / 180
    fit = eqjax.fit(list(values), "compound_symmetry", mean="constant")
    (row,) = (table := fit.interval("variance")).to_dict("records")
    assert row["lower"] < row["estimate"] == pytest.approx((between + 3 * within) / 4)
    assert "may differ from the ML fit's" in printed(table)


def test_an_anova_estimate_beyond_the_range_gives_way():
    report = eqjax.reliability([[[3, 5], [4, 4], [4, 4], [4, 3]]])
    rows = report.to_frame().set_index("form")
    assert (rows["lower"] <= rows["estimate"]).all() and (rows["estimate"] <= rows["upper"]).all()
    assert rows["estimate"]["ICC(2,1)"] == -1 and "gives an ICC(2,1) of -1.143" in printed(report)


@pytest.mark.parametrize("times", [1, 10])
def test_the_raters_biases_do_not_touch_consistency(times):
    table = pd.read_csv(TABLES / "large_rater_bias.csv")
    table["score"] += (times - 1) * table.groupby("rater")["score"].transform("mean")
    assert_allclose(
        forms(eqjax.read(table, **RATINGS)).loc["ICC(3,1)", FIGURES].tolist(), [0.7094, 0.506, 0.8586], atol=1e-4
    )


def test_a_ratio_to_a_variance_of_zero_has_a_lower_limit():
    table = pd.read_csv(TABLES / "rater_variance_zero.csv")
    y, by_subject, by_rater = table["score"].to_numpy(), same(table, "subject"), same(table, "rater")

    def least_deviance(ratio):
        def deviance(x):
            precision = np.linalg.inv(np.exp(x[0]) * (by_subject + by_rater / ratio) + np.exp(x[1]) * np.eye(len(y)))
            residuals = y - (precision @ y).sum() / precision.sum()
            return residuals @ precision @ residuals - np.linalg.slogdet(precision)[1] + np.log(precision.sum())

        return optimize.minimize(deviance, [0, 0]).fun

    fit = eqjax.fit(eqjax.read(table, **RATINGS), structures.components("subject", "rater"), estimator="reml")
    estimate, lower, upper = fit.interval(lambda p: p["subject"] / p["rater"])[FIGURES].iloc[0]
    assert estimate == upper == np.inf
    assert least_deviance(lower) - least_deviance(np.inf) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-5)


def test_a_share_that_is_zero_without_one_lot_has_limits():
    def share(p):
        return p["lot"] / (p["lot"] + p["lot:wafer"] + p["error_variance"])

    data = eqjax.read(TABLES / "six_lots.csv", subject=["lot", "wafer"], value="y", covariates=["arm", "x"])
    fit = eqjax.fit(data, structures.components("lot", "lot:wafer"), mean="~ arm + x", estimator="reml")
    (row,) = fit.interval(share, normal=False).to_dict("records")
    assert row["lower"] == 0 and row["estimate"] == pytest.approx(share(fit.params)[0]) and 0.99 < row["upper"] <= 1
    assert row["method"].startswith("jackknife")


def test_a_share_has_its_upper_limit_while_another_variance_stays_at_zero():
    """Every day of a lot has the same mean, so the profile is that of a one-way table."""
    generator = np.random.default_rng(1)
    errors = generator.normal(size=(6, 3, 2))
    values = errors - errors.mean(2, keepdims=True) + 0.35 * generator.normal(size=(6, 1, 1))
    lot, day, _ = np.indices(values.shape).reshape(3, -1)
    data = eqjax.read(pd.DataFrame({"lot": lot, "day": day, "y": values.ravel()}), subject=["lot", "day"], value="y")
    fit = eqjax.fit(data, structures.components("lot", "lot:day"), estimator="reml")
    upper = fit.interval(lambda p: p["lot"] / sum(p.values()))["upper"][0]
    f = 6 * values.mean((1, 2)).var(ddof=1) / values.reshape(6, -1).var(1, ddof=1).mean()

    def deviance(ratio):
        return 5 * np.log(ratio) + 35 * np.log(5 * f / ratio + 30)

    w = deviance(1 + 6 * upper / (1 - upper)) - deviance(max(f, 1))
    assert w == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-5)


def test_raters_who_differ_on_one_subject_still_get_their_report():
    scores = np.array([1, 2, 3, 4, 5, 2, 3, 4, 1, 3])
    rows = forms([np.column_stack([scores, scores + (np.arange(10) == 9)])], normal=False)
    assert_allclose(rows.loc["SEM", FIGURES].tolist(), [np.sqrt(1 / 20), 0, np.inf])
    assert rows.loc["ICC(2,1)", ["lower", "upper"]].tolist() == [-1, 1]
    assert "no estimate without one of the subjects" in rows["method"]["ICC(2,1)"]
    assert_allclose(rows.loc["bias", FIGURES].tolist(), [-0.1, *stats.t.interval(0.95, 9, -0.1, 0.1)])


@pytest.mark.parametrize(("mean", "form"), [("constant", "ICC(1,1)"), ("free", "ICC(3,1)"), ("~ occasion", "ICC(3,1)")])
def test_one_groups_icc_has_one_interval(mean, form):
    generator = np.random.default_rng(0)
    table = generator.normal(size=(9, 1)) + generator.normal(size=(9, 4))
    errors = table - table.mean(1, keepdims=True)
    df, errors = (27, errors) if mean == "constant" else (24, errors - errors.mean(0))
    f = 4 * table.mean(1).var(ddof=1) / ((errors**2).sum() / df) / np.array([1, *stats.f.ppf([0.975, 0.025], 8, df)])
    data = eqjax.Data.from_arrays([table], occasions=list("abcd"))
    result = eqjax.hypotest(data, "zero_correlation", mean=mean, tests="w")
    for rows in (
        eqjax.fit(data, "compound_symmetry", mean=mean).interval("correlation"),
        result.intervals().query("parameter == 'correlation'"),
        result.reliability(),
        forms(data).loc[[form]],
    ):
        assert_allclose(rows[FIGURES].iloc[0], (f - 1) / (f + 3), rtol=1e-9)


def test_differences_that_are_not_those_of_the_figures_say_why():
    report = eqjax.reliability(eqjax.read(TABLES / "shared_raters.csv", group="group", **RATINGS))
    assert "would give -0.354 for the ICC(2,1) of A - B, 0.2193 for the SEM of A - B" in printed(report)
    assert "one model of all the groups" in printed(report)


@pytest.mark.parametrize(
    ("name", "words"),
    [("paired_readings", "errors are correlated within a replicate"), ("practice_effect", "as practice or harder")],
)
def test_reliability_runs_the_checks_of_hypotest(name, words):
    table = pd.read_csv(TABLES / f"{name}.csv")
    data = eqjax.read(table, **dict(zip(["subject", "instrument", "occasion", "value"], table.columns, strict=True)))
    assert words in warned(eqjax.reliability(data, raters="fixed", sessions=False))
    assert words in warned(eqjax.hypotest(data, "equal_repeatability", tests="bartlett"))
