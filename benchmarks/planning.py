"""The engine's speed beside the loops that it replaces: mmrm's for a trial's power, and single fits' for a coverage."""

import os
import shutil
import subprocess
import sys
import tempfile
from typing import Any

import numpy as np

import eqjax
from benchmarks.components import seconds
from benchmarks.first_answer import ROOT
from benchmarks.tables import heading, row
from benchmarks.treatment_effects import LAST_VISIT, TRIALS, VISITS

RELEASE = "b5da536"
MMRM = """
suppressMessages(library(mmrm)); set.seed(1); visits <- {visits}
root <- chol(0.3 + 0.7 * 0.6^abs(outer(1:visits, 1:visits, "-")))
d <- expand.grid(occasion = factor(1:visits), subject = factor(1:20)); id <- as.integer(d$subject)
d$group <- factor(id > 10); kept <- as.integer(d$occasion) <= rep(c(2, 3, 4, rep(visits, 7)), 2)[id]
one <- function() {{
  d$value <- c(t(matrix(rnorm(20 * visits), 20) %*% root)) + (id > 10) * (as.integer(d$occasion) - 1) / (visits - 1)
  fit <- mmrm(value ~ group * occasion + us(occasion | subject), d[kept, ], method = "Kenward-Roger",
              vcov = "Kenward-Roger-Linear")
  df_1d(fit, as.numeric(seq_along(coef(fit)) %in% c(2, 2 * visits)))$p_val
}}
invisible(one())
taken <- system.time(p <- replicate({count}, one()))[["elapsed"]]; cat(taken / {count}, mean(p < 0.05))
"""
LOOP = """
import time, numpy as np, eqjax
generator = np.random.default_rng(0)
def one():
    table = generator.normal(size=(20, 1)) + generator.normal(size=(20, 4))
    table[:{gone}, -1] = np.nan
    eqjax.fit([table], "compound_symmetry", mean="constant").interval("correlation")
one(); start = time.perf_counter()
for _ in range({count}): one()
print((time.perf_counter() - start) / {count})
"""


def _of_mmrm(count: int = 100) -> tuple[float, ...]:
    script = MMRM.format(visits=VISITS, count=count)
    printed = (
        shutil.which("Rscript") and subprocess.run(["Rscript", "-e", script], capture_output=True, check=False).stdout
    )
    return tuple(map(float, printed.split())) if printed else (np.nan, np.nan)


def _of_release(gone: int, count: int = 30) -> float:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", RELEASE, "eqjax"], cwd=ROOT, capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        command = [sys.executable, "-c", LOOP.format(gone=gone, count=count)]
        return float(subprocess.check_output(command, cwd=folder, env={**os.environ, "PYTHONPATH": folder}))


def _compare(name: str, replicates: int, setting: dict[str, Any], theirs: float) -> None:
    def work() -> eqjax.Simulation:
        return eqjax.simulate(**setting, replicates=replicates, progress=False)

    first, ours = seconds(work), seconds(work, 3) / replicates
    row(name, f"{replicates:,}", f"{first:.1f}", f"{1e3 * ours:.4f}", f"{1e3 * theirs:.0f}", f"{theirs / ours:,.0f}")


def main() -> None:
    columns = "Replicates", "First call, s", "A replicate, ms", "In the loop, ms", "Times as fast"
    heading("The engine on every core, beside a loop on one", "Question", *columns)
    trial, (theirs, their_power) = TRIALS[0], _of_mmrm()
    truth = {**trial.setting["truth"], "mean": [np.zeros(VISITS), np.linspace(0, 1, VISITS)]}
    setting = {**trial.setting, "hypothesis": trial.effect(LAST_VISIT), "truth": truth, "tests": "kenward_roger"}
    _compare("Kenward-Roger power, 10 and 10; mmrm", 4_000, setting, theirs)
    for name, gone in ("complete", 0), ("with dropout", 4):
        of_icc = {"hypothesis": "zero_correlation", "n": 20, "p": 4, "truth": {"variance": 2, "correlation": 0.5}}
        asked = {"tests": [], "estimates": "correlation", "dropout": [0, 0, 0, gone / 20] if gone else None}
        _compare(f"Coverage of an ICC, {name}; the last release", 100_000, of_icc | asked, _of_release(gone))
    our_power = eqjax.simulate(**setting, replicates=4_000, progress=False).rejection_rate()["kenward_roger"]
    print(f"\nThe power is {our_power:.3f}, and {their_power:.2f} in mmrm's 100 trials.")


if __name__ == "__main__":
    main()
