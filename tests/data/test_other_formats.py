"""SPSS, Stata, SAS, xls and ods; unusual Parquet columns; and the faults that spreadsheets leave in cells."""

import csv
import io
import subprocess
import sys
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from eqjax.data import delimited
from eqjax.data.reader import read
from eqjax.errors import DataError, MissingExtraError
from tests.data.files import ods, written, xls
from tests.data.tables import (
    COLUMNS,
    HEADER,
    ROWS,
    assert_is_the_table,
    frame,
    matrices,
    notes,
    one_subject,
    read_rows,
    read_text,
    workbook,
)

TABLE = [["Growth"], [], HEADER.split(","), *ROWS]


@pytest.mark.parametrize("make", [xls, ods])
def test_other_workbooks_read_as_the_table(make):
    assert_is_the_table(read_text(make(TABLE)))
    with pytest.raises(DataError, match="'x' in column 'distance', row 5 of sheet 'data'"):
        read_text(make([*TABLE[:4], ["a", 1, 8, "x"]]))
    with pytest.raises(DataError, match="no readable"):
        read_text(make(TABLE)[:300])


@pytest.mark.parametrize(
    ("writer", "options"),
    [
        ("write_sav", {}),
        ("write_sav", {"compress": True}),
        ("write_dta", {"version": 15}),
        ("write_dta", {"version": 12}),
        ("write_xport", {}),
    ],
)
def test_statistical_files_read_as_the_table(writer, options):
    content = written(writer, frame(), **options)
    assert_is_the_table(read_text(content, encoding="utf-8"))
    with pytest.raises(DataError, match="Did you mean 'distance'"):
        read_text(content, value="distanse")
    with pytest.raises(DataError, match="file cannot be read"):
        read_text(content[:170])


@pytest.mark.parametrize(
    ("writer", "gap", "declared"),
    [
        ("write_sav", -9, {"missing_ranges": {"distance": [-9]}}),
        ("write_dta", "a", {"missing_user_values": {"distance": ["a"]}}),
    ],
)
def test_value_labels_and_declared_gaps(writer, gap, declared):
    table = pd.DataFrame({"sex": [1] * 3 + [2] * 3, "child": 1, "age": [1, 2, 3] * 2, "distance": [5, 6, 1, 7, gap, 9]})
    labels = {"sex": {1: "Boys", 2: "Girls"}, "age": {1: "Week 0", 2: "Week 2", 3: "Week 12"}, "distance": {1: "low"}}
    data = read_text(written(writer, table, variable_value_labels=labels, **declared))
    assert matrices(data) == {"Boys": [[5, 6, 1]], "Girls": [[7, None, 9]]}
    assert (data.times.tolist(), data.guessed) == ([0, 2, 12], "")
    assert "value labels" in notes(data) and "with no value: case 5" in notes(data)

    labels = {"sex": {1: "Arm", 2: "Arm"}, "age": {1: "Screening", 2: "Baseline"}}
    data = read_text(written(writer, table, variable_value_labels=labels, **declared))
    assert (data.groups, data.occasions) == (("Arm (1)", "Arm (2)"), ("Screening", "Baseline", "3"))
    assert (data.times.tolist(), data.guessed) == ([1, 2, 3], "spacing")


def test_an_spss_duration_does_not_wrap_at_a_day():
    table = one_subject([3_600.0 * 6, 3_600.0 * 30], [1, 2])
    assert read_text(written("write_sav", table, variable_format={"age": "TIME8"})).times.tolist() == [
        0.25,
        1.25,
    ]


def test_a_missing_extra_is_named(monkeypatch):
    contents = xls(TABLE), written("write_sav", frame()), b"\0" * 12 + b"\xc2\xea\x81\x60"
    for module in ("pyreadstat", "xlrd"):
        monkeypatch.setitem(sys.modules, module, None)
    for content in contents:
        with pytest.raises(MissingExtraError, match=r"eqjax\[formats\]"):
            read_text(content)


def test_parquet_with_periods_intervals_and_uuids_in_a_fresh_process(tmp_path):
    columns = {
        "sex": pd.IntervalIndex.from_tuples([(0, 1)] * 2),
        "age": pd.PeriodIndex(["2024-03", "2024-02"], freq="M"),
    }
    table = pa.table(pd.DataFrame({**columns, "distance": [1, 2]}))
    parquet.write_table(table.append_column("child", pa.array([uuid.UUID(int=7).bytes] * 2, pa.uuid())), tmp_path / "t")
    script = (
        f"import eqjax; d = eqjax.read({str(tmp_path / 't')!r}, **{COLUMNS}); print(d.groups, d.times.tolist(), d.n)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "('(0, 1]',) [0.0, 29.0] (1,)\n"


@pytest.mark.parametrize(
    "stored",
    [
        lambda x: x.astype(np.float32),
        lambda x: x.astype(np.float16),
        lambda x: x.astype(np.float32).astype(float),
        lambda x: pd.Categorical(x.astype(np.float32)),
        lambda x: [f"{each:.9g}" for each in x.astype(np.float32)],
    ],
)
def test_a_missing_marker_is_found_in_any_precision(stored):
    data = read(one_subject([1, 2, 3], stored(np.array([1, -99.9, 3]))), **COLUMNS, missing=[-99.9])
    assert matrices(data) == {"a": [[1, 3]]}


def test_a_marker_takes_no_neighbour_that_the_column_can_tell_from_it():
    data = read(one_subject([1, 2, 3], [1e8, 99_999_999, 0]), **COLUMNS, missing=[99_999_999, 1e-60])
    assert matrices(data) == {"a": [[1e8, 0]]}
    assert matrices(read(one_subject([1, 2], np.float32([1, 99_999_999])), **COLUMNS, missing=99_999_999)) == {
        "a": [[1]]
    }


@pytest.mark.parametrize("error", ["#REF!", "#N/A", "#DIV/0!", "#NAME?", "#WERT!", "#\u00a1REF!", "Err:502"])
@pytest.mark.parametrize("column", range(3))
def test_a_spreadsheet_error_is_no_label(error, column):
    broken = ["a", "1", "10", "6"]
    broken[column] = error
    for content in (
        "\n".join([HEADER, "a,1,8,5", ",".join(broken)]),
        workbook(data=[TABLE[2], ["a", 1, 8, 5], broken]),
    ):
        with pytest.raises(DataError, match=r"spreadsheet error .* in (line|row) 3"):
            read_text(content)


def test_labels_that_only_look_like_errors_are_labels():
    assert read_rows("#1,#2,8,5", "#A,1,8,6", "10\u00b2,1,8,7", "102,1,8,8").groups == ("#1", "#A", "10\u00b2", "102")


@pytest.mark.parametrize("spelling", ["Boys_x000D_", "\uff22\uff4f\uff59\uff53", ' "Boys"', '  "Boys" '])
def test_a_respelled_label_makes_no_new_group(spelling):
    content = f"child,sex,age,distance\n1,Boys,8,5\n2,Boys,8,6\n3,{spelling},8,7\n"
    assert matrices(read_text(content)) == {"Boys": [[5], [6], [7]]}


def test_escapes_in_a_workbook_and_quotes_after_spaces():
    rows = [["sex_x000D_", *TABLE[2][1:]], ["a", 1, 8, "5_x000D_"], ["a_x000D_\n", 2, 8, 6]]
    assert matrices(read_text(workbook(data=rows))) == {"a": [[5], [6]]}
    content = '"child", "sex", "age", "distance"\n1, "Boys, ""old""", 8, 5\n2,"x, ""y"", z", 8, 6\n'
    assert matrices(read_text(content)) == {'Boys, "old"': [[5]], 'x, "y", z': [[6]]}


def test_a_very_long_cell_is_read(monkeypatch):
    limit, remark = csv.field_size_limit(), "x" * 200_000
    content = f'{HEADER},remark\na,1,8,5,"{remark}\n{remark}"\na,2,8,6,{remark},\na,3,8,7,\n'
    assert matrices(read_text(content)) == {"a": [[5], [6], [7]]}
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 50_000)
    assert matrices(read_text(content)) == {"a": [[5], [6], [7]]}
    assert csv.field_size_limit() == limit


@pytest.mark.parametrize("encoding", ["latin-1", "latin1", "ISO_8859_1", "cp1252"])
def test_spss_takes_pythons_names_of_an_encoding(encoding):
    content = written("write_sav", frame().replace({"sex": {"M\u00e4dchen": "MXdchen"}})).replace(b"MXd", b"M\xe4d")
    assert_is_the_table(read_text(content, encoding=encoding))


def test_statas_floats_match_their_occasion_times():
    file = io.BytesIO()
    one_subject(np.float32([0.2, 0.1]), [1, 2]).to_stata(file, write_index=False)
    assert matrices(read_text(file.getvalue(), occasion_times={0.1: 0, 0.2: 7})) == {"a": [[2, 1]]}
