"""The command that is proposed for a table keeps what was typed, suits any header, and reads within the limits."""

import io
import json
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from eqjax import DataError, cli
from eqjax.data import size_limits
from tests.data.files import written
from tests.studies import trial

TABLE = trial(n=(6, 6))[["arm", "id", "visit", "score"]]


def proposed(capsys, *words):
    with pytest.raises(DataError, match="--value"):
        cli.app(["test", *map(str, words)], standalone_mode=False)
    return shlex.split(capsys.readouterr().out.strip().splitlines()[-1])[1:]


def result_of(words, capsys):
    cli.app([*words, "--tests", "w", "--json"], standalone_mode=False)
    return json.loads(capsys.readouterr().out)


def test_it_keeps_every_flag(tmp_path, capsys):
    table = TABLE.assign(
        score=TABLE["score"].mask(TABLE.index == 5, -999), arm=TABLE["arm"].map({"A": "aa", "B": "Aa"})
    )
    table.to_csv(tmp_path / "t.csv", index=False)
    flags = ["--missing", "-999", "--case-sensitive", "--hypothesis", "equal_variance", "--mean", "free"]
    result = result_of(proposed(capsys, tmp_path / "t.csv", *flags), capsys)
    assert (result["hypothesis"], result["mean"], result["data"]["groups"]) == ("equal_variance", "free", ["aa", "Aa"])
    assert result["data"]["description"].endswith("1 gap")


@pytest.mark.parametrize("ending", [", left", "\n(first)", "\u00a0no", " " + "very " * 30 + "long"], ids=repr)
def test_it_suits_any_header(ending, tmp_path, capsys):
    TABLE.rename(columns=lambda name: f"{'subject' if name == 'id' else name}{ending}").to_csv(
        tmp_path / "t.csv", index=False
    )
    result = result_of(proposed(capsys, tmp_path / "t.csv", "--hypothesis", "equal_variance"), capsys)
    assert result["data"]["description"] == "2 groups, 12 subjects (6, 6), 4 occasions, no gaps"


def test_subject_still_takes_a_name_with_a_comma(tmp_path, capsys):
    TABLE.rename(columns={"id": "name, initials"}).to_csv(tmp_path / "t.csv", index=False)
    flags = ["--group", "arm", "--subject", "name, initials", "--value", "score", "--hypothesis", "equal_variance"]
    assert result_of(["test", str(tmp_path / "t.csv"), *flags], capsys)["data"]["n"] == [6, 6]


def test_a_date_out_of_range_in_another_column_does_not_block_it(tmp_path, capsys):
    (tmp_path / "t.sav").write_bytes(written("write_sav", TABLE.assign(born=9e15), variable_format={"born": "DATE11"}))
    assert proposed(capsys, tmp_path / "t.sav")[-2:] == ["--value", "score"]


def test_standard_input_has_the_size_limit(monkeypatch):
    monkeypatch.setattr(size_limits, "MAX_FILE_BYTES", 2**20)

    class Endless(io.RawIOBase):
        def read(self, size=-1):
            assert size > 0, "the whole stream was asked for"
            return b"1,2\n" * (size // 4)

    monkeypatch.setattr(sys, "stdin", Endless())
    with pytest.raises(DataError, match="past the limit"):
        cli.app(["test", "-"], standalone_mode=False)


@pytest.mark.skipif(sys.platform != "linux", reason="the limit on memory is Linux's")
def test_a_far_cell_is_read_under_a_cap_of_4_gb():
    script = (
        "import resource; resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32)); from eqjax.cli import main; main()"
    )
    file = Path(__file__).parents[1] / "faults/tables/stray_cell.ods"
    done = subprocess.run([sys.executable, "-c", script, "test", file], capture_output=True, text=True)
    assert "--value y" in done.stdout, done.stderr
