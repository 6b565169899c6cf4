"""Small tables that once gave a wrong number in silence, a crash or a dead end.

They are made up. `tables/right.json` has the answers of dense REML fits in SciPy on the raw columns.
"""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import eqjax
from eqjax import DataError, FitError, cli
from tests.faults.cases import warned
from tests.studies import profile_loglik

TABLES = Path(__file__).with_name("tables")
RIGHT = json.loads((TABLES / "right.json").read_text())
TRIAL = {"group": "arm", "subject": "id", "occasion": "visit", "value": "y"}
GAUGE = {"subject": "part", "instrument": "operator", "value": ["t1", "t2", "t3"]}


def table(name, **roles):
    return eqjax.read(next(TABLES.glob(f"{name}.*")), **roles)


def frame(name):
    return pd.read_csv(TABLES / f"{name}.csv")


def assert_fits(data, mean, right, structure="random_effects"):
    fit = eqjax.fit(data, structure, mean=mean, estimator="reml")
    assert fit.loglik == pytest.approx(right["loglik"], abs=1e-6)
    return fit


def assert_coefficients(fit, right):
    assert_allclose(fit.coefficients.loc[list(right), "estimate"], list(right.values()), atol=1e-5)


def bartlett(rows, instrument, subject, value):
    """SciPy's test of one sample an instrument, which has the squares and degrees of freedom of its errors."""
    samples = []
    for _, own in rows.groupby(instrument):
        squares = ((own[value] - own.groupby(subject)[value].transform("mean")) ** 2).sum()
        sample = np.arange(len(own) - own[subject].nunique() + 1.0)
        samples.append(sample * np.sqrt(squares / ((sample - sample.mean()) ** 2).sum()))
    return stats.bartlett(*samples)


def test_an_instrument_leaves_the_hours_as_they_are():
    data = table("crossover_hours", subject="id", instrument="drug", occasion="hour", value="y")
    right = RIGHT["crossover_hours"]
    assert_coefficients(assert_fits(data, "~ drug + hour", right), right["coefficients"])


@pytest.mark.parametrize("role", ["time", "occasion", "covariates"])
def test_dates_share_one_origin(role):
    data = table("event_dates", subject="id", value="y", **{role: "date"} | {"covariates": ["date", "surgery"]})
    right = RIGHT["event_dates"]
    assert_coefficients(assert_fits(data, "~ I(date >= surgery)", right), right["coefficients"])
    assert f"in days since '{frame('event_dates')['date'].min()}'" in " ".join(data.notes)


def test_staggered_entry_leaves_the_visits_in_order():
    data, right = table("visits_and_dates", **TRIAL, time="date"), RIGHT["visits_and_dates"]
    assert data.occasions == tuple(f"Week {week}" for week in range(6))
    assert_allclose(np.diff(data.times), 7)
    fit = assert_fits(data, "~ arm + visit", right, "ar1")
    assert_coefficients(fit, right["coefficients"])
    assert_allclose(fit.params["correlation"], right["correlation"], atol=1e-5)
    assert "unevenly" not in warned(fit)


def test_ids_that_restart_in_each_site():
    roles = {"occasion": "visit", "time": "day", "value": "y"}
    merged = eqjax.fit(table("site_ids", subject="id", covariates="site", **roles), "random_effects", mean="~ day")
    assert "75% of the readings repeat" in warned(merged) and "subject=['site', 'id']" in warned(merged)
    data = table("site_ids", subject=["site", "id"], **roles)
    fit = assert_fits(data, "~ day", RIGHT["site_ids"])
    assert (data.n, fit.warnings, fit.subjects()["subject"][0]) == ((48,), (), "A/1")
    with pytest.raises(DataError, match="list both columns in subject"):
        table("site_ids", subject="id", occasion="visit", value="y")


def test_a_retest_keeps_the_visits_and_the_free_mean():
    data = table("repeated_visit", **TRIAL, time="day")
    assert data.occasions == ("Week 0", "Week 4", "Week 8", "Week 12") and "'7' at 'Week 8'" in data.notes[-1]
    assert (data.gaps, data.complete) == (0, False)
    fit = assert_fits(data, None, RIGHT["repeated_visit"])
    assert (fit.mean, fit.warnings) == ("free", ())
    with pytest.raises(DataError, match=r"'7' has two readings at occasion 'Week 8'.*continuous_ar1"):
        eqjax.fit(data, "ar1")


def test_a_retest_under_every_mean_of_a_test():
    data, rows = table("repeated_visit", **TRIAL, time="day"), frame("repeated_visit")
    same = rows["id"].to_numpy()[:, None] == rows["id"].to_numpy()
    for mean, cells in (("constant", rows["arm"]), ("free", rows["arm"] + rows["visit"])):
        result = eqjax.hypotest(data, "equal_covariance", mean=mean, resamples=99)
        variance, correlation = (result.null.params[name][0] for name in ("variance", "correlation"))
        v = variance * np.where(np.eye(len(rows)), 1, correlation * same)
        expected = profile_loglik(rows["y"], pd.get_dummies(cells).to_numpy(float), v)
        assert result.null.loglik == pytest.approx(expected, abs=1e-6)
        assert "han" in result.omitted and ("means differ" in warned(result)) == (mean == "constant")


def test_sites_stored_as_text_are_categories():
    data, right = table("text_sites", **TRIAL | {"value": "chg"}, covariates="site"), RIGHT["text_sites"]
    sites = {name: value for name, value in right["coefficients"].items() if name.startswith("site")}
    assert_coefficients(assert_fits(data, "~ arm + site", right), sites)
    assert "number(site)" in data.notes[-1]


@pytest.mark.parametrize("formula", RIGHT["trial"])
def test_formulas_are_those_of_r(formula):
    right = RIGHT["trial"][formula]
    fit = assert_fits(table("trial", **TRIAL, covariates=["week", "age"]), formula, right)
    assert_allclose(fit.coefficients["estimate"][1:], list(right["coefficients"].values()), atol=1e-5)


def test_fit_and_compare_warn_of_the_same_subjects_in_two_groups():
    data = table("crossover", group="drug", subject="id", occasion="hour", value="y")
    (expected,) = [
        each
        for each in eqjax.hypotest(data, "equal_covariance", mean="free", tests="w").warnings
        if "same subj" in each
    ]
    assert expected in eqjax.fit(data, "random_effects").warnings
    with pytest.warns(UserWarning, match="seem to be the same subjects"):
        eqjax.compare(data, ["random_effects"])


@pytest.mark.parametrize("structure", ["heterogeneous_ar1", "unstructured"])
def test_a_variance_that_the_mean_uses_up_is_not_estimable(structure):
    mean, rows = "~ base + arm * visit", frame("sparse_last")
    data = eqjax.read(rows, **TRIAL, covariates="base")
    fit = eqjax.fit(data, structure, mean=mean)
    (name,) = fit.unidentified
    assert (fit.estimator, fit.boundary) == ("reml", ())
    assert "do not identify" in warned(fit) and "[Week 28" in warned(fit)
    assert np.isnan(fit.params[name][..., -1]).all() and np.isnan(fit.standard_errors[name][..., -1]).all()
    is_last = fit.coefficients.index.str.contains("Week 28")
    assert fit.coefficients[is_last].isna().all(axis=None) and fit.coefficients[~is_last].notna().all(axis=None)
    assert json.loads(json.dumps(fit.to_dict(), allow_nan=False))["unidentified"] == [name]

    # The two readings at the last visit tell nothing of the rest, so a dense fit without them is the oracle.
    rows = rows[rows["visit"] != "Week 28"]
    place = rows["visit"].str.removeprefix("Week ").astype(int).to_numpy() // 4 - 1
    if structure == "unstructured":
        matrix = fit.params["covariance"][0][:-1, :-1]
    else:
        deviations, lags = np.sqrt(fit.params["variance"][0, :-1]), np.abs(np.subtract.outer(range(6), range(6)))
        matrix = np.outer(deviations, deviations) * fit.params["correlation"][0] ** lags
    v = matrix[np.ix_(place, place)] * (rows["id"].to_numpy()[:, None] == rows["id"].to_numpy())
    x = np.column_stack([rows["base"], pd.get_dummies(rows["arm"] + rows["visit"]).astype(float)])
    assert fit.loglik == pytest.approx(profile_loglik(rows["y"], x, v, reml=True), abs=1e-6)
    error = np.sqrt(np.linalg.inv(x.T @ np.linalg.solve(v, x))[0, 0])
    assert fit.coefficients.loc["base", "standard_error"] == pytest.approx(error)
    with pytest.raises(FitError, match="'reml'"):
        eqjax.fit(data, structure, mean=mean, estimator="ml")


@pytest.mark.parametrize("mean", ["free", "~ base + arm * visit"])
def test_no_test_counts_a_parameter_that_the_mean_uses_up(mean):
    with pytest.raises(DataError, match="'covariance' is not identified: the mean fits"):
        eqjax.hypotest(table("sparse_last", **TRIAL, covariates="base"), "compound_symmetry", mean=mean, tests="w")


@pytest.mark.parametrize("layout", ["wide", "long"])
def test_k_is_the_harmonic_mean_of_the_ratings(layout):
    wide, right = frame("sparse_raters"), RIGHT["sparse_raters"]
    data = eqjax.read(wide, value=list(wide)[1:])
    if layout == "long":
        data = eqjax.read(wide.melt("clip"), subject="clip", value="value")
    rows = eqjax.hypotest(data, "zero_correlation", mean="constant", tests="w").reliability()
    assert_allclose(rows["estimate"], [right["ICC(1,1)"], right["ICC(1,k)"]], atol=1e-6)
    assert rows["readings"][1] == pytest.approx(right["k"])


def test_the_difficulties_of_items_are_no_errors():
    data = table("paired_alphas", subject="person", instrument="form", value=[f"item{i}" for i in range(1, 6)])
    assert "Use mean='free'" in warned(eqjax.hypotest(data, "equal_reliability", tests="w"))
    result = eqjax.hypotest(data, "equal_reliability", mean="free", tests="w")
    alphas = result.reliability().query("form == 'ICC(3,k)'")
    assert dict(zip(alphas["instrument"], alphas["estimate"], strict=True)) == pytest.approx(
        RIGHT["paired_alphas"]["alpha"]
    )
    assert result.warnings == () and result.pvalue > 0.5
    # Feldt's (1965) limits for alpha.
    feldt = 1 - (1 - alphas["estimate"].to_numpy()[:, None]) * stats.f.ppf([0.975, 0.025], 79, 79 * 4)
    assert_allclose(alphas[["lower", "upper"]], feldt)


def test_errors_that_correlate_within_a_replicate():
    roles = {"subject": "subject", "instrument": "device", "occasion": "trial", "value": "value"}
    result = eqjax.hypotest(table("linked_replicates", **roles), "equal_repeatability", tests="bartlett")
    assert "errors are correlated within a replicate" in warned(result)
    advised = table("linked_replicates", subject=["subject", "trial"], instrument="device", value="value")
    assert advised.n == (60,) and advised.complete


MANY = {"subject": "video", "instrument": "rater", "occasion": "session", "value": "score"}


@pytest.mark.parametrize("tests", ["bartlett", None])
def test_many_raters_get_bartletts_test(tests):
    result = eqjax.hypotest(table("many_raters", **MANY), "equal_repeatability", tests=tests)
    expected = bartlett(frame("many_raters"), "rater", "video", "score")
    assert result.recommended == "bartlett" and "do not reject" in str(result)
    assert result.statistic == pytest.approx(expected.statistic)
    assert result.tests["bartlett"].approximations["chi_square"] == pytest.approx(expected.pvalue)
    assert "far from" not in warned(result)


def test_labelled_codes_among_the_measurements():
    roles = {"group": "arm", "value": [f"q{i}" for i in range(1, 6)]}
    warning = warned(eqjax.hypotest(table("labelled_missing", **roles), "equal_correlation", mean="free", tests="w"))
    assert """-1 for "Don't know\"""" in warning and "missing=[-2, -1]" in warning and "Never" not in warning
    for missing in ([-2, -1], ["Don't know", "Missing: no answer"]):
        data = table("labelled_missing", **roles, missing=missing)
        assert data.gaps == 23 and "missing=" not in " ".join(data.notes)


def test_case_weights_count_subjects():
    data, right = table("counted_ratings", value=["rater1", "rater2"]), RIGHT["counted_ratings"]
    assert data.n == (right["subjects"],) and "weights its cases by 'count'" in data.notes[0]
    rows = eqjax.hypotest(data, "zero_correlation", mean="constant", tests="w").reliability()
    assert rows["estimate"][0] == pytest.approx(right["ICC(1,1)"])


@pytest.mark.parametrize(
    ("name", "message"), [("error_cell", "'#DIV/0!' in column 'y', row 3"), ("cut_short", "cut short")]
)
def test_damaged_files_are_refused(name, message):
    with pytest.raises(DataError, match=message):
        table(name, subject="id", occasion="t", value="y")


@pytest.mark.parametrize("tests", [None, "bartlett"])
def test_an_operator_whose_trials_always_agree_is_named(tests):
    with pytest.raises(DataError, match="readings of 'Op A' always agree"):
        eqjax.hypotest(table("steady_operator", **GAUGE), "equal_repeatability", tests=tests)
    two = eqjax.read(frame("steady_operator").query("operator != 'Op C'"), **GAUGE)
    with pytest.raises(DataError, match="readings of 'Op A' always agree"):
        eqjax.hypotest(two, "equal_precision", tests="w")


def test_clusters_get_the_constant_mean():
    rows = frame("cluster_null")
    result = eqjax.hypotest(eqjax.read(rows, subject="clinic", value="score"), "zero_correlation", tests="w")
    f = stats.f_oneway(*(each for _, each in rows.groupby("clinic")["score"])).statistic
    assert result.mean == "constant"
    assert result.reliability()["estimate"][0] == pytest.approx((f - 1) / (f + 9))


def test_operators_with_batches_of_their_own():
    data = table("nested_gauge", subject="batch", instrument="operator", occasion="trial", value="value")
    result = eqjax.hypotest(data, "equal_repeatability", tests=["bartlett", "w"], estimator="reml")
    expected = bartlett(frame("nested_gauge"), "operator", "batch", "value")
    assert result.statistic == pytest.approx(expected.statistic) and round(result.pvalue, 3) == 0.041
    with pytest.raises(DataError, match=r"instrument 'A' and instrument 'B'.*test equal_repeatability"):
        eqjax.hypotest(data, "equal_reliability")


def test_a_far_cell_costs_no_memory():
    assert table("stray_cell", subject="id", occasion="t", value="y").n == (20,)


@pytest.mark.parametrize(
    ("name", "readings"),
    [("rated_once", 60), ("gauge", 90), ("cluster_null", 120), ("site_ids", 192), ("nested_gauge", 45)],
)
def test_the_proposed_command_runs_and_uses_every_reading(name, readings, capsys):
    with pytest.raises(DataError, match="--value"):
        cli.app(["test", str(TABLES / f"{name}.csv"), "--tests", "w", "--json"], standalone_mode=False)
    _, *words = shlex.split(capsys.readouterr().out.strip().splitlines()[-1])
    cli.app(words, standalone_mode=False)
    content = json.loads(capsys.readouterr().out)
    data = (content[0] if isinstance(content, list) else content)["data"]
    assert sum(data["n"]) * len(data["occasions"]) == readings


def test_a_nearly_singular_matrix_with_dropouts():
    """With monotone dropout, the maximum is that of each visit's regression on the earlier ones."""
    expected = 0.0
    for _, arm in frame("steep_slopes").groupby("arm"):
        wide = arm.pivot(index="id", columns="week", values="y").to_numpy()
        for visit in range(wide.shape[1]):
            rows = wide[~np.isnan(wide[:, visit]), : visit + 1]
            _, (squares,), *_ = np.linalg.lstsq(np.column_stack([np.ones(len(rows)), rows[:, :-1]]), rows[:, -1])
            expected -= len(rows) / 2 * (np.log(2 * np.pi * squares / len(rows)) + 1)
    data = table("steep_slopes", group="arm", subject="id", occasion="week", value="y")
    fit = eqjax.fit(data, eqjax.Model(eqjax.structures.unstructured), mean="~ arm * C(week)")
    assert fit.loglik == pytest.approx(expected, abs=1e-5)
