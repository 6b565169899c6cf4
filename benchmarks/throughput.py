"""Replicates a second beside hand-written C, NumPy, nlme and lavaan, with their answers checked against ours.

Rates are by the wall clock, the best of seven rounds that alternate between the programs. It runs on whatever
devices JAX finds.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special

import eqjax
from benchmarks import closed_form
from benchmarks.matrices import SETTINGS
from benchmarks.tables import heading, row

HERE = Path(__file__).parent
TRUTH = {"variance": 1, "correlation": 0.5}
CASES = {
    "equal_correlation": (1, 4, 2_000_000),
    "equal_covariance": (3, 8, 2_000_000),
    "equal_variance": (2, 4, 600_000),
}
RELEASE = "6fa339f"
AR1 = eqjax.Hypothesis(eqjax.Model(eqjax.structures.ar1, shared=["correlation"]), eqjax.Model(eqjax.structures.ar1))
AR1_RATE = """
import timeit
from benchmarks.throughput import eqjax, our_sizes
models = eqjax.Model(eqjax.structures.ar1, shared=["correlation"]), eqjax.Model(eqjax.structures.ar1)
print(50_000 / min(timeit.repeat(lambda: our_sizes(eqjax.Hypothesis(*models), [10] * 3, 50_000), number=1, repeat=4)))
"""


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def our_sizes(hypothesis: Any, n: list[int], replicates: int) -> np.ndarray:
    found = eqjax.simulate(hypothesis, n=n, p=5, truth=TRUTH, replicates=replicates, progress=False)
    if found.failures:
        raise SystemExit(f"{found.failures} fits of {hypothesis} failed.")
    return np.array(list(found.rejection_rate().values()))


def c_sizes(program: Path, case: int, replicates: int, critical: float) -> np.ndarray:
    output = subprocess.check_output([program, *map(str, (case, 5, 5, 5, 0.5, replicates, critical))], text=True)
    return np.array(output.split()[:4], float)


def r_rate(folder: Path, tool: str, name: str, hypothesis: Any, groups: int, n: int) -> float | None:
    """Data sets a second, or None without the tool. Its likelihood ratios must be ours."""
    present = ["Rscript", "-e", f"library({tool})"]
    if not shutil.which("Rscript") or subprocess.run(present, capture_output=True, check=False).returncode:
        return None
    structure = eqjax.structures.ar1 if name == "ar1" else eqjax.structures.compound_symmetry
    covariance = np.asarray(structure(np.arange(5.0), **TRUTH), float)
    sets = np.random.default_rng(0).multivariate_normal(
        np.zeros(5), covariance, (60 if tool == "nlme" else 8, groups, n)
    )
    which, group, subject, occasion = np.indices(sets.shape).reshape(4, -1)
    columns = {"set": which, "group": group + 1, "subject": group * n + subject, "occasion": occasion + 1}
    pd.DataFrame({**columns, "value": sets.ravel()}).to_csv(folder / "sets.csv", index=False)
    output = subprocess.check_output(["Rscript", HERE / "peers.R", folder / "sets.csv", tool, name], text=True)
    *theirs, rate = np.array(output.split(), float)
    ours = np.array([eqjax.hypotest(list(each), hypothesis, tests="w").statistic for each in sets])
    if not np.nanmedian(np.abs(theirs - ours)) < 1e-3:  # the median, since they can stop early or at a lower maximum
        raise SystemExit(f"{tool} disagrees on {name}: {theirs} against {ours}")
    return rate


def released_ar1_rate(folder: Path) -> float | None:
    """That of the last release, or None without git's history."""
    archive = ["git", "-C", str(HERE.parent), "archive", "--output", str(folder / "release.zip"), RELEASE]
    if not shutil.which("git") or subprocess.run(archive, capture_output=True, check=False).returncode:
        return None
    shutil.unpack_archive(folder / "release.zip", folder / "release")
    return float(subprocess.check_output([sys.executable, "-c", AR1_RATE], cwd=folder / "release"))


def _beside(ours: float, theirs: float | None) -> str:
    if theirs is None:
        return "-"
    return f"{theirs:,.0f} ({ours / theirs:,.{2 if ours < 10 * theirs else 0}f} x)"


def main(folder: Path) -> None:
    os.environ["EQJAX_CACHE_DIR"] = ""  # so that compiling is timed
    print(f"JAX {jax.__version__} on {jax.devices()}")
    program = folder / "yardstick"
    if has_c := bool(shutil.which("cc")):
        subprocess.run(["cc", "-O3", "-march=native", "-o", program, HERE / "yardstick.c", "-lm"], check=True)
    heading(
        "Replicates a second (and eqjax's multiple of it)",
        "Hypothesis",
        "Compiling (s)",
        "eqjax",
        "C",
        "NumPy",
        "nlme",
        "lavaan",
    )
    for name, (case, df, replicates) in CASES.items():
        critical = special.chdtri(df, 0.05)
        runs: dict[str, Any] = {"eqjax": partial(our_sizes, name, [5] * 5, replicates)}
        if has_c:
            runs["C"] = partial(c_sizes, program, case, replicates, critical)
        if name != "equal_variance":
            runs["NumPy"] = partial(closed_form.sizes, name, 5, 5, 5, replicates, critical)
        compiling = timed(partial(our_sizes, name, [5] * 5, 1))[0]
        rounds = [{who: timed(run) for who, run in runs.items()} for _ in range(7)]
        ours = rounds[0]["eqjax"][1]
        for who, (_, sizes) in rounds[0].items():
            if np.any(
                np.abs(sizes - ours) > 4 * np.sqrt(2 * ours * (1 - ours) / replicates) + 5e-5
            ):  # C prints 4 places
                raise SystemExit(f"{who} disagrees on {name}: {sizes} against {ours}")
        rates: dict[str, Any] = {who: replicates / min(each[who][0] for each in rounds) for who in runs}
        # gls cannot tie a variance across groups whose correlations differ; lavaan's ties here are linear ones.
        for tool, cannot in (("nlme", "equal_variance"), ("lavaan", "equal_correlation")):
            rates[tool] = None if name == cannot else r_rate(folder, tool, name, name, 5, 5)
        peers = (_beside(rates["eqjax"], rates.get(who)) for who in ("C", "NumPy", "nlme", "lavaan"))
        row(name, f"{compiling:.1f}", f"{rates['eqjax']:,.0f}", *peers)

    heading("The same for AR(1), K = 3, n = 10", "Compiling (s)", "eqjax", f"The release, {RELEASE}", "nlme")
    compiling = timed(partial(our_sizes, AR1, [10] * 3, 1))[0]
    rate = 50_000 / min(timed(partial(our_sizes, AR1, [10] * 3, 50_000))[0] for _ in range(3))
    others = released_ar1_rate(folder), r_rate(folder, "nlme", "ar1", AR1, 3, 10)
    row(f"{compiling:.1f}", f"{rate:,.0f}", *(_beside(rate, other) for other in others))

    heading(
        "A separable matrix, 15 subjects on 3 x 3 readings", "Tests", "Compiling (s)", "A second", "A processor second"
    )
    for tests in None, "w":
        simulate = partial(eqjax.simulate, "separable", **SETTINGS["separable"], tests=tests, progress=False)
        compiling, started = timed(partial(simulate, replicates=1))[0], time.process_time()
        seconds = timed(partial(simulate, replicates=8_192))[0]
        rates_of_both = (f"{8_192 / taken:,.0f}" for taken in (seconds, time.process_time() - started))
        row(tests or "all four", f"{compiling:.1f}", *rates_of_both)

    heading(
        "Growth with the number of groups: equal_correlation, 10,000 replicates",
        "K",
        "Compiling (s)",
        "Running (s)",
    )
    for groups in (100, 1_000):
        compiling, *running = (
            timed(partial(our_sizes, "equal_correlation", [5] * groups, count))[0] for count in (1, *[10_000] * 3)
        )
        row(groups, f"{compiling:.1f}", f"{min(running):.2f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
