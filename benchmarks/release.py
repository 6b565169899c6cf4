"""Later calls and simulations, beside those of release 0.3 in the same run. Needs the git history."""

import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.first_answer import ROOT
from benchmarks.kinds_of_study import SEEDS, ratings, visits
from benchmarks.tables import heading, row

RELEASE = "b5da536"
# A process that times each line of Python that it is sent.
TIMER = """
import sys, time, eqjax
from eqjax import hypotest, reliability, simulate
def read(name, **roles): return eqjax.read(name, subject="id", value="y", **roles)
truth = {"variance": 1, "correlation": 0.5}
for line in sys.stdin:
    started = time.perf_counter()
    str(eval(line))
    print(time.perf_counter() - started, flush=True)
"""


class Work(NamedTuple):
    call: str  # `{seed}` is filled in
    seeds: tuple[int, ...] = (*SEEDS, *SEEDS)


WORK = {
    "reliability, 30 x 4 with gaps": Work("reliability(read('gaps{seed}.csv', instrument='rater'))"),
    "reliability, 1,000 x 4, normal=False": Work(
        "reliability(read('many{seed}.csv', instrument='rater'), normal=False)", SEEDS[:1]
    ),
    "hypotest, three groups of ten": Work(
        "hypotest(read('visits{seed}.csv', group='arm', occasion='visit'), 'equal_correlation')"
    ),
    "simulate equal_correlation": Work(
        "simulate('equal_correlation', n=[5] * 5, p=5, truth=truth, replicates=10**6, seed={seed})"
    ),
    "simulate equal_variance": Work(
        "simulate('equal_variance', n=[5] * 5, p=5, truth=truth, replicates=300_000, seed={seed})"
    ),
    "simulate compound_symmetry": Work(
        "simulate('compound_symmetry', n=[12], p=4, truth=truth, replicates=200_000, seed={seed})"
    ),
    "simulate the robust test": Work(
        "simulate('equal_correlation', n=[8, 8], p=4, truth=truth, replicates=2_000, tests='robust', resamples=199, "
        "seed={seed})"
    ),
}


@contextmanager
def timer(package: Path, folder: str) -> Iterator[Callable[[str], float]]:
    environment = {**os.environ, "PYTHONPATH": str(package), "EQJAX_CACHE_DIR": ""}
    pipe = subprocess.PIPE
    with subprocess.Popen(
        [sys.executable, "-c", TIMER], cwd=folder, env=environment, stdin=pipe, stdout=pipe, text=True
    ) as child:

        def seconds(call: str) -> float:
            assert child.stdin and child.stdout
            print(call, file=child.stdin, flush=True)
            return float(child.stdout.readline())

        yield seconds


def main(folder: str) -> None:
    (release := Path(folder, "release")).mkdir()
    archive = subprocess.run(["git", "archive", RELEASE, "eqjax"], cwd=ROOT, capture_output=True, check=True).stdout
    subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
    for seed in SEEDS:
        random = np.random.default_rng(seed)
        tables = {
            "gaps": ratings(random, 1, 30),
            "many": ratings(random, 1, 1_000, missing=0),
            "visits": visits(random),
        }
        for name, table in tables.items():
            table.to_csv(Path(folder, f"{name}{seed}.csv"), index=False)

    heading("Seconds; later calls by their median", "Work", "First call", "In 0.3", "Later", "In 0.3", "Ratio")
    for name, (call, seeds) in WORK.items():
        with timer(ROOT, folder) as now, timer(release, folder) as then:
            first, *later = ([each(call.format(seed=seed)) for each in (now, then)] for seed in (seeds[0], *seeds))
        ours, theirs = map(statistics.median, zip(*later, strict=True))
        row(name, *(f"{seconds:.2f}" for seconds in (*first, ours, theirs, ours / theirs)))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(scratch)
