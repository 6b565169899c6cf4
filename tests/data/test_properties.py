"""Any spelling of a table reads as the table, and any damage to a file is read or refused."""

import csv
import io

from hypothesis import given, settings
from hypothesis import strategies as st

from eqjax.data.reader import read
from eqjax.errors import DataError
from tests.data.tables import CSV, matrices, read_text

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=200)
GROUPS = ["NA", "None", "Mädchen", "a, b", 'say "x"', "1", "01", "low; dose"]
VALUES = st.floats(-1e100, 1e100) | st.integers(-(10**7), 10**7).map(lambda cents: cents / 100)


@st.composite
def tables(draw):
    """Times, and each group's subjects. Every subject and every occasion has a value."""
    times = sorted(draw(st.sets(st.sampled_from([-1, 0, 0.5, 2, 10, 365]), min_size=2)))
    subject = st.lists(st.none() | VALUES, min_size=len(times), max_size=len(times))
    subjects = st.lists(subject.filter(lambda row: set(row) != {None}), min_size=1, max_size=3)
    groups = draw(st.dictionaries(st.sampled_from(GROUPS), subjects, min_size=1, max_size=3))
    # 0.25 settles the decimal mark.
    next(iter(groups.values())).append([0.25] * len(times))
    return times, groups


@SEEDED
@given(
    table=tables(),
    shape=st.sampled_from(["wide", "long", "long without gaps"]),
    delimiter=st.sampled_from(",;\t|"),
    marks=st.sampled_from([("", "."), (",", "."), ("", ","), (".", ","), (" ", ",")]),
    gap=st.sampled_from(["", "NA", "N/A", "."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from([[], [["Results of 2024"], []]]),
    padding=st.sampled_from(["", " "]),
    random=st.randoms(use_true_random=True),
)
def test_any_spelling_reads_as_the_table(
    table, shape, delimiter, marks, gap, encoding, line_end, quoting, title, padding, random
):
    times, groups = table

    def spell(number):
        return gap if number is None else f"{number:,}".translate({ord(","): marks[0], ord("."): marks[1]})

    subjects = [(group, str(i), row) for group, rows in groups.items() for i, row in enumerate(rows, start=8)]
    if shape == "wide":
        header, columns = ["Group", "ID", *map(spell, times)], {"value": random.sample(times, len(times))}
        rows = [[group, name, *map(spell, row)] for group, name, row in subjects]
    else:
        header, columns = ["Group", "ID", "Time", "Y"], {"occasion": "time", "value": "y"}
        rows = [
            [group, name, spell(time), spell(value)]
            for group, name, row in subjects
            for time, value in zip(times, row, strict=True)
            if value is not None or shape == "long"
        ]
    rows += [[], [""] * len(header)]
    random.shuffle(rows)
    rows.sort(key=lambda row: row[2:] == [spell(0.25)] * len(times))  # a drawn last row could sum up those above
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=line_end, quoting=quoting)
    writer.writerows([padding + cell + padding for cell in row] for row in [*title, header, *rows])

    data = read(io.BytesIO(text.getvalue().encode(encoding)), group="group", subject="id", **columns)
    assert matrices(data) == groups
    assert data.times.tolist() == times


@SEEDED
@given(st.lists(st.tuples(st.integers(0, len(CSV)), st.sampled_from(b',;"\n\r .e-9\0\x1b\xff')), max_size=4))
def test_a_damaged_file_is_refused_or_every_line_is_accounted_for(edits):
    content = bytearray(CSV.encode())
    for position, byte in edits:
        content.insert(position, byte)
    try:
        data = read_text(bytes(content))
    except DataError as refusal:
        assert str(refusal).isprintable()
    else:
        assert len(data.readings.values) == CSV.count("\n") - 1 or data.notes
        assert all(note.isprintable() for note in data.notes)
