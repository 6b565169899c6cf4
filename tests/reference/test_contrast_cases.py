"""Type III tests, marginal means and differences on real data, against numbers that mmrm, lmerTest and SAS confirm."""

import json
import re
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import eqjax
from eqjax import structures
from tests.conftest import SHARED
from tests.reference import test_component_cases, test_covariate_cases

pytestmark = pytest.mark.shared

CASES = {path.stem: json.loads(path.read_text()) for path in sorted((SHARED / "contrast-cases").glob("*.json"))}
FITS = {f"{name}/{entry['id']}": (name, entry) for name, case in CASES.items() for entry in case["fits"]}
METHODS = {"kenward_roger": "kenward_roger_sas_linear", "satterthwaite": "satterthwaite"}
WITH_SAS = [key for key, (_, entry) in FITS.items() if entry["sas"]]
QUICK = [*WITH_SAS, "oats/cells/strips", "orthodont/line/random_slope"]


@cache
def fitted(key):
    name, entry = FITS[key]
    if CASES[name]["data"]["set"] == "component-cases":
        data = test_component_cases.read(name, entry)
        structure = structures.components(*test_component_cases.terms_of(entry))
    else:
        data, structure = test_covariate_cases.data_of(name), entry["structure"]
    return eqjax.fit(data, structure, mean=re.sub(r" \+ \(\w+ \| [\w:]+\)", "", entry["formula"]), estimator="reml")


def row_of(table, entry, expected):
    """The row of our table at the levels of a reference row."""
    if entry["visit"]:
        table = table[table[entry["visit"]] == expected["visit"]]
    if "minus" in expected:
        pair = [expected["arm"], expected["minus"]]
        table = table[table[entry["arm"]].isin(pair) & table["minus"].isin(pair)]
    elif entry["arm"]:
        table = table[table[entry["arm"]] == expected["arm"]]
    assert len(table) == 1 and table.iloc[0].get("minus") == expected.get("minus")
    return table.iloc[0]


def tables_of(key, method):
    fit, (_, entry) = fitted(key), FITS[key]
    factor, *by = filter(None, (entry["arm"], entry["visit"]))
    return fit.anova(method), fit.means(factor, by, method=method), fit.differences(factor, by, method=method)


@pytest.mark.parametrize("key", [pytest.param(key, marks=() if key in QUICK else pytest.mark.slow) for key in FITS])
def test_both_methods(key):
    fit, (_, entry) = fitted(key), FITS[key]
    names = list(map(test_covariate_cases.as_in_r, fit.coefficients.index))
    order = [entry["coefficients"]["names"].index(name) for name in names]
    assert_allclose(np.diag(fit.coefficient_covariance) ** 0.5, np.array(entry["coefficients"]["se"])[order], rtol=1e-4)

    for method, reference in METHODS.items():
        anova, means, differences = tables_of(key, method)
        assert list(anova.index) == [test["term"] for test in entry["tests"]]
        for test in entry["tests"]:
            expected = [test[reference]["f"], test["num_df"], test[reference]["den_df"]]
            by_rows = fit.contrast(np.array(test["contrast"])[:, order], method).iloc[0]
            for found in anova.loc[test["term"]], by_rows:
                assert_allclose(found[["f", "df", "denominator_df"]], expected, rtol=1e-4)
                assert found["pvalue"] == pytest.approx(test[reference]["pvalue"], rel=1e-4, abs=1e-12)
        for table, rows in (means, entry["means"]), (differences, entry["differences"]):
            assert len(table) >= len(rows)
            for expected in rows:
                found, numbers = row_of(table, entry, expected), expected[reference]
                assert found["estimate"] == pytest.approx(expected["estimate"], rel=1e-4, abs=1e-9)
                assert [found["standard_error"], found["df"]] == pytest.approx([numbers["se"], numbers["df"]], rel=1e-4)
                assert found.get("pvalue", 0) == pytest.approx(numbers.get("pvalue", 0), rel=1e-4, abs=1e-12)


@pytest.mark.parametrize("key", WITH_SAS)
def test_the_listings_of_sas(key):
    """The recorded gaps are those from the exact maximum, and ours may be a relative 1e-6 from that."""
    entry = FITS[key][1]
    sas = entry["sas"]
    anova, means, differences = tables_of(key, next(ours for ours in METHODS if METHODS[ours] == sas["method"]))
    pairs = [(anova.loc[row["term"]], row) for row in sas["tests"]]
    pairs += [(row_of(means, entry, row), row) for row in sas["means"]]
    pairs += [(row_of(differences, entry, row), row) for row in sas["differences"]]
    for found, listed in pairs:
        for field, gap in sas["absolute_gaps"].items():
            if field in listed:
                ours = found[{"se": "standard_error", "den_df": "denominator_df"}.get(field, field)]
                assert abs(ours - listed[field]) <= gap + 1e-6 * abs(listed[field])
