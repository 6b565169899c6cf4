"""What every test offers: on one data set, and on a batch of simulated ones."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import numpy as np

from eqjax.backend import batches
from eqjax.backend.aliases import Tensor
from eqjax.backend.policy import Batch
from eqjax.core.analysis import Analysis
from eqjax.design.sample import Sample
from eqjax.problem.chi_square import Law
from eqjax.problem.instruments import leaves_out_dependence
from eqjax.problem.problem import Problem
from eqjax.procedures.answer import TestResult
from eqjax.procedures.observed import Observed
from eqjax.procedures.setting import Setting, Workload
from eqjax.resampling.counting import Resampled
from eqjax.resampling.normal_sampler import Drawn

_ERRORS_ALONE = (
    "It needs the covariances of all the instruments' effects, which cannot be estimated here. "
    "The test 'bartlett' takes the errors alone, and is exact."
)


class Precedence(IntEnum):
    """The order in which tests are recommended."""

    CALIBRATED = 0
    EXACT = 1
    CORRECTED = 2
    UNCORRECTED = 3
    OTHER = 4
    ROBUST = 5


class Outcomes(NamedTuple):
    """One test on a batch of replicates, NaN where it gave no number. The p-values are given, or follow from `law`."""

    statistics: Tensor
    law: Law | None = None
    pvalues: Tensor | None = None
    failed_resamples: int = 0


class Replicates(NamedTuple):
    """A batch of simulated data sets, with their analysis if a test needs it. They stay on their device."""

    drawn: Drawn
    analyses: tuple[Analysis, ...]  # one for each of the setting's `sides`
    span: range  # of their indices
    batch: Batch
    workload: Workload
    shared: dict[str, Any]  # what one test has worked out that another needs too

    @property
    def analysis(self) -> Analysis:
        (only,) = self.analyses
        return only

    @property
    def sides(self) -> list["Replicates"]:
        return [self._replace(analyses=(analysis,)) for analysis in self.analyses]

    def whole_sample(self) -> Sample:
        """Return the design's sample on the host, with the replicates first. SciPy's work needs it there."""
        fetched = batches.fetch(self.drawn.whole, slice(len(self.span)))
        return jax.tree.map(lambda array: np.moveaxis(array, -1, 0), fetched)

    def outcomes(self, statistics: np.ndarray, pvalues: np.ndarray) -> Outcomes:
        """Return figures from the host, padded to the batch."""
        spare = 0, self.batch.capacity - len(self.span)
        return Outcomes(np.pad(statistics, spare), pvalues=np.pad(pvalues, spare))


@dataclass(frozen=True, eq=False)
class Test(ABC):
    """A test in one setting. A new one needs the two abstract methods, and only those traits in which it differs."""

    __test__ = False

    name: str
    setting: Setting

    @property
    def problem(self) -> Problem:
        return self.setting.problem

    # When it applies

    @property
    def assumes_normality(self) -> bool:
        return True

    @property
    def rests_on_chi_square(self) -> bool:
        """Whether an estimate on a boundary makes its p-value a poor guide."""
        return False

    @property
    def is_default(self) -> bool:
        """Whether `hypotest` runs it without being asked."""
        return True

    def obstacle(self) -> str | None:
        """Say why it cannot be run, if the setting alone shows that."""
        is_partial = self.needs_fits and leaves_out_dependence(self.problem.question, self.problem.design)
        return _ERRORS_ALONE if is_partial else None

    def why_no_law(self) -> str | None:
        """Say why it has a statistic at most, and no p-value, whatever the data."""
        return None

    # What it needs

    @property
    def needs_fits(self) -> bool:
        return True

    @property
    def needs_readings(self) -> bool:
        return False

    @property
    def needs_whole_sample(self) -> bool:
        """Whether it reads the sample as the design has it, and not only through the likelihood."""
        return False

    @property
    def wanted(self) -> tuple[str, ...]:
        """The statistics that the core must compute for it, beside w."""
        return ()

    @property
    def resamples(self) -> int:
        return 0

    @property
    def is_slow(self) -> bool:
        """Whether all the resamples that it takes by default would keep a user waiting."""
        return False

    @property
    def may_stop(self) -> bool:
        """Whether it stops resampling once the p-value is clear. A given `resamples` is always taken in full."""
        return self.is_slow and self.setting.resamples is None

    @property
    def work(self) -> int:
        """The work of all its resamples of one data set, in the measure of `Problem.work`."""
        return 0

    def with_resamples(self, count: int) -> "Test":
        return replace(self, setting=replace(self.setting, resamples=count))

    # Its answers

    @abstractmethod
    def on_data(self, observed: Observed) -> TestResult:
        """Return its answer. A DataError says that it does not apply to these data."""

    @abstractmethod
    def on_replicates(self, replicates: Replicates) -> Outcomes: ...

    def without_resampling(self, replicates: Replicates) -> Outcomes:
        """Return outcomes that rank the replicates as the test does, for a caller who has critical values."""
        return self.on_replicates(replicates)

    def _resampled_result(self, resampled: Resampled, value: float, statistic: str, kind: str) -> TestResult:
        return TestResult(
            value,
            self.problem.df,
            resampled.pvalue,
            self._with_side(f"{statistic}, {kind}"),
            False,
            self.problem.question.mean,
            standard_error=resampled.standard_error,
            resamples=resampled.resamples,
            is_bound=resampled.pvalue <= 1 / (1 + resampled.resamples),
            details={"statistic": statistic, "failures": resampled.failures, "stopped_early": resampled.stopped_early},
            null_distribution=resampled.null_distribution,
        )

    def _no_pvalue(self, statistic: float | None, reason: str | None) -> TestResult:
        return TestResult(statistic, self.problem.df, None, "none", False, self.problem.question.mean, reason)

    def _with_side(self, method: str) -> str:
        return f"{method}, one-sided" if self.problem.direction else method

    # How it is reported

    @property
    def precedence(self) -> Precedence:
        return Precedence.OTHER

    @property
    def is_main(self) -> bool:
        """Whether a brief report shows it."""
        return self.precedence not in (Precedence.EXACT, Precedence.OTHER)

    @property
    def may_stay_two_sided(self) -> bool:
        """Whether it is two-sided, whatever was asked for, where the problem has no direction."""
        return True

    @property
    def direction(self) -> str:
        """The test's one-sided alternative in words, if it has the problem's."""
        return self.problem.direction

    def in_words(self, result: TestResult) -> str:
        """Return what a methods section would call it."""
        return f"the test {result.details.get('statistic', self.name)} ({result.source})"
