import json
import shutil
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from scipy import stats

import eqjax
from eqjax.simulation.running import Runner
from tests.helpers import GILL, assert_rate, draw, with_gaps
from tests.simulation import released_studies

SECOND_RELEASE = Path(__file__).with_name("checkpoint_0_2")
STUDY = {
    "hypothesis": "equal_covariance",
    "grid": {"n": [[5] * 5, [9] * 5], "truth": {"correlation": [0.2, [0, 0, 0.5, 0.5, 0.9]]}},
    "truth": {"variance": 1},
    "p": 5,
    "tests": ["w"],
    "replicates": 3_000,
    "levels": [0.05, 0.0123],
    "piece_size": 1_000,
}


@pytest.fixture(scope="module")
def table():
    return eqjax.study(**STUDY)


def forbid_running(monkeypatch):
    monkeypatch.setattr(Runner, "run", lambda *_, **__: pytest.fail("a saved piece was recomputed"))


def test_a_row_is_the_simulation_of_its_setting(table):
    found = eqjax.simulate(
        "equal_covariance",
        n=[9] * 5,
        p=5,
        truth={"variance": 1, "correlation": 0.2},
        replicates=3_000,
        tests="w",
    )
    rows = table[(table["n"] == "9 9 9 9 9") & (table["correlation"] == 0.2)]
    assert len(table) == 8
    assert list(rows["rejection_rate"]) == [found.rejection_rate(level)["w"] for level in STUDY["levels"]]
    assert_frame_equal(eqjax.study(**{**STUDY, "piece_size": 701}), table)


@pytest.mark.slow
def test_a_killed_study_resumes(table, tmp_path, monkeypatch):
    script = f"""
import os, eqjax
from eqjax.simulation.checkpoint import Checkpoint
save = Checkpoint.save
def save_five(self, *piece):
    os.kill(os.getpid(), 9) if len(os.listdir(self.folder)) == 5 else save(self, *piece)
Checkpoint.save = save_five
eqjax.study(**{STUDY}, checkpoint={str(tmp_path)!r})
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == -signal.SIGKILL
    saved = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    assert_frame_equal(eqjax.study(**STUDY, checkpoint=tmp_path), table)
    assert len(saved) == 5
    assert saved.items() < {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}.items()
    forbid_running(monkeypatch)
    assert_frame_equal(eqjax.study(**STUDY, checkpoint=tmp_path), table)


@pytest.mark.slow
def test_another_study_is_never_mixed_in(table, tmp_path):
    for change in ({"seed": 1}, {"mean": "free"}, {"estimator": "reml"}, {"p": 6}, {"t_df": 9}):
        eqjax.study(**{**STUDY, **change}, checkpoint=tmp_path)
    assert_frame_equal(eqjax.study(**STUDY, checkpoint=tmp_path), table)
    assert len(list(tmp_path.iterdir())) == 6 * 12


@pytest.mark.parametrize("damage", ["cut", "edited", "swapped", "empty"])
def test_a_damaged_piece_is_recomputed(table, tmp_path, damage):
    eqjax.study(**STUDY, checkpoint=tmp_path)
    first, *_, last = sorted(tmp_path.iterdir())
    text = first.read_text()
    first.write_text(
        {
            "cut": text[:200],
            "edited": text.replace('"failures": 0', '"failures": 7'),
            "swapped": last.read_text(),
            "empty": "[]",
        }[damage]
    )
    with pytest.warns(UserWarning, match="recomputed"):
        assert_frame_equal(eqjax.study(**STUDY, checkpoint=tmp_path), table)


def test_pieces_of_any_size_count(table, tmp_path, monkeypatch):
    eqjax.study(**{**STUDY, "piece_size": 701, "replicates": 1_500}, checkpoint=tmp_path)
    ran, run = [], Runner.run
    monkeypatch.setattr(Runner, "run", lambda own, span, **more: ran.append(span) or run(own, span, **more))
    assert_frame_equal(eqjax.study(**STUDY, checkpoint=tmp_path), table)
    assert ran == [range(1_500, 2_500), range(2_500, 3_000)] * 4
    forbid_running(monkeypatch)
    assert_frame_equal(eqjax.study(**{**STUDY, "piece_size": None}, checkpoint=tmp_path), table)


def test_a_newer_format_is_refused(tmp_path):
    eqjax.study(**STUDY, checkpoint=tmp_path)
    path = next(tmp_path.iterdir())
    path.write_text(json.dumps({**json.loads(path.read_text()), "format_version": 2}))
    with pytest.raises(eqjax.DataError, match="newer eqjax"):
        eqjax.study(**STUDY, checkpoint=tmp_path)


RELEASED = {
    "complete": {"hypothesis": "equal_covariance", **GILL},
    "rival maxima": {"hypothesis": "equal_variance", **GILL, "tests": "calibrated", "resamples": 199},
    "gaps and tails": {
        "hypothesis": "equal_covariance",
        "design": eqjax.Data.from_arrays(with_gaps(draw(0))),
        "truth": GILL["truth"],
        "t_df": 5,
    },
    "instruments": {
        "hypothesis": "equal_precision",
        "n": 8,
        "p": 2,
        "q": 4,
        "truth": {"subject_variance": 1, "error_variance": 2},
        "tests": "F",
    },
}


@pytest.mark.parametrize("name", RELEASED)
def test_a_checkpoint_of_the_first_release_opens_and_holds_the_same_replicates(name, monkeypatch):
    study = {"tests": "w", "replicates": 9, "levels": np.arange(1, 100) / 100, **RELEASED[name]}
    recomputed = eqjax.study(**study)
    forbid_running(monkeypatch)
    assert_frame_equal(eqjax.study(**study, checkpoint=Path(__file__).with_name("checkpoint_v1")), recomputed)


@pytest.mark.parametrize("name", released_studies.STUDIES)
def test_a_checkpoint_of_the_second_release_opens(name, monkeypatch):
    forbid_running(monkeypatch)
    table = eqjax.study(**released_studies.COMMON | released_studies.STUDIES[name], checkpoint=SECOND_RELEASE)
    assert (table["replicates"] == 12).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", released_studies.STUDIES)
def test_a_checkpoint_of_the_second_release_holds_the_same_replicates(name):
    study = released_studies.COMMON | released_studies.STUDIES[name]
    assert_frame_equal(eqjax.study(**study, checkpoint=SECOND_RELEASE), eqjax.study(**study))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"replicate": 5}, "Unknown option 'replicate'"),
        ({"grid": {"p": 5}}, "must list"),
        ({"hypothesis": None}, "no hypothesis"),
    ],
)
def test_faults_are_found_before_any_work(change, message, monkeypatch):
    forbid_running(monkeypatch)
    with pytest.raises(eqjax.DataError, match=message):
        eqjax.study(**{**STUDY, **change})


def scaled(shape):
    inner = jax.jit(lambda variance: variance * shape)
    structure = eqjax.structure(variance=eqjax.positive())(lambda times, variance: inner(variance))
    return eqjax.Hypothesis(eqjax.Model(structure, shared="all"), eqjax.Model(structure))


OF_A_USER = {"n": [4, 4], "p": 2, "truth": {"covariance": np.eye(2)}, "mean": "free", "tests": "w", "replicates": 500}


@pytest.mark.slow
def test_structures_that_differ_within_an_inner_jit_keep_their_pieces_apart(tmp_path, monkeypatch):
    right, wrong = (
        eqjax.study(scaled(shape), **OF_A_USER, checkpoint=tmp_path) for shape in (np.eye(2), np.diag([1, 99.0]))
    )
    # With the right shape, w is a function of an F(6, 6) ratio of the groups' sums of squares.
    share = (1 + np.sqrt(-np.expm1(-stats.chi2.isf(0.05, 1) / 8))) / 2
    assert_rate(right["rejection_rate"][0], 2 * stats.beta.sf(share, 3, 3), 500)
    assert wrong["rejection_rate"][0] > right["rejection_rate"][0] + 0.05
    forbid_running(monkeypatch)
    assert_frame_equal(eqjax.study(scaled(np.eye(2)), **OF_A_USER, checkpoint=tmp_path), right)


def test_old_pieces_of_a_users_structure_are_recomputed_and_kept(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("checkpoint_v1"), tmp_path / "old")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.warns(UserWarning, match="from eqjax 0.1.*recomputed"):
        found = eqjax.study(scaled(np.eye(2)), **OF_A_USER, checkpoint=folder)
    assert_frame_equal(found, eqjax.study(scaled(np.eye(2)), **OF_A_USER))
    assert before.items() < {path: path.read_bytes() for path in folder.iterdir()}.items()
    with warnings.catch_warnings(action="error"):
        eqjax.study(scaled(np.eye(2)), **OF_A_USER, checkpoint=folder)


@pytest.mark.slow
def test_the_first_releases_pieces_on_irregular_occasions_are_used_and_continued(tmp_path, monkeypatch):
    rows = np.full((12, 28), np.nan)
    for subject in range(12):
        rows[subject, subject + np.array([0, 7, 16])] = 0
    structure = eqjax.structures.continuous_ar1
    study = {
        "hypothesis": eqjax.Hypothesis(eqjax.Model(structure, shared="all"), eqjax.Model(structure)),
        "design": eqjax.Data.from_arrays([rows[::2], rows[1::2]]),
        "truth": {"variance": 1, "correlation": 0.9},
        "tests": "w",
        "replicates": 40,
        "levels": [0.05, 0.5],
        "checkpoint": shutil.copytree(Path(__file__).with_name("checkpoint_v1"), tmp_path / "old"),
    }
    as_released = [0, 0.575]
    with monkeypatch.context() as patch:
        forbid_running(patch)
        assert eqjax.study(**study)["rejection_rate"].tolist() == as_released
    (last,) = study["checkpoint"].glob("*-32-40.json")
    saved = json.loads(last.read_text())["piece"]
    last.unlink()
    assert eqjax.study(**study)["rejection_rate"].tolist() == as_released
    assert json.loads(last.read_text())["piece"] == saved
