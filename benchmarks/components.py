"""Fits of variance components beside lme4, the cost of a balanced design's resamples, and `eqjax reliability`."""

import compileall
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import eqjax
from benchmarks.first_answer import ROOT, start
from benchmarks.latency import run
from benchmarks.tables import heading, row

CASES = ROOT.parent / "shared/component-cases"
FITS = {"scotssec": ("verbal * sex", "primary", "secondary"), "chem97": ("gcse + sex", "school", "authority")}
LME4 = """
suppressMessages(library(lme4)); d <- read.csv("{path}")
cat(median(replicate(7, system.time(lmer(value ~ {mean} + (1 | {first}) + (1 | {second}), d))[["elapsed"]])))
"""


def seconds(work: Callable[[], object], rounds: int = 1) -> float:
    def once() -> float:
        started = time.perf_counter()
        work()
        return time.perf_counter() - started

    return statistics.median(once() for _ in range(rounds))


def _beside_lme4(name: str, mean: str, first: str, second: str) -> None:
    path = CASES / f"{name}.csv"
    table = pd.read_csv(path)
    data = eqjax.read(table, subject=first, value="value", covariates=[c for c in table if c not in (first, "value")])

    def fit() -> object:
        return eqjax.fit(data, eqjax.structures.components(first, second), mean=f"~ {mean}", estimator="reml").loglik

    cold, ours, theirs = seconds(fit), seconds(fit, 7), np.nan
    if shutil.which("Rscript"):
        script = LME4.format(path=path, mean=mean, first=first, second=second)
        theirs = float(
            subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=False).stdout or "nan"
        )
    row(name, f"{cold:.1f}", f"{ours:.3f}", f"{theirs:.3f}", f"{ours / theirs:.1f}")


def _ratings(n: int, seed: int = 0) -> np.ndarray:
    generator = np.random.default_rng(seed)
    return 2 * generator.normal(size=(n, 1)) + generator.normal(size=3) + generator.normal(size=(n, 3))


def _resamples(n: int) -> float:
    def test(resamples: int) -> Callable[[], object]:
        table = _ratings(n)
        return lambda: eqjax.hypotest(
            [table], "given_agreement", correlation=0.6, tests="calibrated", resamples=resamples
        )

    test(999)()
    return seconds(test(100_999), 3) - seconds(test(999), 3)


def _command(folder: Path, cache: str, seed: int) -> float:
    pd.DataFrame(_ratings(30, seed), columns=list("ABC")).to_csv(folder / "ratings.csv", index=False)
    before, taken = (
        start(),
        run(["-m", "eqjax", "reliability", str(folder / "ratings.csv"), "--value", "A,B,C"], cache)[0],
    )
    return 2 * taken / (before + start())


def main() -> None:
    if CASES.is_dir():
        heading("REML fits, in seconds", "Data", "First call", "Later calls", "lme4", "Ratio")
        for name, case in FITS.items():
            _beside_lme4(name, *case)
    heading("100,000 resamples of given_agreement, three raters", "Subjects", "Seconds")
    for n in 100, 1_000:
        row(n, f"{_resamples(n):.2f}")
    heading("eqjax reliability on 30 x 3, in JAX starts; the median of 3", "Cold", "Cached")
    compileall.compile_dir(ROOT / "eqjax", quiet=1)  # as pip leaves it
    rounds = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            rounds.append([_command(Path(folder), f"{folder}/cache", seed) for seed in range(2)])
    row(*(f"{starts:.1f}" for starts in np.median(rounds, 0)))


if __name__ == "__main__":
    main()
