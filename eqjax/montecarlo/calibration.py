"""How a problem's p-value is calibrated: which statistic, and by an exact law or by simulation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from eqjax.classical.catalogue import EXACT_LAWS
from eqjax.engine.analysis import Analysis
from eqjax.problem.offered import Tests
from eqjax.sufficient.sample import Sample

RESAMPLES = 9_999
_WORK_BUDGET = 1_500_000_000  # what a default calibration may spend: about a minute of one core
_FEWEST = 99
CHECKPOINTS = (199, 399, 999, 1_999, 3_999)


@dataclass(frozen=True, eq=False)
class Calibration:
    tests: Tests

    @cached_property
    def exact_law(self) -> Callable[[Any], Any] | None:
        """The survival function of w, if it is known."""
        problem = self.tests.problem
        design, request = problem.design, problem.request
        if problem.key not in EXACT_LAWS or not design.complete:
            return None
        return EXACT_LAWS[problem.key](design.n, design.p, request.mean, request.estimator)

    @property
    def stand_in(self) -> str | None:
        """A classical test that is exact and serves in place of resampling."""
        problem = self.tests.problem
        usable = self.exact_law is None and problem.design.complete and problem.request.mean == "free"
        return problem.request.question.stand_in if usable else None

    @property
    def simulates(self) -> bool:
        return self.exact_law is None and self.stand_in is None

    @property
    def pivotal(self) -> bool:
        """Whether the statistic's null law is free of all parameters, which makes simulating it exact."""
        problem = self.tests.problem
        return problem.design.complete and problem.request.mean in problem.request.question.pivotal

    @property
    def double(self) -> bool:
        """Whether to use the fast double bootstrap, for the models whose law depends most on their estimates."""
        return self.tests.problem.null.spec.has_rivals and not self.pivotal

    @cached_property
    def statistic(self) -> str:
        """w*, unless an exact law is that of w, or fits often land on a boundary where w* is not defined."""
        problem = self.tests.problem
        bounded = any(bound.spec.mask(lambda domain: domain.closed).any() for bound in problem.bounds)
        return self.stand_in or ("w" if bounded or problem.pinned or self.exact_law else "w_star")

    @property
    def affordable(self) -> int:
        """The default number of resamples; 0 if even the fewest would take too long."""
        most = _WORK_BUDGET // (self.tests.problem.work * (3 if self.double else 1))
        return max((count for count in (_FEWEST, *CHECKPOINTS, RESAMPLES) if count <= most), default=0)

    def values(self, analysis: Analysis) -> np.ndarray:
        """The statistic to calibrate, with w wherever w* is not defined."""
        w = self.tests.values("w", analysis)
        if self.statistic != "w_star":
            return w
        w_star = self.tests.values("w_star", analysis)
        return np.where(np.isfinite(w_star), w_star, w)

    def exact_pvalues(self, analysis: Analysis, sample: Sample, index: Any) -> tuple[np.ndarray, np.ndarray]:
        """The statistic and p-value, where no simulation is needed."""
        if self.stand_in is not None:
            outcome = self.tests.classical(self.stand_in, sample, index)
            return outcome.statistic, outcome.pvalue
        assert self.exact_law is not None
        w = self.values(analysis)
        return w, np.where(np.isnan(w), np.nan, self.exact_law(np.nan_to_num(w)))
