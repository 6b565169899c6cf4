"""`eqjax.reliability`, and the hypotheses about ICC(2,1)."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import eqjax
from benchmarks.agreement import Cell
from eqjax import DataError
from eqjax.backend.precision import float64
from eqjax.intervals.estimate import Confidence
from eqjax.raters import estimates
from eqjax.raters.ratings import Ratings
from tests.core.test_components import arms, ratings
from tests.helpers import assert_rate
from tests.oracles.components import ComponentsReference, same
from tests.oracles.dense import jacobian

FIGURES = ["estimate", "lower", "upper"]
JUDGES = [
    [9, 2, 5, 8],
    [6, 1, 3, 2],
    [8, 4, 6, 8],
    [7, 1, 2, 6],
    [10, 5, 6, 9],
    [6, 2, 4, 7],
]  # Shrout and Fleiss (1979)


def read(table):
    in_order = table.sort_values(["arm", "rater"])
    return eqjax.read(in_order, group="arm", subject="id", instrument="rater", occasion="trial", value="y")


def rows_of(data, **options):
    return eqjax.reliability(data, **options).to_frame().set_index("form")


def w_star_at(table, embed, start):
    """In the subjects', the raters' and the errors' variances, which may be negative."""
    matrices = np.array([same(table, "id"), same(table, "rater"), np.eye(len(table))])
    reference = ComponentsReference(
        table["y"], np.ones((len(table), 1)), lambda theta: np.tensordot(theta, matrices, 1), embed, start, reml=True
    )
    return reference.statistics()["w_star"]


def test_the_published_example():
    report = eqjax.reliability([JUDGES])
    rows = report.to_frame().set_index("form")
    assert_allclose(rows["estimate"][:6], [0.17, 0.29, 0.71, 0.44, 0.62, 0.91], atol=0.005)
    assert_allclose(report.shrout_fleiss()[FIGURES].iloc[0], [0.290, 0.019, 0.761], atol=5e-4)
    assert rows["estimate"]["SDC"] == pytest.approx(1.96 * np.sqrt(2 * np.var(JUDGES, 1, ddof=1).mean()), rel=1e-4)
    text = " ".join(str(report).split())
    assert "ICC(2,1) = ICC(A,1)" in text
    assert "More raters, and not more subjects" in text


@pytest.mark.parametrize("kept", [1, 0.8])
def test_the_limits_of_agreement_are_where_the_dense_references_r_star_reaches_its_quantile(kept):
    table = ratings(1, n=10, raters=4, groups=1, kept=kept)
    rows = rows_of(read(table))
    embeddings = {"ICC(2,1)": lambda at: lambda x: np.array([at / (1 - at) * (x[0] + x[1]), *x])}
    if kept < 1:
        embeddings["ICC(3,1)"] = lambda at: lambda x: np.array([at / (1 - at) * x[1], *x])
    for form, embed in embeddings.items():
        for value in rows.loc[form, ["lower", "upper"]]:
            assert w_star_at(table, embed(value), [1, 1]) == pytest.approx(stats.chi2.ppf(0.95, 1), rel=1e-3)


def test_raters_who_differ_less_than_chance_keep_the_correction():
    table = np.random.default_rng(0).normal(size=(12, 4)) + 2 * np.arange(12)[:, None] / 6
    table -= 0.9 * (table.mean(0) - table.mean())
    row = rows_of([table]).loc["ICC(2,1)"]
    usual = eqjax.reliability([table]).shrout_fleiss().iloc[0]
    assert (row["method"], row["estimate"]) == ("r*", pytest.approx(usual["estimate"]))
    assert row["estimate"] > rows_of([table])["estimate"]["ICC(3,1)"]


def test_a_gauge_study_has_the_components_of_its_analysis_of_variance():
    table = ratings(0, n=10, groups=1, replicates=2)
    cube = table.sort_values(["id", "rater"])["y"].to_numpy().reshape(10, 3, 2)
    cells, errors = cube.mean(2), cube.var(2, ddof=1).mean()
    crossed = ((cells - cells.mean(0) - cells.mean(1, keepdims=True) + cells.mean()) ** 2).sum() / 18
    subjects, raters = cells.mean(1).var(ddof=1) - crossed / 3, cells.mean(0).var(ddof=1) - crossed / 10
    interaction = crossed - errors / 2
    gauge = raters + interaction + errors
    expected = {
        "between-rater reliability": subjects / (subjects + gauge),
        "within-rater reliability": 1 - errors / (subjects + gauge),
        "ICC(3,1)": subjects / (subjects + interaction + errors),
        "subject-by-rater variance": interaction,
        "%GRR": 100 * np.sqrt(gauge / (subjects + gauge)),
        "distinct categories": np.sqrt(2 * subjects / gauge),
        "SEM": np.sqrt(gauge),
    }
    rows = rows_of(read(table))
    assert rows["estimate"][list(expected)].to_dict() == pytest.approx(expected)
    assert (rows["lower"] < rows["estimate"]).all() and (rows["estimate"] < rows["upper"]).all()
    exact = np.sqrt(30 * errors / stats.chi2.ppf([0.975, 0.025], 30))
    assert_allclose(rows.loc["repeatability SD", ["lower", "upper"]].astype(float), exact, rtol=1e-3)


def test_two_instruments_have_the_exact_limits_of_agreement(tmp_path):
    table = ratings(0, n=17, raters=2, groups=1)
    wide = table.pivot(index="id", columns="rater", values="y")
    differences, report = wide[0] - wide[1], eqjax.reliability(read(table))
    rows, error = report.to_frame().set_index("form")[FIGURES], stats.sem(differences)
    assert_allclose(rows.loc["bias"][1:], stats.ttest_1samp(differences, 0).confidence_interval())
    reach = error * stats.nct.ppf([0.025, 0.975], 16, stats.norm.ppf(0.975) * np.sqrt(17))
    assert_allclose(rows.loc["upper limit of agreement"][1:], differences.mean() + reach)
    assert_allclose(rows.loc["lower limit of agreement"][1:], differences.mean() - reach[::-1])
    for ending in "json", "csv", "html":
        report.save(tmp_path / f"report.{ending}")
    assert json.loads((tmp_path / "report.json").read_text())["rows"][-3]["estimate"] == pytest.approx(
        differences.mean()
    )
    assert "limits of agreement" in (tmp_path / "report.html").read_text()


def test_replicates_do_not_narrow_the_limits_of_agreement():
    table = ratings(0, n=12, raters=2, groups=1, replicates=3)
    cube = table.sort_values(["id", "rater"])["y"].to_numpy().reshape(12, 2, 3)
    differences = cube[:, 0].mean(1) - cube[:, 1].mean(1)
    variance = differences.var(ddof=1) + 2 / 3 * cube.var(2, ddof=1).mean(0).sum()  # Bland and Altman (2007)
    limit = rows_of(read(table))["estimate"]["upper limit of agreement"]
    assert limit == pytest.approx(differences.mean() + stats.norm.ppf(0.975) * np.sqrt(variance))


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.slow
def test_groups_are_compared_in_one_model(shared):
    table = ratings(2, n=8, raters=4, shared=shared)
    in_arm, of_ids, of_raters = arms(table), same(table, "id"), same(table, "rater")

    def covariance(theta):
        agreement, errors, raters = theta[:2], theta[2:4], theta[4:] * np.ones(2)
        subjects = agreement / (1 - agreement) * (raters + errors)
        return of_ids * (subjects @ in_arm) + of_raters * (raters @ in_arm) + np.diag(errors @ in_arm)

    def reference(gap):
        start = [0.4 - gap / 2, 1, 1, *[1] * (2 - shared)]
        return ComponentsReference(
            table["y"], in_arm.T, covariance, lambda x: np.array([x[0] + gap, *x]), start, reml=True
        ).statistics()

    result = eqjax.hypotest(read(table), "equal_agreement", tests=["w", "w_star"])
    assert (result.estimator, result.statistic) == ("reml", pytest.approx(reference(0)["w_star"], abs=1e-4))
    report = eqjax.reliability(read(table))
    rows = report.to_frame().set_index(["group", "form"])
    assert reference(rows["lower"]["0 - 1", "ICC(2,1)"])["w_star"] == pytest.approx(stats.chi2.ppf(0.95, 1), rel=2e-3)
    assert_allclose(rows.loc["1"][FIGURES], rows_of(read(table[table["arm"] == "1"]))[FIGURES], rtol=1e-6)
    assert any("taken as one rater" in note for note in report.data.notes) == shared


def test_a_given_agreement_is_rejected_at_the_limit():
    lower = rows_of([JUDGES])["lower"]["ICC(2,1)"]
    result = eqjax.hypotest([JUDGES], "given_agreement", correlation=lower, alternative="greater", tests="w_star")
    assert result.pvalue == pytest.approx(0.025, rel=1e-4)


@pytest.mark.slow
def test_a_given_agreement_can_be_planned_for():
    setting = {"correlation": 0.5, "alternative": "greater", "p": 4, "replicates": 2_000}
    at_null, good = (
        {"subject_variance": subjects, "rater_variance": 0.2, "error_variance": 1} for subjects in (1.2, 4.8)
    )
    assert_rate(eqjax.power("given_agreement", truth=at_null, n=20, **setting)["power"][0], 0.05, 2_000, 2_000)
    with pytest.raises(DataError, match="more raters"):
        eqjax.sample_size("given_agreement", truth=good, **{**setting, "p": 2})
    found = eqjax.sample_size("given_agreement", truth=good, **setting)
    rate = eqjax.simulate(
        "given_agreement", truth=good, n=found.n, tests="calibrated", resamples=199, **setting
    ).rejection_rate()
    assert abs(rate["calibrated"] - found.power) < 4 * np.hypot(found.standard_error, np.sqrt(0.16 / 2_000))


def test_without_normality_the_quantile_is_the_jackknifes_and_the_raters_uncertainty_stays():
    """The residual likelihood of a complete table is that of its three mean squares."""
    n, k = 10, 4
    table = ratings(1, n=n, raters=k, groups=1)
    scores, df = table.pivot_table("y", "id", "rater").to_numpy(), np.array([n - 1, k - 1, (n - 1) * (k - 1)])

    def squares(x):
        errors = x - x.mean(0) - x.mean(1, keepdims=True) + x.mean()
        between = k * x.mean(1).var(ddof=1), len(x) * x.mean(0).var(ddof=1)
        return np.array([*between, (errors**2).sum() / ((len(x) - 1) * (k - 1))])

    def parameters(x):
        subjects, raters, errors = squares(x)
        subjects, raters = (subjects - errors) / k, (raters - errors) / len(x)
        return np.array([subjects / (subjects + raters + errors), raters, errors])

    def expected(theta):
        icc, raters, errors = theta
        return errors + np.array([k * icc / (1 - icc) * (raters + errors), n * raters, 0])

    def deviance(theta):
        return df @ (np.log(np.abs(expected(theta))) + squares(scores) / np.abs(expected(theta)))

    def r(icc):
        least = optimize.minimize(lambda x: deviance([icc, *x]), hat[1:], tol=1e-10).fun
        return np.sign(hat[0] - icc) * np.sqrt(least - deviance(hat))

    hat = parameters(scores)
    roots = np.array([r(parameters(np.delete(scores, subject, 0))[0]) for subject in range(n)])
    shares = (1 - 1 / n) * (roots - roots.mean()) ** 2
    t_df = min(2 * shares.sum() ** 2 / ((shares - shares.mean()) ** 2).sum(), n - 1)
    slopes = jacobian(lambda theta: np.log(expected(theta)), hat, 1e-4)
    information = slopes.T * df / 2 @ slopes
    of_raters = 1 - np.linalg.inv(information[::2, ::2])[0, 0] / np.linalg.inv(information)[0, 0]
    square = shares.sum() * stats.t.ppf(0.975, t_df) ** 2 + of_raters * stats.chi2.ppf(0.95, 1)

    robust = rows_of(read(table), normal=False).loc["ICC(2,1)"]
    assert (robust["method"], robust["estimate"]) == ("jackknife of r*", pytest.approx(hat[0]))
    for icc in robust[["lower", "upper"]]:
        embed = lambda x, at=icc: np.array([at / (1 - at) * (x[0] + x[1]), *x])  # noqa: E731
        assert w_star_at(table, embed, [1, 1]) == pytest.approx(square, rel=1e-3)


def test_clusters_without_raters_have_the_first_case_alone():
    table = ratings(0, groups=1)
    rows = rows_of(eqjax.read(table, subject="id", value="y"))
    assert rows.index.tolist() == ["ICC(1,1)", "ICC(1,k)", "SEM", "SDC"]
    assert rows["estimate"]["SEM"] ** 2 == pytest.approx(table.groupby("id")["y"].var().mean())


def test_ids_that_restart_in_each_group_are_different_subjects():
    table = ratings(2, n=8, raters=4)
    distinct, restarting = (
        eqjax.hypotest(read(one), "equal_agreement", tests=["w", "w_star"])
        for one in (table, table.assign(id=table["id"] % 8))
    )
    assert restarting.statistic == pytest.approx(distinct.statistic)
    assert ["different subjects" in " ".join(result.data.notes) for result in (distinct, restarting)] == [False, True]


def test_what_has_no_reliability_is_refused():
    for data, message in (
        ([np.ones((5, 3))], "nothing varies"),
        ([JUDGES[:2]], "fewer than three subjects"),
        (eqjax.Data.from_icc([0.5], n=9, p=3), "only summaries"),
    ):
        with pytest.raises(DataError, match=message):
            eqjax.reliability(data)
    with pytest.raises(DataError, match="by REML"):
        eqjax.hypotest([JUDGES, JUDGES], "equal_agreement", estimator="ml")
    with pytest.raises(DataError, match="who gave each rating"):
        eqjax.hypotest(eqjax.read(ratings(0), group="arm", subject="id", value="y"), "equal_agreement")


def test_two_raters_with_exactly_the_same_mean_get_an_answer():
    table = np.array([[1, 2], [2, 1], [3, 3], [5, 4], [4, 5], [7, 6], [6, 7], [9, 9]], float)
    subjects, error = 2 * table.mean(1).var(ddof=1), np.diff(table).var(ddof=1) / 2
    report = eqjax.reliability([table])
    estimate, lower, upper = report.to_frame().set_index("form").loc["ICC(2,1)", FIGURES]
    assert estimate == pytest.approx((subjects - error) / (subjects + error - 2 * error / 8))
    assert 0 < lower < estimate < upper < 1
    assert "kept at 0 or above" in " ".join(report.data.notes)
    at_limit = eqjax.hypotest([table], "given_agreement", correlation=lower, alternative="greater", tests="w")
    assert at_limit.pvalue == pytest.approx(0.025, rel=1e-4)


@pytest.mark.parametrize("by_components", [False, True])
def test_a_low_agreement_may_be_due_to_raters_who_seem_alike(by_components):
    """The null has two maxima. With the scale profiled out, it is a curve in the raters' variance over the errors'."""
    ratios, df, generator = np.geomspace(1e-6, 1e4, 200_001), np.array([29, 1, 29]), np.random.default_rng(0)
    strata = np.column_stack([1 + 2 * 3 * (1 + ratios), 1 + 30 * ratios, np.ones_like(ratios)])  # at an ICC of 0.75
    crossed = eqjax.structures.components("subject", "occasion")
    null = eqjax.Model(
        crossed, fixed={lambda p: p["subject"] / (p["subject"] + p["occasion"] + p["error_variance"]): 0.75}
    )
    hypothesis = (eqjax.Hypothesis(null, eqjax.Model(crossed)), None) if by_components else ("given_agreement", 0.75)
    for _ in range(20):
        table = generator.normal(size=(30, 2)) + 4 * generator.normal(size=(30, 1))
        table -= table.mean(0)
        error = np.diff(table).var(ddof=1) / 2
        table[:, 0] += np.sqrt(2 * 1.2 * error / 30)
        squares = np.array([2 * table.mean(1).var(ddof=1), 1.2 * error, error])
        deviances = np.log(strata) @ df + 59 * np.log((squares / strata) @ df / 59) - np.log(squares) @ df
        result = eqjax.hypotest([table], hypothesis[0], correlation=hypothesis[1], estimator="reml", tests="w")
        assert result.statistic == pytest.approx(deviances.min(), abs=1e-5)


@pytest.mark.parametrize(("first", "count"), [(5, 7), pytest.param(0, 40, marks=pytest.mark.slow)])
def test_two_raters_with_gaps_always_get_limits(first, count):
    """With gaps, a negative variance of the raters often leaves the likelihood without a maximum."""
    cell, kept_nonnegative = Cell(30, 2, 0.75, 0.1, True), 0
    with float64():
        for data in list(cell.tables(count))[first:]:
            found = estimates.estimate(Ratings(data), ["agreement"], Confidence(0.95), are_fixed=False)
            estimate, lower, upper = found.estimates["agreement"][:3]
            assert -1 < lower < estimate < upper < 1
            kept_nonnegative += not found.is_signed
    assert kept_nonnegative > 0


def test_r_star_exists_where_the_general_formula_divides_two_negative_numbers():
    """The oracle is the formula of r* for one parameter, which has no matrix M."""
    *_, data = Cell(30, 2, 0.75, 4, True).tables(466)
    readings = data.readings
    table = pd.DataFrame({"id": readings.subject, "rater": readings.occasion})
    matrices = np.array([same(table, "id"), same(table, "rater"), np.eye(len(table))])

    def covariance(theta):
        return np.tensordot(theta, matrices, 1)

    def embed(x):
        return np.array([3 * (x[0] + x[1]), *x])

    dense = ComponentsReference(readings.values, np.ones((len(table), 1)), covariance, embed, [2, 1], reml=True)
    hat, tilde, det = dense.hat, dense.tilde, np.linalg.det
    q = jacobian(lambda a: dense.expected(*dense.moments(a), hat) - dense.expected(*dense.moments(a), tilde), hat)
    of_null = -jacobian(lambda at: jacobian(lambda x: dense.loglik(embed(x)), at), dense.null)
    u = abs(det(np.column_stack([q, dense.cross(hat, tilde) @ jacobian(embed, dense.null)])))
    u *= np.sqrt(det(dense.observed) / det(of_null)) / det(dense.cross(hat, hat))
    r = np.sqrt(2 * (dense.loglik(hat) - dense.loglik(tilde)))

    result = eqjax.hypotest(data, "given_agreement", correlation=0.75, alternative="greater", tests="w_star")
    assert result.tests["w_star"].details["signed_root"] == pytest.approx(r + np.log(u / r) / r, abs=2e-3)
