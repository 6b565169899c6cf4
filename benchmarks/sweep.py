"""The wait for whole commands, counted in starts of JAX: cold, and then cached on the same data.

It times every named hypothesis, every built-in structure and the other commands, on a small table and a middling one.
Arguments keep only the rows that contain one of them.
"""

import compileall
import sys
import tempfile
from collections.abc import Iterator
from contextlib import chdir
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.first_answer import ROOT, start
from benchmarks.latency import run
from benchmarks.tables import heading, row
from eqjax.models.library import PUBLIC
from eqjax.models.named import NAMED

VISITS = "visits.csv --group arm --subject id --occasion visit --value y"
INSTRUMENTS = "--subject id --instrument rater --occasion trial --value y"
RATINGS = "--subject id --occasion rater --value y"


class Size(NamedTuple):
    arms: int
    subjects: int  # in each arm
    visits: int
    raters: int
    share_leaving: float  # of the subjects, before the last visit


SIZES = Size(2, 12, 4, 3, 0.0), Size(3, 50, 6, 4, 0.2)


def write_tables(size: Size) -> None:
    """Write a trial and some rater studies into the current folder."""
    generator = np.random.default_rng(0)
    subjects = size.arms * size.subjects

    def readings(**levels: int) -> pd.DataFrame:
        ranges = [range(subjects), *map(range, levels.values())]
        table = pd.MultiIndex.from_product(ranges, names=["id", *levels]).to_frame(index=False)
        table["y"] = 1.5 * generator.normal(size=subjects)[table["id"]] + generator.normal(size=len(table))
        if "rater" in levels:
            table["y"] += 0.5 * table["rater"]
            table["rater"] = "R" + table["rater"].astype(str)
        return table.assign(
            arm="arm" + (table["id"] % size.arms).astype(str), site="S" + (table["id"] // 6).astype(str)
        )

    visits = readings(visit=size.visits)
    leaves = generator.random(subjects) < size.share_leaving
    attended = np.where(leaves, generator.integers(2, size.visits, subjects), size.visits)
    visits["base"] = generator.normal(size=subjects)[visits["id"]]
    visits[visits["visit"] < attended[visits["id"]]].to_csv("visits.csv", index=False)
    readings(rater=2, trial=2).to_csv("two_instruments.csv", index=False)
    readings(rater=size.raters, trial=2).to_csv("instruments.csv", index=False)
    ratings = readings(rater=size.raters)
    ratings.to_csv("ratings.csv", index=False)
    ratings[generator.random(len(ratings)) > 0.15].to_csv("gaps.csv", index=False)


def commands() -> Iterator[tuple[str, str]]:
    for name, question in NAMED.items():
        table = f"ratings.csv --group arm {RATINGS}" if question.of_agreement else VISITS
        if question.about_instruments is not None:
            table = f"{'two_' if question.about_instruments.only_two else ''}instruments.csv {INSTRUMENTS}"
        if name == "separable":
            table = f"instruments.csv {INSTRUMENTS}"
        value = " --correlation 0.6" if name.startswith("given") else ""
        yield f"test {name}", f"test {table} --hypothesis {name}{value}"
    trial = f"{VISITS} --covariates base --mean ~base+arm*C(visit)"
    for structure in PUBLIC:
        yield f"fit {structure.name}", f"fit {trial} --structure {structure.name}"
    yield "fit --components", f"fit {VISITS} --covariates site --components site,id --mean ~arm --estimator reml"
    yield "fit --intervals", f"fit {trial} --intervals"
    yield "fit --differences", f"fit {trial} --structure unstructured --anova --means arm --by visit --differences"
    yield "test --margin", f"test {VISITS} --hypothesis equal_correlation --margin 0.2"
    yield "compare", f"compare {trial}"
    yield "reliability", f"reliability ratings.csv {RATINGS}"
    yield "reliability with gaps", f"reliability gaps.csv {RATINGS}"
    yield "reliability with groups", f"reliability ratings.csv --group arm {RATINGS}"
    yield "reliability with replicates", f"reliability instruments.csv {INSTRUMENTS}"


def in_starts(command: str, folder: Path) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as cache, chdir(folder):
        before = start()
        cold, cached = (run(["-m", "eqjax", *command.split()], cache)[0] for _ in range(2))
        unit = (before + start()) / 2
    return cold / unit, cached / unit


def is_chosen(name: str) -> bool:
    return len(sys.argv) < 2 or any(word in name for word in sys.argv[1:])


def sweep() -> None:
    heading("Every command in JAX starts", "Work", "Small, cold", "Cached", "Middling, cold", "Cached")
    with tempfile.TemporaryDirectory() as small, tempfile.TemporaryDirectory() as middling:
        folders = Path(small), Path(middling)
        for size, folder in zip(SIZES, folders, strict=True):
            with chdir(folder):
                write_tables(size)
        for name, command in commands():
            if is_chosen(name):
                row(name, *(f"{starts:.1f}" for folder in folders for starts in in_starts(command, folder)))


if __name__ == "__main__":
    compileall.compile_dir(ROOT / "eqjax", quiet=1)  # as pip does when it installs a package, and did for JAX
    sweep()
