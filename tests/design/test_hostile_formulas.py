"""Any text as a formula gives a matrix or a DataError, after a bounded amount of work."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from eqjax import DataError, limits
from eqjax.design.formula import Formula, expressions
from tests.studies import read, trial

TABLE = trial(n=(3, 3), p=3).assign(level=["10^5", "10^6"] * 9)
DATA = read(TABLE)
COLUMNS = ["arm", "visit", "level", "day", "dose", "baseline", "id"]
FUNCTIONS = ["I", "C", "log", "poly", "pmin", "scale", "number", "exp", "factor"]
CONSTANTS = ["0", "1", "2", "99", "1e308", "-1", '"A"', '"cumsum"', '""', "`day`", "x0", "9" * 400, "\u0663", "1j"]
OPERATORS = [*"+-*/:^<>,=|~", "==", "**", "%in%", "!=", " "]

nested = st.recursive(
    st.sampled_from(COLUMNS * 2 + CONSTANTS),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from(OPERATORS), inner),
        st.builds("{}({})".format, st.sampled_from([*FUNCTIONS, "", "-"]), inner),
        st.builds("{}({}, {})".format, st.sampled_from(FUNCTIONS), inner, inner),
    ),
    max_leaves=12,
)
jumbled = st.lists(st.sampled_from([*COLUMNS, *FUNCTIONS, *CONSTANTS, *OPERATORS, *"()()`'\"\\[].\0\n"])).map("".join)


@settings(max_examples=1_500, derandomize=True, deadline=None, database=None)
@given(st.one_of(nested, nested, jumbled, st.text()))
def test_any_text_gives_a_matrix_or_a_data_error(text):
    try:
        names, matrix, _ = Formula(f"~ {text}", DATA).matrix()
    except DataError:
        return
    assert matrix.shape == (18, len(names)) and len(names) <= limits.DESIGN_COLUMNS and np.isfinite(matrix).all()


@pytest.mark.parametrize(
    "call",
    [
        'log(dose, "cumsum")',
        'abs(dose, "info")',
        'abs(dose, name="cumsum")',
        "pmin(dose)",
        "poly(dose, day)",
        "C(arm, day)",
        "poly(dose, x=2)",
        "I(dose, 1)",
    ],
)
def test_a_function_takes_only_its_own_arguments(call, capsys):
    with pytest.raises(DataError, match=r"wrong arguments|degree of poly"):
        Formula(f"~ {call}", DATA).matrix()
    assert capsys.readouterr().out == ""


def test_quoted_text_stays_as_it_is():
    assert Formula('~ C(level, "10^6")', DATA).matrix()[0] == ["Intercept", 'C(level, "10^6")[10^5]']


def test_each_part_of_an_expression_is_evaluated_once(monkeypatch):
    calls, categories = [], expressions._categories
    monkeypatch.setattr(expressions, "_categories", lambda *given: calls.append(1) or categories(*given))
    _, matrix, _ = Formula("~ I(" + "(" * 12 + "day" + ' == "1")' * 12 + ")", DATA).matrix()
    assert matrix[:, 1].tolist() == [0, 1, 0] * 6 and len(calls) == 12


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("*".join(f"poly(dose + {k}, 2)" for k in range(8)), "above the limit"),
        (":".join(f"I(dose > 0.{k})" for k in range(9)), "more than 6 categories"),
        ("(" * 500 + "dose" + ")" * 500, "deep"),
        ("I(" + "-" * 1_900 + "dose)", "nested|no valid expression"),
    ],
    ids=["columns", "order", "brackets", "signs"],
)
def test_the_size_is_counted_before_anything_is_built(formula, message, monkeypatch):
    monkeypatch.setattr("formulaic.model_matrix", lambda *_, **__: pytest.fail("the matrix was built"))
    with pytest.raises(DataError, match=message):
        Formula(f"~ {formula}", DATA).matrix()
