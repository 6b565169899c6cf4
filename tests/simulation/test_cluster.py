"""Studies on a Dask cluster of this machine's own."""

import os
import re
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax.numpy as jnp
import pytest
from distributed import Client, LocalCluster
from distributed.system import MEMORY_LIMIT
from distributed.worker_memory import parse_memory_limit
from pandas.testing import assert_frame_equal

import eqjax
from eqjax.errors import ClusterError
from eqjax.simulation import cluster
from eqjax.simulation.running import Runner
from tests.helpers import GILL

LOCAL = {"threads_per_worker": 1, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
SMALL = {"hypothesis": "equal_covariance", **GILL, "tests": ["w"], "replicates": 100}


@pytest.fixture
def client():
    """In this process, and not Dask's default."""
    with LocalCluster(n_workers=1, processes=False, **LOCAL) as workers, Client(workers, set_as_default=False) as found:
        yield found


def test_any_client_takes_any_iterable(client):
    def options():
        return {**SMALL, "n": iter(GILL["n"]), "tests": iter(["w"]), "grid": {"seed": iter([0, 1])}}

    expected = eqjax.study(**SMALL, grid={"seed": [0, 1]})
    assert_frame_equal(eqjax.study(**options()), expected)
    assert_frame_equal(eqjax.study(**options(), client=client), expected)


def test_a_worker_with_another_eqjax_is_refused(client, monkeypatch):
    monkeypatch.setattr(cluster, "__version__", "9.9")
    with pytest.raises(ClusterError, match=f"version of eqjax is {eqjax.__version__}, and this one's 9.9"):
        eqjax.study(**SMALL, client=client)


def test_a_worker_that_would_compute_something_else_is_refused(client, monkeypatch):
    monkeypatch.setattr(cluster, "fingerprint", lambda *_: "another")
    monkeypatch.setattr(Runner, "run", lambda *_, **__: pytest.fail("the piece ran"))
    with pytest.raises(ClusterError, match="another study"):
        eqjax.study(**SMALL, client=client)


def test_a_piece_that_ends_its_workers_is_explained(monkeypatch):
    monkeypatch.setattr(cluster, "_task", lambda *_: lambda: os._exit(1))
    with (
        LocalCluster(n_workers=1, scheduler_kwargs={"allowed_failures": 0}, **LOCAL) as workers,
        Client(workers) as client,
        pytest.raises(ClusterError, match="--memory-limit"),
    ):
        eqjax.study(**SMALL, client=client)


def test_the_manuals_worker_gets_the_machines_memory():
    manual = (Path(__file__).parents[2] / "docs/simulation.md").read_text(encoding="utf-8")
    (limit,) = re.findall(r"dask worker .*--nthreads 1 --memory-limit (\S+)", manual)
    assert parse_memory_limit(limit, 1, total_cores=64, logger=None) >= 0.8 * MEMORY_LIMIT


@pytest.mark.slow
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
        LocalCluster(n_workers=2, **LOCAL) as cluster,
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


@pytest.mark.slow
def test_a_lost_scheduler_gives_one_message(tmp_path):
    (tmp_path / "study.toml").write_text(
        'hypothesis = "equal_covariance"\nn = [5, 5]\np = 5\ntests = "w"\nreplicates = 100_000\npiece_size = 50\n'
        "truth = {variance = 1, correlation = 0.5}\n"
    )
    script = f"""
import time, distributed
cluster = distributed.LocalCluster(n_workers=1, processes=False, **{LOCAL})
print(cluster.scheduler_address, flush=True)
time.sleep(200)
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True) as scheduler:
        try:
            flags = ["--scheduler", scheduler.stdout.readline().strip(), "--checkpoint", "pieces"]
            command = [sys.executable, "-m", "eqjax", "study", "study.toml", *flags]
            study = subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True)
            while not list(tmp_path.glob("pieces/*.json")) and study.poll() is None:
                time.sleep(0.01)
        finally:
            scheduler.kill()
    message = study.communicate(timeout=120)[1]
    assert len(message.splitlines()) == 1, message
    assert study.returncode == 1 and "scheduler was lost" in message and "resume" in message
