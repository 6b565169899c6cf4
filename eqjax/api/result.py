"""What `hypotest` returns."""

from collections.abc import Sequence
from dataclasses import fields
from functools import cached_property
from typing import TYPE_CHECKING, Any

from eqjax.arguments import fraction
from eqjax.backend.precision import float64
from eqjax.errors import DataError
from eqjax.fitting.estimates import Fit
from eqjax.inference.findings import Findings
from eqjax.inference.influence import influence_rows
from eqjax.inference.pairwise import pairwise_rows
from eqjax.intervals.jackknife import confidence_for
from eqjax.intervals.reliability import intraclass_correlations, reliability_rows
from eqjax.intervals.rows import interval_rows, profile_rows
from eqjax.output.page import page
from eqjax.output.words import layouts
from eqjax.output.words.estimates import on_estimates_of_intervals
from eqjax.output.words.phrases import described
from eqjax.output.words.warnings import warnings_of_test
from eqjax.procedures.answer import TestResult
from eqjax.report import files
from eqjax.report.document import Document, Printable, Text, as_frame
from eqjax.report.progress import waiting

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1


class Result(Printable):
    """The tests of one hypothesis on one data set. Printing it gives the verdict and the main tests.

    Attributes:
        data: The data that were tested.
        hypothesis: Its name.
        mean, estimator: The mean model and the likelihood used.
        tests: A `TestResult` for each name, with `.statistic`, `.df` and `.pvalue`.
        omitted: The usual tests that do not apply to these data, each with its reason.
        recommended: The name of the test behind `statistic` and `pvalue`: the calibrated one if it was
            computed and lost at most 5% of its resamples, else bartlett, else w_star, else w, else the first with a
            p-value. With `normal=False` it is the robust one.
        findings: What eqjax makes its reports and figures from. Its members may change between releases.

    Example:
        >>> import eqjax
        >>> result = eqjax.hypotest(eqjax.example(), "equal_correlation", mean="free", tests=["w", "w_star"])
        >>> result.recommended, result.tests["w"].df
        ('w_star', 1)
        >>> result.alternative.params["correlation"].shape
        (2,)
    """

    def __init__(self, findings: Findings) -> None:
        question = findings.question
        self.findings, self.data, self.hypothesis = findings, findings.data, findings.hypothesis
        self.mean, self.estimator = (question.written or question.means)[1], question.estimator
        self.tests, self.omitted = findings.tests, dict(findings.battery.omitted)
        self.recommended = findings.recommended

    @property
    def statistic(self) -> float | None:
        """The statistic of the recommended test."""
        return self.tests[self.recommended].statistic

    @property
    def pvalue(self) -> float | None:
        """The p-value of the recommended test."""
        return self.tests[self.recommended].pvalue

    @property
    def null(self) -> Fit:
        """The fit under the null: `.params`, `.standard_errors`, `.loglik` and `.boundary`.

        With a margin, it is still the fit in which the compared values are equal.
        """
        return self.findings.null

    @property
    def alternative(self) -> Fit:
        """The fit under the alternative."""
        return self.findings.alternative

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Doubtful assumptions, estimates on a boundary and failed resamples, in plain words."""
        return warnings_of_test(self.findings)

    @float64()
    @waiting("Finding intervals")
    def intervals(
        self, level: float = 0.95, *, contrasts: bool | Sequence[str] = True, normal: bool = True
    ) -> "pd.DataFrame":
        """Return confidence intervals for each group's parameters, their common value, and contrasts of two groups.

        For normal data they are exact where an F pivot exists, and otherwise invert r* of the residual likelihood.
        Each estimate belongs to its limits: it is the pivot's or REML's, whichever estimator the test used.
        With `normal=False` a jackknife over the subjects sets their width. `contrasts` is True for every pair of up to
        six groups, False for none, or the labels of one pair. The intervals are not adjusted for their number.
        """
        from eqjax.report.noted_frame import noted

        rows = interval_rows(self.findings.observed, confidence_for(self.data, level, normal), contrasts)
        return noted(
            list(rows), on_estimates_of_intervals(self.estimator, of_errors=self.findings.question.of_instruments)
        )

    @float64()
    @waiting("Profiling")
    def profile(self, parameter: str, groups: str | None = None, level: float = 0.95) -> "pd.DataFrame":
        """Return the profile residual likelihood (w, r and r_star) across the interval of one row of `intervals`."""
        return as_frame(profile_rows(self.findings.observed, parameter, groups, fraction("level", level)))

    @float64()
    @waiting("Finding intervals")
    def reliability(self, level: float = 0.95, *, normal: bool = True) -> "pd.DataFrame":
        """Return each intraclass correlation by its usual name, and that of a mean of readings, with intervals.

        A constant mean gives ICC(1,1) and ICC(1,k). Free or parallel means give ICC(3,1), and ICC(3,k), which is
        Cronbach's alpha. The estimates are those of the analysis of variance, or of REML with unequal clusters.
        With `normal=False` the limits need no normality.
        """
        if not intraclass_correlations(self.findings.observed):
            raise DataError(
                "This result has no intraclass correlation. That takes compound symmetry, or equal_reliability."
            )
        return as_frame(reliability_rows(self.findings.observed, confidence_for(self.data, level, normal)))

    @cached_property
    @float64()
    @waiting("Refitting")
    def _influence(self) -> list[dict[str, object]]:
        return list(influence_rows(self.findings.observed))

    def influence(self) -> "pd.DataFrame":
        """Return the test without each subject in turn: `w`, `w_star`, and the chi-square `pvalue` of the better one.

        `changes_verdict` says that this p-value is on the other side of .05 than with every subject.
        """
        return as_frame(self._influence)

    @waiting("Comparing pairs")
    def pairwise(self, level: float = 0.05) -> "pd.DataFrame":
        """Return the recommended test on each pair of groups or instruments, two-sided, with Holm's adjustment.

        The last column is `differ`; or with a margin, `equivalent`.
        """
        return as_frame(pairwise_rows(self.findings, fraction("level", level)))

    def _test_rows(self) -> dict[str, dict[str, object]]:
        shown = [field.name for field in fields(TestResult) if field.repr]
        return {name: {key: getattr(test, key) for key in shown} for name, test in self.tests.items()}

    def to_dict(self) -> dict[str, Any]:
        """Return everything that prints, as plain values fit for strict JSON."""
        headline = "hypothesis", "mean", "estimator", "recommended", "statistic", "pvalue"
        return files.plain(
            {
                "format": "eqjax.result",
                "format_version": FORMAT_VERSION,
                **{name: getattr(self, name) for name in headline},
                "data": described(self.data),
                "tests": self._test_rows(),
                "omitted": self.omitted,
                "null": vars(self.null),
                "alternative": vars(self.alternative),
                "reliability": self.findings.exact_reliability,
                "robust_reliability": self.findings.robust_reliability,
                "margin": self.findings.margin and self.findings.margin.value,
                "direction": self.findings.problem.direction or None,
                "warnings": self.warnings,
            }
        )

    def to_frame(self) -> "pd.DataFrame":
        """Return one row a test."""
        rows = [{"test": name, **row} for name, row in self._test_rows().items()]
        return as_frame(rows).drop(columns=["approximations", "details"])

    def save(self, path: files.PathLike) -> None:
        """Write `to_dict` to a .json file, `to_frame` to a .csv file, or a report to an .html file, atomically.

        The report is one page that needs no other file. Its figures need the `plot` extra.
        """
        files.save(path, self.to_dict, self.to_frame, lambda: page([self.findings]))

    def summary(self) -> str:
        """Return every test and estimate, and the tests that were left out. Print it, or show it in a notebook."""
        return Text(layouts.document(self.findings, layouts.Hints(), brief=False))

    def document(self) -> Document:
        return layouts.document(self.findings, layouts.Hints(), brief=True)
