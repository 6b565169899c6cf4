"""Studies of raters in the designs that are really run. The right values come from the raw tables."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import eqjax
from eqjax import DataError
from tests.faults.cases import printed, warned
from tests.oracles.ratings import dense_fit

FOLDER, Z = Path(__file__).with_name("raters"), stats.norm.ppf(0.975)
GAUGE = "part", "operator", "trial"
LONG = {
    "sessions": ("patient", "rater", "session"),
    "practice_effect": ("athlete", "day", "trial"),
    "own_raters": ("subject", "rater", "trial"),
    "paired_readings": ("patient", "device", "moment"),
    **dict.fromkeys(["gauge_without_interaction", "nested_gauge", "coarse_gauge"], GAUGE),
}


def table_of(name):
    return pd.read_csv(FOLDER / f"{name}.csv").rename(
        columns={"score": "y", **dict(zip(LONG[name], "srt", strict=True))}
    )


def read(table, **roles):
    return eqjax.read(table, subject="s", instrument="r", occasion="t", value="y", **roles)


@cache
def report_of(name, **options):
    return eqjax.reliability(read(table_of(name)), **options)


def rows(report):
    return report.to_frame().set_index("form")


@pytest.mark.parametrize(
    ("name", "terms", "fixed", "icc", "design"),
    [
        ("sessions", ["s", "r", "s:r", "s:t"], "t", 0.796, "between which the subjects vary"),
        ("practice_effect", ["s", "r", "s:r"], "t", 0.840, "3 sessions, each with its own mean."),
        ("own_raters", ["s", "r"], None, 0.577, "raters within subjects"),
        ("gauge_without_interaction", ["s", "r", "s:r"], None, 1 - 0.2401**2, "with plain replicates"),
        ("nested_gauge", ["s", "r"], None, 1 - 0.936**2, "destructive gauge study"),
    ],
)
def test_every_figure_is_a_function_of_the_designs_components(name, terms, fixed, icc, design):
    report, (variances, _) = report_of(name), dense_fit(table_of(name), terms, fixed)
    found, gauge = rows(report), variances[1:].sum()
    assert_allclose([own.variance for own in report.study.groups["all"].components], variances, rtol=1e-4, atol=1e-7)
    expected = {
        "between-rater reliability": variances[0] / variances.sum(),
        "SEM": np.sqrt(gauge),
        "repeatability SD": np.sqrt(variances[-1]),
        "%GRR": 100 * np.sqrt(gauge / variances.sum()),
        "distinct categories": np.sqrt(2 * variances[0] / gauge),
    }
    assert found["estimate"][list(expected)].to_dict() == pytest.approx(expected, rel=1e-4)
    assert found["estimate"].iloc[0] == pytest.approx(icc, abs=6e-4)
    assert ((found["lower"] <= found["estimate"]) & (found["estimate"] <= found["upper"])).all()
    assert design in printed(report)
    assert ("sessions=False" in printed(report), report.warnings) == (fixed is not None, ())


def test_a_component_at_zero_still_has_an_upper_limit():
    name = "gauge_without_interaction"
    components, (variances, _) = report_of(name).components(), dense_fit(table_of(name), ["s", "r", "s:r"])
    expected = [variances, np.sqrt(variances), variances / variances.sum()]
    assert_allclose(components[["variance", "sd", "share"]].T, expected, 1e-4, 1e-6)
    assert (components["lower"] >= 0).all() and (components["upper"] > components["variance"]).all()


def test_the_shift_between_sessions_is_a_paired_t_interval():
    by_session = table_of("sessions").pivot_table("y", "s", "t")
    changes, shift = by_session[2] - by_session[1], rows(report_of("sessions")).loc["shift: 2 - 1"]
    expected = [changes.mean(), *stats.ttest_1samp(changes, 0).confidence_interval()]
    assert_allclose(shift[["estimate", "lower", "upper"]].astype(float), expected, rtol=1e-5)


def test_practice_is_reported_and_not_counted_as_error():
    found, means = rows(report_of("practice_effect"))["estimate"], table_of("practice_effect").groupby("t")["y"].mean()
    assert found["repeatability SD"] == pytest.approx(0.93, abs=0.02)
    assert found["shift: 3 - 1"] == pytest.approx(means[3] - means[1])


def test_devices_read_at_the_same_moments_have_the_limits_for_a_true_value_that_varies():
    report = report_of("paired_readings", raters="fixed")
    found = rows(report)["estimate"]
    assert found["lower limit of agreement"] == pytest.approx(-0.7293886)
    assert found["upper limit of agreement"] == pytest.approx(0.2190570)
    assert not report.warnings
    assert len(eqjax.plot.agreement(report).lines[0].get_xdata()) == 60


def test_a_test_and_retest_gets_the_interval_of_its_own_two_sessions():
    data = eqjax.read(FOLDER / "two_sessions.csv", value=["test", "retest"])
    fixed, default = rows(eqjax.reliability(data, raters="fixed")), eqjax.reliability(data)
    assert_allclose(fixed.loc["ICC(2,1)", ["estimate", "lower", "upper"]].astype(float), [0.967, 0.94, 0.98], atol=5e-3)
    assert fixed["upper"]["SDC"] < 1.5 * fixed["estimate"]["SDC"]
    assert f"{fixed['lower']['ICC(2,1)']:.3f} to {fixed['upper']['ICC(2,1)']:.3f} for these very" in printed(default)
    assert "More raters" not in printed(default)


def test_a_difference_that_runs_with_the_size_is_warned_of_and_drawn():
    table = pd.read_csv(FOLDER / "proportional_bias.csv")
    line = stats.linregress((table["old"] + table["new"]) / 2, table["old"] - table["new"])
    report = eqjax.reliability(eqjax.read(table, value=["old", "new"]))
    assert f"(slope {line.slope:.3f}, p = {line.pvalue:.1e})" in warned(report)
    (drawn,) = (own for own in eqjax.plot.agreement(report).lines if own.get_label().startswith("trend"))
    assert_allclose(drawn.get_ydata(), line.intercept + line.slope * drawn.get_xdata())
    assert report.study.groups["all"].pairs.trend().half_width == pytest.approx(3.9953212)


def test_outcomes_are_not_replicates_and_get_one_report(tmp_path):
    names, roles = ["flexion", "grip", "pain"], {"subject": "patient", "instrument": "rater"}
    as_replicates = eqjax.reliability(eqjax.read(FOLDER / "outcomes.csv", value=names, **roles), raters="fixed")
    assert "--outcomes" in warned(as_replicates)
    report = eqjax.reliability({name: eqjax.read(FOLDER / "outcomes.csv", value=name, **roles) for name in names})
    found = report.to_frame().set_index(["form", "outcome"])["estimate"]["ICC(2,1)"]
    assert found.to_dict() == pytest.approx({"flexion": 0.56719825, "grip": 0.81956314, "pain": 0.72102300})
    assert all(frame.columns[0] == "outcome" for frame in (report.by_rater(), report.shrout_fleiss()))
    assert rows(report["grip"])["estimate"]["ICC(2,1)"] == found["grip"]
    report.save(tmp_path / "report.json")
    assert list(json.loads((tmp_path / "report.json").read_text())["outcomes"]) == names
    lines = [line for line in str(report).splitlines() if line.split()[:1] in ([name] for name in names)][:3]
    assert len({tuple(at for at, sign in enumerate(line) if sign == ".") for line in lines}) == 1


def test_replicates_that_agree_exactly_leave_the_other_figures():
    report = report_of("coarse_gauge")
    found = rows(report)["estimate"]
    assert_allclose(found[["ICC(2,1)", "SEM", "repeatability SD"]], [0.77603934, 0.33366650, 0])
    assert found["SEM"] >= found["SEM (consistency)"] and (report.components()["variance"] >= 0).all()


@pytest.mark.parametrize("has_gap", [False, True])
def test_raters_who_differ_by_constants_leave_the_other_figures(has_gap):
    table = pd.read_csv(FOLDER / "constant_offset.csv")[["A", "B", "C"]]
    odds = table["A"].var() / table.mean().var() / np.array([1, *stats.f.ppf([0.975, 0.025], 9, 2)])
    table.loc[0, "B"] = np.nan if has_gap else table.loc[0, "B"]
    found = rows(eqjax.reliability(eqjax.read(table, value=["A", "B", "C"])))
    assert_allclose(found.loc["ICC(2,1)", ["estimate", "lower", "upper"]].astype(float), odds / (1 + odds))
    assert_allclose(found["estimate"][["ICC(2,1)", "ICC(3,1)", "SEM"]], [0.71786834, 1, 1])


def test_a_wide_table_may_have_a_row_for_each_replicate():
    path, columns = FOLDER / "repeated_rows.csv", {"subject": "target", "value": ["A", "B", "C"]}
    with pytest.raises(DataError, match="name those with occasion"):
        eqjax.read(path, **columns)
    data = eqjax.read(path, occasion="trial", **columns)
    assert data.instruments == ("A", "B", "C")
    found = rows(eqjax.reliability(data, raters="fixed"))["estimate"]
    expected = [0.54085846, 0.94043839, 0.19351584]
    assert_allclose(
        found[["between-rater reliability", "within-rater reliability", "repeatability SD"]], expected, 1e-6
    )


def test_each_raters_own_figures_do_not_grow_with_the_biases():
    table = table_of("gauge_without_interaction")
    table["y"] += table["r"].map({"A": 0, "B": 5, "C": 10})
    report = eqjax.reliability(read(table), tolerance=(2, 32))
    for own in report.by_rater().itertuples():
        ratings = table[table["r"] == own.rater].pivot(index="s", columns="t", values="y")
        between, within = 2 * ratings.mean(axis=1).var(), ratings.var(axis=1).mean()
        expected = ratings.mean(axis=None), np.sqrt(within), (between - within) / (between + within)
        assert_allclose([own.mean, own.repeatability_sd, own.icc], expected)
        assert f"{own.icc:.3f}" in printed(report)
    assert rows(report)["estimate"]["%tolerance"] == pytest.approx(20 * rows(report)["estimate"]["SEM"])


def test_the_page_shows_no_backtick():
    page = eqjax.report.document.as_html(["Name it with `instrument`, not `<b>`."])
    assert "`" not in page + report_of("nested_gauge").page()
    assert "<code>&lt;b&gt;</code>" in page
