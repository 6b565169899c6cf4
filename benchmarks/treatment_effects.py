"""The size of the tests of a treatment effect in small trials, and their speed beside mmrm."""

import shutil
import subprocess
import sys
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import eqjax
from benchmarks.components import seconds
from benchmarks.first_answer import ROOT
from benchmarks.tables import heading, row

REPLICATES = 20_000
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


LAST_VISIT = {"group[2]": 1, f"group[2]:occasion[{VISITS - 1}]": 1}


class Trial(NamedTuple):
    """Two arms with the same means. `gone` has, for each arm, how many have left by each visit."""

    name: str
    n: tuple[int, int]
    gone: tuple[tuple[int, ...], tuple[int, ...]]
    is_unequal: bool = False  # the first arm then has four times the variance and a faster decay; each has its own fit

    @property
    def setting(self) -> dict[str, Any]:
        lags = np.abs(np.subtract.outer(np.arange(VISITS), np.arange(VISITS)))
        usual = 0.3 + 0.7 * 0.6**lags
        truth = {"covariance": [4 * (0.1 + 0.9 * 0.4**lags) if self.is_unequal else usual, usual]}
        return {"n": self.n, "p": VISITS, "dropout": np.divide(self.gone, np.array(self.n)[:, None]), "truth": truth}

    def effect(self, contrast: object) -> eqjax.Effect:
        model = eqjax.Model(eqjax.structures.unstructured, shared=[] if self.is_unequal else "all")
        return eqjax.Effect(model, contrast=contrast)


TRIALS = (
    Trial("10 and 10, three of each leaving", (10, 10), ((0, 0, 1, 2, 3), (0, 0, 1, 2, 3))),
    Trial("8 and 16, by group, one and two leaving", (8, 16), ((0, 0, 0, 1, 1), (0, 0, 1, 1, 2)), is_unequal=True),
)


def sizes() -> None:
    heading(
        f"Sizes at .05, unstructured, in {REPLICATES:,} trials",
        "Arms",
        "Effect",
        "Kenward-Roger",
        "Satterthwaite",
        "Undefined",
    )
    for trial in TRIALS:
        for name, contrast in ("last visit", LAST_VISIT), ("arm by visit", "group:occasion"):
            found = eqjax.simulate(trial.effect(contrast), **trial.setting, replicates=REPLICATES)
            row(trial.name, name, *(f"{rate:.4f}" for rate in found.rejection_rate().values()), found.undefined)


def calibrated(replicates: int = 10_000, resamples: int = 19) -> None:
    """With 19 resamples a p-value of .05 is attainable, so an exact test has just that size."""
    heading(
        f"Arm by visit, calibrated by {resamples} resamples in each of {replicates:,} trials",
        "Arms",
        "Size",
        "Undefined",
    )
    trial = TRIALS[1]
    found = eqjax.simulate(
        trial.effect("group:occasion"), **trial.setting, tests="calibrated", resamples=resamples, replicates=replicates
    )
    row(trial.name, f"{found.rejection_rate()['calibrated']:.4f}", found.undefined["calibrated"])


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
    for part in sys.argv[1:] or ["sizes", "calibrated", "speed"]:
        {"sizes": sizes, "calibrated": calibrated, "speed": speed}[part]()
