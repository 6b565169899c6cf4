"""A result at a glance and as a page, and the command line's help for a first use."""

import base64
import csv
import io
import re
import shlex
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import jax
import pandas as pd
import pytest

import eqjax
from eqjax import DataError, cli
from eqjax.data.example import EXAMPLE_COLUMNS, EXAMPLE_PATH
from eqjax.report import files

HOSTILE = '<script>alert("$x$")</script>'


def printed(capsys, *arguments):
    assert not cli.app(list(arguments), standalone_mode=False)
    return capsys.readouterr().out


@pytest.mark.slow
def test_a_result_fits_a_screen_and_the_rest_is_one_step_away(capsys):
    result = eqjax.hypotest(eqjax.example(), "equal_correlation", mean="free")
    assert len(str(result).splitlines()) <= 30 and "0.479 (0.228 to 0.733)" in str(result)
    assert re.findall(r"^  (\w+) \*? +[\d.]+ +1 ", str(result), re.MULTILINE) == ["calibrated", "robust", "w", "w_star"]
    for text in (result.summary(), result.summary()._repr_html_(), str(result.to_dict())):
        assert "wald" in text and "srivastava_control" in text
    assert "wald" in str(eqjax.hypotest(eqjax.example(), "equal_correlation", mean="free", tests="wald"))
    demo = printed(capsys, "test", "--example", "--mean", "free")
    assert len(demo.splitlines()) <= 35 and "7.629226" in demo and "wald" not in demo
    assert printed(capsys, "test", "--example", "--mean", "free", "--all").count("  wald ") == 3


def test_the_page_stands_alone_and_labels_stay_text(tmp_path, monkeypatch):
    table = pd.read_csv(EXAMPLE_PATH).replace({"Male": HOSTILE, "F10": "<b>F10", "Female": "\u5973"})
    result = eqjax.hypotest(eqjax.read(table, **EXAMPLE_COLUMNS), "equal_correlation", mean="free", seed=7)
    result.save(tmp_path / "report.html")
    parser, tags, texts = HTMLParser(), [], []
    parser.handle_starttag, parser.handle_data = (
        lambda tag, attributes: tags.append((tag, dict(attributes))),
        texts.append,
    )
    parser.feed((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert HOSTILE in texts and not {"script", "link", "a", "iframe"} & {tag for tag, _ in tags}
    for part in (
        "rests on normality",
        "Without '<b>F10'",
        "We tested the hypothesis",
        "Heavy tails",
        "Seed 7",
        jax.__version__,
    ):
        assert part in " ".join(texts)
    images = [attributes["src"].removeprefix("data:image/svg+xml;base64,") for tag, attributes in tags if tag == "img"]
    assert len(images) == 3 and HOSTILE in list(ElementTree.fromstring(base64.b64decode(images[0])).itertext())
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    result.save(tmp_path / "plain.html")
    assert "figures need the extra" in (tmp_path / "plain.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("wide", [False, True])
def test_a_table_without_flags_gets_a_command_that_reads_it(wide, tmp_path, capsys):
    table, path = pd.read_csv(EXAMPLE_PATH), tmp_path / "my data.csv"
    if wide:
        table = table.pivot(index=["child", "sex"], columns="age", values="distance").reset_index()
    table.to_csv(path, index=False, sep=";", decimal=",")
    with pytest.raises(DataError, match="--value"):
        cli.app(["test", str(path)], standalone_mode=False)
    lines = capsys.readouterr().out.strip().splitlines()
    assert any(re.match(r"  sex +text +2 ", line) for line in lines)
    assert "7.629226" in printed(
        capsys, *shlex.split(lines[-1])[1:], "--mean", "free", "--hypothesis", "equal_correlation"
    )


def test_a_tests_name_points_to_its_hypothesis():
    for name, hypothesis in (
        ("box_m", "equal_matrices"),
        ("Mauchly", "sphericity"),
        ("han", "equal_covariance"),
        ("wald", "any"),
    ):
        with pytest.raises(DataError, match=hypothesis):
            eqjax.hypotest(eqjax.example(), name)


def test_the_version_names_jax_and_the_device(capsys):
    assert printed(capsys, "--version").startswith(f"eqjax {eqjax.__version__}, JAX {jax.__version__}, device: ")


@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_no_label_becomes_a_formula_whatever_separates_the_cells(separator):
    labels = ["a;=1+1", "b\t@SUM(A1)", 'c;"=2', "=3", "d\n-4"]
    text = files.as_csv(pd.DataFrame({"group": labels, "x;=1": labels, "value": 1.5}))
    cells = [cell for row in csv.reader(io.StringIO(text), delimiter=separator) for cell in row]
    assert not [cell for cell in cells if cell.lstrip().startswith(("=", "@", "-", "+"))]
    assert pd.read_csv(io.StringIO(text))["group"][0] == "a;=1+1"
