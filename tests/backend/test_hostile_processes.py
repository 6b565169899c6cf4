"""The cache never changes an answer or stops a run, and neither does a process that lacks a home or threads."""

import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import eqjax
from eqjax.backend import disk_cache
from eqjax.backend.precision import float64
from eqjax.backend.programs import Program
from tests.helpers import assert_rate, draw

ROOT = Path(__file__).parents[2]
PROGRAM = """
import numpy as np
from eqjax.backend import linalg
from eqjax.backend.precision import float64
from eqjax.backend.programs import Program
def answer():
    with float64():
        return float(Program(linalg.dot)(np.arange(3.0), np.ones(3)))
"""


def run(script, cache, cwd=ROOT, **environment):
    environment = {**os.environ, "EQJAX_CACHE_DIR": cache and str(cache), **environment}
    environment = {name: value for name, value in environment.items() if value is not None}
    command = [sys.executable, "-c", PROGRAM + script]
    done = subprocess.run(command, env=environment, cwd=cwd, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_a_program_compiled_under_a_mesh_serves_a_plain_process(tmp_path):
    script = """
import jax
with jax.set_mesh(mesh := jax.make_mesh((2,), ("x",))):
    print(answer(), jax.sharding.get_mesh() == mesh)
"""
    assert run(script, tmp_path / "cache", JAX_NUM_CPU_DEVICES="2") == "3.0 True"
    assert run("print(answer())", tmp_path / "cache") == "3.0"


def test_a_process_from_before_an_upgrade_stores_nothing(tmp_path):
    shutil.copytree(ROOT / "eqjax", tmp_path / "eqjax", ignore=shutil.ignore_patterns("__pycache__"))
    upgrade = """
with open(linalg.__file__, "a") as file:
    file.write("\\n\\ndef dot(a, b):\\n    return 2 * (a * b).sum(-1)\\n")
print(answer())
"""
    assert run(upgrade, tmp_path / "cache", tmp_path) == "3.0"
    assert run("print(answer())", tmp_path / "cache", tmp_path) == "6.0"


@pytest.mark.parametrize("has_folder", [True, False])
def test_a_user_without_a_home(has_folder, tmp_path):
    script = """
import pwd
def nobody(_):
    raise KeyError
pwd.getpwuid = nobody
print(answer())
"""
    cache = tmp_path / "cache" if has_folder else None
    assert run(script, cache, tmp_path, HOME=None, XDG_CACHE_HOME=None) == "3.0"
    assert [path.name for path in tmp_path.iterdir()] == ["cache"] * has_folder


def test_a_process_that_may_start_no_threads():
    script = """
import threading
from eqjax.backend.devices import in_parallel
def refuse(_):
    raise RuntimeError("can't start new thread")
threading.Thread.start = refuse
print(list(in_parallel(lambda factor: factor * answer(), [1, 2])))
"""
    assert run(script, "") == "[3.0, 6.0]"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system does not fork")
def test_a_forked_worker_is_told_to_spawn():
    script = """
import multiprocessing
def in_a_worker():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(answer).get(60)
print(in_a_worker(), answer())
try:
    in_a_worker()
except RuntimeError as error:
    print(error)
"""
    before_jax_started, after = run(script, "").splitlines()
    assert before_jax_started == "3.0 3.0" and '"spawn"' in after


def product(a, b):
    return a @ b


def test_the_precision_of_products_is_pinned_and_other_settings_are_in_the_key(tmp_path, monkeypatch):
    monkeypatch.setenv("EQJAX_CACHE_DIR", str(tmp_path))
    matrix = np.random.default_rng(0).normal(size=(20, 20))
    with jax.default_matmul_precision("F32_F32_F32"), float64():
        assert_allclose(Program(product)(matrix, matrix), matrix @ matrix, rtol=1e-12)
    plain = disk_cache.path_of("program")
    with jax.threefry_partitionable(False):
        assert disk_cache.path_of("program") != plain
    with jax.log_compiles():
        assert disk_cache.path_of("program") == plain


def test_an_entry_that_does_not_load_is_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setenv("EQJAX_CACHE_DIR", str(tmp_path))
    with float64():
        Program(product)(np.ones(2), np.ones(2))
        (entry,) = tmp_path.iterdir()
        entry.write_bytes(hashlib.sha256(b"no program").digest() + b"no program")
        assert Program(product)(np.ones(2), np.ones(2)) == 2
    assert disk_cache.load(entry) is not None


@pytest.mark.slow
def test_what_the_cpu_policy_cannot_interpret_runs_under_the_plain_one():
    key = jax.random.key(0)

    @eqjax.structure(variance=eqjax.positive())
    def random_weights(times, variance):
        return variance * jnp.diag(1 + jax.random.uniform(key, times.shape, jnp.float32))

    hypothesis = eqjax.Hypothesis(eqjax.Model(random_weights, shared="all"), eqjax.Model(random_weights))
    groups = draw(0, n=(6, 6), p=3, variance=1, correlation=0)
    weights = 1 + np.asarray(jax.random.uniform(key, (3,), jnp.float32))
    squares = np.array([(x.var(0) / weights).sum() for x in groups])
    result = eqjax.hypotest(groups, hypothesis, mean="free", tests=["calibrated", "w"], resamples=999)
    assert result.tests["w"].statistic == pytest.approx(18 * np.log(squares.mean() ** 2 / squares.prod()))
    ratios = np.random.default_rng(0).f(15, 15, 100_000)
    assert_rate(result.pvalue, np.mean(np.abs(np.log(ratios)) >= abs(np.log(squares[0] / squares[1]))), 999)
