"""What `hypotest` returns."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING, Any

from eqjax.arguments import fraction
from eqjax.backend.precision import float64
from eqjax.data.container import Data
from eqjax.errors import DataError
from eqjax.inference import checks, layouts, reliability, wording
from eqjax.inference.estimates import Fit, fitted
from eqjax.inference.influence import Influence, deciding_subject
from eqjax.inference.intervals import interval_rows, profile_rows
from eqjax.inference.observed import Observed
from eqjax.inference.pairwise import compares_groups, pairwise_rows
from eqjax.inference.pvalues import TestResult, is_reliable
from eqjax.report import files
from eqjax.report.document import LEVEL, Document, Printable, Text, as_frame
from eqjax.report.progress import waiting

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1
_PREFERRED = ("calibrated", "bartlett", "w_star", "w")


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
    """

    def __init__(
        self,
        data: Data,
        observed: Observed,
        tests: dict[str, TestResult],
        omitted: dict[str, str],
        hypotest: Callable[..., "Result"],
    ) -> None:
        self._observed, self._hypotest = observed, hypotest
        question = observed.problem.question
        self.data = data
        self.hypothesis, self.mean, self.estimator = (
            str(question.hypothesis),
            (question.written or question.means)[1],
            question.estimator,
        )
        self.tests, self.omitted = tests, omitted
        others = sorted(tests, key=lambda name: name == "robust")
        usable = (name for name in (*_PREFERRED, *others) if name in tests and is_reliable(tests[name]))
        self.recommended = next(usable, next((name for name in tests if name != "calibrated"), "calibrated"))
        if not observed.options["normal"]:
            self.recommended = "robust"

    @property
    def statistic(self) -> float | None:
        """That of the recommended test."""
        return self.tests[self.recommended].statistic

    @property
    def pvalue(self) -> float | None:
        """That of the recommended test."""
        return self.tests[self.recommended].pvalue

    @cached_property
    def null(self) -> Fit:
        """The fit under the null: `.params`, `.standard_errors`, `.loglik` and `.boundary`."""
        return fitted(self._observed.maxima[0])

    @cached_property
    def alternative(self) -> Fit:
        """The fit under the alternative."""
        return fitted(self._observed.maxima[1])

    @cached_property
    @float64()
    @waiting("Checking assumptions")
    def _checks(self) -> dict[str, str | None]:
        """By what each looks for, its warning if it has one."""
        observed = self._observed
        fitted_data = checks.FittedData(observed.data, observed.maxima, observed.problem.question)
        advice = "Add the test 'robust'"
        if "robust" in self.tests:
            advice = "Prefer the robust p-value (normal=False, --no-normal)"
        elif "robust" in self.omitted:
            advice = "Consider a transformation"
        deciding = None if self._is_disowned else deciding_subject(observed, self.pvalue)
        return {**checks.check(fitted_data, advice), "One subject that decides the verdict": deciding}

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Doubtful assumptions, estimates on a boundary and failed resamples, in plain words."""
        observed = self._observed
        found = (
            *self.data.cautions,
            *observed.detours,
            wording.stayed_two_sided(observed, self.tests),
            *self._checks.values(),
        )
        return (*filter(None, found), *wording.fit_warnings(observed, (self.null, self.alternative), self.tests))

    @float64()
    @waiting("Finding intervals")
    def intervals(self, level: float = 0.95, *, contrasts: bool | Sequence[str] = True) -> "pd.DataFrame":
        """Confidence intervals for each group's parameters, their common value, and contrasts of two groups.

        All assume normal data. They are then exact where an F pivot exists, and otherwise invert r* of the residual
        likelihood. `contrasts` is True for every pair of up to six groups, False for none, or the labels of one pair.
        The intervals are not adjusted for their number.
        """
        return as_frame(
            interval_rows(self._observed, (self.null, self.alternative), fraction("level", level), contrasts)
        )

    @float64()
    @waiting("Profiling")
    def profile(self, parameter: str, groups: str | None = None, level: float = 0.95) -> "pd.DataFrame":
        """The profile residual likelihood (w, r and r_star) across the interval of one row of `intervals`."""
        fits = self.null, self.alternative
        return as_frame(profile_rows(self._observed, fits, parameter, groups, fraction("level", level)))

    @float64()
    @waiting("Finding intervals")
    def reliability(self, level: float = 0.95) -> "pd.DataFrame":
        """Each intraclass correlation by its usual name, and the reliability of a mean of readings, with intervals.

        A constant mean gives ICC(1,1) and ICC(1,k). Free or parallel means give ICC(3,1), and ICC(3,k), which is
        Cronbach's alpha. The estimates are those of the analysis of variance, or of REML with unequal clusters.
        """
        if not reliability.targets(self._observed):
            raise DataError(
                "This result has no intraclass correlation. That takes compound symmetry, or equal_reliability."
            )
        return as_frame(list(reliability.reliability_rows(self._observed, fraction("level", level))))

    @property
    def _exact_reliability(self) -> list[dict[str, Any]]:
        return list(reliability.reliability_rows(self._observed, 0.95, only_exact=True))

    @cached_property
    @float64()
    @waiting("Refitting")
    def _influence(self) -> list[dict[str, Any]]:
        return list(Influence(self._observed).rows())

    def influence(self) -> "pd.DataFrame":
        """The test without each subject in turn: `w`, `w_star`, and the chi-square `pvalue` of w_star, or else of w.

        `changes_verdict` says that this p-value is on the other side of .05 than with every subject.
        """
        return as_frame(self._influence)

    @waiting("Comparing pairs")
    def pairwise(self, level: float = 0.05) -> "pd.DataFrame":
        """The recommended test on each pair of groups or instruments, two-sided, with Holm's adjustment."""
        return as_frame(pairwise_rows(self._observed, self._hypotest, self.recommended, fraction("level", level)))

    @property
    def _is_disowned(self) -> bool:
        """Whether the recommended p-value comes from a chi-square law that does not hold for these fits."""
        return self.recommended in self._observed.disowned_tests

    @property
    def _invites_pairs(self) -> bool:
        rejected = self.pvalue is not None and self.pvalue <= LEVEL and not self._is_disowned
        pooled = self.data.summary is not None and self.data.summary.pooled
        return rejected and len(self._observed.compared) > 2 and compares_groups(self._observed) and not pooled

    def _test_rows(self) -> dict[str, dict[str, Any]]:
        shown = [each.name for each in fields(TestResult) if each.repr]
        return {name: {key: getattr(test, key) for key in shown} for name, test in self.tests.items()}

    def to_dict(self) -> dict[str, Any]:
        """Everything that prints, as plain values fit for strict JSON."""
        return files.plain(
            {
                "format": "eqjax.result",
                "format_version": FORMAT_VERSION,
                **{
                    name: getattr(self, name)
                    for name in ("hypothesis", "mean", "estimator", "recommended", "statistic", "pvalue")
                },
                "data": wording.described(self.data),
                "tests": self._test_rows(),
                "omitted": self.omitted,
                "null": vars(self.null),
                "alternative": vars(self.alternative),
                "reliability": self._exact_reliability,
                "direction": self._observed.problem.direction or None,
                "warnings": self.warnings,
            }
        )

    def to_frame(self) -> "pd.DataFrame":
        """One row a test."""
        nested = ("approximations", "details")
        rows = self._test_rows().items()
        return as_frame([{"test": name, **{key: row[key] for key in row if key not in nested}} for name, row in rows])

    def save(self, path: files.PathLike) -> None:
        """Write `to_dict` to a .json file, `to_frame` to a .csv file, or a report to an .html file, atomically.

        The report is one page that needs no other file. Its figures need the `plot` extra.
        """
        # The page draws figures, and so lies above this package.
        files.save(path, self.to_dict, self.to_frame, lambda: import_module("eqjax.page").page([self]))

    def summary(self) -> str:
        """Every test and estimate, and the tests that were left out. Print it, or show it in a notebook."""
        return Text(layouts.document(self, layouts.Hints(), brief=False))

    def _document(self) -> Document:
        return layouts.document(self, layouts.Hints(), brief=True)
