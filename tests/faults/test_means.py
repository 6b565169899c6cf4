"""Means at rows that could not occur, and contrasts that cannot be estimated.

The figures are from generalised least squares on the raw columns, and agree with emmeans where it has the design.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import eqjax
from eqjax import DataError, structures
from tests.faults.cases import TABLES, printed, warned

TIED = pd.read_csv(TABLES / "tied_columns.csv")


def fit(table, mean, structure="random_effects"):
    data = eqjax.read(table, group="arm", subject="id", occasion="visit", value="y", covariates=list(table))
    return eqjax.fit(data, structure, mean=mean, estimator="reml")


@pytest.mark.parametrize("by", ["visit", "week", ["visit", "week"]])
def test_a_week_follows_its_visit(by):
    found = fit(TIED, "~ visit + week:arm").differences("arm", by=by)
    assert_allclose(found["estimate"], 0.6188888524 * np.arange(4), atol=1e-7)
    assert np.isnan(found["pvalue"][0])


def test_a_flag_for_after_baseline_follows_the_visit():
    fitted, right = fit(TIED, "~ visit + visit:arm:post"), [0, 1.1047743007, 0.9865771921, 2.0817533179]
    found = fitted.differences("arm", by="visit")
    assert_allclose(found["estimate"], right, atol=1e-7)
    assert "post follows visit" in printed(found)
    assert_allclose(fitted.differences("arm")["estimate"], np.mean(right), atol=1e-7)


def test_sites_stay_within_their_regions():
    fitted = fit(TIED, "~ arm + visit + region/site")
    assert_allclose(fitted.means("region")["estimate"], [22.3894873117, 21.9650142202], atol=1e-7)
    assert_allclose(fitted.means("arm")["estimate"], [21.3805241286, 22.9739774033], atol=1e-7)
    within = fitted.differences("site", by="region")
    assert within[["site", "minus"]].to_numpy().tolist() == [["S2", "S1"], ["S3", "S1"], ["S3", "S2"]]
    assert "site is nested within region" in printed(within)


def test_a_contrast_across_an_empty_cell_is_not_estimable():
    fitted = fit(pd.read_csv(TABLES / "empty_cell.csv"), "~ arm * C(visit)")
    contrast, differences = (
        fitted.contrast({"arm[B]": 1, "arm[B]:C(visit)[4]": 1}),
        fitted.differences("arm", by="visit"),
    )
    assert contrast[["estimate", "standard_error", "pvalue"]].isna().all(axis=None)
    assert all("no reading at 'arm A, visit 4'" in printed(table) for table in (contrast, differences))
    c_less_b = {"arm[C]": 1, "arm[C]:C(visit)[4]": 1, "arm[B]": -1, "arm[B]:C(visit)[4]": -1}
    shared = ["estimate", "standard_error", "pvalue"]
    assert_allclose(fitted.contrast(c_less_b)[shared].iloc[0], differences[shared].iloc[-1], rtol=1e-7)


def test_ids_that_restart_draw_a_warning_that_the_tables_carry():
    data = eqjax.read(TABLES / "restarting_ids.csv", group="arm", subject="animal", covariates="tissue", value="y")
    joined = eqjax.fit(data, structures.components("animal", "animal:tissue"), mean="~ arm", estimator="reml")
    assert "write 'arm:animal'" in warned(joined) and "a different subject in each" not in printed(joined)
    for table in (joined.differences("arm"), joined.means("arm"), joined.anova(), joined.contrast({"arm[B]": 1})):
        assert "write 'arm:animal'" in printed(table)
    apart = eqjax.fit(data, structures.components("arm:animal", "arm:animal:tissue"), mean="~ arm", estimator="reml")
    assert_allclose(apart.differences("arm")[["standard_error", "df"]].iloc[0], [0.3820301623, 10], rtol=1e-6)
    assert "restart" not in warned(apart)


def test_a_visit_that_is_constant_is_named():
    with pytest.raises(DataError, match="occasion '1' is constant"):
        fit(pd.read_csv(TABLES / "change_from_baseline.csv"), "~ arm * C(visit)", "unstructured")


@pytest.mark.parametrize("weight", [1e200, 1e-200])
def test_the_size_of_a_weight_changes_no_test(weight):
    fitted = fit(TIED, "~ visit + arm")
    plain, scaled = (fitted.contrast({"visit[V1]": each}, value=each).iloc[0] for each in (1, weight))
    assert_allclose(scaled[["estimate", "standard_error"]] / weight, plain[["estimate", "standard_error"]])
    assert scaled["pvalue"] == pytest.approx(plain["pvalue"])
    with pytest.raises(DataError, match="too large for a float"):
        fitted.contrast({"Intercept": 1e308})
