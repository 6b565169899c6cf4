"""A column has the same values in a formula whatever its role, the file's format and the order of the rows."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import eqjax
from eqjax import DataError
from eqjax.design.formula import Formula
from eqjax.problem.usable_rows import usable_rows
from tests.data.files import FORMATS, TEXT_FORMATS

DATES = list(pd.to_datetime(["2024-03-01", "2024-01-31", "2024-02-05"]))
KINDS = {  # the cells, and the numbers that a formula sees; None for categories
    "numbers": ([4, 1, 2.5], [4, 1, 2.5]),
    "dates": (DATES, [30, 0, 5]),
    "durations": (list(pd.to_timedelta([30, 0, 1.5], "h")), [1.25, 0, 0.0625]),
    "clock": (["12:00", "6:00", "9:00"], [0.5, 0.25, 0.375]),
    "labels": (["Week 4", "Week 1", "Week 2"], None),
    "padded": (["010", "001", "002"], None),
    "codes": (["900", "701", "703"], None),
}


def study(cells):
    """`y` numbers the rows, so that each reading can be found again."""
    return pd.DataFrame({"id": np.repeat([1, 2], len(cells)), "c": cells * 2, "y": np.arange(2.0 * len(cells))})


def seen(formula, source, **roles):
    data = usable_rows(eqjax.read(source, **{"subject": "id", "value": "y"} | roles), (formula,))
    names, matrix, _ = Formula(formula, data).matrix()
    return pd.DataFrame(matrix, data.readings.values, names).sort_index(), " ".join(data.notes)


@pytest.mark.parametrize("file_format", FORMATS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_column_is_the_same_in_every_role(kind, file_format):
    cells, numbers = KINDS[kind]
    if kind == "codes" and file_format in TEXT_FORMATS:  # such a file has no types
        numbers = list(map(float, cells))
    rows = study(cells).sample(frac=1, random_state=0).reset_index(drop=True)
    roles = [{role: "c"} for role in ("covariates", "group", "occasion", "time", "instrument")]
    roles += [{"subject": "c"}, {"subject": ["id", "c"]}, {"occasion": "c", "instrument": "id", "subject": "one"}]
    for given in roles:
        columns, notes = seen("~ 0 + c", FORMATS[file_format](rows.assign(one=1)), **given)
        if numbers is None:
            expected = pd.get_dummies(pd.Series(cells * 2)).rename(columns="c[{}]".format)
            assert_allclose(columns[list(expected)], expected)
        else:
            assert_allclose(columns["c"], numbers * 2)
        assert ("in days" in notes) == (kind in ("dates", "durations", "clock"))


def test_text_is_codes_unless_it_is_plainly_measurements():
    def of(cells, formula="~ 0 + c", **changed):
        rows = pd.DataFrame({"id": range(len(cells)), "c": cells, "y": np.arange(len(cells), dtype=float)})
        return seen(formula, rows.astype(changed), covariates="c")

    columns, notes = of(["12", "3", "12", "3"])
    assert list(columns) == ["c[3]", "c[12]"] and "number(c)" in notes
    assert_allclose(of(["12", "3"], "~ 0 + number(c) + log(c)")[0], [[12, np.log(12)], [3, np.log(3)]])
    assert_allclose(of(["012", "3"], "~ I(c == 12)")[0]["I(c == 12)"], [1, 0])
    for cells in (["1.5", "2"], ["-1", "2"], [str(age) for age in range(30, 50)]):
        columns, notes = of(cells)
        assert columns["c"].tolist() == list(map(float, cells)) and "C(c)" in notes
    columns, notes = of(["12", "3"], y=str)  # a frame that is all text says no more than a CSV file
    assert (columns["c"].tolist(), notes) == ([12, 3], "")
    assert list(of(["1:10", "1:20"])[0]) == ["c[1:10]", "c[1:20]"]
    assert of(["Week 2", "Week 12"], "~ number(c)")[0]["number(c)"].tolist() == [2, 12]


def test_a_date_of_birth_leaves_day_0_at_the_first_visit():
    rows = study(DATES).assign(born=lambda rows: pd.Timestamp("2024-01-01") - pd.to_timedelta(rows["id"], "D"))
    for role in ("time", "covariates"):
        columns, _ = seen("~ 0 + c + born", rows, **{role: "c"} | {"covariates": ["c", "born"]})
        assert_allclose(columns.iloc[[0, 4]], [[30, -31], [0, -32]])


def test_date_format_serves_whichever_columns_are_dates():
    text = "id,visit,date,seen,y\n1,pre,01/02/2024,02/02/2024,0\n1,post,01/03/2024,02/02/2024,1\n"
    for roles in ({"occasion": "visit", "time": "date"}, {"occasion": "visit"}):
        columns, _ = seen(
            "~ 0 + date + seen", io.StringIO(text), covariates=["date", "seen"], date_format="%d/%m/%Y", **roles
        )
        assert_allclose(columns, [[0, 1], [29, 1]])


def test_visits_without_times_of_their_own_follow_each_subject():
    """Only the early subject has the last visit, which therefore has the earliest date on average."""
    rows = pd.DataFrame(
        {"id": [1, 1, 1, 2, 2], "visit": ["in", "mid", "out", "in", "mid"], "day": [0, 7, 14, 90, 97], "y": 1.0}
    )
    roles = {"subject": "id", "occasion": "visit", "time": "day", "value": "y"}
    for seed in range(5):
        data = eqjax.read(rows.sample(frac=1, random_state=seed), **roles)
        assert data.occasions == ("in", "mid", "out")
        assert_allclose(np.diff(data.times), 7)
    assert eqjax.read(rows, **roles, occasion_times={"mid": 0, "in": 1, "out": 2}).occasions == ("mid", "in", "out")


def test_periods_that_each_hold_several_shared_times_leave_those_as_the_occasions():
    rows = pd.DataFrame(
        {"id": np.repeat([1, 2], 4), "period": [1, 1, 2, 2] * 2, "hour": [1, 2, 3, 4] * 2, "y": range(8)}
    )
    columns, notes = seen("~ 0 + period", rows, occasion="period", time="hour")
    assert columns["period"].tolist() == [1, 1, 2, 2] * 2 and "times serve as the occasions" in notes


def test_several_columns_name_a_subject():
    rows = pd.DataFrame({"site": ["a/b", "a", "a", "c"], "id": ["c", "b/c", "b/c", "c"], "y": range(4)})
    assert eqjax.read(rows, subject=["site", "id"], value="y").n == (3,)
    assert eqjax.read(rows, group="site", subject=["site", "id"], value="y").n == (1, 1, 1)
    with pytest.raises(DataError, match="no subject in row 3"):
        eqjax.read(rows.assign(site=["a", "a", "a", None]), subject=["site", "id"], value="y")


def test_selected_groups_keep_their_own_rows():
    rows = pd.DataFrame({"g": list("aabbcc"), "id": 1, "x": np.arange(6.0) ** 2, "y": np.arange(6.0)})
    data = eqjax.read(rows, group="g", subject="id", value="y", covariates="x").select(["c", "a"])
    names, matrix, _ = Formula("~ g + x", data).matrix()
    assert names == ["Intercept", "g[a]", "x"]
    assert_allclose(matrix[:, 1:], [[0, 16], [0, 25], [1, 0], [1, 1]])
