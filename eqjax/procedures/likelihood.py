"""The tests that refer a statistic of the likelihood to its large-sample law."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from eqjax.backend.aliases import Tensor
from eqjax.core.analysis import BOUNDARY
from eqjax.procedures.answer import TestResult, as_pvalue
from eqjax.procedures.base import Outcomes, Precedence, Replicates, Test
from eqjax.procedures.observed import Observed
from eqjax.procedures.setting import Setting

NAMES = ("w", "w_star", "w_star_star", "score", "wald")

_NULL_ON_BOUNDARY = "the null lies on the boundary of the alternative, where this test's chi-square law does not hold"
_UNKNOWN_MIXTURE = "with several parameters on a boundary, the weights of w's chi-square mixture are unknown"
_ESTIMATE_ON_BOUNDARY = "an estimate lies on a boundary of its range, where this test is not valid"
_NO_CORRECTION = "a determinant or quadratic form in Skovgaard's correction is not positive for these data"


@dataclass(frozen=True, eq=False)
class LikelihoodTest(Test):
    statistic: str

    @property
    def rests_on_chi_square(self) -> bool:
        return True

    @property
    def _is_corrected(self) -> bool:
        return self.statistic.startswith("w_star")

    def why_no_law(self) -> str | None:
        if self.statistic == "w":
            return _UNKNOWN_MIXTURE if self.problem.law is None else None
        return _NULL_ON_BOUNDARY if self.problem.null_on_boundary else None

    @property
    def wanted(self) -> tuple[str, ...]:
        if self.statistic == "w" or self.problem.null_on_boundary:
            return ()
        return (self.setting.key("log_delta" if self._is_corrected else self.statistic),)

    @property
    def precedence(self) -> Precedence:
        return {"w_star": Precedence.CORRECTED, "w": Precedence.UNCORRECTED}.get(self.statistic, Precedence.OTHER)

    def on_data(self, observed: Observed) -> TestResult:
        problem, setting, statistics = self.problem, self.setting, observed.analysis.statistics
        value, law = float(statistics.get(setting.key(self.statistic), np.nan)), problem.law_of(self.statistic)
        if law is None:
            return self._no_pvalue(value, self.why_no_law())
        if not math.isfinite(value):
            cause = _ESTIMATE_ON_BOUNDARY if observed.analysis.status & BOUNDARY else _NO_CORRECTION
            return self._no_pvalue(None, self.why_no_law() or cause)

        referred, details = float(statistics[setting.sided_key(self.statistic)]), {}
        if self._is_corrected:
            details["log_delta"] = float(statistics[setting.key("log_delta")])
        if problem.direction:
            details["signed_root"] = -referred if setting.options.alternative == "less" else referred
        pvalue = as_pvalue(law.tail(np.array(referred)))
        return TestResult(value, problem.df, pvalue, str(law), False, problem.question.mean, details=details)

    def on_replicates(self, replicates: Replicates) -> Outcomes:
        statistics = replicates.analysis.statistics[self.setting.sided_key(self.statistic)]
        return Outcomes(statistics, self.problem.law_of(self.statistic))


def likelihood_test(statistic: str, setting: Setting) -> LikelihoodTest:
    return LikelihoodTest(statistic, setting, statistic)


def offered(setting: Setting) -> list[Test]:
    return [likelihood_test(statistic, setting) for statistic in NAMES]


def with_untied_nuisance(setting: Setting) -> list[Test]:
    """Return w_star and w_star_star with the nuisance block of Gill et al., to run beside the usual ones."""
    untied = replace(setting, nuisance="untied")
    return [LikelihoodTest(f"{statistic}_untied", untied, statistic) for statistic in ("w_star", "w_star_star")]


def asymptotic_pvalue(setting: Setting, statistics: Mapping[str, Tensor]) -> np.ndarray:
    """Return the p-value of w* where it was computed and is valid, and otherwise that of w; or else NaN."""
    w = np.asarray(statistics[setting.sided_key("w")])
    w_star = np.asarray(statistics.get(setting.sided_key("w_star"), np.nan * w))

    def tail(name: str, values: np.ndarray) -> np.ndarray:
        law = setting.problem.law_of(name)
        return np.nan * values if law is None else law.tail(values)

    return np.where(np.isfinite(w_star), tail("w_star", w_star), tail("w", w))
