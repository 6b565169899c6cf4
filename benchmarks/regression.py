"""Random slopes by group beside nlme, on the reference data; and the growth of a fit with the number of subjects."""

import shutil
import subprocess
import time
from pathlib import Path

import pandas as pd

import eqjax
from benchmarks.latency import run
from benchmarks.tables import heading, row

HERE = Path(__file__).parent
FOLDER = HERE.parents[1] / "shared/covariate-cases"
CASES = {
    "mathachieve": ("value ~ group * ses + school_ses + minority + sex", "ses"),
    "pbcseq": ("value ~ group * time + age + sex + albumin + edema", "time"),
    "bcva": ("value ~ group * occasion + baseline + race", "time"),
}
GROWTH = """
import time, numpy as np, pandas as pd, eqjax
generator, n = np.random.default_rng(0), %d
subject = np.repeat(np.arange(n), generator.integers(2, 9, n))
times, dose, noise = generator.uniform(0, 5, len(subject)), *generator.normal(size=(2, len(subject)))
level, slope = generator.normal(size=(2, n))[:, subject]
values, structure = level + slope * times / 3 + noise, "%s"
if structure == "continuous_ar1":
    times, values = times[np.lexsort((times, subject))], noise
    for row in np.flatnonzero(np.diff(subject) == 0) + 1:
        kept = 0.7 ** (times[row] - times[row - 1])
        values[row] = kept * values[row - 1] + np.sqrt(1 - kept**2) * noise[row]
table = pd.DataFrame({"g": subject %% 2, "s": subject, "t": times, "dose": dose, "y": values})
model = eqjax.Model(getattr(eqjax.structures, structure))
def timed():
    data = eqjax.read(table, group="g", subject="s", time="t", value="y", covariates="dose")
    started = time.perf_counter()
    eqjax.fit(data, model, mean="~ C(g) * t + dose", estimator="reml").coefficients
    return time.perf_counter() - started
print(min(timed() for _ in range(3)))
"""


def ours(path: Path, formula: str, slope: str) -> tuple[float, float]:
    """From the table in memory to the coefficients with their degrees of freedom."""
    table = pd.read_csv(path)
    started = time.perf_counter()
    data = eqjax.read(table, group="group", subject="subject", time=slope, value="value", covariates=list(table))
    fit = eqjax.fit(data, eqjax.Model(eqjax.structures.random_slope), mean=formula, estimator="reml")
    fit.coefficients.sum()
    return fit.loglik, time.perf_counter() - started


def beside_nlme() -> None:
    heading(
        "Random slopes by group, REML",
        "Data",
        "eqjax, first (s)",
        "eqjax (s)",
        "nlme (s)",
        "Ratio",
        "Log-likelihood over nlme's",
    )
    for name, (formula, slope) in CASES.items():
        path = FOLDER / f"{name}.csv"
        (loglik, first), *rest = (ours(path, formula, slope) for _ in range(4))
        command = ["Rscript", HERE / "slopes.R", path, formula, slope]
        theirs, seconds = map(float, subprocess.check_output(command, text=True).split())  # type: ignore[arg-type]
        best = min(each for _, each in rest)
        row(name, f"{first:.1f}", f"{best:.2f}", f"{seconds:.2f}", f"{seconds / best:.1f}", f"{loglik - theirs:.1e}")


def growth() -> None:
    heading("2,000 and 20,000 subjects, all with their own times", "Structure", "Seconds", "Ratio", "Peak MB", "Ratio")
    for structure in ("random_slope", "continuous_ar1"):
        (_, small, quick), (_, large, slow) = (run(["-c", GROWTH % (n, structure)], "") for n in (2_000, 20_000))
        seconds = f"{float(quick):.2f}, {float(slow):.2f}"
        row(
            structure, seconds, f"{float(slow) / float(quick):.1f}", f"{small:.0f}, {large:.0f}", f"{large / small:.1f}"
        )


if __name__ == "__main__":
    if FOLDER.is_dir() and shutil.which("Rscript"):
        beside_nlme()
    else:
        print("The comparison with nlme needs R and the reference folder.")
    growth()
