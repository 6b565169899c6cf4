import io
from datetime import date, datetime, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest

from eqjax.data import size_limits
from eqjax.data.reader import read
from eqjax.errors import DataError
from tests.data.tables import (
    COLUMNS,
    CSV,
    HEADER,
    ROWS,
    assert_is_the_table,
    frame,
    matrices,
    notes,
    one_subject,
    read_text,
    workbook,
)

TABLE = [HEADER.split(","), *ROWS]


SOURCES = {
    "pandas": frame,
    "objects": lambda: frame().astype(object),
    "text": lambda: frame().astype(str),
    "nullable": lambda: frame().convert_dtypes(),
    "arrow-backed": lambda: frame().convert_dtypes(dtype_backend="pyarrow"),
    "categories": lambda: frame().astype("category"),
    "unused levels": lambda: frame().astype({"sex": pd.CategoricalDtype(["Other", "Boys", "Mädchen"])}),
    "decimals": lambda: frame().assign(distance=[Decimal(str(row[3])) for row in ROWS]),
    "index": lambda: frame().set_index(["sex", "child"]),
    "concatenated": lambda: pd.concat([frame()[:7], frame()[7:]]),
    "polars": lambda: pl.from_pandas(frame()),
    "polars categories": lambda: pl.from_pandas(frame()).cast({"sex": pl.Categorical}),
    "polars decimals": lambda: pl.from_pandas(frame()).cast({"distance": pl.Decimal(10, 2)}),
    "parquet": lambda: io.BytesIO(frame().to_parquet(row_group_size=4)),
    "parquet text": lambda: io.BytesIO(frame().astype(str).to_parquet(row_group_size=4)),
    "xlsx": lambda: io.BytesIO(workbook(data=TABLE)),
}


@pytest.mark.parametrize("name", SOURCES)
def test_a_source_reads_as_the_table(name):
    data = read(SOURCES[name](), **COLUMNS)
    assert_is_the_table(data)
    assert data.notes == ()


def test_a_pivoted_frame_reads_as_the_table():
    wide = frame().pivot_table(index=["sex", "child"], columns="age", values="distance", sort=False)
    assert_is_the_table(read(wide, group="sex", value=wide.columns))


def test_ordered_categories_sort():
    levels = ["pre", "unused", "post"]
    ordered = one_subject(pd.Categorical(["post", "pre"], levels, ordered=True), [1, 2])
    enum = pl.from_pandas(ordered).cast({"age": pl.Enum(levels)})
    for source in (ordered, enum, io.BytesIO(ordered.to_parquet())):
        data = read(source, **COLUMNS)
        assert (data.occasions, matrices(data)) == (("pre", "post"), {"a": [[2, 1]]})


@pytest.mark.parametrize(
    ("ages", "times"),
    [
        ([date(2024, 3, 1), date(2024, 2, 1)], [0, 29]),
        ([date(2024, 3, 1), datetime(2024, 2, 1, 12)], [0, 28.5]),
        (pd.to_datetime(["2024-04-01", "2024-03-31"]).tz_localize("Europe/Berlin"), [0, 23 / 24]),
        (pd.PeriodIndex(["2024-03", "2024-02"], freq="M"), [0, 29]),
        ([timedelta(days=10), timedelta(hours=12)], [0.5, 10]),
    ],
)
def test_typed_dates_give_days(ages, times):
    data = read(one_subject(ages, [1, 2]), **COLUMNS)
    assert (data.times.tolist(), matrices(data)) == (times, {"a": [[2, 1]]})


def test_integer_and_float32_values_become_float64_exactly():
    for values in (np.int8([127, -128]), np.float32([0.1, 3]), pd.array([2**53, 1], dtype="Int64")):
        assert matrices(read(one_subject([1, 2], values), **COLUMNS)) == {"a": [list(map(float, values))]}


def test_stored_numbers_are_immune_to_the_decimal_mark():
    content = workbook(data=[TABLE[0], ["a", 1, 1.125, 1.234], ["a", "1", "2,5", "1.234,5"]])
    data = read_text(content, decimal=",")
    assert (matrices(data), data.times.tolist()) == ({"a": [[1.234, 1234.5]]}, [1.125, 2.5])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"distance": [1, np.inf]}, "row 1 .* infinite"),
        ({"distance": [1, "x"]}, "'x' in column 'distance', row 1"),
        ({"distance": [1j, 2]}, "not a number"),
        ({"distance": [True, False]}, "not a number"),
        ({"distance": [[1, 2], [3]]}, "not a number"),
        ({"distance": pd.to_datetime(["2024-01-01"] * 2)}, "not a number"),
        ({"sex": ["a", None]}, "no group in row 1"),
        ({"sex": None}, "no group in row 0"),
        ({"sex": pd.Categorical([None, "a"])}, "no group in row 0"),
        ({"child": [1, np.nan]}, "no subject in row 1"),
        ({"age": [1, np.inf]}, "infinite"),
    ],
)
def test_refusals_in_frames(change, message):
    with pytest.raises(DataError, match=message):
        read(one_subject([1, 2], [1, 2]).assign(**change), **COLUMNS)


def test_tables_without_rows_are_refused():
    for source in (frame()[:0], pl.from_pandas(frame()[:0]), io.BytesIO(workbook(data=TABLE[:1]))):
        with pytest.raises(DataError, match="no values"):
            read(source, **COLUMNS)


def test_the_only_sheet_with_the_columns_is_found():
    data = read_text(workbook(about=[["Read me"]], empty=[], data=[["Growth"], [], *TABLE[:4], [], *TABLE[4:]]))
    assert_is_the_table(data)
    assert "above the header" in notes(data) and "row 7 of sheet 'data'" in notes(data)


def test_two_fitting_sheets_need_a_choice():
    content = workbook(pilot=TABLE[:4], main=TABLE)
    with pytest.raises(DataError, match=r"'pilot', 'main'.*Set sheet"):
        read_text(content)
    with pytest.raises(DataError, match="Did you mean 'main'"):
        read_text(content, sheet="mian")
    assert_is_the_table(read_text(content, sheet="Main"))
    assert_is_the_table(read_text(content, sheet=1))


def test_truncated_files_are_refused():
    for content, kind in ((workbook(data=TABLE), "xlsx"), (frame().to_parquet(), "Parquet")):
        with pytest.raises(DataError, match=kind):
            read_text(content[: len(content) // 2])


@pytest.mark.parametrize(
    ("limit", "source"),
    [
        ("MAX_FILE_BYTES", "csv"),
        ("MAX_FILE_BYTES", "parquet"),
        ("MAX_UNPACKED_XLSX_BYTES", "xlsx"),
        ("MAX_UNPACKED_PARQUET_BYTES", "parquet"),
        ("MAX_SHEET_ROWS", "xlsx"),
        ("MAX_COLUMNS", "csv"),
        ("MAX_OCCASIONS", "csv"),
        *(("MAX_CELLS", source) for source in ("csv", "xlsx", "parquet", "pandas", "polars")),
    ],
)
def test_limits(limit, source, monkeypatch, tmp_path):
    path = tmp_path / "table.csv"
    path.write_bytes(CSV.encode())
    monkeypatch.setattr(size_limits, limit, 2)
    with pytest.raises(DataError, match="past the limit of 2 "):
        read(path if source == "csv" else SOURCES[source](), **COLUMNS)
