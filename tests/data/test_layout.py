import csv
import io
import re

import pytest

from eqjax.data.example import example
from eqjax.data.reader import read
from eqjax.errors import DataError
from tests.data.tables import matrices, notes, read_rows


def read_occasions(*occasions, **options):
    return read_rows(*(f'a,1,"{occasion}",{i}' for i, occasion in enumerate(occasions)), **options)


def test_ids_are_text_and_may_restart_in_groups_called_na_or_none():
    data = read_rows("NA,1,1,1", "NA,001,1,2", "None,1,1,3")
    assert matrices(data) == {"NA": [[1], [2]], "None": [[3]]}
    assert "as a label" in notes(data) and "several groups" in notes(data)


def test_case_sensitive_keeps_genotypes_apart():
    assert read_rows("Aa,1,1,1", "aa,1,1,2", case_sensitive=True).groups == ("Aa", "aa")


def test_whatever_has_no_value_is_reported():
    data = read_rows("a,1,1,1", "a,1,2,", "a,2,1,", "b,1,1,")
    assert matrices(data) == {"a": [[1]]}
    for part in ("3 rows with no value", "2 subjects", "'sex', for having no value at all: 'b'", "'age'"):
        assert part in notes(data)


def test_without_group_or_occasion_rows_are_members_of_clusters():
    data = read_rows("a,1,,5", "a,2,,6", "a,1,,", "a,1,,7", group=None, occasion=None)
    assert matrices(data) == {"all": [[5, 7], [6, None]]}
    assert data.exchangeable
    assert data.describe() == "1 group, 2 subjects, 1 to 2 exchangeable measurements each"


def test_an_occasion_that_the_first_subject_missed_keeps_its_place():
    data = read_rows("a,1,pre,1", "a,1,post,3", "a,2,pre,4", "a,2,mid,5", "a,2,post,6")
    assert (data.occasions, data.times.tolist()) == (("pre", "mid", "post"), [0, 1, 2])


def test_occasions_in_conflicting_orders_come_as_they_first_appear():
    data = read_rows("a,1,y,1", "a,1,x,2", "a,2,x,3", "a,2,y,4")
    assert (data.occasions, matrices(data)) == (("y", "x"), {"a": [[1, 2], [4, 3]]})
    assert "different orders" in notes(data)


def test_a_word_among_numbers_makes_labels_and_a_note():
    data = read_occasions("baseline", 4, 12)
    assert data.times.tolist() == [0, 1, 2]
    assert "'baseline'" in notes(data)


@pytest.mark.parametrize(
    "dates",
    [
        ("2024-03-01", "2024-02-13"),
        ("2024-03-01 00:00:00", "2024-02-13T01:00+01:00"),
        ("01/03/2024", "13/02/2024"),
        ("3/1/2024", "2/13/2024"),
        ("1.3.2024", "13.2.2024"),
        ("1-Mar-24", "13-Feb-24"),
        ("March 1, 2024", "February 13, 2024"),
    ],
)
def test_dates_sort_and_give_days(dates):
    data = read_occasions(*dates)
    assert (data.occasions, data.times.tolist()) == (("2024-02-13", "2024-03-01"), [0, 17])
    assert matrices(data) == {"a": [[1, 0]]}


def test_ambiguous_dates_need_a_format():
    dates = ("01/02/2024", "01/03/2024")
    with pytest.raises(DataError, match=r"'01/02/2024' in column 'age', line 2 is ambiguous.*date_format"):
        read_occasions(*dates)
    assert read_occasions(*dates, date_format="%d/%m/%Y").times.tolist() == [0, 29]
    assert read_occasions(*dates, date_format="%m/%d/%Y").times.tolist() == [0, 1]


@pytest.mark.parametrize("broken", ["2024-02-30", "today", "13/02/2024"])
@pytest.mark.parametrize("date_format", [None, "%Y-%m-%d"])
def test_a_broken_date_is_refused(broken, date_format):
    with pytest.raises(DataError, match=re.escape(f"'{broken}' in column 'age', line 4")):
        read_occasions("2024-01-01", "2024-01-02", broken, date_format=date_format)


def test_wide_columns_sort_if_they_are_numbers_and_otherwise_keep_the_given_order():
    numbered = read(io.StringIO("10,8.0\n1,2\n3,"), value=[10, 8])
    assert (matrices(numbered), numbered.times.tolist()) == ({"all": [[2, 1], [None, 3]]}, [8, 10])
    named = read(io.StringIO("post,pre\n1,\n3,4"), value=["pre", "post"])
    assert (matrices(named), named.occasions) == ({"all": [[None, 1], [4, 3]]}, ("pre", "post"))


def test_a_subject_on_two_wide_rows_is_refused():
    with pytest.raises(DataError, match=r"line 2 and line 3.*set group"):
        read(io.StringIO("id,a,b\n1,1,2\n1,3,4"), subject="id", value=["a", "b"])


LONG_READINGS = "id,meter,take,y\n1,Mini,1,1\n1,Wright,1,3\n1,Mini,2,2\n2,Wright,1,6\n2,Mini,1,4\n"


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        (LONG_READINGS, {"value": "y", "occasion": "take"}),
        (LONG_READINGS, {"value": "y"}),
        ("id,meter,1,2\n1,Mini,1,2\n1,Wright,3,\n2,Wright,6,\n2,Mini,4,\n", {"value": ["1", "2"]}),
    ],
)
def test_instruments(content, columns):
    data = read(io.StringIO(content), subject="id", instrument="meter", **columns)
    assert matrices(data) == {"all": [[1, 2, 3], [4, None, 6]]}
    assert (data.occasions, data.instruments) == (("Mini 1", "Mini 2", "Wright 1"), ("Mini", "Wright"))
    assert (data.instrument_of.tolist(), data.exchangeable) == ([0, 0, 1], False)


def test_there_are_two_or_more_instruments():
    columns = {"subject": "id", "instrument": "meter", "value": "y"}
    assert read(io.StringIO(LONG_READINGS + "2,Other,1,1"), **columns).instruments == ("Mini", "Wright", "Other")
    with pytest.raises(DataError, match="1 instrument"):
        read(io.StringIO("id,meter,y\n1,Mini,1\n"), **columns)


def test_the_example_has_the_known_means_by_sex_and_age():
    data = example()
    assert data.describe() == "2 groups, 27 subjects (16, 11), 4 occasions, no gaps"
    means = [sum(ages) / len(ages) for group in matrices(data).values() for ages in zip(*group, strict=True)]
    assert means == pytest.approx([22.87, 23.81, 25.72, 27.47, 21.18, 22.23, 23.09, 24.09], abs=0.006)


@pytest.mark.shared
def test_every_peer_case_reads_subject_by_subject(shared):
    paths = sorted((shared / "peer-cases").glob("*.csv"))
    assert paths
    for path in paths:
        rows = list(csv.DictReader(path.read_text().splitlines()))
        roles = {"occasion" if name == "replicate" else name: name for name in rows[0]}
        expected = {}
        for row in rows:
            label = row.get("occasion") or f"{row['instrument']} {row['replicate']}"
            expected.setdefault((row.get("group", "all"), row["subject"]), {})[label] = float(row["value"])
        data = read(path, **roles)
        assert sorted(
            (group, [(label, y) for label, y in zip(data.occasions, subject, strict=True) if y is not None])
            for group, subjects in matrices(data).items()
            for subject in subjects
        ) == sorted(
            (group, [(label, values[label]) for label in data.occasions if label in values])
            for (group, _), values in expected.items()
        )


def test_a_column_without_a_name_can_be_the_subject(tmp_path):
    path = tmp_path / "from_r.csv"
    path.write_text('"","a","b"\n"x",1,2\n"y",3,5\n"z",4,4\n')
    data = read(path, subject="", value=["a", "b"])
    assert (data.n, data.p) == ((3,), 2)
