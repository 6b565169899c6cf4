"""The examples in the README and the manual run, in order, in an empty folder."""

import re
import shlex
import shutil
from pathlib import Path

import matplotlib
import pytest

from eqjax import cli
from eqjax.data.example import EXAMPLE_PATH

matplotlib.use("Agg")

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW_PAGES = "choosing", "effects", "extending", "models", "raters", "simulation", "tutorial"


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.slow] * (page.stem in SLOW_PAGES)) for page in PAGES if blocks(page)],
    ids=lambda page: page.name,
)
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(EXAMPLE_PATH, "growth.csv")
    names = {}
    for language, text in blocks(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "toml":
            Path("study.toml").write_text(text)
        elif language == "sh":
            for command in re.findall(r"^(?:\.venv/bin/)?eqjax (.*)", text.replace("\\\n", ""), re.MULTILINE):
                assert not cli.app(shlex.split(command, comments=True), standalone_mode=False)
        elif language == "output":
            printed = capsys.readouterr().out
            assert [line for line in text.splitlines() if line.strip() != "..." and line not in printed] == []


def test_a_new_structure_takes_ten_lines():
    assert len(blocks(ROOT / "docs/extending.md")[0][1].splitlines()) <= 10


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
