"""The times that occasions spell, in every kind of source."""

import io
from datetime import time, timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from eqjax.data.container import Data
from eqjax.data.reader import read
from eqjax.errors import DataError
from tests.data.tables import COLUMNS, matrices, notes, one_subject, workbook

HOUR = 1 / 24

SPELLED = {
    ("Week 12", "Week 2", "week0"): [12, 2, 0],
    ("Week-12", "Week-2", "Week-0"): [12, 2, 0],
    ("Day 7", "Day -7", "Day \u221214"): [7, -7, -14],
    ("D7", "D-7", "D0"): [7, -7, 0],
    ("12 weeks", "1 week", "1,5 weeks"): [12, 1, 1.5],
    ("Cycle 1 Day 15", "Cycle 1 Day 8", "Cycle 1 Day 1"): [15, 8, 1],
    ("y_10", "y_2", "y_\uff11"): [10, 2, 1],
    ("2 h", "30 min", "1h30min"): [2 * HOUR, HOUR / 2, 1.5 * HOUR],
    ("Week 2", "Day 3", "Month 12"): [14, 3, 365.25],
    ("PT36H", "P1D", "PT30M"): [1.5, 1, HOUR / 2],
    ("8:00", "10:30", "12:00"): [8 * HOUR, 10.5 * HOUR, 0.5],
    ("9 am", "12:00 PM", "1:30 p.m."): [9 * HOUR, 0.5, 13.5 * HOUR],
    ("1 day, 2:00:00", "0 days 03:00:00", "48:00:00"): [26 * HOUR, 3 * HOUR, 2],
    ("Jan-24", "Dec-23", "Mar-24"): [31, 0, 91],
    ("01FEB2024", "01JAN2024", "15jan2024"): [31, 0, 14],
    ("01JAN2024:12:00:00", "01JAN2024:00:00:00", "02JAN2024:00:00:00"): [0.5, 0, 1],
}


def csv(frame):
    return io.BytesIO(frame.to_csv(index=False).encode())


def xlsx(frame):
    return io.BytesIO(workbook(data=[list(frame), *frame.astype(object).to_numpy().tolist()]))


SOURCES = {
    "frame": lambda frame: frame,
    "csv": csv,
    "xlsx": xlsx,
    "parquet": lambda frame: io.BytesIO(frame.to_parquet()),
}


def times_in_row_order(data):
    return data.times[np.argsort(matrices(data)["a"][0])]


@pytest.mark.parametrize("labels", SPELLED, ids=lambda labels: labels[0])
def test_labels_give_their_times_in_long_and_wide_tables_and_arrays(labels):
    long = read(csv(one_subject(labels, [1, 2, 3])), **COLUMNS)
    wide = read(pd.DataFrame([["a", 1, 2, 3]], columns=["sex", *labels]), group="sex", value=labels)
    for data in (long, wide, Data.from_arrays({"a": [[1, 2, 3]]}, occasions=labels)):
        assert_allclose(times_in_row_order(data), SPELLED[labels])
        assert len(data.notes) == 1 and not data.guessed
    assert np.all(np.diff(long.times) > 0)


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize(
    ("cells", "days"),
    [
        ([timedelta(hours=30), timedelta(0), timedelta(minutes=90)], [1.25, 0, 1.5 * HOUR]),
        ([time(12), time(8), time(9, 30)], [0.5, 8 * HOUR, 9.5 * HOUR]),
    ],
)
def test_durations_and_clock_times_are_days_in_every_format(source, cells, days):
    assert_allclose(times_in_row_order(read(SOURCES[source](one_subject(cells, [1, 2, 3])), **COLUMNS)), days)


@pytest.mark.parametrize(
    "labels",
    [
        ("Baseline", "Week 2", "Week 12"),
        ("V1.1", "V1.2", "V1.10"),
        ("C1D1", "C1D8", "C2D1"),
        ("Day 500", "Day 1,000", "Day 1,500"),
        ("Jan-24", "Jan-31", "Feb-07"),
        ("22:00", "23:00", "1:00"),
    ],
    ids=lambda labels: labels[0],
)
def test_what_leaves_the_times_open_is_a_guess_and_loses_no_occasion(labels):
    data = read(one_subject(labels, [1, 2, 3]), **COLUMNS)
    assert (data.guessed, sorted(data.occasions)) == ("order", sorted(labels))
    assert data.notes


def test_occasion_times_set_the_order_and_the_times():
    frame = one_subject(["Week 12", "Baseline", "Week 2"], [1, 2, 3])
    data = read(frame, **COLUMNS, occasion_times={"baseline": 0, "Week 2": 14, "Week12": 84, "Unused": 99})
    assert (data.occasions, data.times.tolist()) == (("Baseline", "Week 2", "Week 12"), [0, 14, 84])
    assert (matrices(data), notes(data), data.guessed) == ({"a": [[2, 3, 1]]}, "", "")
    assert read(one_subject([1.0, 2.0], [1, 2]), **COLUMNS, occasion_times={1: 0, 2: 30}).times.tolist() == [0, 30]
    for times, message in (
        ({"Baseline": 0}, "no time for 'Week 12', 'Week 2'"),
        ({"Baseline": 0, "Week 2": 2, "Week 12": 2}, "'Week 12', 'Week 2' all at 2"),
        ([0, 2, 12], "must map"),
        ({"Baseline": "0"}, "must map"),
    ):
        with pytest.raises(DataError, match=message):
            read(frame, **COLUMNS, occasion_times=times)
    with pytest.raises(DataError, match="needs occasions"):
        read(frame, **COLUMNS | {"occasion": None}, occasion_times={})
