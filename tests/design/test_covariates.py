"""Covariates, each row's own time, and the design matrices of formulas. Nothing here is compiled."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import eqjax
from eqjax import DataError
from eqjax.design.means.columns import columns_of
from eqjax.problem.usable_rows import usable_rows
from tests.studies import read, trial

TABLE = trial(n=(3, 3), p=3)


def matrix(formula, table=TABLE, **roles):
    columns = columns_of(read(table, **roles), formula)
    return pd.DataFrame(columns.basis @ columns.triangle, columns=columns.names)


def covariate(cells, **options):
    text = "id,y,x\n" + "".join(f"{i},1,{cell}\n" for i, cell in enumerate(cells))
    data = eqjax.read(io.StringIO(text), subject="id", value="y", covariates="x", **options)
    return data.table["x"].values, data.table["x"].levels, data.notes


def test_what_a_column_holds_is_decided_from_its_cells():
    assert_array_equal(covariate(["1.5", "NA", "-99", "2"], missing=-99)[0], [1.5, np.nan, np.nan, 2])
    values, levels, _ = covariate(["none", "Mild", "", "mild", "Mild"])
    assert levels == ("Mild", "none")
    assert_array_equal(values, [1, 0, np.nan, 0, 0])
    assert_array_equal(covariate(["2024-02-01", "2024-01-30"])[0], [2, 0])
    _, levels, notes = covariate(["0", "1", "2+"])
    assert levels == ("0", "1", "2+") and "categories" in notes[0]
    with pytest.raises(DataError, match=r"'7O' in column 'x', line 9 is not a number"):
        covariate([*"1234567", "7O"])
    with pytest.raises(DataError, match="spreadsheet error '#REF!'"):
        covariate(["a", "#REF!"])


def test_a_declared_category_keeps_its_order_even_of_numbers():
    table = TABLE.assign(site=pd.Categorical([3, 1, 2] * 6, [2, 3, 1, 9]), arm=pd.Categorical(TABLE["arm"], ["B", "A"]))
    assert list(matrix("~ arm + site", table)) == ["Intercept", "arm[A]", "site[3]", "site[1]"]


def test_a_wide_table_has_a_covariate_a_subject():
    wide = pd.DataFrame({"age": [30, 40], "0": [1.0, 2.0], "6": [3.0, np.nan]})
    columns = columns_of(eqjax.read(wide, value=["0", "6"], covariates=["age"]), "~ 0 + age + time")
    assert_allclose(columns.basis @ columns.triangle, [[30, 0], [30, 6], [40, 0]], atol=1e-12)


def test_times_become_occasions_only_where_subjects_share_them():
    shared, own = read(TABLE, time="day"), read(trial(jitter=0.3), time="day")
    assert (shared.exchangeable, shared.times.tolist(), shared.complete) == (False, [0, 1, 2], True)
    assert own.describe() == "3 groups, 24 subjects (8, 8, 8), 4 measurements each, at their own times"
    visits = read(table := trial(jitter=0.3).sample(frac=1, random_state=0), time="day", occasion="visit")
    assert visits.occasions == ("V0", "V1", "V2", "V3")
    assert_allclose(visits.times, table.groupby("visit")["day"].mean())
    assert read(TABLE.assign(day=TABLE["day"] // 2), time="day").exchangeable  # a time may repeat
    dated = read(TABLE.assign(day=pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * TABLE["day"], "D")), time="day")
    assert dated.times.tolist() == [0, 7, 14]
    with pytest.raises(DataError, match="gives no times: it has 'early'"):
        read(TABLE.assign(day=np.where(TABLE["day"] > 0, "late", "early")), time="day")


def test_formulas_give_the_columns_that_r_would():
    found, b = matrix("score ~ arm * day + I(dose^2) + log(day + 1):baseline"), 1.0 * (TABLE["arm"] == "B")
    expected = {
        "Intercept": 1.0,
        "arm[B]": b,
        "day": TABLE["day"],
        "I(dose^2)": TABLE["dose"] ** 2,
        "arm[B]:day": b * TABLE["day"],
        "log(day + 1):baseline": np.log1p(TABLE["day"]) * TABLE["baseline"],
    }
    pd.testing.assert_frame_equal(found, pd.DataFrame(expected), atol=1e-12)
    assert list(matrix("~ C(day, 1) - 1")) == ["C(day, 1)[1]", "C(day, 1)[0]", "C(day, 1)[2]"]
    assert list(matrix("~ (arm + dose + day)^2"))[4:] == ["arm[B]:dose", "arm[B]:day", "dose:day"]
    assert_allclose(matrix("~ 0 + I(arm == 'B')"), np.column_stack([1 - b, b]), atol=1e-12)
    assert_allclose(matrix("~ poly(day, 2)").iloc[:3, 1:] * np.sqrt([12, 36]), [[-1, 1], [0, -2], [1, 1]], atol=1e-12)
    odd = TABLE.rename(columns={"dose": "dose (mg)", "baseline": "Base.line"})
    assert list(matrix("~ `dose (mg)` + base.line", odd)) == ["Intercept", "dose (mg)", "Base.line"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ basline", "Did you mean 'baseline'"),
        ("~ __import__('os').getcwd()", "none of its functions"),
        ("~ I(dose.__class__)", "Unknown column"),
        ("~ I((dose).real)", "Unknown column"),
        ("~ I([dose][0])", "something other than columns"),
        ("~ {dose}", "no column, function or operator"),
        ("~ (1 | id)", "Random effects are structures"),
        ("~ log(day)", "undefined on 6 rows"),
        ("~ I(9^9^9^9)", "undefined on 18 rows"),
        ("~ sqrt(arm)", "arithmetic on categories"),
        ("~ log(dose, 2, 3)", "wrong arguments"),
        ("log(score) ~ arm", "only 'score' can stand before"),
        ("~ score", "cannot explain their own mean"),
        ("~ arm +", "operators do not fit"),
        ("~ 2 * dose", "operators do not fit|can only be an exponent"),
        ("~ log(dose", "not closed"),
        ("~", "nothing after"),
        ("~ " + "*".join(f"I(dose^{k})" for k in range(1, 40)), "more than 2,000 terms"),
        ("~ (" + "+".join(f"I(dose^{k})" for k in range(1, 40)) + ")^999999", "more than 2,000 terms"),
    ],
)
def test_a_formula_is_data(formula, message):
    with pytest.raises(DataError, match=message):
        usable_rows(read(TABLE), (formula,))


def test_lost_rows_and_columns_are_named():
    table = TABLE.assign(
        dose=TABLE["dose"].mask(TABLE.index == 4), baseline=TABLE["baseline"].mask(TABLE["id"] == "s0_0")
    )
    data = usable_rows(read(table.assign(twice=2 * table["dose"])), ("~ baseline", "~ baseline + dose + twice"))
    assert (data.n, len(data.readings.values)) == ((2, 3), 14)
    assert data.notes[-2].startswith("Left out 4 rows with a missing covariate (3 in 'baseline', 1 in 'dose'")
    assert data.notes[-2].endswith("1 subject: 's0_0'.") and data.notes[-1].endswith("determine: twice.")
    assert usable_rows(read(table), ("~ arm",)).n == (3, 3)  # a column that no formula reads costs no row
    assert "I(x^2)" in usable_rows(read(TABLE), ("~ day^2",)).notes[-1]
    assert "C(arm)" in usable_rows(read(trial().assign(arm=lambda table: table["arm"].map(ord))), ("~ arm",)).notes[-1]


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("~ dose %in% arm", "Intercept, dose:arm[A], dose:arm[B]"),
        (
            "~ arm + visit %in% arm",
            "Intercept, arm[B], visit[V1]:arm[A], visit[V2]:arm[A], visit[V1]:arm[B], visit[V2]:arm[B]",
        ),
        ("~ day:I(dose > 0)", "Intercept, day:I(dose > 0)[FALSE], day:I(dose > 0)[TRUE]"),
        ("~ day * I(dose > 0)", "Intercept, day, I(dose > 0), day:I(dose > 0)"),
        ("~ I(2 * (dose > 0)):day", "Intercept, I(2 * (dose > 0)):day"),
        ("~ (dose - 1)", "dose"),
        ("~ (0 + dose)", "dose"),
        ("~ day + (arm - 1):dose", "day, arm[A]:dose, arm[B]:dose"),
        ("~ (1 + dose):arm", "Intercept, dose:arm[A], dose:arm[B]"),
        ("~ dose - (day - 1)", "Intercept, dose"),
        ("~ 0 + dose - (0)", "Intercept, dose"),
        ("~ dose - -day", "Intercept, dose"),
        ("~ (dose + day + 1)^2", "Intercept, dose, day, dose:day"),
    ],
)
def test_the_columns_are_those_of_model_matrix_in_r_4(formula, columns):
    assert ", ".join(matrix(formula)) == columns


def test_what_r_would_code_as_a_smaller_model_is_refused():
    with pytest.raises(DataError, match=r"R would leave out a level.*Add the term dose"):
        matrix("~ dose:day + dose:arm")
    with pytest.raises(DataError, match="one side of : has no term"):
        matrix("~ 1:dose")
