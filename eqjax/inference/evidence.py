"""One data set under one hypothesis, with its fits computed when they are first needed."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from eqjax.data.container import Data
from eqjax.engine.analysis import Analysis
from eqjax.numerics.runtime import float64
from eqjax.problem.problem import Problem
from eqjax.problem.solve import solve_observed
from eqjax.sufficient.sample import Sample


@dataclass(frozen=True, eq=False)
class Evidence:
    data: Data
    problem: Problem
    sample: Sample
    quantities: frozenset[str]
    options: Mapping[str, Any]  # the keywords of hypotest that a test of some of the groups repeats

    @property
    def blocks(self) -> Sample:
        return self.problem.blocks(self.sample)

    @cached_property
    def analysis(self) -> Analysis:
        with float64():
            return solve_observed(self.problem, self.quantities, self.blocks)
