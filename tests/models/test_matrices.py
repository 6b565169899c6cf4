"""Matrices as parameters, and two factors within a subject. The cases are from a dense reference and from car 3.1.1."""

import json
import pickle
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import eqjax
from eqjax import DataError, Hypothesis, Model, structures
from tests.faults.cases import printed, warned

FOLDER = Path(__file__).parent
CASES, BY_CAR = (json.loads((FOLDER / f"{name}.json").read_text()) for name in ("matrix-cases", "two-factors"))
TABLE, ROLES = pd.read_csv(FOLDER / "two-factors.csv"), {"group": "arm", "subject": "id", "value": "y"}
STATISTICS = ["w", "w_star", "w_star_star", "score"]
slow = pytest.mark.slow


def arrays(case):
    return [np.array(group, float) for group in CASES[case]["groups"]]


def crossed(case):
    """Return a case as a shuffled long table."""
    (values,) = arrays(case)
    subject, side, visit = np.indices((len(values), 2, 3)).reshape(3, -1)
    table = pd.DataFrame({"id": subject, "side": np.array(["L", "R"])[side], "visit": visit, "y": values.ravel()})
    return eqjax.read(
        table.dropna().sample(frac=1, random_state=0), subject="id", occasion=["side", "visit"], value="y"
    )


def assert_matches(case, data, hypothesis, **options):
    tests = eqjax.hypotest(data, hypothesis, tests=STATISTICS, **options).tests
    assert_allclose([tests[name].statistic for name in STATISTICS], [CASES[case][name] for name in STATISTICS], 1e-6)
    assert tests["w"].df == CASES[case]["df"]


@pytest.mark.parametrize(
    "case", ["separable", *(pytest.param(own, marks=slow) for own in ("separable_gaps", "unstructured_by_ar1"))]
)
def test_separable_cases(case):
    assert_matches(
        case, crossed(case), "separable", structure="separable(unstructured, ar1)" if "ar1" in case else None
    )


@slow
@pytest.mark.parametrize(
    ("case", "name"), [("proportional", "proportional_matrices"), ("equal_correlations", "equal_correlation_matrices")]
)
def test_cases_of_groups(case, name):
    assert_matches(case, arrays(case), name)


@eqjax.structure(scale=eqjax.positive(), shape=eqjax.covariance_matrix())
def scaled(times, scale, shape):
    return scale * shape


@eqjax.structure(deviations=eqjax.positive(lambda p: p), correlations=eqjax.correlation_matrix())
def standardised(times, deviations, correlations):
    return jnp.outer(deviations, deviations) * correlations


@eqjax.structure(size=eqjax.positive(), decay=eqjax.interval(-1, 1))
def decaying(times, size, decay):
    lags = np.abs(np.subtract.outer(*[np.arange(len(times))] * 2))
    return size**2 * jnp.stack([decay**lag for lag in range(len(times))])[lags]


@eqjax.structure(decay=eqjax.interval(-1, 1))
def only_decaying(times, decay):
    return decaying.function(times, 1.0, decay)


def correlations(params):
    deviations = jnp.sqrt(jnp.diagonal(params["covariance"], axis1=1, axis2=2))
    return params["covariance"] / deviations[:, :, None] / deviations[:, None]


@slow
@pytest.mark.parametrize("unit", [1, 1e4])
@pytest.mark.parametrize(
    ("case", "null"),
    [
        ("proportional", Model(scaled, shared="shape", fixed={"scale": {"1": 1}})),
        ("equal_correlations", Model(standardised, shared="correlations")),
        ("equal_correlations", Model(structures.unstructured, shared=[correlations])),
        ("unstructured_by_ar1", Model(structures.separable("unstructured", decaying))),
        ("unstructured_by_ar1", Model(structures.separable("unstructured", only_decaying))),
    ],
)
def test_users_write_the_same_nulls(case, null, unit):
    data = [unit * own for own in arrays(case)]
    if null.structure.parts:
        data = eqjax.Data.from_arrays(data, occasions={"side": 2, "visit": 3})
    assert_matches(case, data, Hypothesis(null, Model(structures.unstructured)), mean="free")


@slow
def test_a_matrix_can_be_fixed_and_used_in_functions():
    (values, _), known = arrays("equal_correlations"), np.eye(3)
    fit = eqjax.fit([values], standardised, estimator="reml")
    assert_allclose(fit.params["correlations"][0], np.corrcoef(values.T), atol=1e-7)
    assert not np.diag(fit.standard_errors["correlations"][0]).any() and fit.parameters == 9
    rows = fit.interval("correlations")
    assert rows["method"].tolist() == ["fixed", "r*", "fixed", "r*", "r*", "fixed"]
    independence = -len(values) * np.linalg.slogdet(np.corrcoef(values.T))[1]
    for null in (
        Model(standardised, fixed={"correlations": known}),
        Model(structures.unstructured, fixed={correlations: {"1": known}}),
    ):
        result = eqjax.hypotest([values], Hypothesis(null, Model(null.structure)), mean="free", tests="w").tests["w"]
        assert (result.statistic, result.df) == (pytest.approx(independence), 3)
    with pytest.raises(DataError, match="is constant"):
        eqjax.fit([values], Model(structures.unstructured, fixed={correlations: {"1": 2 * known}}))
    with pytest.raises(DataError, match="1 on its diagonal"):
        eqjax.fit([values], Model(standardised, fixed={"correlations": 2 * known}))


@slow
@pytest.mark.parametrize("by_instrument", [False, True])
def test_a_separable_fit_with_groups_gaps_and_an_empty_cell_is_the_dense_one(by_instrument):
    table = TABLE.sample(frac=0.9, random_state=1).query("phase != 'pre' or hour != 4").sort_index()
    occasions = {"instrument": "phase", "occasion": "hour"} if by_instrument else {"occasion": ["phase", "hour"]}
    structure = pickle.loads(pickle.dumps(structures.separable("compound_symmetry", "continuous_ar1")))
    fit = eqjax.fit(eqjax.read(table, **ROLES, **occasions), structure, mean="~ arm + phase + hour", estimator="reml")
    x = np.column_stack([pd.get_dummies(table[["arm", "phase"]], drop_first=True), table["hour"], np.ones(len(table))])
    subject, phase = (table.groupby(by).ngroup().to_numpy() for by in (["arm", "id"], "phase"))
    lags, x, y = np.abs(np.subtract.outer(*[table["hour"].to_numpy()] * 2)), x.astype(float), table["y"].to_numpy()

    def covariance(at):
        return (subject[:, None] == subject) * at[0] * np.where(phase[:, None] == phase, 1, at[1]) * at[2] ** lags

    def deviance(at):
        inverse = np.linalg.inv(covariance(at))
        left = y - x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ y)
        return np.linalg.slogdet(x.T @ inverse @ x)[1] - np.linalg.slogdet(inverse)[1] + left @ inverse @ left

    dense = optimize.minimize(deviance, [1, 0.3, 0.3], method="Nelder-Mead", tol=1e-7).x
    assert_allclose(
        [fit.params[name][0] for name in ("first_variance", "first_correlation", "second_correlation")], dense, 1e-5
    )
    assert fit.anova()["df"].tolist() == [1, 2, 1] and fit.parameters == 8
    lower, upper = fit.interval("second_correlation").loc[0, ["lower", "upper"]]
    assert lower < dense[2] < upper


@pytest.mark.parametrize("effect", BY_CAR)
def test_each_effects_sphericity_and_f_test_are_cars(effect):
    data = eqjax.read(TABLE.sample(frac=1, random_state=0), occasion=["phase", "hour"], **ROLES)
    result, expected = eqjax.hypotest(data, "sphericity", effect=effect, tests="mauchly"), dict(BY_CAR[effect])
    test = result.tests["mauchly"]
    assert test.pvalue == pytest.approx(expected.pop("mauchly_pvalue"), rel=0.1)  # car's is a series, and ours is exact
    found = {**test.details, "huynh_feldt": test.details["huynh_feldt_uncut"]}
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-8)


@pytest.mark.slow
def test_the_printout_of_sphericity_leads_with_w_and_says_who_was_left_out():
    data = eqjax.read(TABLE.iloc[1:], occasion=["phase", "hour"], **ROLES)
    result = eqjax.hypotest(data, "sphericity", effect="hour", tests="calibrated")
    cube = TABLE.iloc[12:].pivot_table("y", ["arm", "id"], "hour")
    left = cube - cube.groupby("arm").transform("mean")
    values = np.linalg.eigvalsh(np.cov(left.sub(left.mean(axis=1), axis=0).T))[1:]
    assert f"Mauchly's W is {(values / values.mean()).prod():.4g}. Epsilons" in printed(result)
    assert "arm:hour" in printed(result) and "variance [" not in printed(result) and "Estimates" not in printed(result)
    assert "Left out 1 subject with a gap" in warned(result)


@slow
def test_two_factors_can_be_planned_for():
    truth = {"first_covariance": [[4, 2], [2, 4]], "second_correlation": 0.6}
    effect = eqjax.Effect(
        structures.separable("unstructured", "ar1"), mean="~ group * side + visit", contrast="group:side"
    )
    drawn = []

    def keeping(groups):
        drawn.append(np.array(groups[0]))
        return 0.5

    setting = {"n": [20, 20], "factors": {"side": ["L", "R"], "visit": 3}, "dropout": [0, 0.1, 0.2], "truth": truth}
    found = eqjax.simulate(effect, tests=["kenward_roger", keeping], replicates=1_000, **setting)
    assert np.isnan(drawn[-1]).sum(0).tolist() == [0, 2, 4] * 2
    expected = np.kron(truth["first_covariance"], 0.6 ** np.abs(np.subtract.outer(range(3), range(3))))
    assert_allclose(
        np.cov(np.vstack(drawn[-1_000:]).reshape(1_000, 20, 6)[:, :16].reshape(-1, 6).T),
        expected,
        atol=4 * 4 * np.sqrt(2 / 16_000),
    )
    assert stats.kstest(found.pvalues["kenward_roger"], "uniform").pvalue > 1e-4


def test_two_factors_are_read_in_any_order():
    data = eqjax.read(TABLE, occasion=["phase", "hour"], **ROLES)
    assert data.occasions[3:5] == ("pre 4", f"{TABLE['phase'].unique()[1]} 1")
    assert "phase x hour" in data.describe()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: eqjax.hypotest(eqjax.example(), "separable"), "needs two factors"),
        (lambda data: eqjax.simulate("separable", n=20, p=4, truth={"covariance": np.eye(4)}), r"p=\[2, 3\]"),
        (lambda data: eqjax.fit(data, "ar1"), "for one series"),
        (lambda data: eqjax.hypotest(data, "sphericity", effect="side"), "factor in effect"),
        (lambda data: eqjax.hypotest(data, "sphericity", effect="arm"), "within a subject"),
        (lambda data: eqjax.hypotest(data, "separable", effect="hour"), "for the hypothesis sphericity"),
        (lambda data: structures.separable("separable", "ar1"), "cannot be part"),
        (lambda data: eqjax.read(TABLE, occasion=["phase", "hour", "id"], **ROLES), "two crossed factors"),
        (lambda data: eqjax.read(pd.concat([TABLE, TABLE[:1]]), occasion=["phase", "hour"], **ROLES), "two values"),
    ],
)
def test_what_needs_other_factors_is_refused(call, message):
    with pytest.raises(DataError, match=message):
        call(eqjax.read(TABLE, occasion=["phase", "hour"], **ROLES))
