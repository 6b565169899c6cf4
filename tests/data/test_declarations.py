"""What a file declares is used or reported: weights, labelled codes, errors, date formats, and its own length."""

import io
import struct

import numpy as np
import pandas as pd
import pytest

import eqjax
from eqjax import DataError
from tests.data.files import FORMATS, ods, written, xls
from tests.data.tables import HEADER, frame, matrices, notes, one_subject, read_text


def weighted(table, place, **options):
    """An SPSS file whose header names the record of the dictionary at `place`, from 1, as its weight."""
    content = bytearray(written("write_sav", table, **options))
    struct.pack_into("<i", content, 76, place)
    return io.BytesIO(content)


def test_a_weight_is_found_behind_long_texts_and_labels():
    table = pd.DataFrame({"remark": ["x" * 20] * 3, "a": [1, 2, 3], "count": [2, 0, 1], "b": [4, 5, 6]})
    options = {"column_labels": ["Remark", "First", "How many", ""], "missing_ranges": {"a": [-9]}}
    data = eqjax.read(weighted(table, 5, **options), value=["a", "b"])
    assert matrices(data) == {"all": [[1, 4], [1, 4], [3, 6]]}
    assert "by 'count'" in notes(data) and "without a positive weight: case 2" in notes(data)


def test_weights_repeat_the_subjects_of_a_long_table():
    table = pd.DataFrame({"id": [1, 1, 2, 2], "t": [1, 2, 1, 2], "y": [5, 6, 7, 8], "w": [2, 2, 1, 1]})
    assert matrices(eqjax.read(weighted(table, 4), subject="id", occasion="t", value="y")) == {
        "all": [[5, 6], [5, 6], [7, 8]]
    }
    for weights, occasion, cause in (
        ([1.5, 1.5, 1, 1], "t", "not whole numbers"),
        ([2, 1, 1, 1], "t", "differ within a subject"),
        ([2, 2, 1, 1], None, "several clusters"),
    ):
        data = eqjax.read(weighted(table.assign(w=weights), 4), subject="id", occasion=occasion, value="y")
        assert data.n == (2,) and cause in data.cautions[0]
    with pytest.raises(DataError, match="past the limit"):
        eqjax.read(weighted(table.assign(w=1e30), 4), subject="id", occasion="t", value="y")


@pytest.mark.parametrize(
    ("values", "labels", "doubted"),
    [
        ([1, 2, 3, 4, 5], {1: "Never", 5: "Always"}, []),
        ([0, 12, 40, 77, 100], {0: "No pain", 100: "Worst"}, []),
        ([1, 2, 2, 3, 9], {1: "Low", 2: "Mid", 3: "High", 9: "Vet ikke"}, [9]),
        ([1, 2, 3, 4, 4], {1: "Low", 2: "Mid", 3: "High", 4: "Refused", 9: "Missing"}, [4]),
        ([61, 70, 85, 93, 999], {999: "Scale broken"}, [999]),
    ],
)
def test_labelled_codes_are_doubted_if_they_are_no_answer_or_off_the_scale(values, labels, doubted):
    table = pd.DataFrame({"id": range(5), "y": values, "x": 1.0})
    content = written("write_sav", table, variable_value_labels={"y": labels})
    data = eqjax.read(io.BytesIO(content), subject="id", value="y")
    assert [f"missing={doubted}" in each for each in data.cautions] == [True] * len(doubted)


def test_a_labelled_code_in_a_covariate_of_numbers_is_doubted():
    table = pd.DataFrame({"id": range(8), "y": 1.0, "age": [*range(30, 37), 999]})
    content = written("write_sav", table, variable_value_labels={"age": {999: "Refused"}})
    assert "missing=[999]" in notes(eqjax.read(io.BytesIO(content), subject="id", value="y", covariates="age"))


@pytest.mark.parametrize("make", [xls, ods])
def test_an_error_cell_is_no_gap(make):
    with pytest.raises(DataError, match="'#DIV/0!' in column 'distance', row 3"):
        read_text(make([HEADER.split(","), ["a", 1, 8, 5], ["a", 1, 9, "#DIV/0!"]]))


@pytest.mark.parametrize(
    ("writer", "display", "first", "step", "second"),
    [
        ("write_dta", "%tdMonth_dd,_CCYY", 23_376, 3, "2024-01-04"),
        ("write_dta", "%d", 23_376, 3, "2024-01-04"),
        ("write_dta", "%tcCCYY.NN.DD_HH:MM", 23_376 * 864e5, 864e5, "2024-01-02"),
        ("write_dta", "%tw", 64 * 52, 2, "2024-01-15"),
        ("write_dta", "%tm", 64 * 12, 2, "2024-03-01"),
        ("write_dta", "%tq", 64 * 4, 1, "2024-04-01"),
        ("write_dta", "%th", 64 * 2, 1, "2024-07-01"),
        *(("write_sav", each, 161_151 * 86_400, 31 * 86_400, "2024-02-01") for each in ("MOYR8", "QYR8", "DATETIME20")),
        ("write_xport", "MONYY7", 23_376, 31, "2024-02-01"),
        ("write_xport", "E8601DT19", 23_376 * 86_400, 86_400, "2024-01-02"),
    ],
)
def test_display_formats_make_dates(writer, display, first, step, second):
    table = one_subject([float(first), float(first + step)], [1, 2])
    data = read_text(written(writer, table, variable_format={"age": display}))
    assert data.occasions == ("2024-01-01", second)
    assert data.times[1] == (pd.Timestamp(second) - pd.Timestamp("2024-01-01")).days


@pytest.mark.parametrize(
    ("writer", "options"),
    [
        ("write_sav", {}),
        ("write_sav", {"row_compress": True}),
        ("write_sav", {"compress": True}),
        ("write_dta", {"version": 15, "variable_value_labels": {"age": {8: "Eight", 10: "Ten", 12: "Twelve"}}}),
        ("write_dta", {"version": 11}),
        ("write_xport", {}),
    ],
)
def test_a_file_cut_anywhere_is_refused_or_has_lost_nothing(writer, options):
    content = written(writer, frame(), **options)
    whole = read_text(content)
    for length in range(len(content) - 1, len(content) - 330, -1 if writer == "write_xport" else -7):
        try:
            data = read_text(content[:length])
        except DataError:
            continue
        assert (matrices(data), data.occasions) == (matrices(whole), whole.occasions)


@pytest.mark.parametrize("file_format", ["parquet", "xlsx", "xls", "ods"])
def test_half_a_file_is_refused(file_format):
    content = FORMATS[file_format](pd.concat([frame().assign(child=np.arange(15) + 15 * i) for i in range(20)])).read()
    with pytest.raises(DataError):
        read_text(content[: len(content) // 2])
