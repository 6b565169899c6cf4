"""Where a simulated replicate's time goes: each compiled program's share, with one chunk in flight."""

import time
from collections import defaultdict
from typing import Any
from unittest import mock

import jax

from benchmarks.tables import heading, row
from eqjax.numerics.compilation import Program
from eqjax.simulation.experiment import Experiment

STEPS = {"draw": "Drawing", "starts": "Starting values", "climb": "Newton's method", "compare": "Statistics"}


def shares(hypothesis: str) -> list[float]:
    experiment = Experiment(hypothesis, n=[5] * 5, p=5, truth={"variance": 1, "correlation": 0.5})
    chunk, call = range(experiment.problem.tiling.capacity), Program.__call__
    spent: dict[str, float] = defaultdict(float)

    def timed(program: Program, *arguments: Any) -> Any:
        started = time.perf_counter()
        result = jax.block_until_ready(call(program, *arguments))
        spent[program.function.__name__] += time.perf_counter() - started
        return result

    experiment.run(chunk)
    with mock.patch.object(Program, "__call__", timed):
        started = time.perf_counter()
        for _ in range(20):
            experiment.run(chunk, levels=None, chunk_size=len(chunk))
        total = time.perf_counter() - started
    each = [spent[name] / total for name in STEPS]
    return [*each, 1 - sum(each)]


if __name__ == "__main__":
    heading("Share of the time", "Hypothesis", *STEPS.values(), "Python and NumPy")
    for name in ("equal_correlation", "equal_covariance", "equal_variance"):
        row(name, *(f"{share:.0%}" for share in shares(name)))
