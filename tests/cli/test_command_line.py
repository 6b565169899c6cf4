import json
import os
import pty
import subprocess
import sys

import pandas as pd
import pytest
from scipy import stats

import eqjax
from eqjax import cli
from eqjax.data.example import EXAMPLE_PATH
from tests.core.test_components import ratings
from tests.fitting import trials
from tests.helpers import draw

COLUMNS = ["--group", "sex", "--subject", "child", "--occasion", "age", "--value", "distance"]
SETTING = ["--hypothesis", "equal_correlation", "--p", "5", "--truth", "variance=1"]


@pytest.fixture
def run(monkeypatch, capsys):
    """In this process, to reuse what it has compiled."""

    def invoke(*arguments):
        monkeypatch.setattr(sys, "argv", ["eqjax", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            cli.main()
        return stopped.value.code, *capsys.readouterr()

    return invoke


def test_json_is_the_results_dict(run):
    status, out, _ = run(
        "test", EXAMPLE_PATH, *COLUMNS, "--hypothesis", "equal_correlation", "--mean", "free", "--json"
    )
    found = json.loads(out, parse_constant=pytest.fail)
    assert status == 0
    assert found == eqjax.hypotest(eqjax.example(), "equal_correlation", mean="free").to_dict()
    assert found["tests"]["w"]["statistic"] == pytest.approx(7.629226, abs=1e-6)


def test_occasion_times(run):
    flags = "test", EXAMPLE_PATH, *COLUMNS, "--hypothesis", "equal_correlation", "--tests", "w", "--occasion-times"
    found = json.loads(run(*flags, "8=3,10=2", "--occasion-times", "12=1,14=0", "--json")[1])
    assert found["data"]["occasions"] == ["14", "12", "10", "8"]
    status, _, error = run(*flags, "8")
    assert (status, "takes OCCASION=NUMBER" in error) == (2, True)


def test_the_default_is_the_three_tests(run, tmp_path):
    _, out, _ = run("test", "--example", "--mean", "free", "--tests", "w", "--output", tmp_path / "tests.csv")
    assert all(statistic in out for statistic in ("7.629226", "0.09629737", "19.26743"))
    assert list(pd.read_csv(tmp_path / "tests.csv")["hypothesis"]) == [
        "equal_correlation",
        "equal_variance",
        "equal_covariance",
    ]


def test_a_wide_file_with_pairs_after_a_rejection(run, tmp_path):
    groups = draw(0, n=(30, 30, 30), variance=1, correlation=(0.1, 0.1, 0.9))
    table = pd.concat(
        [pd.DataFrame(x, columns=["a", "b,c", "d", "e"]).assign(arm=arm) for arm, x in zip("xyz", groups, strict=True)]
    )
    table.to_csv(tmp_path / "wide.csv", index=False)
    _, out, _ = run(
        "test",
        tmp_path / "wide.csv",
        "--group",
        "arm",
        "--value",
        r"a,b\,c",
        "--value",
        "d,e",
        "--hypothesis",
        "equal_correlation",
        "--tests",
        "w",
    )
    assert [line.split()[-1] for line in out.splitlines()[-4:]] == ["differ", "False", "True", "True"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["test", EXAMPLE_PATH, *COLUMNS[:-1], "distanse"], "Did you mean 'distance'"),
        (["test", "absent.csv", *COLUMNS], "absent.csv"),
        (["test", "--example", "--hypothesis", "\x1b[2Jx"], "Unknown hypothesis"),
        (["test", "--example", "--output", "result.txt"], "file ending"),
        (["test"], "Name one file"),
        (["simulate", *SETTING, "--truth", "correlation=2", "--n", "5,5"], "outside the parameter space"),
        (["simulate", *SETTING, "--truth", "correlation=0", "--n", "five"], "--n takes a number"),
        (["power", *SETTING, "--truth", "correlation=0,0.5"], "one of --n"),
        (["study", "absent.toml"], "Cannot read"),
        (["reproduce", "gil"], "Did you mean 'gill'"),
    ],
)
def test_bad_input_is_one_message_and_status_2(run, arguments, message):
    status, out, err = run(*arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert "\x1b" not in err


@pytest.mark.slow
def test_simulate_and_power(run, tmp_path):
    arguments = [*SETTING, "--truth", "correlation=.1,.7", "--replicates", "2000", "--json", "--plot"]
    setting = {"p": 5, "truth": {"variance": 1, "correlation": [0.1, 0.7]}, "replicates": 2000}
    found = json.loads(run("simulate", "--n", "5,5", *arguments, tmp_path / "size.png")[1])
    assert found == eqjax.simulate("equal_correlation", n=[5, 5], **setting).to_dict()
    rows = json.loads(run("power", "--power", "0.8", *arguments, tmp_path / "power.svg")[1])["rows"]
    assert [row["n"] for row in rows if row["chosen"]] == [eqjax.sample_size("equal_correlation", **setting).n]
    assert (tmp_path / "size.png").read_bytes().startswith(b"\x89PNG")
    assert "subjects a group" in (tmp_path / "power.svg").read_text()


def test_a_study_from_toml(run, tmp_path):
    (tmp_path / "study.toml").write_text(
        'hypothesis = "equal_correlation"\nn = [5, 5]\nreplicates = 500\ntruth.variance = 1\n'
        "[grid]\np = [3, 5]\ntruth.correlation = [0.5]\n"
    )
    run(
        "study",
        tmp_path / "study.toml",
        "--checkpoint",
        tmp_path / "saved",
        "--output",
        tmp_path / "table.csv",
    )
    expected = eqjax.simulate(
        "equal_correlation", n=[5, 5], p=5, truth={"variance": 1, "correlation": 0.5}, replicates=500
    )
    table = pd.read_csv(tmp_path / "table.csv").query("p == 5")
    assert dict(zip(table["test"], table["rejection_rate"], strict=True)) == pytest.approx(expected.rejection_rate())


def test_a_missing_extra_names_itself(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "eqjax[plot]" in run("test", "--example", "--plot", "figure.png")[2]
    with pytest.raises(ImportError, match=r"eqjax\[cluster\]"):
        eqjax.study("equal_correlation", n=[5, 5], p=3, truth={"variance": 1, "correlation": 0}, client=object())


def test_help_does_not_import_jax():
    finished = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "eqjax", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.rpartition("|")[2].strip() for line in finished.stderr.splitlines()}
    assert "reproduce" in finished.stdout
    assert "typer" in imported
    assert not imported & {"jax", "pandas", "scipy"}


@pytest.mark.slow
def test_the_cache_changes_no_answer_and_must_be_private(tmp_path):
    def through(cache):
        command = [
            sys.executable,
            "-m",
            "eqjax",
            "test",
            "-",
            *COLUMNS,
            "--hypothesis",
            "equal_covariance",
            "--tests",
            "w",
            "--json",
        ]
        environment = {**os.environ, "EQJAX_CACHE_DIR": str(cache)}
        return subprocess.run(
            command, input=EXAMPLE_PATH.read_bytes(), env=environment, capture_output=True, check=True
        ).stdout

    private, public = tmp_path / "private", tmp_path / "public"
    cold = through(private)
    damaged, *sound = private.iterdir()
    damaged.write_bytes(damaged.read_bytes()[:-9])
    stamps = [path.stat().st_mtime_ns for path in sound]
    assert through(private) == cold
    assert [path.stat().st_mtime_ns for path in sound] == stamps
    public.mkdir()
    public.chmod(0o777)
    assert through(public) == cold
    assert not list(public.iterdir())


def test_a_progress_bar_shows_on_a_terminal_only(monkeypatch, capsys):
    setting = {"n": [5, 5], "p": 5, "truth": {"variance": 1, "correlation": 0}, "replicates": 100}
    eqjax.simulate("equal_correlation", **setting)
    assert capsys.readouterr().err == ""
    reader, writer = pty.openpty()
    monkeypatch.setenv("TERM", "xterm")
    with os.fdopen(writer, "w") as terminal, os.fdopen(reader, "rb", 0) as screen:
        monkeypatch.setattr(sys, "stderr", terminal)
        eqjax.simulate("equal_correlation", **setting)
        os.set_blocking(reader, False)
        assert b"Simulating" in screen.read()


@pytest.mark.slow
def test_fit_shows_a_shared_parameter_once_and_gives_intervals_on_request(run):
    arguments = "fit", "--example", "--shared", "variance", "--intervals"
    rows = json.loads(run(*arguments, "--json")[1])["intervals"]
    assert [row["groups"] for row in rows] == ["common", "Male", "Female"]
    assert all(row["lower"] < row["estimate"] < row["upper"] for row in rows)
    assert run(*arguments)[1].count("4.974 (") == 1


@pytest.mark.slow
def test_a_margin_reaches_the_test_and_the_power(run):
    arguments = "test", "--example", "--margin", "0.7", "--tests", "w"
    assert run(*arguments)[0] == 2
    expected = eqjax.hypotest(eqjax.example(), "equal_correlation", margin=0.7, tests="w").pvalue
    assert json.loads(run(*arguments, "--hypothesis", "equal_correlation", "--json")[1])["pvalue"] == expected
    status, out, _ = run(
        "power",
        *SETTING,
        "--truth",
        "correlation=0.8",
        "--margin",
        "0.3",
        "--sizes",
        "40",
        "--replicates",
        "500",
        "--json",
    )
    assert (status, json.loads(out)["rows"][0]["subjects"]) == (0, 80)


@pytest.mark.slow
def test_reliability_and_components_read_a_long_table(run, tmp_path):
    table = ratings(0, n=12, raters=2, groups=1)
    table.to_csv(path := tmp_path / "ratings.csv", index=False)
    columns = path, "--subject", "id", "--value", "y"
    files = "--plot", tmp_path / "plot.png", "--output", tmp_path / "rows.csv"
    status, out, _ = run("reliability", *columns, "--instrument", "rater", "--shrout-fleiss", *files)
    assert (status, "psych and pingouin" in out, (tmp_path / "plot.png").exists()) == (0, True, True)
    fitted = json.loads(run("fit", *columns, "--components", "id,rater", "--estimator", "reml", "--json")[1])["params"]
    agreement = fitted["id"][0] / sum(by_group[0] for by_group in fitted.values())
    assert pd.read_csv(tmp_path / "rows.csv").set_index("form")["estimate"]["ICC(2,1)"] == pytest.approx(agreement)


def test_fit_gives_the_tests_of_the_mean(run, tmp_path):
    table = trials.trial()
    table.replace({"arm": {"B": "<b>"}}).to_csv(tmp_path / "trial.csv", index=False)
    flags = "fit", tmp_path / "trial.csv", "--group", "arm", "--subject", "id", "--occasion", "visit", "--value", "y"
    flags += "--structure", "unstructured", "--mean", "~ arm * visit", "--estimator", "reml"
    asked = "--anova", "--means", "arm", "--by", "visit", "--differences", "--at", "visit=V2,V3"

    found = json.loads(run(*flags, *asked, "--json", "--output", tmp_path / "rows.csv")[1], parse_constant=pytest.fail)
    last = table[table["visit"] == "V3"]
    exact = stats.ttest_ind(last["y"][last["arm"] == "B"], last["y"][last["arm"] == "A"])
    assert [row["term"] for row in found["anova"]["rows"]] == ["arm", "visit", "arm:visit"]
    assert len(found["means"]["rows"]) == 4 and "Kenward" in found["means"]["notes"][0]
    assert found["differences"]["rows"][-1]["pvalue"] == pytest.approx(exact.pvalue, rel=1e-6)
    assert pd.read_csv(tmp_path / "rows.csv")["pvalue"][1] == pytest.approx(exact.pvalue, rel=1e-6)

    assert "Differences" not in run(*flags, "--output", tmp_path / "report.html")[1]
    page = (tmp_path / "report.html").read_text()
    assert "Type III tests" in page and "&lt;b&gt;</td>" in page and page.count("<img") == 3
    for wrong, message in (["--differences"], "need --means"), (["--means", "arm", "--at", "5"], "COLUMN=VALUE"):
        status, _, error = run(*flags, *wrong)
        assert (status, message in error) == (2, True)


@pytest.mark.slow
def test_an_effect_with_dropout_is_the_same_by_flags_in_a_study_and_in_python(run, tmp_path):
    effect = eqjax.Effect("ar1", mean="~ group * time", contrast={"group[2]:time": 1})
    truth = {"variance": 1, "correlation": 0.5, "mean": {"group[2]:time": 0.5}}
    found = eqjax.simulate(effect, n=[9, 9], p=3, truth=truth, dropout=[0, 0.1, 0.2], replicates=200)
    flags = ["--structure", "ar1", "--mean", "~ group * time", "--contrast", "group[2]:time=1", "--json"]
    flags += ["--n", "9,9", "--p", "3", "--dropout", "0,0.1,0.2", "--truth", "variance=1,correlation=0.5"]
    flags += ["--true-mean", "group[2]:time=0.5", "--replicates", "200"]
    rate = found.rejection_rate()["kenward_roger"]
    simulated = json.loads(run("simulate", *flags, "--estimates", "correlation")[1])
    assert (simulated["tests"]["kenward_roger"]["rejection_rate"], simulated["performance"][0]["truth"]) == (rate, 0.5)
    assert json.loads(run("power", *flags)[1])["rows"][0]["power"] == rate
    (path := tmp_path / "study.toml").write_text(
        """n = [9, 9]
        p = 3
        dropout = [0, 0.1, 0.2]
        replicates = 200
        hypothesis = {model = "ar1", mean = "~ group * time", contrast = "group:time"}
        truth = {variance = 1, correlation = 0.5}
        grid.truth.steep = {mean = {"group[2]:time" = 0.5}}"""
    )
    row = json.loads(run("study", path, "--json", "--checkpoint", tmp_path / "kept")[1])["rows"][0]
    assert (row["truth"], row["rejection_rate"]) == ("steep", rate)


def test_a_width_can_be_planned_for(run, tmp_path):
    flags = "--hypothesis given_correlation --p 3 --truth variance=1,correlation=0.7 --width 0.2 --plot"
    found = eqjax.sample_size("given_correlation", truth={"variance": 1, "correlation": 0.7}, p=3, width=0.2)
    assert f"Groups of {found.n} subjects give an average width" in run("power", *flags.split(), tmp_path / "a.png")[1]
