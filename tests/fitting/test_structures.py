"""Every kind of structure, with gaps and a covariate, against the dense formulas on the raw table."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import eqjax
from eqjax import Model, structures
from tests.fitting.trials import cells, read, trial, with_dropout
from tests.oracles.components import same
from tests.oracles.kenward_roger import KenwardRogerReference

TABLE = with_dropout(trial((10, 12), 4, seed=3))
_generator = np.random.default_rng(0)
TABLE["own"] = TABLE["week"] + _generator.uniform(0, 1, len(TABLE))
TABLE["rater"] = _generator.choice(list("pqrst"), len(TABLE))
TABLE["y"] += 2 * TABLE["rater"].map(dict(zip("pqrst", [-1, 0.5, 1.5, 0, -0.7], strict=True)))
TABLE["y"] += TABLE["week"] * TABLE["id"].map({name: _generator.normal(0, 0.6) for name in TABLE["id"].unique()})

TOGETHER, IDENTITY, ARM = same(TABLE, "id"), np.eye(len(TABLE)), (TABLE["arm"] == "B").to_numpy().astype(int)
WEEK, OWN = TABLE["week"].to_numpy(), TABLE["own"].to_numpy()
STEPS = np.abs(WEEK[:, None] - WEEK) / 2


@eqjax.structure(variance=eqjax.positive(), reach=eqjax.positive())
def rational(times, variance, reach):
    return variance / (1 + jnp.abs(times[:, None] - times) / reach)


def total_variance(params):
    return params["subject_variance"] + params["error_variance"]


def by_arm(values):
    return values[ARM][:, None]


def line(t):
    effects = t[0] + t[1] * (OWN[:, None] + OWN) / 10 + t[2] * np.outer(OWN, OWN) / 10
    return TOGETHER * effects + t[3] * IDENTITY


CASES = {
    "ar1 by group, with a shared correlation": (
        Model(structures.ar1, shared=["correlation"]),
        lambda t: TOGETHER * np.exp(by_arm(t)) * np.tanh(t[2]) ** STEPS,
        [2, 2, 0.5],
    ),
    "a user's structure at own times": (
        rational,
        lambda t: TOGETHER * np.exp(t[0]) / (1 + np.abs(OWN[:, None] - OWN) / np.exp(t[1])),
        [2, 1],
    ),
    "random slopes at own times": (structures.random_slope, line, [3, 0, 3, 4]),
    "raters who serve both groups": (
        Model(structures.components("id", "rater"), shared=["rater"]),
        lambda t: TOGETHER * np.exp(by_arm(t)) + IDENTITY * np.exp(by_arm(t[2:])) + np.exp(t[4]) * same(TABLE, "rater"),
        [1, 1, 1, 1, 1],
    ),
    "a tied function": (
        Model(structures.random_effects, shared=[total_variance]),
        lambda t: np.exp(t[2]) * (TOGETHER * by_arm(t) + IDENTITY * (1 - by_arm(t))),
        [0.4, 0.4, 2],
    ),
    "a fixed correlation": (
        Model(structures.compound_symmetry, fixed={"correlation": 0.3}),
        lambda t: np.exp(by_arm(t)) * (0.3 * TOGETHER + 0.7 * IDENTITY),
        [2, 2],
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if "ar1" in name else pytest.mark.slow) for name in CASES]
)
def test_against_the_dense_formulas(name):
    model, covariance, start = CASES[name]
    data = read(TABLE, time="own") if "own times" in name else read(TABLE)
    fit = eqjax.fit(data, model, mean="~ arm * visit + age", estimator="reml")
    columns = cells(TABLE, "visit", "arm").assign(age=TABLE["age"] - TABLE["age"].mean())
    reference = KenwardRogerReference(TABLE["y"], columns, covariance, start)
    means = np.eye(8, 9)
    differences = means[1::2] - means[::2]

    assert not fit.boundary
    for table, rows in (fit.means("arm", "visit"), means), (fit.differences("arm", "visit"), differences):
        assert_allclose(table[["estimate", "standard_error", "df"]], list(map(reference.row, rows)), rtol=1e-5)
    visits = means[1::2] + means[::2]
    terms = differences.sum(0, keepdims=True), np.diff(visits, axis=0), np.eye(9)[8:], np.diff(differences, axis=0)
    assert_allclose(fit.anova()[["f", "denominator_df"]], list(map(reference.test, terms)), rtol=1e-5)
    assert_allclose(fit.coefficient_covariance.loc["age", "age"], reference.phi[8, 8], rtol=1e-5)
    assert_allclose(fit.adjusted_coefficient_covariance.loc["age", "age"], reference.adjusted[8, 8], rtol=1e-5)


@pytest.mark.slow
def test_what_rests_on_an_unidentified_variance_is_nan():
    table = trial((6, 6))
    table = table[(table["visit"] != "V3") | table["id"].isin(["a0", "b0"])]
    fit = eqjax.fit(read(table), "unstructured", mean="~ arm * visit", estimator="reml")
    differences, anova = fit.differences("arm", by="visit"), fit.anova()
    early = table[table["visit"] != "V3"].groupby(["arm", "visit"])["y"]
    assert_allclose(differences["standard_error"][:2], np.sqrt(early.var().groupby("visit").sum() / 6), rtol=1e-6)
    assert differences.iloc[2][["standard_error", "lower", "pvalue", "adjusted"]].isna().all()
    assert anova["pvalue"].isna().all()
    assert all("do not identify" in " ".join(each.attrs["notes"]) for each in (differences, anova))
