import io
import re
from fractions import Fraction

import pytest

from eqjax.data.reader import read
from eqjax.errors import DataError
from tests.data.tables import COLUMNS, CSV, HEADER, assert_is_the_table, matrices, notes, read_rows, read_text

GERMAN = CSV.replace(",", ";").replace(".", ",")
SPELLINGS = {
    "clean": (CSV, ""),
    "byte-order mark": (CSV.encode("utf-8-sig"), ""),
    "UTF-16": (CSV.encode("utf-16"), "UTF-16"),
    "UTF-16 without a mark": (CSV.encode("utf-16-be"), "UTF-16-BE"),
    "Windows-1252": (CSV.encode("cp1252"), "Windows-1252"),
    "CRLF": (CSV.replace("\n", "\r\n"), ""),
    "CR": (CSV.replace("\n", "\r"), ""),
    "no last line end": (CSV.strip(), ""),
    "tabs": (CSV.replace(",", "\t"), ""),
    "aligned by spaces": (CSV.replace(",", "   ").replace("\nB", "\n  B"), ""),
    "decimal commas": (GERMAN, "decimal comma"),
    "points for thousands": (GERMAN.replace("1021", "1.021"), "thousands"),
    "spaces for thousands": (GERMAN.replace("1021", "1\u00a0021"), "decimal comma"),
    "commas for thousands": (CSV.replace("1021.25", '"1,021.25"'), "thousands"),
    "minus sign": (CSV.replace("-", "\u2212"), ""),
    "title": ("Growth, by sex\n\n" + CSV, "2 lines above the header"),
    "empty rows": (
        CSV.replace("\nBoys,B1,8", "\n\n,,,\n  \nBoys,B1,8"),
        "3 empty rows: line 8, line 9, line 10",
    ),
    "empty columns": (CSV.replace(",", ",,").replace("\n", ",\n"), ""),
    "trailing delimiters": (CSV.replace("5\n", "5,,\n"), ""),
    "footer": (CSV + "Source: clinic\n", "1 row with no value: line 17"),
    "spaces": (CSV.replace(",", " , "), ""),
    "case in names": (CSV.replace(HEADER, HEADER.upper()), ""),
    "case in labels": (CSV.replace("Boys,B1,8", "BOYS,b1,8"), "'BOYS' as 'Boys'"),
    "decomposed accents": (CSV.replace("ä", "a\u0308", 6).replace("a\u0308", "ä", 5), ""),
    "occasions spelled two ways": (CSV.replace("B2,8", "B2,8.0"), ""),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_spelling_reads_as_the_table_and_says_what_was_decided(name):
    content, note = SPELLINGS[name]
    data = read_text(content)
    assert_is_the_table(data)
    assert note in notes(data) if note else data.notes == ()


def test_path_standard_input_and_open_text_file(tmp_path, monkeypatch):
    path = tmp_path / "table.dat"
    path.write_bytes(CSV.encode())
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(CSV.encode("utf-16"))))
    for source in (path, str(path), "-", io.StringIO(CSV)):
        assert_is_the_table(read(source, **COLUMNS))


def test_options_for_other_encodings_and_delimiters():
    assert read_text(f"{HEADER}\nЖ,1,1,1".encode("cp1251"), encoding="cp1251").groups == ("Ж",)
    assert_is_the_table(read_text(CSV.replace(",", ":"), delimiter=":"))


@pytest.mark.parametrize("word", ["", "NA", "n/a", ".", " NaN ", "#N/A", "-999", "-999.0", "lost"])
def test_words_for_a_gap(word):
    data = read_rows("a,1,1,1", f"a,1,2,{word}", "a,2,1,3", "a,2,2,4", missing=[-999, "lost"])
    assert matrices(data) == {"a": [[1, None], [3, 4]]}
    assert data.describe() == "1 group, 2 subjects, 2 occasions, 1 gap"
    assert "line 3" in notes(data)


@pytest.mark.parametrize(
    "text",
    [
        "0.1",
        "1e-100",
        "1.7E+100",
        "9007199254740993",
        "+.5",
        "1.00000000000000011102230246251565404236316680908203126",
    ],
)
@pytest.mark.parametrize("mark", ".,")
def test_text_is_rounded_correctly(text, mark):
    assert matrices(read_rows(f'a,1,1,"{text.replace(".", mark)}"')) == {"a": [[float(Fraction(text))]]}


@pytest.mark.parametrize(
    ("text", "options", "number"),
    [
        ("1,234", {"decimal": ","}, 1.234),
        ("1,234", {"thousands": ","}, 1234),
        ("1.234", {"decimal": "."}, 1.234),
        ("1.234", {"thousands": "."}, 1234),
    ],
)
def test_an_ambiguous_number_needs_an_option(text, options, number):
    content = f"sex;child;age;distance\na;1;1;987\na;1;2;{text}"
    with pytest.raises(DataError, match=f"'{text}' in column 'distance', line 3 is ambiguous.*decimal"):
        read_text(content)
    assert matrices(read_text(content, **options)) == {"a": [[987, number]]}


def test_three_decimals_between_commas_or_tabs_have_a_decimal_point():
    content = f"{HEADER}\na,1,1,987\na,1,2,1.234"
    tabbed = read_text(content.replace(",", "\t"))
    assert matrices(read_text(content)) == matrices(tabbed) == {"a": [[987, 1.234]]}
    assert "thousands" in notes(tabbed)


def test_a_row_of_decimal_commas_is_not_taken_for_the_header():
    data = read(io.StringIO("1;2\n1,5;3,2\n4,5;6,5"), value=["1", "2"])
    assert matrices(data) == {"all": [[1.5, 3.2], [4.5, 6.5]]}


def test_line_numbers_survive_cells_with_line_breaks():
    content = f'Title\n{HEADER},remark\na,1,1,1,"two\nlines"\na,1,2,2\na,1,3,'
    assert "line 3" in notes(read_text(content + "3,"))
    with pytest.raises(DataError, match="line 6"):
        read_text(content + "x,")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CSV, {"value": "distanse"}, "Unknown column 'distanse'. Did you mean 'distance'?"),
        ("Title\n" + GERMAN, {"group": "sx"}, "Did you mean 'sex'?"),
        (CSV.replace("25.5", "tall"), {}, "'tall' in column 'distance', line 9 is not a number"),
        (CSV.replace("25.5", "-Inf"), {}, "line 9 is infinite"),
        (CSV.replace("25.5", "1e999"), {}, "line 9 is infinite"),
        (CSV.replace("25.5", "\x1b[31m"), {}, r"'\x1b[31m'"),
        (CSV.replace("25.5", '"25,5"'), {}, "'25,5' in column 'distance', line 9 a decimal comma"),
        (CSV.replace("25.5", "25,5"), {}, "5 cells in line 9, but 4 in the header"),
        (CSV.replace("Boys,B2,8", '"Boys,B2,8'), {}, "quotation mark in line 11"),
        (CSV.replace(",", " ").replace("B2 8", "8"), {}, "3 cells in line 11"),
        (CSV, {"decimal": ","}, "'21.5' in column 'distance', line 2"),
        (
            CSV + "Boys,B1,8,1\n",
            {},
            "'B1' of group 'Boys' has two values at occasion '8': in line 8 and line 17",
        ),
        (CSV + ",B1,14,1\n", {}, "no group in line 17"),
        (CSV + "Boys, ,14,1\n", {}, "no subject in line 17"),
        (CSV + "Boys,B1,,1\n", {}, "no occasion in line 17"),
        (CSV + "Boys,B1,NA,1\n", {}, "'NA' in column 'age', line 17 is no occasion"),
        (f"{HEADER},age\na,1,1,1,1", {}, "Columns 3, 5 are all called 'age'"),
        (CSV, {"group": "child"}, "named twice"),
        (HEADER, {}, "no rows"),
        (f"{HEADER}\na,1,1,NA", {}, "no values"),
        ("", {}, "no header"),
        ("\n\n", {}, "empty"),
        (CSV.encode() + b"M\xe4dchen,M3,8,1", {}, "0xe4 in line 17"),
        (b"\xd0\xcf\x11\xe0\0\0", {}, "xls workbook"),
        (b"\x01\0\0\x02" * 9, {}, "binary"),
        (CSV, {"encoding": "klingon"}, "Unknown encoding"),
        (CSV, {"decimal": ";"}, "Unknown decimal mark"),
        (CSV, {"decimal": ",", "thousands": ","}, "two different"),
        (CSV, {"delimiter": "ab"}, "one character"),
        (CSV, {"sheet": "a"}, "no workbook"),
        (CSV, {"subject": None}, "needs subject"),
        (CSV, {"value": ["distance", "sex"], "group": None, "instrument": "arm"}, "Leave occasion out"),
        (CSV, {"value": []}, "names no column"),
    ],
    ids=lambda item: str(item)[-30:],
)
def test_refusals_name_the_place(content, options, message):
    with pytest.raises(DataError, match=re.escape(message)) as refusal:
        read_text(content, **options)
    assert str(refusal.value).isprintable()


@pytest.mark.parametrize(
    ("source", "message"), [("absent.csv", "Cannot open"), ("file:///a.csv", "URL"), ([[1]], "from_arrays")]
)
def test_unusable_sources(source, message):
    with pytest.raises(DataError, match=message):
        read(source, **COLUMNS)
