"""How a problem's p-value is calibrated: which statistic, and by an exact law or by simulation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from eqjax.classical.catalogue import EXACT_LAWS, stand_in
from eqjax.problem.problem import Problem

RESAMPLES = 9_999
_WORK_BUDGET = 1_500_000_000  # what a default calibration may spend: about a minute of one core
_FEWEST = 99
CHECKPOINTS = (199, 399, 999, 1_999, 3_999)


@dataclass(frozen=True, eq=False)
class Calibration:
    problem: Problem

    @cached_property
    def exact_law(self) -> Callable[[Any], Any] | None:
        """The survival function of w, if it is known."""
        problem = self.problem
        design, question = problem.design, problem.question
        if question.key not in EXACT_LAWS or not design.complete or problem.direction:
            return None
        return EXACT_LAWS[question.key](design.n, design.p, question.mean, question.estimator)

    @property
    def stand_in(self) -> str | None:
        """A classical test that is exact and serves in place of resampling."""
        problem = self.problem
        name = stand_in(problem.question.key, len(problem.groups), problem.question.mean)
        return name if self.exact_law is None and problem.design.complete else None

    @property
    def simulates(self) -> bool:
        return self.exact_law is None and self.stand_in is None

    @property
    def pivotal(self) -> bool:
        """Whether the statistic's null law is free of all parameters, which makes simulating it exact."""
        problem = self.problem
        return problem.design.complete and problem.question.mean in problem.question.pivotal

    @property
    def double(self) -> bool:
        """Whether to use the fast double bootstrap, for the models whose law depends most on their estimates."""
        return self.problem.null.has_rivals and not self.pivotal

    @cached_property
    def statistic(self) -> str:
        """w*, unless an exact law is that of w, or fits often land on a boundary where w* is not defined."""
        problem = self.problem
        bounded = any((model.closed | model.folded).any() for model in problem.pair)
        return self.stand_in or ("w" if bounded or problem.pinned or self.exact_law else "w_star")

    @property
    def affordable(self) -> int:
        return affordable(self.problem.work * (3 if self.double else 1))


def affordable(work: int) -> int:
    """The default number of resamples; 0 if even the fewest would take too long."""
    return max((count for count in (_FEWEST, *CHECKPOINTS, RESAMPLES) if count <= _WORK_BUDGET // work), default=0)
