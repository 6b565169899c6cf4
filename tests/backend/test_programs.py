"""What is compiled, for which devices, and under whose settings."""

import gc
import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import eqjax
from eqjax.backend import disk_cache
from eqjax.backend.programs import Program
from tests.helpers import FIVE, GILL, compilations, draw


def test_new_numbers_of_the_same_shape_compile_nothing(monkeypatch):
    monkeypatch.setenv("EQJAX_CACHE_DIR", "")  # a program loaded from the disk would not count

    def work(seed, n, p, correlation):
        str(eqjax.hypotest(draw(seed, n=(n, n + 1, n + 2)), "equal_correlation", tests=FIVE))
        eqjax.simulate(
            "equal_correlation",
            n=[n] * 5,
            p=p,
            truth={"variance": n, "correlation": correlation},
            replicates=n * 99,
            seed=seed,
        )

    work(0, 5, 5, 0.5)
    with compilations() as compiled:
        work(1, 20, 10, -0.05)
        assert compiled == []
        eqjax.hypotest(draw(0, n=[3] * 13, variance=1, correlation=0), "equal_covariance", tests="w")
    assert compiled


@pytest.mark.parametrize("x64", [False, True])
def test_the_callers_settings_stay_and_results_are_float64(x64):
    with jax.enable_x64(x64), jax.numpy_rank_promotion("raise"):
        before = dict(jax.config.values)
        result = eqjax.hypotest(eqjax.example(), "equal_correlation", mean="free", tests="w")
        assert result.alternative.params["variance"].dtype == np.float64
        assert result.statistic == pytest.approx(7.629225941191, abs=1e-10)
        assert jax.config.values == before
        assert jax.numpy.ones(1).dtype == (np.float64 if x64 else np.float32)


@pytest.mark.parametrize("collecting", [False, True])
def test_the_garbage_collector_is_left_as_it_was_even_by_a_trace_that_fails(collecting):
    (gc.enable if collecting else gc.disable)()
    try:
        with pytest.raises(ZeroDivisionError):
            Program(lambda x: 1 / 0)(np.ones(1))
        assert gc.isenabled() == collecting
    finally:
        gc.enable()


@pytest.mark.slow
def test_four_devices_give_the_same_replicates():
    script = f"""
import json, jax, eqjax
before = dict(jax.config.values)
from eqjax.resampling.normal_sampler import draw
found = eqjax.simulate("equal_covariance", **{GILL}, replicates=4000, tests="w")
devices = len({{key[-1] for key in draw._slots}})
print(json.dumps([found.statistics["w"].tolist(), devices, before.items() <= jax.config.values.items()]))
"""
    output = subprocess.run(
        [sys.executable, "-c", script],
        env={**os.environ, "JAX_NUM_CPU_DEVICES": "4"},
        capture_output=True,
        check=True,
    )
    values, devices, settings_kept = json.loads(output.stdout)
    assert (devices, settings_kept) == (4, True)
    assert values == eqjax.simulate("equal_covariance", **GILL, replicates=4000, tests="w").statistics["w"].tolist()


def test_a_cached_program_is_not_used_under_other_flags(monkeypatch, tmp_path):
    monkeypatch.setenv("EQJAX_CACHE_DIR", str(tmp_path))
    plain = disk_cache.path_of("program")
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    assert disk_cache.path_of("program") != plain
