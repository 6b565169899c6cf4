"""What marginal means and Type III tests stand for. Independent errors make least squares the oracle."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import eqjax
from eqjax import DataError
from tests.fitting.trials import cells, read, trial, with_dropout

TABLE = with_dropout(trial((7, 9, 6)))
WITH_EMPTY_CELL = TABLE[(TABLE["arm"] != "C") | (TABLE["visit"] != "V3")]
NUMBERS = ["estimate", "standard_error", "df"]


def fit(mean, table=TABLE, estimator="reml"):
    return eqjax.fit(read(table), "spherical", mean=mean, estimator=estimator)


def notes(frame):
    return " ".join(frame.attrs["notes"])


def least_squares(columns, rows, table=TABLE):
    x = np.asarray(columns, float)
    beta, (squares,), *_ = np.linalg.lstsq(x, table["y"])
    df = len(x) - x.shape[1]
    errors = np.sqrt(np.diag(rows @ np.linalg.inv(x.T @ x) @ rows.T) * squares / df)
    return np.column_stack([rows @ beta, errors, np.full(len(rows), df)])


def extra_squares(wide, narrow, table=TABLE):
    """The F of two nested sets of columns, with its two df."""
    (small, rank), (large, fewer) = (
        (((table["y"] - x @ np.linalg.lstsq(x, table["y"])[0]) ** 2).sum(), np.linalg.matrix_rank(x))
        for x in (np.asarray(wide, float), np.asarray(narrow, float))
    )
    return [(large - small) / (rank - fewer) / (small / (len(table) - rank)), rank - fewer, len(table) - rank]


def test_other_factors_have_equal_weights_and_numbers_their_means():
    fitted, columns = fit("~ arm * visit + sex + age"), cells(TABLE, "arm", "visit")
    columns = columns.assign(male=TABLE["sex"] == "M", age=TABLE["age"])

    def rows(visits, male, age):
        return np.column_stack([np.kron(np.eye(3), visits), np.full(3, male), np.full(3, age)])

    means = fitted.means("arm")
    assert list(means) == ["arm", *NUMBERS, "lower", "upper"] and list(means["arm"]) == ["A", "B", "C"]
    assert_allclose(means[NUMBERS], least_squares(columns, rows(np.ones(3) / 3, 0.5, TABLE["age"].mean())), rtol=1e-7)
    assert "over visit (V1, V2, V3) and sex (F, M)" in notes(means) and "age = " in str(means.round(2))
    assert "equal weights" in means._repr_html_()
    chosen = fitted.means("arm", at={"visit": ["V2", "V3"], "sex": "M", "age": 60})
    assert_allclose(chosen[NUMBERS], least_squares(columns, rows([0, 0.5, 0.5], 1, 60)), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "mean", ["poly(age, 2)", "scale(age) + I(scale(age)^2)", "center(age) + I(center(age^2))", "age + I(age^2)"]
)
def test_functions_keep_the_constants_of_the_data(mean):
    columns = cells(TABLE, "arm").assign(age=TABLE["age"], square=TABLE["age"] ** 2)
    rows = np.array([[1 / 3, 1 / 3, 1 / 3, age, age**2] for age in (30, 90, TABLE["age"].mean())])
    fitted = fit(f"~ arm + {mean}")
    assert_allclose(fitted.means("age", at={"age": [30, 90]})[NUMBERS], least_squares(columns, rows[:2]), rtol=1e-6)
    assert_allclose(fitted.means("arm")["estimate"].mean(), least_squares(columns, rows)[2, 0], rtol=1e-7)


@pytest.mark.parametrize(
    ("mean", "visit"),
    [
        ("free", "visit"),
        ("~ 0 + arm:visit", "visit"),
        ("~ arm / C(week, 4)", "week"),
        ("~ arm * poly(week, 2)", "week"),
    ],
)
def test_the_coding_does_not_matter(mean, visit):
    means = fit(mean).means("arm", by=visit)
    assert list(means)[:2] == ["arm", visit]
    assert_allclose(means[NUMBERS], least_squares(cells(TABLE, "visit", "arm"), np.eye(9)), rtol=1e-7)


def test_differences_and_holms_adjustment():
    fitted, columns = fit("~ arm * visit"), cells(TABLE, "visit", "arm")
    found = fitted.differences("arm", by="visit")
    expected = least_squares(columns, np.kron(np.eye(3), [[-1, 1, 0], [-1, 0, 1], [0, -1, 1]]))
    assert found[["arm", "minus", "visit"]].values.tolist()[2:4] == [["C", "B", "V1"], ["B", "A", "V2"]]
    assert_allclose(found[NUMBERS], expected, rtol=1e-7)
    pvalues = np.sort(2 * stats.t.sf(np.abs(expected[:, 0] / expected[:, 1]), expected[:, 2]))
    holm = [min(max((9 - j) * pvalues[j] for j in range(i + 1)), 1) for i in range(9)]
    assert_allclose(found.sort_values("pvalue")[["pvalue", "adjusted"]].T, [pvalues, holm], rtol=1e-6)

    from_b = fitted.differences("arm", by="visit", control="B")
    assert set(from_b["minus"]) == {"B"}
    assert_allclose(from_b[NUMBERS], least_squares(columns, np.kron(np.eye(3), [[1, -1, 0], [0, -1, 1]])), rtol=1e-7)


def test_type_three_tests_are_those_of_sum_coding():
    def coded(name):
        return cells(TABLE, name).to_numpy() @ [[1, 0], [0, 1], [-1, -1]]

    arm, visit, age = coded("arm"), coded("visit"), TABLE[["age"]].to_numpy()
    terms = {"arm": arm, "visit": visit, "age": age, "arm:visit": np.hstack([arm * visit[:, :1], arm * visit[:, 1:]])}
    terms["arm:age"] = arm * age

    def without(*names):
        return np.column_stack([np.ones(len(TABLE)), *(terms[name] for name in terms if name not in names)])

    for mean in "~ arm * visit + arm * age", "~ 0 + arm * C(visit, 'V2') + arm * age":
        anova = fit(mean).anova()
        assert_allclose(anova.iloc[:, :3], [extra_squares(without(), without(name)) for name in terms], rtol=1e-6)
        assert "arm is tested at age = 0" in notes(anova)
    nested = fit("~ arm / visit + arm * age").anova().loc["arm:visit"]
    assert_allclose(nested[:3], extra_squares(without(), without("visit", "arm:visit")), rtol=1e-6)


@pytest.mark.slow
def test_an_empty_cell_is_nan_with_its_reason():
    table = WITH_EMPTY_CELL
    fitted, columns = fit("~ arm * visit", table), cells(table, "visit", "arm")
    means, overall, anova = fitted.means("arm", by="visit"), fitted.differences("arm"), fitted.anova()
    assert_allclose(means[NUMBERS][:8], least_squares(columns, np.eye(8), table), rtol=1e-7)
    assert means.iloc[8, 2:].isna().all() and "Not estimable: 'arm C, visit V3', since an empty cell" in notes(means)
    assert overall["adjusted"].isna().tolist() == [False, True, True] and overall["adjusted"][0] == overall["pvalue"][0]

    additive = pd.concat([cells(table, "arm"), cells(table, "visit")], axis=1)
    assert_allclose(anova.loc["arm:visit"][:3], extra_squares(columns, additive, table), rtol=1e-6)
    assert_allclose(anova.loc["arm", "pvalue"], overall["pvalue"][0], rtol=1e-6)
    assert "arm is tested in only 1 of its 2" in notes(anova)


def test_arms_that_the_formula_makes_equal_at_the_start():
    found = fit("~ week + week:arm").differences("arm", by="week", control="A")
    assert (found.loc[:1, ["estimate", "standard_error", "lower", "upper"]] == 0).all(axis=None)
    assert found["adjusted"].isna().tolist() == [True] * 2 + [False] * 4
    assert "nothing to test" in notes(found) and "table's 4 differences" in notes(found)
    assert "standard_error" in str(found)


def test_a_confounded_term_has_no_test():
    anova = fit("~ arm + dose", TABLE.assign(dose=1e6 * (TABLE["arm"] == "B") + 0.1)).anova()
    assert np.isnan(anova.loc["dose", "pvalue"]) and "Not estimable: dose" in notes(anova)


def test_contrasts():
    fitted, columns = fit("~ arm + age"), cells(TABLE, "arm").assign(age=TABLE["age"])
    ((estimate, error, df),) = least_squares(columns, np.array([[0, -1, 1, 0]]))
    row = {"arm[C]": 1, "arm[B]": -1}
    for spelled in row, [row], [0, -1, 1, 0], np.array([[0, -1, 1, 0]]), pd.Series(row), pd.DataFrame([row]):
        found = fitted.contrast(spelled, value=1).iloc[0]
        assert_allclose(found[["estimate", "standard_error", "denominator_df"]], [estimate, error, df], rtol=1e-7)
        assert_allclose(found["pvalue"], 2 * stats.t.sf(abs(estimate - 1) / error, df), rtol=1e-6)
    every_pair = [{"arm[B]": 1}, {"arm[C]": 1}, row]
    expected = extra_squares(columns, np.column_stack([np.ones(len(TABLE)), TABLE["age"]]))
    assert_allclose(fitted.contrast(every_pair).iloc[0, :3], expected, rtol=1e-6)
    with pytest.raises(DataError, match="contradict"):
        fitted.contrast(every_pair, value=[1, 1, 1])


def test_a_fit_by_ml_is_refitted_and_says_so():
    by_ml, columns = fit("~ arm", estimator="ml"), cells(TABLE, "arm")
    expected = least_squares(columns, np.eye(3))
    assert_allclose(by_ml.means("arm")[NUMBERS], expected, rtol=1e-7)
    assert_allclose(by_ml.coefficient_covariance.iloc[0, 0], expected[0, 1] ** 2, rtol=1e-7)
    for frame in by_ml.means("arm"), by_ml.anova(), by_ml.contrast([0, 1, 0]), by_ml.coefficient_covariance:
        assert "refitted by REML" in str(frame)
    shrunk = expected[0, 1] * np.sqrt(expected[0, 2] / len(TABLE))
    assert_allclose(by_ml.coefficients["standard_error"].iloc[0], shrunk, rtol=1e-7)
    assert "liberal" in str(by_ml.coefficients) and "fit.anova()" in str(by_ml)
    assert "liberal" not in str(fit("~ arm", trial((60, 60, 60)), "ml"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fitted: fitted.means("sex"), "Unknown column"),
        (lambda fitted: fitted.means("arm", by="arm"), "only once"),
        (lambda fitted: fitted.means(["arm"]), "name of one column"),
        (lambda fitted: fitted.means("arm", at={"arm": "D"}), "Unknown level"),
        (lambda fitted: fitted.means("arm", at={"age": "old"}), "finite number"),
        (lambda fitted: fitted.means("arm", at={"age": []}), "one value or several"),
        (lambda fitted: fitted.means("arm", at={"age": -1}), "infinite or undefined"),
        (lambda fitted: fitted.means("arm", at={"week": 3}), "never 3"),
        (lambda fitted: fitted.means("arm", at=50), "columns and their values"),
        (lambda fitted: fitted.means("arm", level=95), "between 0 and 1"),
        (lambda fitted: fitted.anova("kr"), "Unknown method"),
        (lambda fitted: fitted.differences("arm", control="D"), "Unknown level"),
        (lambda fitted: fitted.differences("arm", at={"arm": "A"}), "needs two"),
        (lambda fitted: fitted.differences("week", control=3), "none of the compared"),
        (lambda fitted: fitted.contrast({"arm[D]": 1}), "Unknown coefficient"),
        (lambda fitted: fitted.contrast([1, 0]), "each of the 6 coefficients"),
        (lambda fitted: fitted.contrast({"arm[B]": 0}), "only zeros"),
        (lambda fitted: fitted.contrast({"arm[B]": 1}, value=[1, 2]), "one for each row"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(DataError, match=message):
        call(fit("~ arm + C(week) + log(age)"))
