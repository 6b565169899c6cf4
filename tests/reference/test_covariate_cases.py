"""Real data with covariates, irregular times and random slopes, against fits checked with nlme, lme4 and SAS."""

import json
from functools import cache

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import eqjax
from eqjax import Hypothesis, Model, structures
from tests.conftest import SHARED

pytestmark = pytest.mark.shared

FOLDER = SHARED / "covariate-cases"
CASES = {path.stem: json.loads(path.read_text()) for path in sorted(FOLDER.glob("*.json"))}
ROLES = ("group", "subject", "occasion", "time", "value")


@eqjax.structure(variance=eqjax.positive(), range=eqjax.positive())
def exponential(times, variance, range):
    return variance * jnp.exp(-jnp.abs(times[:, None] - times) / range)


@eqjax.structure(variance=eqjax.positive(), range=eqjax.positive())
def gaussian(times, variance, range):
    return variance * jnp.exp(-(((times[:, None] - times) / range) ** 2))


OTHERS = {"exponential": exponential, "gaussian": gaussian, "antedependence_1": structures.antedependence(1)}


@cache
def data_of(name):
    table = pd.read_csv(FOLDER / f"{name}.csv")
    for column, about in CASES[name]["columns"].items():
        if about["type"] == "categorical":
            table[column] = pd.Categorical(table[column], about["levels"])
    roles = {role: role for role in ROLES if role in table} | ({"time": "ses"} if name == "mathachieve" else {})
    return eqjax.read(table, **roles, covariates=list(table.columns))


def model_of(entry, **options):
    structure = OTHERS.get(entry["structure"]) or getattr(structures, entry["structure"])
    shared = entry["shared"]
    if len(shared) == len(entry["covariance"]):
        shared = "all"
    elif structure is structures.random_slope:
        shared = ["coefficient_covariance"] * bool(shared)
    return Model(structure, shared=shared, **options)


def entries(kind):
    fits = [(name, each) for name, case in CASES.items() for each in case[kind] if len(each.get("on") or ()) < 2]
    return [pytest.param(name, each, id=f"{name}/{each.get('id') or each['null']}") for name, each in fits]


def as_in_r(term):
    return "(Intercept)" if term == "Intercept" else term.replace("[", "").replace("]", "")


@pytest.mark.parametrize(("name", "entry"), entries("fits"))
def test_fits(name, entry):
    fit = eqjax.fit(data_of(name), model_of(entry), mean=entry["formula"], estimator=entry["estimator"])
    assert_allclose(
        [fit.loglik, fit.aic / 2, fit.bic / 2], [entry["loglik"], entry["aic"] / 2, entry["bic"] / 2], rtol=0, atol=1e-5
    )
    assert bool(fit.boundary) == entry["boundary"]
    table = fit.coefficients.rename(index=as_in_r).loc[entry["fixed"]["names"]]
    assert len(table) == len(fit.coefficients)
    assert_allclose(table["estimate"], entry["fixed"]["estimate"], rtol=1e-4)
    assert_allclose(table["standard_error"], entry["fixed"]["se"], rtol=1e-4)

    for test in CASES[name]["fixed_tests"]:
        contrast = np.array(test["contrast"])
        if (test["fit"], test["method"]) == (entry["id"], "satterthwaite") and np.count_nonzero(contrast) == 1:
            row = table.iloc[np.flatnonzero(contrast)[0]]
            assert_allclose([row["df"], row["t"] ** 2], [test["den_df"], test["statistic"]], rtol=0.005)
            assert_allclose(np.log(row["pvalue"]), np.log(max(test["pvalue"], 2.3e-308)), rtol=0.005)
    if entry["structure"] == "random_slope" and not entry["boundary"]:
        for found, expected in ((fit.params, entry["covariance"]), (fit.standard_errors, entry["covariance_se"])):
            slope = expected["slope_variance"]
            slope = [slope[group] for group in fit.data.groups] if isinstance(slope, dict) else slope
            assert_allclose(found["coefficient_covariance"][:, 1, 1], slope, rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "entry"), [each for each in entries("tests") if each.values[0] in ("orthodont", "ratpupweight", "pbcseq")]
)
def test_likelihood_ratios(name, entry):
    null, alternative = (
        next(x for x in CASES[name]["fits"] if x["id"] == entry[role]) for role in ("null", "alternative")
    )
    options = {"mean": null["formula"], "estimator": entry["estimator"], "tests": "w"}
    if entry["hypothesis"] == "equal_random_coefficients":
        result = eqjax.hypotest(data_of(name), Hypothesis(model_of(null), model_of(alternative)), **options)
    else:
        result = eqjax.hypotest(data_of(name), entry["hypothesis"], structure=entry["structure"], **options)
    assert_allclose(result.statistic, entry["w"], atol=2e-5)
    assert_allclose(result.pvalue, entry["pvalue"], rtol=1e-4)
    assert result.tests["w"].df == entry["df"]


def test_two_nested_formulas_test_the_mean():
    (test,) = (
        x for x in CASES["orthodont"]["fixed_tests"] if (x["fit"], x["term"]) == ("random_slope/all/ml", "group:time")
    )
    models = (Model(structures.random_slope, shared="all", mean=mean) for mean in ("~ group + time", "~ group * time"))
    result = eqjax.hypotest(data_of("orthodont"), Hypothesis(*models), tests="w")
    assert_allclose([result.statistic, result.pvalue], [test["statistic"], test["pvalue"]], atol=1e-6)
