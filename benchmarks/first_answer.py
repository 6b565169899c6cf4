"""The time to a first printed answer from Python, in whole processes, counted in starts of JAX.

"Cached" is a new process on other data with a subject more in each group. Then the time to compile, as a design grows.
"""

import compileall
import statistics
import sys
import tempfile
from pathlib import Path

from benchmarks.latency import run
from benchmarks.tables import heading, row

START = "import jax; jax.jit(lambda x: x + 1)(1.0)"
ROUNDS = 3
ROOT = Path(__file__).parents[1]
FEV = ROOT.parent / "shared/covariate-cases/fev.csv"
DATA = """
import numpy as np, eqjax
more, p, n = {more}, {p}, {n}
generator = np.random.default_rng(more)
groups = [generator.normal(size=(each + more, p)) + generator.normal(size=(each + more, 1)) for each in n]
"""
CLUSTERS = """
sizes = iter(generator.permutation(sum(map(len, groups))) + 3)
for x in groups:
    x[np.arange(p) >= np.array([next(sizes) for _ in x])[:, None]] = np.nan
"""
GAPS = """
for x in groups:
    x[2:][generator.random(x[2:].shape) < 0.25] = np.nan
"""
OWN_TIMES = f"""
import pandas as pd
table = pd.read_csv({str(ROOT / "tests/faults/inputs/own_times.csv")!r})
extra = table[table["subject"].isin(table.groupby("group")["subject"].first())]
table = pd.concat([table, *[extra.assign(subject=extra["subject"] + "+", occasion=extra["occasion"] * 0.9)] * more])
table["value"] += more * generator.normal(0, 0.1, len(table))
data = eqjax.read(table, group="group", subject="subject", occasion="occasion", value="value")
print(eqjax.hypotest(data, "equal_correlation", structure="continuous_ar1"))
"""
COMPARE = f"""
import pandas as pd
table = pd.read_csv({str(FEV)!r})
extra = table[table["subject"].isin(table.dropna().groupby("group")["subject"].first())]
table = pd.concat([table, *[extra.assign(subject=extra["subject"] + "+")] * more])
data = eqjax.read(table, group="group", subject="subject", occasion="occasion", value="value",
                  covariates=["race", "sex"])
names = [kind + name for name in ("compound_symmetry", "ar1", "toeplitz") for kind in ("", "heterogeneous_")]
print(eqjax.compare(data, [*names, "antedependence", "unstructured"],
                    mean="~ group * occasion + race + sex", estimator="reml"))
"""
TEST = "result = eqjax.hypotest(groups, 'equal_correlation', {}); print(result)\n"
USUAL = 5, (9, 10, 11)
CASES = {
    "AR(1), shared correlation, free means": (*USUAL, TEST.format("structure='ar1', mean='free'")),
    "20 clusters of 20 sizes, REML, with intervals": (
        26,
        (7, 7, 6),
        CLUSTERS + TEST.format("estimator='reml'") + "print(result.intervals())",
    ),
    "compare, eight structures, fev": (*USUAL, COMPARE),
    "own_times.csv, continuous_ar1": (*USUAL, OWN_TIMES),
}
COMPILING = """
import time
def timed():
    started = time.perf_counter()
    eqjax.hypotest(groups, "equal_correlation", resamples=1, {})
    return time.perf_counter() - started
print(timed() - timed())
"""
GROWTH: dict[str, list[tuple[int, tuple[int, ...], str]]] = {
    "Subjects, 30 and 300": [(5, (n,) * 3, COMPILING.format("")) for n in (10, 100)],
    "Cluster sizes, 20 and 200": [
        (2 * n + 3, (n, n), CLUSTERS + COMPILING.format("estimator='reml'")) for n in (10, 100)
    ],
    "Patterns of gaps, about 6 and 60 a group": [(8, (n, n), GAPS + COMPILING.format("mean='free'")) for n in (7, 100)],
}


def seconds(case: tuple[int, tuple[int, ...], str], more: int, cache: str) -> tuple[float, float, str]:
    return run(["-c", DATA.format(more=more, p=case[0], n=case[1]) + case[2]], cache)


def start() -> float:
    return statistics.mean(run(["-c", START], "")[0] for _ in range(2))


def in_starts(case: tuple[int, tuple[int, ...], str]) -> tuple[float, float, float]:
    with tempfile.TemporaryDirectory() as cache:
        before, cold, between, cached, after = (
            start(),
            seconds(case, 0, cache)[0],
            start(),
            seconds(case, 1, cache)[0],
            start(),
        )
    return between, 2 * cold / (before + between), 2 * cached / (between + after)


def answers() -> None:
    compileall.compile_dir(ROOT / "eqjax", quiet=1)  # as pip does when it installs a package, and did for JAX
    heading(f"Whole processes, the median of {ROUNDS}", "Work", "A start (s)", "Cold (starts)", "Cached (starts)")
    for name, case in CASES.items():
        if case[2] is not COMPARE or FEV.exists():
            unit, cold, cached = map(statistics.median, zip(*(in_starts(case) for _ in range(ROUNDS)), strict=True))
            row(name, f"{unit:.2f}", f"{cold:.1f}", f"{cached:.1f}")


def growth() -> None:
    heading("Seconds spent compiling", "Design", "Small", "Ten times as large")
    for name, cases in GROWTH.items():
        row(name, *(f"{float(seconds(case, 0, '')[2]):.1f}" for case in cases))


if __name__ == "__main__":
    for part in sys.argv[1:] or ["answers", "growth"]:
        {"answers": answers, "growth": growth}[part]()
