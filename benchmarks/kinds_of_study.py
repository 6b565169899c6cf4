"""The wait for each kind of study's default printout, in whole processes, counted in starts of JAX.

Each kind is timed on three made-up tables, cold and then cached, and the worst figure is given. Arguments keep only the
kinds whose names contain one of them.
"""

import compileall
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.first_answer import ROOT, start
from benchmarks.latency import run
from benchmarks.tables import heading, row

SEEDS = 101, 102, 103  # nothing was tuned on these

Random = np.random.Generator


def readings(random: Random, groups: int, subjects: int, **levels: int) -> pd.DataFrame:
    """Return a complete long table, with an effect for each subject."""
    ranges = [range(groups * subjects), *map(range, levels.values())]
    table = pd.MultiIndex.from_product(ranges, names=["id", *levels]).to_frame(index=False)
    effects = 1.5 * random.normal(size=groups * subjects)[table["id"]]
    return table.assign(arm=table["id"] // subjects, y=effects + random.normal(size=len(table)))


def visits(random: Random, leaving: float = 0.0) -> pd.DataFrame:
    table = readings(random, 3, 10, visit=5)
    attended = np.where(random.random(30) < leaving, random.integers(2, 5, 30), 5)
    return table[table["visit"] < attended[table["id"]]]


def one_factor(random: Random) -> pd.DataFrame:
    table = readings(random, 1, 60, visit=5)
    return table.assign(y=table["y"] * random.uniform(0.7, 1.4, 5)[table["visit"]])


def ratings(random: Random, groups: int, subjects: int, raters: int = 4, missing: float = 0.1) -> pd.DataFrame:
    table = readings(random, groups, subjects, rater=raters)
    table["y"] += 0.7 * random.normal(size=raters)[table["rater"]]
    return table.drop(random.choice(len(table), round(missing * len(table)), replace=False))


def crowd(random: Random) -> pd.DataFrame:
    table = ratings(random, 1, 353, raters=120, missing=0)
    return table[random.random((353, 120)).argsort().ravel() < 5]


def panel(random: Random) -> pd.DataFrame:
    table = readings(random, 1, 20, rater=8, trial=2)
    table["y"] += 0.5 * random.normal(size=8)[table["rater"]] + 0.5 * random.normal(size=160)[table.index // 2]
    return table


def sparse_last(random: Random) -> pd.DataFrame:
    """Return a trial whose last visit has one subject in each arm."""
    table = readings(random, 2, 50, visit=7)
    attended = np.tile(np.repeat(np.arange(1, 8), [6, 8, 8, 9, 9, 9, 1]), 2)
    table["base"] = random.normal(size=100)[table["id"]]
    return table[table["visit"] < attended[table["id"]]]


class Kind(NamedTuple):
    table: Callable[[Random], pd.DataFrame]
    roles: str
    call: str
    preamble: str = ""

    def program(self, path: Path) -> str:
        read = f"data = eqjax.read({str(path)!r}, subject='id', value='y', {self.roles})"
        return f"import eqjax\n{self.preamble}\n{read}\nprint({self.call})"


FACTOR = """
import jax.numpy as jnp
@eqjax.structure(loading=eqjax.real(lambda p: p), unique=eqjax.positive(lambda p: p))
def factor(times, loading, unique):
    return jnp.outer(loading, loading) + jnp.diag(unique)
hypothesis = eqjax.Hypothesis(eqjax.Model(factor), eqjax.Model(eqjax.structures.unstructured))
"""
VISITS, RATERS = "group='arm', occasion='visit'", "instrument='rater'"
RELIABILITY = "eqjax.reliability(data)"
KINDS = {
    "equal_correlation, three groups of ten": Kind(visits, VISITS, "eqjax.hypotest(data, 'equal_correlation')"),
    "the same with dropouts and free means": Kind(
        partial(visits, leaving=0.3), VISITS, "eqjax.hypotest(data, 'equal_correlation', mean='free')"
    ),
    "a user's one factor against unstructured": Kind(
        one_factor, "occasion='visit'", "eqjax.hypotest(data, hypothesis)", FACTOR
    ),
    "reliability, 30 x 4 with gaps": Kind(partial(ratings, groups=1, subjects=30), RATERS, RELIABILITY),
    "reliability, two groups of 20 x 4 with gaps": Kind(
        partial(ratings, groups=2, subjects=20), f"group='arm', {RATERS}", RELIABILITY
    ),
    "reliability, a crowd: 353 items, each by 5 of 120": Kind(crowd, RATERS, RELIABILITY),
    "equal_repeatability, a panel of eight": Kind(
        panel, f"{RATERS}, occasion='trial'", "eqjax.hypotest(data, 'equal_repeatability')"
    ),
    "compare by REML, a sparse last visit": Kind(
        sparse_last,
        f"{VISITS}, covariates='base'",
        "eqjax.compare(data, mean='~ base + arm * C(visit)', estimator='reml')",
    ),
}


def in_starts(kind: Kind, seed: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        kind.table(np.random.default_rng(seed)).to_csv(path := Path(folder, "table.csv"), index=False)
        before = start()
        cold, cached = (run(["-c", kind.program(path)], f"{folder}/cache")[0] for _ in range(2))
        unit = (before + start()) / 2
    return cold / unit, cached / unit


if __name__ == "__main__":
    compileall.compile_dir(ROOT / "eqjax", quiet=1)  # as pip does when it installs a package, and did for JAX
    heading(f"Whole processes in JAX starts, the worst of {len(SEEDS)} tables", "Work", "Cold", "Cached")
    for name, kind in KINDS.items():
        if len(sys.argv) < 2 or any(word in name for word in sys.argv[1:]):
            row(name, *(f"{worst:.1f}" for worst in np.max([in_starts(kind, seed) for seed in SEEDS], 0)))
