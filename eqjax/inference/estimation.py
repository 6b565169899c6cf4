"""All that the fit of one model found: its estimates, its measures of fit, and the doubts about it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eqjax import checks
from eqjax.backend.precision import float64
from eqjax.core.search import Maximum
from eqjax.data.container import Data
from eqjax.design.mean_kinds import CONSTANT, usual_mean
from eqjax.fitting.estimates import Fit, estimates_of
from eqjax.fitting.one_model import solve_one_model
from eqjax.fitting.solution import Solution
from eqjax.models.model import Model
from eqjax.models.specification import OneModel
from eqjax.problem.fallbacks import TO_REML, Route, with_fallbacks
from eqjax.problem.usable_rows import usable_rows
from eqjax.report.progress import waiting


@dataclass(frozen=True, eq=False)
class Estimation:
    data: Data
    solution: Solution
    maximum: Maximum
    detours: tuple[str, ...] = ()  # why the estimator is not the default one

    @cached_property
    def estimates(self) -> Fit:
        return estimates_of(self.solution)

    @cached_property
    def by_reml(self) -> "Estimation":
        """The REML fit of this model and mean. A fit by REML gives itself, and one by ML is refitted."""
        solution = self.solution
        return self if solution.estimator == "reml" else estimate(self.data, solution.model, solution.mean, "reml")

    @property
    def loglik(self) -> float:
        return float(self.maximum.loglik) + self.solution.constant

    @property
    def _coefficients(self) -> int:
        assert self.solution.columns is not None
        return len(self.solution.columns.names)

    @property
    def parameters(self) -> int:
        """The number of coefficients and free covariance parameters."""
        model = self.solution.parameterization
        slots = model.ties.slots[:, : model.covariance_rows]
        return self._coefficients + len(np.unique(slots[slots >= 0])) - len(model.equations or ())

    @property
    def aic(self) -> float:
        return 2 * self.parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        """The BIC as nlme counts it: REML takes the coefficients off the number of readings."""
        readings = self.solution.design.observations
        if self.solution.estimator == "reml":
            readings -= self._coefficients
        return math.log(readings) * self.parameters - 2 * self.loglik


def default_mean(data: Data, models: Sequence[Model]) -> str:
    """A mean for each occasion would use up a component of the occasions or the raters."""
    return CONSTANT.name if any(model.structure.terms for model in models) else usual_mean(data).name


def estimate(data: Data, model: Model, mean: str | None, estimator: str | None) -> Estimation:
    """Fit a model. With no estimator named, ML gives way to REML if it has no maximum."""
    if mean is None:
        mean = model.mean or default_mean(data, [model])
    asked = OneModel.of(model, mean, "ml" if estimator is None else estimator)
    route = Route(usable_rows(data, asked.means, asked.structures), asked)
    return with_fallbacks(_attempt, route, [TO_REML] if estimator is None else [])


def _attempt(route: Route[OneModel]) -> Estimation:
    return Estimation(*solve_one_model(route.data, route.specification), route.detours)


@float64()
@waiting("Checking assumptions")
def assumption_warnings(fits: Sequence[Estimation]) -> list[str]:
    """Run the checks of `hypotest` on fits of the same data. The mean and covariance checked are the last fit's."""
    data = fits[-1].data
    warnings = checks.check(
        checks.FittedData.of(data, tuple(fit.solution for fit in fits)), "Consider a transformation"
    )
    return [*data.cautions, *filter(None, warnings.values())]
