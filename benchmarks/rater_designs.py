"""How often the searched limits of ICC(2,1) and of the SEM miss: fixed raters, sessions, nesting and heavy tails."""

import sys
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

import eqjax
from benchmarks.parallel import in_processes
from benchmarks.tables import heading, row
from eqjax.backend.precision import float64
from eqjax.intervals.estimands import Estimand, estimate_each
from eqjax.intervals.estimate import Confidence, Estimate, Status
from eqjax.problem.raters import differ_less_than_chance
from eqjax.raters.estimates import estimate
from eqjax.raters.model import posed, quantity_of
from eqjax.raters.ratings import Ratings, Sessions

ICC, BATCH = 0.75, 100
NAMES = "agreement", "disagreement"


class Cell(NamedTuple):
    """The variances are over the errors'."""

    n: int
    k: int
    raters: float
    design: str = "crossed"
    replicates: int = 1
    interaction: float = 0.0
    sessions: float = 0.0
    are_fixed: bool = False
    tails: float = np.inf  # the df of Student's t for the subjects and the errors
    normal: bool = True  # whether the interval assumes it
    tables: int = 1_000

    @property
    def disagreement(self) -> float:
        return self.raters + self.interaction + self.sessions + 1

    def draw(self, generator: np.random.Generator) -> eqjax.Data:
        n, k, m = shape = self.n, self.k, self.replicates

        def of_tails(*size: int) -> np.ndarray:
            if np.isinf(self.tails):
                return generator.normal(size=size)
            return generator.standard_t(self.tails, size) * np.sqrt(1 - 2 / self.tails)

        biases = np.arange(k) / np.arange(k).std(ddof=1) if self.are_fixed else generator.normal(size=k)
        cube = np.sqrt(ICC / (1 - ICC) * self.disagreement) * of_tails(n, 1, 1) + of_tails(*shape)
        cube += np.sqrt(self.raters) * biases[:, None] + np.sqrt(self.interaction) * generator.normal(size=(n, k, 1))
        cube += np.sqrt(self.sessions) * (generator.normal(size=(n, 1, m)) + np.arange(m))
        subject, rater, trial = np.indices(shape).reshape(3, -1)
        table = pd.DataFrame({"subject": subject, "rater": rater, "trial": trial, "y": cube.ravel()})
        if self.design == "raters within subjects":
            table["rater"] += k * subject
        if self.design == "parts within operators":
            table = table[subject % k == rater]
        return eqjax.read(table, subject="subject", instrument="rater", occasion="trial", value="y")


_GRID = (10, 2, 0.1), (10, 3, 1), (30, 2, 0), (30, 2, 0.25), (30, 2, 1), (30, 3, 1)
PARTS = {
    "fixed": [Cell(n, k, ratio, are_fixed=True, tables=2_000) for n, k, ratio in _GRID],
    "designs": [
        Cell(10, 3, 1, "sessions", 2, 0.3, 1),
        Cell(30, 2, 0.25, "sessions", 2, 0, 2),
        Cell(15, 2, 1, "sessions", 2, 0.3, 1, are_fixed=True),
        Cell(10, 2, 0, "raters within subjects", 2, 1),
        Cell(15, 3, 4, "parts within operators", 2, tables=600),
    ],
    "tails": [Cell(30, 3, 1, tails=5, tables=400), Cell(30, 3, 1, tails=5, normal=False, tables=400)],
}


def _searched_together(tables: list[Ratings], confidence: Confidence) -> list[dict[str, Estimate] | None]:
    """Return the report's first search for many tables, which is six times as fast; None where it would fall back."""
    posings = list(map(posed, tables))
    estimands = (Estimand(data, model, quantity_of(name, model, data)) for data, model in posings for name in NAMES)
    estimates = iter(estimate_each(estimands, confidence))
    found = [{name: next(estimates) for name in NAMES} for _ in tables]
    return [
        None if own["agreement"].status & (Status.NO_FIT | Status.LOST_LIMIT) or differ_less_than_chance(data) else own
        for own, (data, _) in zip(found, posings, strict=True)
    ]


@float64()
def _limits(task: tuple[Cell, int]) -> np.ndarray:
    """Return [tables, figures, sides] of one batch."""
    cell, batch = task
    generator, confidence = np.random.default_rng([cell.n, cell.k, batch]), Confidence(0.95, cell.normal)
    tables = [Ratings(cell.draw(generator), Sessions(*[cell.sessions > 0] * 2)) for _ in range(BATCH)]
    first = [None] * BATCH if cell.are_fixed else _searched_together(tables, confidence)
    found = (
        own or estimate(ratings, [*NAMES, "inconsistency"], confidence, are_fixed=cell.are_fixed).estimates
        for own, ratings in zip(first, tables, strict=True)
    )
    return np.array([[own[name][1:3] for name in NAMES] for own in found])


def main(part: str) -> None:
    columns = "Design", "Table", "Raters", "Ratio", "Tables", "ICC", "Its median width", "SEM", "No limit"
    heading(f"Percent of 95% intervals above and below the truth: {part}", *columns)
    batches = in_processes(_limits, [(cell, at) for cell in PARTS[part] for at in range(cell.tables // BATCH)], 1)
    for cell in PARTS[part]:
        limits = np.concatenate(list(islice(batches, cell.tables // BATCH)))
        truth = np.array([ICC, cell.disagreement])
        above, below = 100 * (limits[..., 0] > truth).mean(0), 100 * (limits[..., 1] < truth).mean(0)
        icc, sem = (f"{first:.1f}, {second:.1f}" for first, second in zip(above, below, strict=True))
        design = cell.design if np.isinf(cell.tails) else f"t({cell.tails:g}), normal={cell.normal}"
        setting = design, f"{cell.n} x {cell.k} x {cell.replicates}", "fixed" if cell.are_fixed else "random"
        width = np.nanmedian(np.diff(limits[:, 0]))
        row(*setting, cell.raters, cell.tables, icc, f"{width:.2f}", sem, int(np.isnan(limits).any((1, 2)).sum()))


if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        main(name)
