"""The fits of one data set, on the host, with L-BFGS for a start where Newton's method needs one."""

from functools import cache, partial

import numpy as np

from eqjax.backend.host.control import on_host
from eqjax.core import em, likelihood
from eqjax.core.analysis import (
    ALTERNATIVE_FAILED,
    FAILED,
    NOT_NESTED,
    NULL_FAILED,
    Analysis,
    Hints,
    analyse,
    prepare,
)
from eqjax.core.climbs import CAREFUL, EXHAUSTIVE, QUICK
from eqjax.core.newton import underflows
from eqjax.core.parameterization import Parameterization
from eqjax.core.search import Maximum, maximise, settled_maximum
from eqjax.core.ties import Point
from eqjax.design.sample import Sample
from eqjax.errors import DataError, FitError
from eqjax.problem.problem import Nested, Problem

_LARGE_WORK = 30_000_000  # from here a Hessian costs as much as hundreds of gradients
_SEARCH_WORK = 1_000_000

AT_A_KINK = "The maximum may lie where a function of the parameters has a kink, or ceases to be defined."


def _well_behaved(model: Parameterization) -> bool:
    """Say whether the usual starts are known to reach the highest maximum."""
    if model.equations is not None:
        return False
    scalar_blocks = not model.rotation.knows_occasions and model.patterns[0].shape[-1] == 1
    return model.has_closed_form or (scalar_blocks and model.blocks[0].regressors is None)


def first_effort(problem: Nested) -> int:
    """Return the effort that one data set starts with: the widest search that is cheap."""
    if all(map(_well_behaved, problem.pair)):
        return QUICK
    return CAREFUL if problem.work > _SEARCH_WORK else EXHAUSTIVE


def _ascent(model: Parameterization, sample: Sample, *, is_large: bool = False) -> Point:
    """Return a start from L-BFGS. Only a large model repays a program for its score alone."""
    from eqjax.core.lbfgs import ascend  # Optax is slow to import, and most fits never need it

    return ascend(model, sample, likelihood.slope if is_large else likelihood.expand)


def _require_representable(model: Parameterization, point: Point) -> None:
    """Refuse a failed fit whose correlation underflows, which no more effort would mend."""
    if model.structure.reads == "times" and (rows := np.flatnonzero(underflows(model, point).any(0))).size:
        raise FitError(
            f"In {model.structure.name}, the {model.labels()[rows[0]]} for one unit of time is too small to compute "
            "with. Give the times in a smaller unit. If readings close in time still differ, as errors of "
            "measurement make them, choose a structure with an error variance."
        )


def solve_pair(problem: Nested, wanted: tuple[str, ...], sample: Sample) -> Analysis:
    """Analyse one data set, with more effort for as long as the fits are in doubt."""
    prepare(*problem.pair, sample, wanted)
    least = first_effort(problem)
    is_large = problem.work > _LARGE_WORK and least > QUICK
    ascent = cache(partial(_ascent, sample=sample, is_large=is_large))

    @on_host()
    def run(effort: int, hints: Hints) -> Analysis:
        return analyse(*problem.pair, np.int64(effort), sample, hints, wanted=wanted, up_to=EXHAUSTIVE)

    # An EM start is close already.
    null_hint, alternative_hint = (
        ascent(model) if is_large and not em.helps(model) else None for model in problem.pair
    )
    analysis = run(least, (null_hint, alternative_hint))
    for model, point, failed in zip(problem.pair, analysis.points, (NULL_FAILED, ALTERNATIVE_FAILED), strict=False):
        if analysis.status & failed:
            _require_representable(model, point)
    if analysis.status & FAILED and (null_hint is None or alternative_hint is None):
        analysis = run(EXHAUSTIVE, (ascent(problem.null), ascent(problem.alternative)))
    return analysis


def solve_observed(problem: Problem, wanted: tuple[str, ...], sample: Sample) -> Analysis:
    """Return the analysis of a hypothesis, or say why its fits failed."""
    if (analysis := solve_pair(problem, wanted, sample)).status & FAILED:
        raise _failure(problem, int(analysis.status))
    return analysis


def effort_alone(work: int) -> int:
    """Return the widest search that the work of one model allows."""
    return CAREFUL if work > _SEARCH_WORK / 4 else EXHAUSTIVE


def solve_model(model: Parameterization, sample: Sample, least: int = EXHAUSTIVE) -> Maximum:
    """Maximise one model alone, with more effort for as long as the fit is in doubt."""
    with on_host():
        maximum = settled_maximum(model, sample, np.int64(least))
    if maximum.converged:
        return maximum
    _require_representable(model, maximum.point)
    hint = _ascent(model, sample)
    with on_host():
        return maximise(model, sample, np.int64(EXHAUSTIVE), hint)


def _failure(problem: Problem, status: int) -> Exception:
    null, alternative = problem.question.models
    if status & (NULL_FAILED | ALTERNATIVE_FAILED):
        role, model = ("alternative", alternative) if status & ALTERNATIVE_FAILED else ("null", null)
        remedy = "Check for occasions that copy or add up to others, or use a structure with fewer parameters."
        if (problem.alternative if status & ALTERNATIVE_FAILED else problem.null).equations is not None:
            remedy = f"{AT_A_KINK} {remedy}"
        if problem.question.allows_reml and not problem.design.aligned:
            remedy = f"With gaps or unequal clusters the ML likelihood can be unbounded: try estimator='reml'. {remedy}"
        return FitError(
            f"The fit of the {role}, {model}, did not converge: neither Newton's method nor L-BFGS found a point "
            f"with a zero gradient and a positive definite information. {remedy}"
        )
    if status & NOT_NESTED:
        return DataError(
            f"The models are not nested: {alternative} cannot match the fitted {null}. Choose a wider alternative."
        )
    remedy = "estimator='reml', or a structure" if problem.question.allows_reml else "a structure"
    return FitError(
        f"The alternative, {alternative}, has no maximum as high as the null's, so the likelihood ratio is "
        f"negative. Its likelihood may be unbounded: try {remedy} with fewer parameters."
    )
