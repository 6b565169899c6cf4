"""The plain policy, which an accelerator gets, against the CPU's."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import eqjax
from eqjax.backend import devices, policy
from eqjax.backend.programs import Program
from eqjax.models.named import NAMED
from eqjax.simulation.experiment import Experiment
from tests.helpers import EQUICORRELATION, FIVE, GILL

TRUTHS = {
    "equal_precision": {"subject_variance": 0.5, "error_variance": [1, 2]},
    "equal_repeatability": {"subject_covariance": [[4, 2], [2, 4]], "error_variance": [1, 2]},
    "equal_reliability": {"subject_covariance": [[4, 2], [2, 4]], "error_variance": [1, 2]},
    "equal_agreement": {"agreement": 0.6, "rater_variance": 1, "error_variance": 1},
    "given_agreement": {"agreement": 0.6, "rater_variance": 1, "error_variance": 1},
    "equal_correlation_matrices": {"variance": [[1, 2], [3, 1]], "correlation": [[1, 0.5], [0.5, 1]]},
    "separable": {"covariance": 0.5 + 0.5 * np.eye(4)},
    "equal_variance": {"variance": [1, 1, 2, 4, 6], "correlation": 0},  # rival maxima, so that some are retried
}


QUICK = ("equal_correlation",)


@pytest.mark.parametrize("hypothesis", [pytest.param(x, marks=[] if x in QUICK else pytest.mark.slow) for x in NAMED])
def test_the_policies_agree(hypothesis, monkeypatch):
    small = {"n": [9, 8], "p": 3 if hypothesis in ("sphericity", "equal_agreement", "given_agreement") else 2}
    setting = GILL if hypothesis in (*EQUICORRELATION, "zero_correlation") else small
    setting = {**setting, "truth": TRUTHS.get(hypothesis, GILL["truth"]), "tests": FIVE}
    setting |= {"correlation": 0.4} if hypothesis.startswith("given_") else {}
    setting |= {"p": [2, 2]} if hypothesis == "separable" else {}
    monkeypatch.setattr(policy.CpuPolicy, "fallback", None)  # it would hide a program that the lanes cannot run
    tuned = eqjax.simulate(hypothesis, **setting, replicates=200)
    monkeypatch.setenv("EQJAX_POLICY", "plain")
    plain = eqjax.simulate(hypothesis, **setting, replicates=200)
    assert tuned.failures == plain.failures == 0
    # log delta has the term (1 - df / 2) log w. So the last digit of a tiny w moves w* and w** by a known amount.
    w, w_star, df = plain.statistics["w"], plain.statistics["w_star"], Experiment(hypothesis, **setting).problem.law.df
    with np.errstate(invalid="ignore", divide="ignore"):
        in_log_delta = abs(1 - df / 2) * np.abs(tuned.statistics["w"] - w) / w
        from_w = {"w_star": 2 * np.sqrt(w_star / w) * in_log_delta, "w_star_star": 2 * in_log_delta}
    for name in FIVE:
        assert np.isfinite(plain.statistics[name]).sum() > 100
        gap, explained = tuned.statistics[name] - plain.statistics[name], np.nan_to_num(from_w.get(name, 0))
        unexplained = gap - np.clip(gap, -explained, explained)
        assert_allclose(plain.statistics[name] + unexplained, plain.statistics[name], 1e-9, 1e-9, err_msg=name)
        assert np.array_equal(np.isnan(tuned.statistics[name]), np.isnan(plain.statistics[name]))


def test_who_gets_the_plain_policy(monkeypatch):
    def is_plain():
        return type(policy.current()) is policy.Policy

    monkeypatch.delenv("EQJAX_POLICY", raising=False)
    monkeypatch.setattr(jax, "__version__", "0.10.2")
    assert not is_plain()
    with monkeypatch.context() as patch:
        patch.setattr(devices, "platform", lambda: "gpu")
        assert is_plain()
    monkeypatch.setenv("EQJAX_POLICY", "plain")
    assert is_plain()
    assert policy.current().options(batched=True, size=1) == policy.current().options(batched=False, size=1) == {}
    monkeypatch.setenv("EQJAX_POLICY", "plane")
    with pytest.raises(eqjax.DataError, match="Did you mean 'plain'"):
        policy.current()


class OnDevice:
    """An array that only a program can read."""

    def __init__(self, array):
        self._array = array

    def __len__(self):  # a shape is known on the host
        return len(self._array)

    def __array__(self, *_, **__):
        pytest.fail("a device's array was read on the host")


def unwrapped(tree):
    return jax.tree.map(lambda leaf: getattr(leaf, "_array", leaf), tree)


@pytest.mark.parametrize(
    "more",
    [{}, {"t_df": 5}, {"tests": [*FIVE, "calibrated", "robust"], "resamples": 9}],
    ids=str,
)
@pytest.mark.slow
def test_a_counted_chunk_sends_the_host_only_its_status_and_counts(more, monkeypatch):
    monkeypatch.setenv("EQJAX_POLICY", "plain")
    setting = {**GILL, "truth": TRUTHS["equal_variance"], "tests": FIVE, "replicates": 200, **more}
    expected = eqjax.simulate("equal_variance", **setting).rejection_rate()
    run, device_get, ran, fetched = Program._run, jax.device_get, [], []

    def run_on_device(self, batch, arrays, static):
        ran.append((self.__name__, batch))
        return jax.tree.map(OnDevice, run(self, batch, unwrapped(arrays), static))

    def transfer(tree):
        if any(name.startswith("draw") for name, _ in ran):
            fetched.extend(jax.tree.leaves(unwrapped(tree)))
        return device_get(unwrapped(tree))

    monkeypatch.setattr(Program, "_run", run_on_device)
    monkeypatch.setattr(jax, "device_get", transfer)
    assert eqjax.simulate("equal_variance", **setting, keep=False).rejection_rate() == expected

    few, full = sorted({batch.capacity for name, batch in ran if name == "analyse"})
    assert few <= full // 16  # the hard replicates were retried in a small batch
    status, counts, failed_resamples = ("uint8", (full,)), ("int32", (2003,)), ("int64", ())
    assert {status, counts} <= {(str(x.dtype), x.shape) for x in fetched} <= {status, counts, failed_resamples}
