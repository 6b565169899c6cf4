"""The designs of a rater study in combination with gaps, groups, fixed raters and the jackknife."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import eqjax
from eqjax import DataError
from tests.faults.cases import printed, warned
from tests.faults.test_rater_studies import FOLDER, read, report_of, rows, table_of
from tests.oracles.ratings import dense_fit

TERMS = {"crossed": ["s", "r", "s:r", "s:t"], "own raters": ["s", "r", "s:t"], "own parts": ["s", "r"]}


def study(design, seed, n=12, k=3, kept=1.0):
    generator = np.random.default_rng(seed)
    s, r, t = np.indices((n, k, 3)).reshape(3, -1)
    y = 3 * generator.normal(size=n)[s] + generator.normal(size=k)[r] + generator.normal(size=(n, k))[s, r]
    y += 2 * generator.normal(size=(n, 3))[s, t] + 3 * t + 0.7 * generator.normal(size=len(s))
    table = pd.DataFrame({"s": s, "r": r + k * s * (design == "own raters"), "t": t, "y": y})
    return table[(generator.random(len(s)) < kept) & ((s % k == r) | (design != "own parts"))]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "raters", "normal"),
    [
        ("crossed", "fixed", True),
        ("own raters", "random", False),
        ("own parts", "random", True),
        ("own parts", "fixed", False),
    ],
)
def test_sessions_with_gaps_and_groups(design, raters, normal):
    tables = {arm: study(design, seed, kept=0.85) for seed, arm in enumerate("ab")}
    whole = pd.concat(
        own.assign(arm=arm, s=arm + own["s"].astype(str), r=arm + own["r"].astype(str)) for arm, own in tables.items()
    )
    report = eqjax.reliability(read(whole, group="arm"), raters=raters, normal=normal, sessions=True)
    found, iccs = report.to_frame(), []
    for arm, table in tables.items():
        variances, covariance = dense_fit(table, TERMS[design], "t")
        assert_allclose([own.variance for own in report.study.groups[arm].components], variances, 1e-3, 1e-5)
        iccs.append(variances[0] / variances.sum())
        if design == "own raters":
            x, inverse = pd.get_dummies(table["t"]).to_numpy(float), np.linalg.inv(covariance)
            means = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ table["y"])
            assert found.set_index(["group", "form"])["estimate"][arm, "shift: 2 - 0"] == pytest.approx(
                means[2] - means[0], 1e-4
            )
    assert found.query("group == 'a - b'")["estimate"].iloc[0] == pytest.approx(iccs[0] - iccs[1], abs=1e-4)
    assert ((found["lower"] <= found["estimate"]) & (found["estimate"] <= found["upper"])).all()
    assert "sessions" in printed(report)


@pytest.mark.slow
def test_limits_for_a_varying_true_value_with_gaps_are_bland_and_altmans():
    table = study("crossed", 0, k=2, kept=0.85)
    wide = table.pivot(index=["s", "t"], columns="r", values="y").dropna()
    by_subject = (wide[0] - wide[1]).groupby("s")
    sizes, bias = by_subject.size(), (wide[0] - wide[1]).mean()
    between = (sizes * (by_subject.mean() - bias) ** 2).sum() / (len(sizes) - 1)
    within = (by_subject.var() * (sizes - 1)).sum() / (sizes - 1).sum()
    divisor = (sizes.sum() ** 2 - (sizes**2).sum()) / ((len(sizes) - 1) * sizes.sum())
    found = rows(eqjax.reliability(read(table), sessions=True))["estimate"]["upper limit of agreement"]
    assert found == pytest.approx(bias + stats.norm.ppf(0.975) * np.sqrt(within + (between - within) / divisor))


@pytest.mark.slow
def test_plain_replicates_can_be_insisted_on():
    report = report_of("sessions", sessions=False)
    assert_allclose(report.components()["variance"], dense_fit(table_of("sessions"), ["s", "r", "s:r"])[0], 1e-4, 1e-7)
    assert "sessions=True" in warned(report)


@pytest.mark.slow
def test_two_fixed_raters_variance_has_the_limits_of_their_paired_difference():
    table = np.random.default_rng(0).normal(size=(20, 2)) + np.arange(20)[:, None] + [0, 3]
    limits = np.square(stats.ttest_rel(*table.T[::-1]).confidence_interval()) / 2
    components = eqjax.reliability([table], raters="fixed").components().set_index("component")
    assert_allclose(components.loc["rater", ["lower", "upper"]].astype(float), limits)
    random = eqjax.reliability([table]).components()
    assert_allclose(random["variance"], components["variance"])
    assert random["upper"][1] > 100 * limits[1]


@pytest.mark.slow
def test_standardised_outcomes_are_told_from_replicates():
    table = pd.read_csv(FOLDER / "outcomes.csv").set_index(["patient", "rater"]).apply(stats.zscore).reset_index()
    data = eqjax.read(table, subject="patient", instrument="rater", value=["flexion", "grip", "pain"])
    assert "correlate by" in warned(eqjax.reliability(data))


@pytest.mark.slow
def test_the_command_takes_outcomes(tmp_path):
    flags = (
        f"--subject patient --instrument rater --outcomes flexion,pain --raters fixed --plot {tmp_path}/a.png --json"
    )
    command = [sys.executable, "-m", "eqjax", "reliability", str(FOLDER / "outcomes.csv"), *flags.split()]
    found = pd.DataFrame(json.loads(subprocess.check_output(command))["rows"]).set_index(["outcome", "form"])
    assert found["estimate"]["pain", "ICC(2,1)"] == pytest.approx(0.721023)


def test_the_plot_takes_any_pair_and_says_that_its_points_are_averages():
    report, cells = (
        report_of("gauge_without_interaction"),
        table_of("gauge_without_interaction").pivot_table("y", "s", "r"),
    )
    ax = eqjax.plot.agreement(report, raters=["C", "A"])
    assert_allclose(ax.lines[0].get_ydata(), cells["C"] - cells["A"])
    assert "averages" in ax.get_xlabel()
    with pytest.raises(DataError, match="Name two"):
        eqjax.plot.agreement(report)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"raters": "mixed"}, "kind of raters"),
        ({"raters": "fixed"}, "no biases to estimate"),
        ({"sessions": "yes"}, "sessions"),
        ({"sessions": True}, "no occasions that the raters share"),
        *(({"tolerance": bad}, "specification's width") for bad in (0, -1, np.nan, (3, 2), "6", True, {"y": 1})),
    ],
)
def test_choices_that_do_not_apply_are_refused(options, message):
    with pytest.raises(DataError, match=message):
        eqjax.reliability(eqjax.read(study("crossed", 0), subject="s", value="y"), **options)
