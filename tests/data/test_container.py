import subprocess
import sys
from datetime import date

import numpy as np
import pandas as pd
import pytest

from eqjax.data.container import Data
from eqjax.errors import DataError
from tests.data.tables import matrices, notes

COVARIANCE = np.array([[2.0, 1.0], [1.0, 3.0]])
MEANS = [[1, 2], [3, 4]]


def test_arrays_keep_gaps_and_each_groups_own_p():
    data = Data.from_arrays({"a": [[1, np.nan, 3], [4, 5, 6]], "b": np.float32([[7, 8]])})
    assert matrices(data) == {"a": [[1, None, 3], [4, 5, 6]], "b": [[7, 8, None]]}
    assert (data.p, data.gaps, data.complete) == (3, 2, False)
    assert repr(data) == "<Data: 2 groups, 3 subjects (2, 1), 2 to 3 occasions a group, 1 gap>"
    assert data.readings.values.dtype == np.float64


@pytest.mark.parametrize(
    "array",
    [
        np.ma.array([[1, 99], [3, 4]], mask=[[0, 1], [0, 0]]),
        np.ma.array([[1, np.inf], [3, 4]], mask=[[0, 1], [0, 0]]),
        [[1, None], [3, 4]],
        pd.DataFrame({"a": [1, 3], "b": pd.array([None, 4], dtype="Int64")}),
    ],
)
def test_every_kind_of_gap_in_a_single_array_or_a_list(array):
    assert matrices(Data.from_arrays(array)) == matrices(Data.from_arrays([array])) == {"1": [[1, None], [3, 4]]}


def test_empty_subjects_and_occasions_are_reported():
    data = Data.from_arrays(np.array([[1, np.nan, 2], [np.nan] * 3]), occasions=[0, 0.5, 4])
    assert (matrices(data), data.occasions, data.times.tolist()) == ({"1": [[1, 2]]}, ("0", "4"), [0, 4])
    assert "1 subject" in notes(data) and "'0.5'" in notes(data)


@pytest.mark.parametrize(
    ("occasions", "times"),
    [(None, [0, 1]), (["x", "y"], [0, 1]), ([date(2024, 2, 1), date(2024, 3, 1)], [0, 29])],
)
def test_times(occasions, times):
    assert Data.from_arrays([np.eye(2)], occasions=occasions).times.tolist() == times


def test_data_is_an_immutable_copy():
    array = np.ones((2, 2))
    data = Data.from_arrays([array])
    array[0, 0] = 5
    assert matrices(data) == {"1": [[1, 1], [1, 1]]}
    with pytest.raises(ValueError, match="read-only"):
        data.readings.values[0] = 2
    with pytest.raises(AttributeError):
        data.n = (3,)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([[[1, np.inf]]], r"infinity in group '1' at index \[0, 1\]"),
        ([[["1", "2"]]], "text"),
        ([np.array([[1, "x"]], dtype=object)], "'x'"),
        ([[[1j, 2]]], "complex"),
        ([np.eye(2), np.empty((0, 2))], "Group '2' has no values"),
        ([[[1, 2], [3]]], "differ in length"),
        ([np.ones(3), np.ones(3)], "n x p"),
        ([], "no group"),
        ("growth.csv", "eqjax.read"),
        ({1: np.eye(2), "1": np.eye(2)}, "used twice"),
    ],
)
def test_bad_arrays_are_refused(groups, message):
    with pytest.raises(DataError, match=message):
        Data.from_arrays(groups)


@pytest.mark.parametrize("occasions", [[1], [1, 1.0], [1, np.nan], "ab"])
def test_bad_occasions_are_refused(occasions):
    with pytest.raises(DataError, match="occasion"):
        Data.from_arrays([np.eye(2)], occasions=occasions)


def test_select_reorders_groups():
    data = Data.from_arrays({"a": [[1, 2]], "b": [[3, None], [5, 6]], "c": [[None, 8]]})
    assert list(matrices(data.select(["c", "b"])).items()) == [("c", [[None, 8]]), ("b", [[3, None], [5, 6]])]
    with pytest.raises(DataError, match="Unknown group 'd'"):
        data.select(["d"])


@pytest.mark.parametrize("scale", [1e-100, 1, 1e100])
def test_summaries_give_the_scatter_of_the_raw_data_even_when_singular(scale):
    groups = [scale * np.random.default_rng(n).normal(size=(n, 4)) for n in (3, 9)]
    data = Data.from_summary([3, 9], [x.mean(0) for x in groups], [np.cov(x.T) for x in groups])
    centred = [x - x.mean(0) for x in groups]
    np.testing.assert_allclose(data.summary.scatters, [x.T @ x for x in centred], rtol=1e-12)
    np.testing.assert_array_equal(data.select(["2"]).summary.means, [groups[1].mean(0)])
    assert (data.summary.pooled, data.complete, data.notes) == (False, True, ())


@pytest.mark.parametrize("matrix", [{"covariances": COVARIANCE}, {"within": 6 * COVARIANCE}])
def test_a_pooled_matrix_is_shared_by_degrees_of_freedom(matrix):
    data = Data.from_summary([3, 5], MEANS, **matrix)
    np.testing.assert_allclose(data.summary.scatters, [2 * COVARIANCE, 4 * COVARIANCE])
    assert data.summary.pooled
    with pytest.raises(DataError, match="pooled"):
        data.select(["1"])


def test_rounding_of_a_published_matrix_is_allowed_and_reported():
    data = Data.from_summary(2, [0, 0], [[1.00, 1.415], [1.416, 2.00]])
    assert "rounding" in notes(data) and "asymmetric" in notes(data)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1, 0.5], [0.4, 1]], "not symmetric at row 1, column 2"),
        ([[1e-8, 2], [2, 1e8]], "correlation beyond"),
        ([[0, 1], [1, 1]], "correlation beyond"),
        ([[1, 0], [0, -1]], "negative variance in row 2"),
        ([[1, -0.6, -0.6], [-0.6, 1, -0.6], [-0.6, -0.6, 1]], "not positive semidefinite"),
        ([[1, np.nan], [0, 1]], "missing"),
    ],
)
def test_what_is_no_covariance_matrix_is_refused_at_any_scale(matrix, message, scale):
    with pytest.raises(DataError, match=message):
        Data.from_summary([5], [np.zeros(len(matrix))], [scale * np.array(matrix)])


@pytest.mark.parametrize(
    ("n", "matrix", "message"),
    [
        ([3, 2.5], {"within": COVARIANCE}, "whole numbers"),
        ([3, 3, 3], {"within": COVARIANCE}, "3 sizes"),
        ([1, 1], {"within": COVARIANCE}, "one subject a group"),
        ([3, 3], {"within": np.eye(3)}, "2 x 2"),
        ([3, 3], {}, "either"),
    ],
)
def test_inconsistent_summaries_are_refused(n, matrix, message):
    with pytest.raises(DataError, match=message):
        Data.from_summary(n, MEANS, **matrix)


def test_instruments():
    data = Data.from_instruments([1, 2], [[3, 4], [np.nan, 6]], names=("a", "b"))
    assert matrices(data) == {"all": [[1, 3, 4], [2, None, 6]]}
    assert (data.occasions, data.instruments) == (("a 1", "b 1", "b 2"), ("a", "b"))
    assert data.instrument_of.tolist() == [0, 1, 1]
    with pytest.raises(DataError, match="one row a subject"):
        Data.from_instruments([1, 2], [1, 2, 3])


def test_imports_stay_light():
    script = """
import sys, eqjax.data.container, eqjax.data.example
assert "pandas" not in sys.modules
eqjax.data.example.example()
print(sorted({"jax", "scipy", "openpyxl", "polars"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
