"""Nested and crossed random intercepts on real data, against a dense likelihood that lme4 and glmmTMB confirm."""

import json
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import eqjax
from eqjax import DataError, Hypothesis, Model, structures
from tests.conftest import SHARED

pytestmark = pytest.mark.shared

FOLDER = SHARED / "component-cases"
CASES = {path.stem: json.loads(path.read_text()) for path in sorted(FOLDER.glob("*.json"))}


def terms_of(entry):
    return re.findall(r"\(1 \| ([\w:]+)\)", entry["formula"])


def entries(field):
    return [
        pytest.param(name, entry, id=f"{name}-{entry['id']}")
        for name, case in CASES.items()
        for entry in case.get(field) or ()
        if name != "insteval" and len(terms_of(entry)) == entry["formula"].count("|")
    ]


def read(name, entry):
    import pandas as pd

    columns, table = CASES[name]["columns"], pd.read_csv(FOLDER / f"{name}.csv")
    for column, about in columns.items():
        if about["type"] == "categorical":
            table[column] = pd.Categorical(table[column].astype(str), list(map(str, about["levels"])))
    subject, group = next(column for column, about in columns.items() if about["type"] == "id"), entry.get("group")
    others = [column for column in columns if column not in (subject, group, "value")]
    return eqjax.read(table, group=group, subject=subject, value="value", covariates=others)


def model_and_mean(entry):
    structure = structures.components(*terms_of(entry))
    separate = [{"residual": "error_variance"}.get(term, term) for term in entry.get("separate", ())]
    model = Model(structure, shared=[name for name in structure.domains if name not in separate])
    return model, re.sub(r" \+ \(1 \| [\w:]+\)", "", entry["formula"])


@pytest.mark.parametrize(("name", "entry"), entries("fits") + entries("group_fits"))
def test_the_fit(name, entry):
    data, (model, mean) = read(name, entry), model_and_mean(entry)
    fitted = eqjax.fit(data, model, mean=mean, estimator=entry["estimator"])
    assert fitted.loglik == pytest.approx(entry["loglik"], abs=1e-5)
    assert fitted.parameters == entry["n_fixed"] + entry["n_covariance"]
    for field, ours in (("variances", fitted.params), ("variances_se", fitted.standard_errors)):
        for term, value in entry[field].items():
            expected = np.array([value[group] for group in data.groups] if isinstance(value, dict) else value, float)
            assert_allclose(ours["error_variance" if term == "residual" else term], expected, rtol=1e-4, atol=1e-8)
    for ours, theirs, tolerance in (("estimate", "estimate", 1e-4), ("standard_error", "se", 1e-4), ("df", "df", 5e-3)):
        assert_allclose(
            np.sort(fitted.coefficients[ours]), np.sort(entry["coefficients"][theirs]), rtol=tolerance, atol=1e-7
        )


@pytest.mark.parametrize("name", ["oxide", "machines", "cake"])
def test_the_last_test_of_ties(name):
    test, by_id = CASES[name]["group_tests"][-1], {entry["id"]: entry for entry in CASES[name]["group_fits"]}
    (null, mean), (alternative, _) = (model_and_mean(by_id[test[role]]) for role in ("null", "alternative"))
    data = read(name, by_id[test["null"]])
    result = eqjax.hypotest(data, Hypothesis(null, alternative), mean=mean, estimator=test["estimator"], tests="w")
    assert (result.statistic, result.tests["w"].df) == (pytest.approx(test["w"], abs=2e-5), test["df"])


def test_too_many_joined_levels_are_refused():
    entry = CASES["insteval"]["fits"][0]
    with pytest.raises(DataError, match="limit of 2,500"):
        eqjax.fit(read("insteval", entry), model_and_mean(entry)[0])


@pytest.mark.parametrize("name", ["shroutfleiss", "penicillin", "penicillin_thinned"])
def test_the_forms(name):
    icc = CASES[name]["icc"]
    data = eqjax.read(FOLDER / f"{name}.csv", subject=icc["subject"], instrument=icc["rater"], value="value")
    report = eqjax.reliability(data)
    rows, usual = report.to_frame().set_index("form"), report.shrout_fleiss().set_index("form")
    for form in "ICC(1,1)", "ICC(2,1)", "ICC(3,1)":
        assert rows["estimate"][form] == pytest.approx(icc["reml"]["forms"][form], rel=1e-5)
    sem = icc["reml"]["sem"]
    assert_allclose(rows["estimate"][["SEM", "SEM (consistency)"]], [sem["agreement"], sem["consistency"]], rtol=1e-5)
    assert (rows["lower"] < rows["estimate"]).all() and (rows["estimate"] < rows["upper"]).all()
    for expected in icc["forms"] if icc["complete"] else ():
        form, figures = expected["form"], ["estimate", "lower", "upper"]
        assert rows["estimate"][form] == pytest.approx(expected["estimate"], rel=1e-7)
        ours = usual if form.startswith("ICC(2") else rows
        assert_allclose(ours.loc[form, figures].astype(float), [expected[key] for key in figures], rtol=1e-7)
