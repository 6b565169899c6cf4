"""A small table in several spellings, and a plain view of `Data` to compare with it."""

import io

import numpy as np
import openpyxl
import pandas as pd

from eqjax.data.reader import read

COLUMNS = {"group": "sex", "subject": "child", "occasion": "age", "value": "distance"}
HEADER = "sex,child,age,distance"
EXPECTED = {
    "Mädchen": [[21.5, 20.0, 1021.25], [21.0, 21.5, 24.0]],
    "Boys": [[26.0, 25.5, 29.0], [-21.5, 22.5, 23.0], [23.0, 22.5, 24.1]],
}
ROWS = [
    (group, f"{group[0]}{child + 1}", age, value)
    for group, children in EXPECTED.items()
    for child, values in enumerate(children)
    for age, value in zip((8, 10, 12), values, strict=True)
]
CSV = "\n".join([HEADER, *(",".join(map(str, row)) for row in ROWS)]) + "\n"


def frame():
    return pd.DataFrame(ROWS, columns=HEADER.split(","))


def read_text(content, **options):
    return read(io.BytesIO(content.encode() if isinstance(content, str) else content), **COLUMNS | options)


def read_rows(*rows, **options):
    return read_text("\n".join([HEADER, *rows]), **options)


def matrices(data):
    """Each group's subjects as lists, with None for a gap."""
    readings = data.readings
    found = {label: [] for label in data.groups}
    assert (np.diff(readings.group) >= 0).all()
    for subject, group in enumerate(readings.group):
        rows = slice(readings.starts[subject], readings.starts[subject + 1])
        assert (np.diff(readings.occasion[rows]) > 0).all()
        values = dict(zip(readings.occasion[rows].tolist(), readings.values[rows].tolist(), strict=True))
        found[data.groups[group]].append([values.get(occasion) for occasion in range(data.p)])
    assert tuple(map(len, found.values())) == data.n
    return found


def assert_is_the_table(data):
    assert matrices(data) == EXPECTED
    assert data.groups == tuple(EXPECTED)
    assert data.occasions == ("8", "10", "12")
    assert data.times.tolist() == [8, 10, 12]


def notes(data):
    return " ".join(data.notes)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def one_subject(ages, distances):
    return pd.DataFrame({"sex": "a", "child": 1, "age": ages, "distance": distances})
