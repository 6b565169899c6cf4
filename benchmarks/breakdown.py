"""Where a simulated replicate's time goes: each compiled program's share, with one chunk in flight."""

import time
from collections import defaultdict
from typing import Any
from unittest import mock

import jax

from benchmarks.tables import heading, row
from eqjax.backend.programs import Program
from eqjax.simulation.experiment import Experiment
from eqjax.simulation.running import Runner

STEPS = ("Drawing", "Fits and statistics", "Retrying hard replicates")


def shares(hypothesis: str) -> list[float]:
    experiment = Experiment(hypothesis, n=[5] * 5, p=5, truth={"variance": 1, "correlation": 0.5})
    runner = Runner(experiment, 10**6)
    chunk, run = range(runner.batching.batch.capacity), Program._run
    spent: dict[str, float] = defaultdict(float)

    def timed(program: Program, batch: Any, arrays: Any, static: Any) -> Any:
        started = time.perf_counter()
        result = jax.block_until_ready(run(program, batch, arrays, static))
        whole = batch is not None and arrays[-1] == len(chunk)
        spent[STEPS[program.__name__ != "draw"] if whole else STEPS[2]] += time.perf_counter() - started
        return result

    runner.run(chunk, levels=None)
    with mock.patch.object(Program, "_run", timed):
        started = time.perf_counter()
        for _ in range(20):
            runner.run(chunk, levels=None, chunk_size=len(chunk))
        total = time.perf_counter() - started
    each = [spent[name] / total for name in STEPS]
    return [*each, 1 - sum(each)]


if __name__ == "__main__":
    heading("Share of the time", "Hypothesis", *STEPS, "Python and NumPy")
    for name in ("equal_correlation", "equal_covariance", "equal_variance"):
        row(name, *(f"{share:.0%}" for share in shares(name)))
