"""The size of the tests of a treatment effect in small trials, and their speed beside mmrm."""

import shutil
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pandas as pd

import eqjax
from benchmarks.components import seconds
from benchmarks.first_answer import ROOT
from benchmarks.parallel import in_processes
from benchmarks.tables import heading, row

REPLICATES = 5_000
PIECES = 10
VISITS = 5
CASES = ROOT.parent / "shared/covariate-cases"
MMRM = """
suppressMessages({{library(mmrm); library(emmeans)}}); d <- read.csv("{path}", stringsAsFactors = TRUE)
d$subject <- factor(d$subject)
work <- function() {{
  fit <- mmrm(value ~ {mean} + us(occasion | subject), d, method = "Kenward-Roger", vcov = "Kenward-Roger-Linear")
  summary(pairs(emmeans(fit, ~ group | occasion)))$SE
}}
taken <- system.time(errors <- work())[["elapsed"]]
if (taken < 5) taken <- median(replicate(5, system.time(work())[["elapsed"]]))
cat(errors, taken)
"""


class Trial(NamedTuple):
    """Two arms with the same means. `leaving` lists, for each arm, the last visits of those who drop out."""

    name: str
    n: tuple[int, int]
    leaving: tuple[tuple[int, ...], tuple[int, ...]]
    is_unequal: bool = False  # the first arm then has four times the variance and a faster decay; each has its own fit

    def data(self, replicate: int) -> eqjax.Data:
        generator, arms = np.random.default_rng([replicate, *self.n]), []
        lags = np.abs(np.subtract.outer(np.arange(VISITS), np.arange(VISITS)))
        usual = 0.3 + 0.7 * 0.6**lags
        covariances = 4 * (0.1 + 0.9 * 0.4**lags) if self.is_unequal else usual, usual
        for n, leaving, covariance in zip(self.n, self.leaving, covariances, strict=True):
            last = np.append(leaving, np.full(n - len(leaving), VISITS))
            values = generator.multivariate_normal(np.zeros(VISITS), covariance, n, method="cholesky")
            arms.append(np.where(np.arange(VISITS) < last[:, None], values, np.nan))
        return eqjax.Data.from_arrays(arms)


TRIALS = (
    Trial("10 and 10, three of each leaving", (10, 10), ((2, 3, 4), (2, 3, 4))),
    Trial("8 and 16, by group, one and two leaving", (8, 16), ((3,), (2, 4)), is_unequal=True),
)


def _pvalues(task: tuple[Trial, range]) -> np.ndarray:
    trial, replicates = task
    model = eqjax.Model(eqjax.structures.unstructured, shared=[] if trial.is_unequal else "all")
    pvalues = np.full((len(replicates), 4), np.nan)
    for found, replicate in zip(pvalues, replicates, strict=True):
        try:
            fit = eqjax.fit(trial.data(replicate), model, mean="free", estimator="reml")
        except eqjax.FitError:
            continue
        methods = "kenward_roger", "satterthwaite"
        found[:2] = [fit.differences("group", by="occasion", method=method)["pvalue"].iloc[-1] for method in methods]
        found[2:] = [fit.anova(method)["pvalue"].iloc[-1] for method in methods]
    return pvalues


def sizes() -> None:
    tests = "Last visit: Kenward-Roger", "Satterthwaite", "Arm by visit: Kenward-Roger", "Satterthwaite"
    heading(f"Sizes at .05, unstructured, in {REPLICATES:,} trials", "Arms", *tests, "Without a p-value")
    for trial in TRIALS:
        tasks = [(trial, range(piece, REPLICATES, PIECES)) for piece in range(PIECES)]
        pvalues = np.vstack(list(in_processes(_pvalues, tasks, 1)))
        rates = (pvalues <= 0.05).sum(0) / np.isfinite(pvalues).sum(0)
        row(trial.name, *(f"{rate:.4f}" for rate in rates), np.isnan(pvalues).sum(0).tolist())


def _beside_mmrm(name: str, mean: str) -> None:
    path = CASES / f"{name}.csv"
    table = pd.read_csv(path)

    def work() -> pd.DataFrame:
        roles = {role: role for role in ("group", "subject", "occasion", "value")}
        data = eqjax.read(table, **roles, covariates=["baseline", "race"])  # type: ignore[arg-type]
        return eqjax.fit(data, "unstructured", mean=f"~ {mean}", estimator="reml").differences("group", by="occasion")

    cold, ours, theirs = seconds(work), seconds(work, 5), np.nan
    if shutil.which("Rscript"):
        script = MMRM.format(path=path, mean=mean)
        if printed := subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=False).stdout:
            *errors, theirs = map(float, printed.split())
            if not np.allclose(errors, work()["standard_error"], rtol=1e-3):
                raise SystemExit(f"mmrm disagrees on {name}: {errors}")
    row(name, f"{cold:.1f}", f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.1f}")


def speed() -> None:
    if CASES.is_dir():
        columns = "Data", "First call", "Later calls", "mmrm with emmeans", "Times as fast"
        heading("An unstructured fit with Kenward-Roger differences at each visit, in seconds", *columns)
        for name in "fev", "bcva":
            _beside_mmrm(name, "group * occasion + baseline + race")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["sizes", "speed"]:
        {"sizes": sizes, "speed": speed}[part]()
