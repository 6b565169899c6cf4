"""Each kind of simulation on JAX's devices and on the CPU: whether their statistics agree, and both rates.

Without an accelerator, the CPU's devices stand in for one and get its policy. No kind is started after six minutes.
"""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import jax
import numpy as np

import eqjax
from benchmarks.tables import heading, row
from eqjax import Hypothesis, Model, structures

LAST_START = 6 * 60  # seconds
TOLERANCE = 1e-6  # a search ends within about this of its maximum, by a path that rounding may change
TRUTH = {"variance": 1, "correlation": 0.5}
FIVES = {"n": [5] * 5, "p": 5, "truth": TRUTH}
AR1 = Hypothesis(Model(structures.ar1, shared="correlation"), Model(structures.ar1))
TRIAL = {"n": [10, 10], "p": 4, "truth": TRUTH, "dropout": [0, 0.1, 0.2, 0.3]}

# Each kind has the replicates that take a CPU about a second, and the arguments of `simulate`.
KINDS: dict[str, tuple[int, dict[str, Any]]] = {
    "equal_correlation": (400_000, {"hypothesis": "equal_correlation", **FIVES}),
    "equal_variance": (100_000, {"hypothesis": "equal_variance", **FIVES}),
    "Calibrated by 99 resamples": (
        4_000,
        {"hypothesis": "equal_covariance", **FIVES, "tests": "calibrated", "resamples": 99},
    ),
    "Skewed data": (100_000, {"hypothesis": "equal_covariance", **FIVES, "distribution": "lognormal"}),
    "AR(1)": (40_000, {"hypothesis": AR1, "n": [10] * 3, "p": 5, "truth": TRUTH}),
    "Separable, 3 x 3": (
        1_000,
        {"hypothesis": "separable", "n": [15], "p": [3, 3], "truth": {"covariance": np.eye(9)}},
    ),
    "Kenward-Roger, with dropout": (
        1_000,
        {"hypothesis": eqjax.Effect("unstructured", contrast="group:occasion"), **TRIAL},
    ),
}


@contextmanager
def as_an_accelerator() -> Iterator[None]:
    with mock.patch.dict(os.environ, EQJAX_POLICY="plain"):
        yield


def measured(replicates: int, setting: dict[str, Any]) -> tuple[dict[str, np.ndarray], float, float]:
    """Return the statistics, the seconds of the first call, and the rate of a later one."""

    def timed(count: int, *, keep: bool) -> tuple[float, eqjax.Simulation]:
        started = time.perf_counter()
        found = eqjax.simulate(**setting, replicates=count, keep=keep, progress=False)
        return time.perf_counter() - started, found

    first, found = timed(replicates, keep=True)
    later = min(timed(replicates, keep=False)[0] for _ in range(2))
    return dict(found.statistics), first, replicates / later


def differences(ours: dict[str, np.ndarray], reference: dict[str, np.ndarray]) -> np.ndarray:
    """Return the largest difference among the tests in each replicate that both have; infinite if one is undefined."""
    gaps = []
    for name, expected in reference.items():
        found, expected = (values[: min(len(ours[name]), len(expected))] for values in (ours[name], expected))
        gap = np.nan_to_num(np.abs(found - expected) / (1 + np.abs(expected)), nan=np.inf)
        gaps.append(np.where((found == expected) | np.isnan(found) & np.isnan(expected), 0, gap))
    return np.max(gaps, 0)


def main() -> None:
    started, cpu, disagreeing = time.perf_counter(), jax.devices("cpu")[0], []
    scale = 0.1 if jax.default_backend() == "cpu" else 5
    print(f"JAX {jax.__version__} on {jax.local_device_count()} x {jax.local_devices()[0].device_kind}")
    columns = "First call (s)", "Devices", "CPU", "Ratio", "Compared", "Largest difference", f"Over {TOLERANCE:g}"
    heading("Replicates a second", "Simulation", *columns)
    for name, (replicates, setting) in KINDS.items():
        if time.perf_counter() - started > LAST_START:
            row(name, *["not run"] * len(columns))
            continue
        with as_an_accelerator():
            statistics, first, rate = measured(round(scale * replicates), setting)
        with jax.default_device(cpu):
            expected, _, cpu_rate = measured(replicates, setting)
        gaps = differences(statistics, expected)
        rates = f"{rate:,.0f}", f"{cpu_rate:,.0f}", f"{rate / cpu_rate:.2f}"
        row(name, f"{first:.0f}", *rates, f"{len(gaps):,}", f"{gaps.max():.0e}", (gaps > TOLERANCE).sum())
        disagreeing += [name] * bool((gaps > TOLERANCE).any())
    print(f"\nThat took {time.perf_counter() - started:.0f} s.")
    if disagreeing:
        sys.exit(f"The devices and the CPU disagree on: {'; '.join(disagreeing)}.")


if __name__ == "__main__":
    main()
