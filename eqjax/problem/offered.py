"""Which tests a problem offers, and their values for a batch of replicates."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from eqjax.classical.catalogue import PROCEDURES
from eqjax.classical.records import Eigensums, Moments, Options, Outcome, Paired, Procedure
from eqjax.engine.analysis import BOUNDARY, FAILED, Analysis
from eqjax.errors import DataError, require_choice
from eqjax.problem.problem import Problem
from eqjax.sufficient.sample import Sample

LIKELIHOOD_TESTS = ("w", "w_star", "w_star_star", "score", "wald")
CALIBRATED = "calibrated"

ON_BOUNDARY = "the null lies on the boundary of the alternative, where this test's chi-square law does not hold"
UNKNOWN_MIXTURE = "with several parameters on a boundary, the weights of w's chi-square mixture are unknown"


@dataclass(frozen=True, eq=False)
class Tests:
    """The tests of one problem, under the user's options."""

    problem: Problem
    options: Options
    delta: str  # the quantity that holds log delta

    @property
    def procedures(self) -> Mapping[str, Procedure]:
        return PROCEDURES.get(self.problem.key or "", {})

    def chosen(self, asked: str | Iterable[str]) -> list[str]:
        names = list(dict.fromkeys([asked] if isinstance(asked, str) else asked))
        if not names:
            raise DataError("tests is empty. Name at least one, or leave it out for the default set.")
        for name in names:
            require_choice("test", name, (*LIKELIHOOD_TESTS, CALIBRATED, *self.procedures))
        return names

    def quantities(self, names: Iterable[str]) -> frozenset[str]:
        needs = {"w_star": self.delta, "w_star_star": self.delta, "score": "score", "wald": "wald"}
        return frozenset(needs[name] for name in names if name in needs and not self.problem.pinned)

    def values(self, name: str, analysis: Analysis) -> np.ndarray:
        """A likelihood test's statistic; NaN where a fit failed or the test is not valid."""
        statistics, w = analysis.statistics, analysis.statistics["w"]
        if name == "w":
            return np.where(analysis.status & FAILED, np.nan, w)
        if self.problem.pinned:
            return np.full_like(w, np.nan)
        if name == "w_star":
            with np.errstate(invalid="ignore", divide="ignore"):
                values = np.where(w > 0, (w - statistics[self.delta]) ** 2 / w, 0.0)
        else:
            values = w - 2 * statistics[self.delta] if name == "w_star_star" else statistics[name]
        return np.where(analysis.status & (FAILED | BOUNDARY), np.nan, values)

    def classical(self, name: str, sample: Sample, index: Any) -> Outcome:
        """A paper's test of replicate `index`, or of a slice of them. Raises DataError if it does not apply."""
        procedure = self.procedures[name]
        return procedure.run(_summary(self.problem, procedure.summary, sample, index), self.options)


def inapplicable(name: str, reason: DataError) -> DataError:
    return DataError(f"The test {name!r} does not apply. {reason}")


def offer(problem: Problem, alternative: str, control: object, nuisance: str, labels: tuple[str, ...]) -> Tests:
    require_choice("alternative", alternative, ("two-sided", "greater", "less"))
    require_choice("nuisance", nuisance, ("full", "untied"))
    groups = problem.setting.groups
    if control is not None:
        require_choice("control group", str(control), groups)
    if nuisance == "untied" and not (problem.null.spec.layout.arrow and problem.alternative.spec.layout.unconstrained):
        raise DataError(
            "nuisance='untied' is defined for a null that ties parameters across all groups, against an "
            "alternative with no ties. Use nuisance='full'."
        )
    index = -1 if control is None else groups.index(str(control))
    options = Options(problem.request.mean, alternative, index, labels)
    return Tests(problem, options, "log_delta" if nuisance == "full" else "log_delta_untied")


def _summary(problem: Problem, kind: type, sample: Sample, index: Any) -> Any:
    design = problem.design
    if not design.complete:
        raise DataError("It needs complete data: every subject measured on every occasion. Use 'calibrated'.")

    def part(array: Any) -> np.ndarray:
        """[*rows, 1, groups, replicates] as [replicates, groups, *rows]."""
        return np.asarray(array)[..., 0, :, :].T[index]

    scatters = [part(block.scatter) for block in sample]
    if kind is Paired:
        if len(design.n) > 1:
            raise DataError("It compares two instruments within one group. Test each group alone, or use 'w'.")
        p, q = design.shapes[:, 0, 0].tolist()
        return Paired(int(design.n[0]), p, q, scatters[0][..., 0, :, :], *(each[..., 0, 0, 0] for each in scatters[1:]))
    if design.rotation == "exchangeable":
        return Eigensums(design.n, design.p, *(each[..., 0, 0] for each in scatters))
    moments = Moments(design.n, part(sample[0].mean), scatters[0])
    return moments if kind is Moments else moments.eigensums()
