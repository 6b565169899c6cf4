import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax.numpy as jnp
import pytest
from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal

import eqjax
from eqjax.simulation.experiment import Experiment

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
    monkeypatch.setattr(Experiment, "run", lambda *_, **__: pytest.fail("a saved piece was recomputed"))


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


def test_a_newer_format_is_refused(tmp_path):
    eqjax.study(**STUDY, checkpoint=tmp_path)
    path = next(tmp_path.iterdir())
    path.write_text(json.dumps({**json.loads(path.read_text()), "format_version": 2}))
    with pytest.raises(eqjax.DataError, match="newer eqjax"):
        eqjax.study(**STUDY, checkpoint=tmp_path)


def test_a_checkpoint_of_format_1_still_opens(monkeypatch):
    forbid_running(monkeypatch)
    folder = Path(__file__).with_name("checkpoint_v1")
    (row,) = eqjax.study(
        "equal_covariance",
        n=[5] * 5,
        p=5,
        truth={"variance": 1, "correlation": 0.5},
        tests="w",
        replicates=9,
        checkpoint=folder,
    ).to_dict("records")
    stored = json.loads(next(folder.iterdir()).read_text())["piece"]["tests"]["w"]
    assert row["rejection_rate"] == stored["rejections"][102] / 9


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


def test_a_cluster_that_loses_a_worker_gives_the_local_result(tmp_path):
    @eqjax.structure(variance=eqjax.positive())
    def brownian(times, variance):
        return variance * (1 + jnp.minimum(times[:, None], times))

    hypothesis = eqjax.Hypothesis(eqjax.Model(brownian, shared="all"), eqjax.Model(brownian))
    study = {
        "grid": {"n": [[4, 4], [8, 3]]},
        "p": 2,
        "truth": {"variance": 1},
        "mean": "free",
        "tests": "w",
        "replicates": 4_000,
        "piece_size": 100,
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        victim, done_at_the_kill = next(iter(client.run(os.getpid).values())), []

        def kill_midway():
            deadline = time.monotonic() + 200
            while len(list(tmp_path.glob("*.json"))) < 4 and time.monotonic() < deadline:
                time.sleep(0.005)
            os.kill(victim, signal.SIGKILL)
            done_at_the_kill.append(len(list(tmp_path.glob("*.json"))))

        killer = threading.Thread(target=kill_midway)
        killer.start()
        found = eqjax.study(hypothesis, **study, client=client, checkpoint=tmp_path)
        killer.join()
    assert 4 <= done_at_the_kill[0] < 80
    assert_frame_equal(found, eqjax.study(hypothesis, **study))
