"""Means with covariates, subjects' own times and random slopes, against dense fits in SciPy."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import eqjax
from eqjax import DataError, Hypothesis, Model, cli, structures
from tests.helpers import FIVE, assert_rate, statistics
from tests.oracles.dense import Reference, jacobian, symmetric
from tests.studies import best, decaying, line, matrix_of, profile_loglik, read, trial, whole_covariance

slow = pytest.mark.slow
MEAN = "~ arm + baseline + dose"
TABLE = trial()
IRREGULAR = trial(1, n=(12, 12), p=5, jitter=0.4, dropout=0.4, slope=0.5)


def arrays(table):
    return [rows.pivot(index="id", columns="visit", values="score").to_numpy() for _, rows in table.groupby("arm")]


@pytest.mark.parametrize("estimator", ["ml", pytest.param("reml", marks=slow)])
def test_every_statistic_with_numeric_covariates(estimator):
    expected = Reference(
        arrays(TABLE),
        lambda theta: [symmetric(theta[g], theta[3 + g], 4) for g in range(3)],
        lambda x: np.array([*x[:3], x[3], x[3], x[3]]),
        [2, 2, 2, 0.4],
        "constant",
        estimator == "reml",
        [TABLE["baseline"], TABLE["dose"]],
    )
    result = eqjax.hypotest(read(TABLE), "equal_correlation", mean=MEAN, estimator=estimator, tests=FIVE)
    assert statistics(result) == pytest.approx(expected.statistics(), abs=2e-5)
    assert result.alternative.loglik == pytest.approx(expected.loglik(expected.hat), abs=1e-7)
    assert_allclose(result.alternative.standard_errors["correlation"], expected.standard_errors()[3:], rtol=1e-4)
    assert f"mean {MEAN}" in " ".join(str(result).split()) and result.warnings == ()


@slow
@pytest.mark.parametrize("estimator", ["ml", "reml"])
def test_a_formula_that_spells_a_named_mean_gives_its_statistics(estimator):
    for table, formula, name in ((TABLE, "~ arm * visit", "free"), (trial(dropout=0.3), "~ visit + arm", "parallel")):
        found, expected = (
            eqjax.hypotest(read(table), "equal_covariance", mean=mean, estimator=estimator, tests=FIVE)
            for mean in (formula, name)
        )
        assert statistics(found) == pytest.approx(statistics(expected), rel=1e-7)
        assert (found.mean, found.null.loglik) == (formula, pytest.approx(expected.null.loglik))


def test_a_balanced_fit_has_the_exact_tests_of_the_split_plot():
    table = trial(n=(8, 8))
    fit = eqjax.fit(read(table), "compound_symmetry", mean="~ arm + day", estimator="reml")
    levels = table.groupby(["arm", "id"])["score"].mean()
    between = stats.ttest_ind(levels["B"], levels["A"])
    assert_allclose(fit.coefficients.loc["arm[B]", ["df", "t", "pvalue"]], [14, between.statistic, between.pvalue])
    assert fit.coefficients.loc["day", "df"] == pytest.approx(64 - 16 - 1)
    assert (fit.parameters, fit.aic, fit.bic) == (
        5,
        10 - 2 * fit.loglik,
        pytest.approx(5 * np.log(61) - 2 * fit.loglik),
    )
    assert json.loads(json.dumps(fit.to_dict(), allow_nan=False))["coefficients"][1]["term"] == "arm[B]"


@pytest.mark.slow
def test_a_random_slope_at_own_times_with_its_residuals():
    x, y = matrix_of(IRREGULAR, "day", "dose"), IRREGULAR["score"].to_numpy()
    table = IRREGULAR.assign(id=pd.factorize(IRREGULAR["id"])[0])
    fit = eqjax.fit(
        read(table, time="day", occasion="visit"), structures.random_slope, mean="~ arm + day + dose", estimator="reml"
    )
    loglik, theta = best(table, x, line, [1, 0, 0.5, 0], reml=True)
    assert fit.loglik == pytest.approx(loglik, abs=1e-7) and fit.boundary == ()

    v = whole_covariance(table, lambda group, rows: line(theta, group, rows["day"].to_numpy()))
    r = y - x @ np.linalg.solve(x.T @ np.linalg.solve(v, x), x.T @ np.linalg.solve(v, y))
    rows = fit.residuals()
    assert_allclose(rows[["residual", "subject_residual"]].T, [r, np.exp(theta[3]) * np.linalg.solve(v, r)], atol=1e-4)
    assert_allclose(fit.subjects()["distance"], np.bincount(table["id"], r * np.linalg.solve(v, r)), rtol=1e-3)
    for row in fit.covariances().itertuples():
        first, second = ((table["arm"] == row.group) & (table["visit"] == visit) for visit in (row.first, row.second))
        pairs = np.outer(first, second) & (v != 0)
        assert_allclose(
            [row.pairs, row.observed, row.fitted],
            [pairs.sum(), np.outer(r, r)[pairs].mean(), v[pairs].mean()],
            atol=1e-3,
        )
    assert len(eqjax.plot.covariances(fit).collections) == 4


@pytest.mark.parametrize("zero, length", [(2020, 365), (45_000, 1), (1.8e9, 1 / 600)], ids=["years", "Excel", "Unix"])
@pytest.mark.slow
def test_a_random_slope_loses_no_digits_to_a_far_origin_of_time(zero, length):
    table = IRREGULAR.assign(id=pd.factorize(IRREGULAR["id"])[0])
    x, y = matrix_of(IRREGULAR, "day", "dose"), IRREGULAR["score"].to_numpy()
    loglik, theta = best(table, x, line, [1, 0, 0.5, 0], reml=True)
    data = read(table.assign(day=zero + table["day"] / length), time="day")
    fit = eqjax.fit(data, "random_slope", mean="~ arm + day + dose", estimator="reml")
    assert fit.loglik == pytest.approx(loglik + np.log(length), abs=1e-7)

    def matrix(theta):
        root = np.array([[1, -zero * length], [0, length]]) @ np.array([[theta[0], 0], theta[1:3]])
        return (root @ root.T).ravel()

    def height(theta):
        v = whole_covariance(table, lambda group, rows: line(theta, group, rows["day"].to_numpy()))
        return np.array([profile_loglik(y, x, v, reml=True)])

    slopes, information = jacobian(matrix, theta), -jacobian(lambda at: jacobian(height, at).ravel(), theta)
    errors = np.sqrt(np.diag(slopes @ np.linalg.solve(information, slopes.T)))
    assert_allclose(fit.params["coefficient_covariance"][0].ravel(), matrix(theta), rtol=1e-4)
    assert_allclose(fit.standard_errors["coefficient_covariance"][0].ravel(), errors, rtol=1e-4)


@slow
def test_a_singular_slope_covariance_is_reached_and_reported():
    table = trial(2, n=(10, 10), jitter=0.3)
    table["score"] -= (
        table.groupby("id")
        .apply(lambda rows: np.polyfit(rows["day"], rows["score"], 1)[0] * (rows["day"] - 1.5))
        .to_numpy()
    )
    fit = eqjax.fit(read(table, time="day"), "random_slope", mean="~ arm")
    assert fit.loglik == pytest.approx(best(table, matrix_of(table), line, [1, 0.1, 0.1, 0])[0], abs=1e-7)
    assert fit.boundary == ("coefficient_covariance",) and "singular" in fit.warnings[-1]
    assert abs(np.linalg.det(fit.params["coefficient_covariance"][0])) < 1e-12
    assert np.isnan(fit.standard_errors["coefficient_covariance"]).all() and np.isfinite(fit.coefficients["df"]).all()


@slow
def test_no_slope_against_a_slope_has_a_mixture_law():
    models = (Model(each, shared="all") for each in (structures.random_effects, structures.random_slope))
    result = eqjax.hypotest(read(IRREGULAR, time="day"), Hypothesis(*models), mean="~ arm + day", tests=["w", "w_star"])
    x = matrix_of(IRREGULAR, "day")
    null = best(IRREGULAR, x, lambda theta, *at: line([theta[0], 0, 0, theta[1]], *at), [1, 0])[0]
    w = 2 * (best(IRREGULAR, x, line, [1, 0, 0.5, 0])[0] - null)
    assert_allclose([result.statistic, result.pvalue], [w, stats.chi2.sf(w, [1, 2]).mean()], rtol=1e-5)
    assert result.tests["w_star"].pvalue is None


@slow
def test_own_times_in_blocks_of_several_sizes():
    table = pd.concat([trial(3, n=(30, 30), p=3, jitter=0.4), trial(4, n=(1,), p=40, jitter=0.4).assign(id="long")])
    fit = eqjax.fit(read(table, time="day"), "continuous_ar1", mean="~ arm + dose")
    assert [each.shape[-1] for each in fit._estimation.solution.parameterization.patterns] == [3, 40]
    assert fit.loglik == pytest.approx(best(table, matrix_of(table, "dose"), decaying, [0, 0])[0], abs=1e-7)


@slow
def test_the_unit_of_time_changes_no_fit_until_the_correlation_underflows():
    table = trial(n=(20, 20), jitter=0.4)
    expected, (_, log_rate) = best(table, matrix_of(table), decaying, [0.0, 0.0])

    def in_unit(log_correlation):
        return read(table.assign(day=table["day"] * np.exp(log_rate) / -log_correlation), time="day")

    for log_correlation in (-1e-6, -250):
        found = eqjax.fit(in_unit(log_correlation), "continuous_ar1", mean="constant")
        assert_allclose(found.loglik, expected, atol=1e-6)
        assert_allclose(np.log(found.params["correlation"]), log_correlation, rtol=1e-4)
    with pytest.raises(eqjax.FitError, match="times in a smaller unit"):
        eqjax.fit(in_unit(-2_000), "continuous_ar1", mean="constant")
    with pytest.raises(eqjax.FitError, match="times in a smaller unit"):
        eqjax.hypotest(in_unit(-2_000), "equal_correlation", structure="continuous_ar1", tests="w")


@slow
def test_a_users_structure_may_read_both_occasions_and_own_times():
    @eqjax.structure(spread=eqjax.positive(size=lambda p: p), rate=eqjax.positive())
    def fanning(times, spread, rate):
        return jnp.outer(spread, spread) * jnp.exp(-rate * jnp.abs(times[:, None] - times))

    def expected(theta, group, times):
        return np.outer(theta[: len(times)], theta[: len(times)]) * decaying([0, theta[5]], group, times)

    fit = eqjax.fit(read(IRREGULAR, time="day", occasion="visit"), fanning, mean="~ arm")
    assert fit.loglik == pytest.approx(best(IRREGULAR, matrix_of(IRREGULAR), expected, [1.5] * 5 + [0])[0], abs=1e-6)
    with pytest.raises(DataError, match="no occasions in common"):
        eqjax.fit(read(IRREGULAR, time="day"), fanning, mean="~ arm")


@slow
def test_irregular_occasions_cost_each_subjects_own_size(request):
    path = request.config.rootpath / "tests/faults/inputs/own_times.csv"
    data = eqjax.read(path, group="group", subject="subject", occasion="occasion", value="value")
    result = eqjax.hypotest(data, "equal_correlation", structure="continuous_ar1", tests="w")
    assert result.statistic == pytest.approx(0.23708601352683445, abs=1e-6)
    assert_allclose(result.alternative.params["correlation"], [0.8118666190354932, 0.7664274480158568], atol=1e-5)
    assert result.findings.problem.null.patterns[0].shape[-1] == 4 and result.warnings == ()
    assert result.intervals(contrasts=False)["method"].eq("r*").all()


def test_the_new_structures_are_those_of_sas():
    times, lags, s = np.arange(4.0), np.abs(np.subtract.outer(np.arange(4), np.arange(4))), np.array([1, 2, 3, 4.0])
    for found, expected in (
        (structures.heterogeneous_ar1(times, s**2, -0.5), np.outer(s, s) * (-0.5) ** lags),
        (
            structures.heterogeneous_toeplitz(times, s**2, np.array([0.5, 0.3, 0.1])),
            np.outer(s, s) * np.array([1, 0.5, 0.3, 0.1])[lags],
        ),
        (structures.arma11(times, 2.0, 0.6, 0.8), 2 * np.array([1, 0.6, 0.48, 0.384])[lags]),
        (
            structures.random_slope(times, np.array([[2, 1], [1, 3.0]]), 4.0),
            2 + np.add.outer(times, times) + 3 * np.outer(times, times) + 4 * np.eye(4),
        ),
    ):
        assert_allclose(found, expected, rtol=1e-6)


@slow
def test_arma_is_fitted_and_its_correlations_are_compared():
    def arma(theta, group, times):
        lags = np.abs(np.subtract.outer(times, times))
        return theta[0] * np.where(lags == 0, 1, theta[1] * theta[2] ** np.maximum(lags - 1, 0))

    table = trial(5, n=(15, 15), p=5, slope=0.3)
    assert eqjax.fit(read(table), "arma11", mean="constant").loglik == pytest.approx(
        best(table, matrix_of(table), arma, [2, 0.5, 0.8])[0], abs=1e-6
    )
    assert eqjax.hypotest(read(table), "equal_correlation", structure="arma11", tests="w").tests["w"].df == 2


def test_refusals():
    data, own = read(TABLE), read(trial(jitter=0.3), time="day")
    nested = Hypothesis(*(Model(structures.spherical, mean=mean) for mean in ("~ dose", "~ baseline + arm")))
    for call, message in (
        (lambda: eqjax.hypotest(data, nested), "not nested"),
        (lambda: eqjax.hypotest(data, nested, estimator="reml"), "REML cannot compare"),
        (lambda: eqjax.hypotest(data, "sphericity", structure="ar1"), "has its own structures"),
        (lambda: eqjax.hypotest(data, "equal_correlation", structure="random_slope"), "Use equal_covariance"),
        (lambda: eqjax.fit(data, "ar2"), "Did you mean 'ar1'"),
        (lambda: eqjax.fit(data, "ar1", mean="arm + dose"), "give a formula"),
        (lambda: eqjax.fit(own, "ar1"), "continuous_ar1"),
        (
            lambda: eqjax.fit(read(TABLE.assign(day=TABLE["day"] // 2), time="day"), "continuous_ar1"),
            "two readings at time 0",
        ),
        (lambda: eqjax.fit(eqjax.Data.from_summary(5, [[0, 0]], np.eye(2)), "ar1"), "only summaries"),
    ):
        with pytest.raises(DataError, match=message):
            call()


@slow
def test_what_the_mean_uses_up_is_not_identified():
    with pytest.raises(DataError, match="not identified"):
        eqjax.fit(read(TABLE), "compound_symmetry", mean="~ id")
    with pytest.raises(DataError, match="not identified"):
        eqjax.fit(read(trial(p=2)), "random_slope")


@slow
def test_compare_ranks_by_aic_and_keeps_a_failure():
    table = trial(n=(3, 8))
    models = ["spherical", Model(structures.unstructured), structures.compound_symmetry]
    found = eqjax.compare(read(table), models, mean="~ arm + dose")
    assert found["structure"].tolist() == ["compound_symmetry", "spherical", "unstructured"]
    squares = np.linalg.lstsq(matrix_of(table, "dose"), table["score"])[1][0]
    assert found["aic"][1] == pytest.approx(44 * np.log(2 * np.pi * np.e * squares / 44) + 8)
    assert np.isnan(found["aic"][2]) and "Too few subjects" in found["reason"][2] and found["reason"][0] == ""


@slow
def test_a_doubtful_structure_at_own_times_points_to_compare():
    fit = eqjax.fit(
        read(trial(n=(40, 40), p=6, jitter=0.4, slope=1), time="day"), "compound_symmetry", mean="~ arm + day"
    )
    assert "eqjax.compare" in fit.warnings[0]


@slow
def test_likelihood_and_statistics_fn_take_a_formula():
    data, params = read(TABLE), {"variance": [1.0, 2.0, 3.0], "correlation": 0.3}
    v = whole_covariance(TABLE, lambda group, rows: symmetric(1.0 + group, 0.3, 4))
    x = np.column_stack([np.ones(96), matrix_of(TABLE, "baseline", "dose")[:, 1:]])
    for estimator in ("reml", "ml"):
        likelihood = eqjax.Likelihood(data, structures.compound_symmetry, mean=MEAN, estimator=estimator)
        assert likelihood.loglik(params) == pytest.approx(profile_loglik(TABLE["score"], x, v, estimator == "reml"))
    beta = np.array([0.1, 1, 2, 0.5, 0.3])
    assert likelihood.names[-1] == "mean[dose]"
    assert_allclose(
        likelihood.score({**params, "mean": beta})[-5:], x.T @ np.linalg.solve(v, TABLE["score"] - x @ beta)
    )
    with jax.enable_x64():
        found = jax.jit(eqjax.statistics_fn("equal_correlation", design=data, mean=MEAN, tests="w_star"))(arrays(TABLE))
    assert found["w_star"] == pytest.approx(
        eqjax.hypotest(data, "equal_correlation", mean=MEAN, tests=FIVE).tests["w_star"].statistic
    )


@slow
def test_simulated_tests_of_a_coefficient_follow_the_t_law():
    """With spherical errors w = N log(1 + t^2 / df), whether sufficient statistics or readings are drawn."""
    hypothesis = Hypothesis(
        *(Model(structures.spherical, shared="all", mean=mean) for mean in ("~ arm + baseline", MEAN))
    )
    x = matrix_of(TABLE, "baseline", "dose")
    critical = 91 * np.expm1(stats.chi2.isf(0.05, 1) / 96)
    for truth, centrality in (
        ({}, 1e-12),
        ({"mean": {"dose": 0.3, "baseline": 5}}, 0.09 / 2 / np.linalg.inv(x.T @ x)[-1, -1]),
    ):
        found = eqjax.simulate(
            hypothesis, design=read(TABLE), truth={"variance": 2, **truth}, tests="w", replicates=20_000
        )
        assert_rate(found.rejection_rate()["w"], stats.ncf.sf(critical, 1, 91, centrality), 20_000)


@slow
def test_the_calibrated_test_holds_its_level_with_covariates():
    setting = {"design": read(TABLE), "mean": MEAN, "truth": {"variance": 1, "correlation": 0.5}}
    found = eqjax.simulate("equal_correlation", **setting, tests=["calibrated", "w"], replicates=2_000, resamples=59)
    assert_rate(found.rejection_rate()["calibrated"], 0.05, 2_000)
    assert found.rejection_rate()["w"] > 0.08


@slow
def test_commands_take_formulas(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("trial.csv", index=False)
    flags = [
        "--group",
        "arm",
        "--subject",
        "id",
        "--time",
        "day",
        "--value",
        "score",
        "--covariates",
        "baseline,dose",
        "--mean",
        MEAN,
    ]

    def run(*arguments):
        assert not cli.app([*arguments, "--json"], standalone_mode=False)
        return json.loads(capsys.readouterr().out)

    def symmetric_at(theta, group, times):
        return symmetric(*theta, 4)

    loglik = best(TABLE, matrix_of(TABLE, "baseline", "dose"), symmetric_at, [2, 0.4])[0]
    assert run("fit", "trial.csv", *flags, "--plot", "fit.png", "--residuals", "r.csv")["loglik"] == pytest.approx(
        loglik
    )
    assert len(pd.read_csv("r.csv")) == 96
    rows = {
        row["shared"]: row for row in run("compare", "trial.csv", *flags, "--structure", "compound_symmetry")["rows"]
    }
    tested = run("test", "trial.csv", *flags, "--hypothesis", "equal_covariance", "--tests", "w")
    assert tested["statistic"] == pytest.approx(2 * (rows["none"]["loglik"] - loglik), abs=1e-6)

    truth = ["--truth", "variance=1,correlation=0.5", "--tests", "w", "--replicates", "200"]
    simulated = run("simulate", "--hypothesis", "equal_covariance", "--design", "trial.csv", *flags, *truth)
    (tmp_path / "study.toml").write_text(
        f'hypothesis = "equal_covariance"\nmean = "{MEAN}"\ntests = "w"\nreplicates = 200\n'
        "truth = {variance = 1, correlation = 0.5}\n"
        '[design]\nsource = "trial.csv"\ngroup = "arm"\nsubject = "id"\ntime = "day"\nvalue = "score"\n'
        'covariates = ["baseline", "dose"]\n'
    )
    for _ in range(2):
        (row,) = run("study", "study.toml", "--checkpoint", "pieces")["rows"]
        assert row["rejection_rate"] == simulated["tests"]["w"]["rejection_rate"]


@pytest.mark.slow
def test_a_group_of_single_readings_has_its_share_of_each_residual_as_error():
    pairs, singles = np.random.default_rng(0).normal(size=(2, 12, 2)) + 2 * np.arange(12)[:, None] / 6
    fitted = eqjax.fit([pairs, singles[:, :1]], "random_effects", mean="constant")
    rows, (subject, error) = fitted.residuals().query("group == '2'"), (value[1] for value in fitted.params.values())
    assert_allclose(rows["subject_residual"], rows["residual"] * error / (subject + error))
