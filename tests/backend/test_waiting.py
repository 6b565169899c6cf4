"""The cache of compiled programs, what a long wait shows, and Ctrl-C."""

import os
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from eqjax.backend import disk_cache, inverses
from eqjax.backend.policy import Batch
from eqjax.backend.precision import float64
from eqjax.backend.programs import Program
from eqjax.report import progress
from tests.oracles.dense import symmetric

FIT = """
import sys, jax, jax.numpy as jnp, numpy as np, eqjax
from tests.helpers import compilations, draw, with_gaps
n, power = map(int, sys.argv[1:])
@eqjax.structure(variance=eqjax.positive())
def fanning(times, variance):
    return variance * jnp.diag((1 + times) ** power)
settings, groups = dict(jax.config.values), draw(0, n=(n,) * 3)
with compilations() as names:
    eqjax.hypotest(with_gaps(groups), "equal_covariance", tests="w")
    fit = eqjax.fit(groups, fanning, mean="~ 0")
    found = fit.params["variance"][0]
assert np.isclose(found, np.mean(np.vstack(groups) ** 2 / np.arange(1, 5) ** power))
assert dict(jax.config.values) == settings
print(sum("_evaluate" in name for name in names))
"""


@pytest.mark.slow
def test_a_new_process_compiles_only_what_has_changed(tmp_path):
    def compiled(*arguments):
        environment = {**os.environ, "EQJAX_CACHE_DIR": str(tmp_path / "cache")}
        return int(subprocess.check_output([sys.executable, "-c", FIT, *arguments], env=environment))

    cold, one_more_subject, edited = compiled("9", "1"), compiled("10", "1"), compiled("10", "2")
    assert one_more_subject == 0 < edited < cold


LARGE = """
import numpy as np
from eqjax.backend import linalg
from eqjax.backend.programs import Program
from tests.helpers import compilations
matrix = np.eye(20, dtype=np.float32) + 1
with compilations() as names:
    assert np.allclose(Program(linalg.inv)(matrix) @ matrix, np.eye(20), atol=1e-5)
print(sum("_evaluate" in name for name in names))
"""


@pytest.mark.slow
def test_a_stored_program_can_call_lapack(tmp_path):
    environment = {**os.environ, "EQJAX_CACHE_DIR": str(tmp_path / "cache")}
    assert [int(subprocess.check_output([sys.executable, "-c", LARGE], env=environment)) for _ in range(2)] == [1, 0]


def doubled(x):
    return 2 * x


def test_the_cache_keeps_to_its_bound_and_to_its_own_files(tmp_path, monkeypatch):
    monkeypatch.setenv("EQJAX_CACHE_DIR", str(tmp_path))
    (tmp_path / "notes.txt").write_text("mine")
    Program(doubled)(np.ones(1))
    (first,) = (path for path in tmp_path.iterdir() if path.suffix != ".txt")
    os.utime(first, (0, 0))
    monkeypatch.setattr(disk_cache, "MOST_BYTES", 2.5 * first.stat().st_size)
    for size in (2, 3):
        assert_allclose(Program(doubled)(np.ones(size)), 2)
    assert not first.exists() and len(list(tmp_path.iterdir())) == 3 and (tmp_path / "notes.txt").exists()


def test_a_long_wait_says_what_it_is_for_in_a_notebook(monkeypatch):
    shown = []
    handle = SimpleNamespace(display=lambda bundle, raw: shown.append(bundle["text/plain"]))
    handle.update = handle.display
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=True)))
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(DisplayHandle=lambda: handle))
    with progress.waiting("Testing"):
        pass
    assert shown == []
    monkeypatch.setattr(progress, "PATIENCE", 0.01)
    with progress.waiting("Testing"), progress.waiting("resampling", 4) as advance:
        advance(1)
        while not shown or "25%" not in shown[-1]:
            time.sleep(0.01)
    assert shown[-2].startswith("Testing, resampling 25% (") and shown[-1] == ""


def test_ctrl_c_does_not_wait_for_the_compiler():
    script = """
import signal, threading, numpy as np
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
from eqjax.backend import disk_cache, programs
disk_cache.compiled = lambda *_: (print(flush=True), threading.Event().wait())
programs.Program(lambda x: x + 1)(np.ones(1))
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        child.stdout.readline()
        child.send_signal(signal.SIGINT)
        assert b"KeyboardInterrupt" in child.communicate()[1]


@float64()
def test_the_direct_inverses_are_those_of_elimination():
    generator = np.random.default_rng(0)
    variances, neighbours, deviation = (
        generator.uniform(1, 3, 5),
        generator.uniform(-0.9, 0.9, 4),
        generator.normal(size=5),
    )
    chained = np.array([[np.prod(neighbours[min(i, j) : max(i, j)]) for i in range(5)] for j in range(5)])
    scatter = np.cov(generator.normal(size=(5, 9)))
    for inverse, covariance in (
        (
            inverses.Chain(jnp.array(variances), jnp.array(neighbours)),
            chained * np.sqrt(np.outer(variances, variances)),
        ),
        (inverses.Equicorrelated(jnp.array(2 * 2.2), jnp.array(2 * 0.7), np.ones(5)), symmetric(2, 0.3, 5)),
    ):
        assert_allclose(inverse.matrix, np.linalg.inv(covariance), atol=1e-12)
        assert_allclose(inverse.logdet, np.linalg.slogdet(covariance)[1])
        expected = np.trace(np.linalg.solve(covariance, scatter + 3 * np.outer(deviation, deviation)))
        assert_allclose(inverse.distance(scatter, np.array(3.0), deviation), expected)


@float64()
def test_the_derivative_of_a_pad_runs_in_a_batch():
    slope = Program(lambda x: jax.grad(lambda y: (jnp.pad(y, (1, 2)) ** 2 * jnp.arange(8)).sum())(x))
    values = np.random.default_rng(0).normal(size=(5, 8))
    assert_allclose(slope.over(Batch(8, 8), 8, (), (values,)), 2 * values * np.arange(1, 6)[:, None])
