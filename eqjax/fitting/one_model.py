"""The fit of one model on its own, with a design matrix for its mean."""

from typing import NamedTuple

from eqjax.backend.precision import float64
from eqjax.core.search import Maximum
from eqjax.data.container import Data
from eqjax.errors import FitError
from eqjax.fitting.solution import Solution
from eqjax.models.specification import OneModel
from eqjax.problem.from_data import reduce, require_variation
from eqjax.problem.singularity import with_cause
from eqjax.report.progress import waiting
from eqjax.solving.data_set import AT_A_KINK, effort_alone, solve_model


class Solved(NamedTuple):
    data: Data
    solution: Solution
    maximum: Maximum


@float64()
@waiting("Fitting")
def solve_one_model(data: Data, specification: OneModel) -> Solved:
    """Fit some `usable_rows`."""
    reduced = reduce(data, specification, by_matrix=True)
    model, mean, estimator = reduced.specification.model, specification.mean, specification.estimator
    chosen, left_open = reduced.scaled.posed(model, mean, reml=estimator == "reml", absorb=False, is_tested=False)
    require_variation(reduced, chosen)
    rows = chosen.origin.size if chosen.ties.joined else chosen.origin.shape[1]
    effort = effort_alone(reduced.design.cost.of(rows, restricted=chosen.restricted))
    maximum = solve_model(chosen, reduced.sample, effort)
    if not maximum.converged:
        remedy = "estimator='reml' or a structure" if estimator == "ml" else "a structure"
        message = (
            f"The fit of {model} did not converge. Check for occasions that copy others, or try {remedy} with "
            f"fewer parameters. {AT_A_KINK if model.functions else ''}"
        )
        raise FitError(with_cause(message.strip(), data, chosen))
    solution = Solution(
        model=model,
        mean=mean,
        estimator=estimator,
        design=reduced.design,
        unit=reduced.unit,
        parameterization=chosen,
        sample=reduced.sample,
        point=maximum.point,
        at_edge=maximum.at_edge,
        arbitrary=left_open,
    )
    return Solved(data, solution, maximum)
