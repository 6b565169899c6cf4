"""That every device works, on batches that are nearly full and fit its memory."""

import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import pytest

import eqjax
from eqjax.backend import devices, policy
from eqjax.backend.programs import Program
from eqjax.simulation.experiment import Experiment
from eqjax.simulation.running import Batching

SETTING = {"n": [5, 5], "p": 3, "truth": {"variance": 1, "correlation": 0.5}, "tests": "w"}


def on_four_devices(expression, **environment):
    environment = {**os.environ, "XLA_FLAGS": "--xla_force_host_platform_device_count=4", **environment}
    command = [sys.executable, str(Path(__file__).with_name("on_four_devices.py")), expression]
    return json.loads(subprocess.run(command, env=environment, capture_output=True, check=True).stdout)


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setattr(devices, "platform", lambda: "gpu")
    monkeypatch.setattr(devices, "memory", lambda: 60 * 2**30)


def test_a_study_fills_every_device():
    study = f"eqjax.study('equal_covariance', **{SETTING}, replicates=1000, piece_size=500)['rejection_rate'].item()"
    found = on_four_devices(study, EQJAX_POLICY="plain")
    fits = [call for call in found["ran"] if call["name"] == "analyse"]
    assert {call["device"] for call in fits} == {0, 1, 2, 3}
    assert sum(call["width"] for call in fits) < 1.15 * 1000
    assert found["answer"] == eqjax.simulate("equal_covariance", **SETTING, replicates=1000).rejection_rate()["w"]


def test_a_test_resamples_on_every_device_and_compiles_once(tmp_path):
    test = "eqjax.hypotest(eqjax.example(), 'equal_variance', tests='calibrated', resamples=999).pvalue"
    first, second = (on_four_devices(test, EQJAX_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert {device for _, device in first["compiled"]} == {0, 1, 2, 3}
    assert 0 < len(first["compiled"]) == len(set(map(tuple, first["compiled"])))
    assert second["compiled"] == []
    assert first["answer"] == second["answer"] == eval(test)


@pytest.mark.parametrize("replicates", [100, 1_000, 10_000, 123_456, 10**7])
def test_an_accelerators_batches_are_nearly_full(replicates, accelerator):
    identity = [[float(i == j) for j in range(12)] for i in range(12)]
    experiment = Experiment("equal_matrices", n=[20, 20], p=12, truth={"covariance": identity})
    batching = Batching(experiment, replicates)
    assert len(list(batching.chunks(range(replicates)))) * batching.batch.width <= 1.15 * replicates


def test_batches_grow_with_the_memory(accelerator, monkeypatch):
    large = policy.current().batch(5_000).width
    monkeypatch.setattr(devices, "memory", lambda: 15 * 2**30)
    assert large == 4 * policy.current().batch(5_000).width


def test_a_device_out_of_memory_gets_smaller_batches(monkeypatch):
    expected, run = eqjax.simulate("equal_covariance", **SETTING, replicates=300).rejection_rate(), Program._run
    usual = Batching(Experiment("equal_covariance", **SETTING), 300).batch.capacity

    def within(most):
        def limited(program, batch, arrays, static):
            if batch is not None and not batch.on_host and batch.capacity > most:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
            return run(program, batch, arrays, static)

        monkeypatch.setattr(Program, "_run", limited)
        return eqjax.simulate("equal_covariance", **SETTING, replicates=300).rejection_rate()

    assert within(usual // 2) == expected
    with pytest.raises(jax.errors.JaxRuntimeError, match="RESOURCE_EXHAUSTED"):
        within(0)


def test_every_core_has_a_worker(monkeypatch):
    monkeypatch.setattr(devices, "cores", lambda: 64)
    assert len(devices.worker_devices()) >= 64


@pytest.fixture
def untested_jax(monkeypatch):
    monkeypatch.delenv("EQJAX_POLICY", raising=False)
    monkeypatch.setenv("EQJAX_CACHE_DIR", "")
    monkeypatch.setattr(policy, "TESTED_JAX", ("0.1",))
    policy._cpu_policy_works.cache_clear()
    yield
    policy._cpu_policy_works.cache_clear()


def test_an_untested_jax_gets_the_cpu_policy_if_it_agrees(untested_jax):
    with warnings.catch_warnings(action="error"):
        assert isinstance(policy.current(), policy.CpuPolicy)


def test_the_trial_runs_on_the_chosen_device(untested_jax, monkeypatch):
    seen, cpu = [], jax.devices("cpu")[-1]
    monkeypatch.setattr(policy.CpuPolicy, "map", lambda *_, **__: seen.append(devices.chosen_device()) or 1 / 0)
    with jax.default_device(cpu), pytest.warns(UserWarning, match="does not work"):
        policy.current()
    assert seen == [cpu]


@pytest.mark.parametrize(
    ("spoil", "reason"), [(lambda x: x + 1, "numbers differ"), (lambda x: x.gone, "failed with AttributeError")]
)
def test_a_jax_that_breaks_the_cpu_policy_is_named_once(spoil, reason, untested_jax, monkeypatch):
    plain = policy.Policy().map
    monkeypatch.setattr(policy.CpuPolicy, "map", lambda _, *each, **named: jax.tree.map(spoil, plain(*each, **named)))
    with pytest.warns(UserWarning, match=reason) as said:
        assert type(policy.current()) is type(policy.current()) is policy.Policy
    assert len(said) == 1
