"""Rows that only sum up the others, and labels that were mistyped."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import eqjax
from tests.faults.cases import TABLES, warned

RATERS = ["Anna", "Ben", "Carla"]
WIDE = pd.read_csv(TABLES / "total_row.csv")[:-1]
LONG = WIDE.melt("patient", var_name="rater", value_name="score")
ROLES = {"subject": "patient", "instrument": "rater", "value": "score"}


def with_rows(decimals=2, **statistics):
    rows = [{"patient": label, **WIDE[RATERS].agg(name).round(decimals)} for label, name in statistics.items()]
    return pd.concat([WIDE, pd.DataFrame(rows)], ignore_index=True)


def has_the_true_ratings(data):
    return np.array_equal(np.sort(data.readings.values), np.sort(LONG["score"]))


def test_a_row_of_totals_is_no_subject():
    report = eqjax.reliability(eqjax.read(TABLES / "total_row.csv", subject="patient", value=RATERS))
    assert_allclose(report.to_frame()["estimate"][1], 0.963, atol=5e-4)
    assert "Left out 1 row labelled 'Total'" in warned(report) and "line 10" in warned(report)


@pytest.mark.parametrize(
    "statistics", [{"Mean": "mean"}, {"SUMME": "sum"}, {"Total:": "sum", "Average": "mean", "SD": "std"}]
)
def test_nor_are_other_summaries_in_any_layout(statistics):
    table = with_rows(**statistics)
    for data in (
        eqjax.read(table, subject="patient", value=RATERS),
        eqjax.read(table, value=RATERS),
        eqjax.read(table.melt("patient", var_name="rater", value_name="score"), **ROLES),
    ):
        assert has_the_true_ratings(data) and all("Left out" in caution for caution in data.cautions) and data.cautions


def test_a_mean_of_the_raters_is_no_rater_and_a_subtotal_is_no_subject():
    means = WIDE.assign(Mean=WIDE[RATERS].mean(axis=1).round(1)).melt("patient", var_name="rater", value_name="score")
    assert has_the_true_ratings(eqjax.read(means, **ROLES))
    table = WIDE.assign(arm=list("aaaabbbb"))
    totals = table.groupby("arm", as_index=False)[RATERS].sum().assign(patient="Subtotal")
    assert has_the_true_ratings(eqjax.read(pd.concat([table, totals]), group="arm", subject="patient", value=RATERS))


def test_a_total_that_no_longer_adds_up_is_still_no_subject():
    table = with_rows(Total="sum")
    table.loc[8, "Anna"] += 3
    assert has_the_true_ratings(eqjax.read(table, subject="patient", value=RATERS))


def test_a_subject_who_only_looks_like_a_summary_stays():
    named_max = eqjax.read(WIDE.replace("s03", "Max"), subject="patient", value=RATERS)
    assert has_the_true_ratings(named_max) and not named_max.cautions
    by_height = eqjax.read(WIDE.assign(height=["Average", "Tall"] * 4), group="height", subject="patient", value=RATERS)
    assert has_the_true_ratings(by_height) and not by_height.cautions
    middling = pd.DataFrame([[1, 2, 1], [5, 4, 5], [2, 2, 3], [4, 4, 3], [3, 3, 3]], columns=RATERS)
    assert eqjax.read(middling, value=RATERS).n == (5,)


def test_a_mistyped_rater_is_named_in_both_spellings():
    data = eqjax.read(TABLES / "mistyped_rater.csv", subject="subject", instrument="rater", value="score")
    assert "'r00.' (1 value) and 'r00' (7 values)" in warned(eqjax.reliability(data))


@pytest.mark.parametrize(
    ("column", "usual", "typed"),
    [
        ("patient", "s00", "s-00"),
        ("rater", "Anna", "Ana"),
        ("arm", "placebo", "palcebo"),
        ("site", "St Paul", "St. Paul"),
    ],
)
def test_any_role_gets_that_warning(column, usual, typed):
    table = LONG.assign(arm=["placebo", "active"] * 12, site=["St Paul", "Oslo"] * 12)
    table.loc[0, column] = typed
    (caution,) = eqjax.read(table, group="arm", covariates="site", **ROLES).cautions
    assert repr(usual) in caution and repr(typed) in caution


@pytest.mark.parametrize(
    "labels", [("ER+", "ER-"), ("ER", "ER-"), ("v1.1", "v11"), ("site A", "site B"), ("week 1", "week 2"), ("<5", ">5")]
)
def test_labels_that_differ_on_purpose_get_none(labels):
    table = LONG.assign(kind=[labels[0]] + [labels[1]] * 23)
    assert not eqjax.read(table, covariates="kind", **ROLES).cautions


def test_one_number_that_happens_to_be_the_mean_is_no_summary():
    table = pd.DataFrame({"id": list("abcde"), "x": [np.nan, 70721, 0.25, np.nan, 35361], "y": [0, 1, 2, 3, np.nan]})
    assert eqjax.read(table, subject="id", value=["x", "y"]).n == (5,)
