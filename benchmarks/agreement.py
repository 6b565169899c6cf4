"""How often the intervals of ICC(2,1) miss, and the size of equal_agreement. `figure` draws the README's plot."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import special

import eqjax
from benchmarks.parallel import in_processes
from benchmarks.tables import heading, row
from eqjax.backend.precision import float64
from eqjax.intervals.estimands import Estimand
from eqjax.intervals.estimate import Confidence
from eqjax.intervals.quantities import Value
from eqjax.intervals.targets import of_groups
from eqjax.intervals.tasks import finish
from eqjax.models import library
from eqjax.models.library.components import CROSSED
from eqjax.raters.estimates import estimate
from eqjax.raters.formulas import shrout_and_fleiss
from eqjax.raters.ratings import Ratings

AT_TRUTH = {False: 20_000, True: 10_000}  # by whether there are gaps, whose fits are slower
MISSING = 0.2
Z = special.ndtri(0.975)


class Cell(NamedTuple):
    n: int
    k: int
    icc: float
    ratio: float  # of the raters' variance to the errors'
    has_gaps: bool

    @property
    def searched(self) -> int:
        """The intervals to search for. With two raters and gaps, r* at the truth is often not what decides."""
        if self.has_gaps and self.k == 2:
            return 2_400 if self.ratio > 1 else 400
        return 50 if self.has_gaps else 100

    @property
    def observed(self) -> np.ndarray:
        """Which ratings every replicate has. No subject loses more than one."""
        generator, is_kept = np.random.default_rng([self.n, self.k]), np.ones((self.n, self.k), bool)
        subjects = generator.permutation(self.n)[: round(MISSING * self.n * self.k) if self.has_gaps else 0]
        is_kept[subjects, generator.integers(self.k, size=len(subjects))] = False
        return is_kept

    def tables(self, count: int) -> Iterator[eqjax.Data]:
        generator, observed = np.random.default_rng(0), self.observed
        subjects = np.sqrt(self.icc / (1 - self.icc) * (1 + self.ratio))
        for _ in range(count):
            table = subjects * generator.normal(size=(self.n, 1)) + generator.normal(size=(self.n, self.k))
            table += np.sqrt(self.ratio) * generator.normal(size=self.k)
            yield eqjax.Data.from_arrays([np.where(observed, table, np.nan)])


def cells(has_gaps: bool) -> list[Cell]:
    sizes, truths = ((10, 3), (30, 2), (30, 3), (30, 5), (150, 3)), ((0.75, 0.1), (0.75, 1), (0.75, 4), (0.5, 1))
    return [Cell(n, k, icc, ratio, has_gaps) for n, k in sizes for icc, ratio in truths]


def _at_truth(cell: Cell) -> tuple[float, float, int]:
    """Return the shares of r* at the truth beyond either quantile, which is where an interval misses."""
    truth = {"agreement": cell.icc, "rater_variance": cell.ratio, "error_variance": 1}
    setting: dict[str, Any] = {
        "design": next(cell.tables(1)),
        "truth": truth,
        "correlation": cell.icc,
        "progress": False,
    }
    found = eqjax.simulate(
        "given_agreement", alternative="greater", tests=["w_star", "w"], replicates=AT_TRUTH[cell.has_gaps], **setting
    )
    roots = np.where(np.isnan(found.statistics["w_star"]), found.statistics["w"], found.statistics["w_star"])
    return float(np.mean(roots > Z)), float(np.mean(roots < -Z)), found.failures


@float64()
def _searched(cell: Cell) -> tuple[int, int, int, int]:
    """Count the searched intervals above and below the truth, and those where r* at the truth says otherwise."""
    counts = np.zeros(4, int)
    for data in cell.tables(cell.searched):
        found = estimate(Ratings(data), ["agreement"], Confidence(0.95), are_fixed=False)
        (lower, upper), root = found.estimates["agreement"][1:3], np.nan
        model = eqjax.Model(library.agreement(CROSSED, True, found.is_signed), mean="constant")
        estimand = Estimand(data, model, Value(of_groups("agreement", data.groups)))
        with suppress(eqjax.FitError):
            root = finish(estimand.profile().roots(cell.icc)).r_star
        is_above, is_below = lower > cell.icc, upper < cell.icc
        counts += is_above, is_below, (is_above, is_below) != (root > Z, root < -Z), not np.isfinite(lower + upper)
    return tuple(counts.tolist())


def _usual(cell: Cell) -> tuple[float, float]:
    squares = (Ratings(data).mean_squares for data in cell.tables(3_000))
    lower, upper = np.transpose([shrout_and_fleiss(own, 0.95)[1:3] for own in squares if own])
    return float(np.mean(lower > cell.icc)), float(np.mean(upper < cell.icc))


def _measured(cell: Cell) -> tuple[float, ...]:
    return *_at_truth(cell), *_searched(cell), *((np.nan, np.nan) if cell.has_gaps else _usual(cell))


def misses(has_gaps: bool) -> None:
    columns = (
        f"r* at the truth, {AT_TRUTH[has_gaps]:,}",
        "Failed",
        "Searched",
        "Otherwise than r*",
        "No limit",
    )
    heading("Percent of 95% intervals above and below the truth", "Table", "ICC", "Ratio", *columns, "Shrout-Fleiss")
    grid = cells(has_gaps)
    for cell, measured in zip(grid, in_processes(_measured, grid, 2), strict=True):
        above, below, failed, *searched, otherwise, no_limit, usual_above, usual_below = measured
        pairs = (
            (100 * above, 100 * below),
            100 * np.array(searched) / cell.searched,
            (100 * usual_above, 100 * usual_below),
        )
        by_root, by_search, usual = ("{:.1f}, {:.1f}".format(*pair) for pair in pairs)
        table = f"{cell.n} x {cell.k}{', gaps' if cell.has_gaps else ''}"
        row(table, cell.icc, cell.ratio, by_root, int(failed), by_search, int(otherwise), int(no_limit), usual)


def sizes() -> None:
    heading(
        "equal_agreement at .05, 15 subjects a group and 3 raters; 5,000 replicates, 99 resamples",
        "Raters",
        "Ratio",
        "calibrated",
        "w*",
        "w",
        "Failed",
    )
    shared = np.zeros((2, 15, 3))
    separate = np.where(np.arange(6) // 3 == np.arange(2)[:, None, None], np.zeros((15, 1)), np.nan)
    for name, tables in ("shared", shared), ("separate", separate):
        for seed, ratio in enumerate((0.1, 1.0)):
            truth = {"agreement": 0.75, "rater_variance": ratio, "error_variance": 1}
            setting: dict[str, Any] = {"design": eqjax.Data.from_arrays(list(tables)), "truth": truth, "seed": seed}
            found = eqjax.simulate(
                "equal_agreement", tests=["calibrated", "w_star", "w"], resamples=99, replicates=5_000, **setting
            )
            row(name, ratio, *(f"{rate:.4f}" for rate in found.rejection_rate().values()), found.failures)


def figure() -> None:
    from matplotlib.figure import Figure

    subjects = [10, 20, 40, 80, 160]
    grid = [Cell(n, 3, 0.75, 1, False) for n in subjects]
    canvas = Figure((6.4, 2.9), layout="constrained")
    ax = canvas.add_subplot()
    ax.plot(
        subjects,
        [100 * _usual(cell)[0] for cell in grid],
        "o-",
        color="C3",
        label="Shrout and Fleiss (psych, pingouin)",
    )
    ax.plot(subjects, [100 * _at_truth(cell)[0] for cell in grid], "o-", color="C0", label="eqjax")
    ax.axhline(2.5, color="0.4", linestyle="--", linewidth=1, label="what 95% promises")
    ax.set(xscale="log", ylim=(0, None), xlabel="subjects, each rated by three raters", ylabel="% of studies")
    ax.set_xticks(subjects, list(map(str, subjects)))
    ax.minorticks_off()
    ax.set_title("The 95% interval of ICC(2,1) lies wholly above the truth", size="medium")
    ax.legend(fontsize="small")
    canvas.savefig(Path(__file__).parents[1] / "docs/agreement.png", dpi=110, metadata={"Software": None})


if __name__ == "__main__":
    for part in sys.argv[1:] or ["complete", "gaps", "sizes"]:
        {"complete": lambda: misses(False), "gaps": lambda: misses(True), "sizes": sizes, "figure": figure}[part]()
