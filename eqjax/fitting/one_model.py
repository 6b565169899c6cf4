"""The fit of one model on its own, with a design matrix for its mean."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eqjax.backend.precision import float64
from eqjax.core.parameterization import Mask, Parameterization
from eqjax.core.search import Maximum
from eqjax.data.container import Data
from eqjax.errors import FitError
from eqjax.fitting.solution import Solution
from eqjax.models.model import Model
from eqjax.models.named import of_one_model
from eqjax.problem.equations import constrained, equations_of
from eqjax.problem.from_data import reduce, require_variation
from eqjax.problem.parameterize import entries_of, holding, parameterize
from eqjax.problem.solve import AT_A_KINK, effort_alone, solve_model
from eqjax.problem.usable_rows import usable_rows
from eqjax.problem.validity import require_estimable, used_up_by_the_mean
from eqjax.report.progress import waiting


class Solved(NamedTuple):
    data: Data  # the rows that the mean could use
    solution: Solution
    maximum: Maximum


@float64()
@waiting("Fitting")
def solve_one_model(data: Data, model: Model, mean: str, estimator: str) -> Solved:
    question = of_one_model(model, mean, estimator)
    data = usable_rows(data, question.means, question.structures)
    question, design, sample, unit, variances = reduced = reduce(data, question, by_matrix=True)
    model = replace(question.models[0], mean=None)

    def parameterized(*, reml: bool) -> Parameterization:
        tied = parameterize(model, mean, design, data.groups, reml=reml, absorb=False).in_units(unit, variances)
        return constrained(tied, list(equations_of(model, data.groups)), data.groups, unit)

    restricted = parameterized(reml=True)
    used_up = used_up_by_the_mean(model, restricted, design.means[mean], variances)
    is_partly_open = used_up.any() and (restricted.ties.free & ~used_up).any() and not model.functions
    left_open = used_up if is_partly_open else None
    require_estimable(model, mean, restricted, design, data.groups, variances, left_open)
    if is_partly_open and estimator == "ml":
        raise _no_ml_maximum(model, restricted, used_up)
    if is_partly_open:
        any_valid_values = entries_of(restricted, np.zeros(used_up.shape))
        restricted = holding(restricted, used_up, any_valid_values)

    chosen = restricted if estimator == "reml" else parameterized(reml=False)
    require_variation(data, reduced, chosen.pooled)
    rows = chosen.origin.size if chosen.ties.joined else chosen.origin.shape[1]
    maximum = solve_model(chosen, sample, effort_alone(design.cost.of(rows, restricted=chosen.restricted)))
    if not maximum.converged:
        remedy = "estimator='reml' or a structure" if estimator == "ml" else "a structure"
        raise FitError(
            f"The fit of {model} did not converge. Check for occasions that copy others, or try {remedy} with "
            f"fewer parameters. {AT_A_KINK if model.functions else ''}".strip()
        )
    solution = Solution(
        model=model,
        mean=mean,
        estimator=estimator,
        design=design,
        unit=unit,
        parameterization=chosen,
        sample=sample,
        point=maximum.point,
        at_edge=maximum.at_edge,
        arbitrary=left_open,
    )
    return Solved(data, solution, maximum)


def _no_ml_maximum(model: Model, restricted: Parameterization, used_up: Mask) -> FitError:
    labels = np.array(restricted.labels())[used_up.any(0)].tolist()
    names = " and ".join(map(repr, dict.fromkeys(labels)))
    return FitError(
        f"In {model}, part of {names} is not identified, since the mean fits its readings exactly. The ML "
        "likelihood then has no sound maximum. Use estimator='reml', which estimates the rest."
    )
