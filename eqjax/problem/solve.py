"""Runs the core on one data set or on a batch of replicates, giving more effort to those that need it.

Where the fits are kept, the two halves of `analyse` are separate programs: they compile side by side, and tests that
need only w share the first. A plain simulation runs faster with both in one.
"""

from collections.abc import Hashable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from eqjax.backend import batches
from eqjax.backend.policy import Batch
from eqjax.backend.programs import to_host
from eqjax.core import em
from eqjax.core.analysis import (
    ALTERNATIVE_FAILED,
    DOUBTFUL,
    FAILED,
    NOT_NESTED,
    NULL_FAILED,
    UNCONFIRMED,
    Analysis,
    Hints,
    analyse,
    statistics_at,
)
from eqjax.core.newton import underflows
from eqjax.core.parameterization import Parameterization
from eqjax.core.search import CAREFUL, EXHAUSTIVE, QUICK, Maximum, maximise
from eqjax.core.ties import Point
from eqjax.design.sample import Sample
from eqjax.errors import DataError, FitError
from eqjax.problem.problem import Problem

_LARGE_WORK = 30_000_000  # from here a Hessian costs as much as hundreds of gradients
_SEARCH_WORK = 1_000_000

AT_A_KINK = "The maximum may lie where a function of the parameters has a kink, or ceases to be defined."


class Needs(NamedTuple):
    """The statistics that one data set needs beside w, and the programs that it can share with its resamples."""

    wanted: tuple[str, ...]
    batch: Batch | None = None  # in which the resamples are fitted
    statistics_in_batch: bool = False  # otherwise they come from a program for one data set, which compiles sooner


def _in_batch(problem: Problem, effort: int, sample: Sample, count: int, batch: Batch, **static: Hashable) -> Analysis:
    return analyse.over(batch, count, (*problem.pair, np.int64(effort)), (sample,), **static)


def _completed(
    problem: Problem, wanted: tuple[str, ...], sample: Sample, fitted: Analysis, count: int, batch: Batch | None
) -> Analysis:
    if not wanted:
        return fitted
    of_each_replicate = sample, fitted.points, fitted.status
    if batch is None:
        return fitted._replace(statistics=statistics_at(*problem.pair, *of_each_replicate, wanted=wanted))
    return fitted._replace(statistics=statistics_at.over(batch, count, problem.pair, of_each_replicate, wanted=wanted))


def solve_replicates(
    problem: Problem,
    wanted: tuple[str, ...],
    sample: Sample,
    count: int,
    batch: Batch,
    *,
    fits: bool = False,
    insist: bool = True,
) -> Analysis:
    """Analyse the first `count` of a batch. It stays on its device, and only the status is read.

    Unless it is to `insist`, it gives up sooner: for replicates of which some are expected to be singular.
    """
    run = partial(_in_batch, problem, wanted=() if fits else wanted, fits=fits)
    analysis = run(QUICK, sample, count, batch, closed_forms=True)
    status = to_host(analysis.status)[:count]
    confirmed = status & UNCONFIRMED == 0
    for effort in (CAREFUL, EXHAUSTIVE) if insist else (CAREFUL,):
        if not (doubtful := status & DOUBTFUL > 0).any():
            break
        for closed_forms in (True, False) if insist else (True,):
            hard = np.flatnonzero(doubtful & (confirmed == closed_forms))
            analysis = batches.retry(partial(run, effort, closed_forms=closed_forms), sample, analysis, hard, batch)
        status = to_host(analysis.status)[:count]
    return _completed(problem, wanted, sample, analysis, count, batch) if fits else analysis


def _well_behaved(model: Parameterization) -> bool:
    """Say whether the usual starts are known to reach the highest maximum."""
    if model.equations is not None:
        return False
    scalar_blocks = not model.rotation.knows_occasions and model.patterns[0].shape[-1] == 1
    return model.has_closed_form or (scalar_blocks and model.blocks[0].regressors is None)


def first_effort(problem: Problem) -> int:
    """Return the effort that one data set starts with: the widest search that is cheap."""
    if all(map(_well_behaved, problem.pair)):
        return QUICK
    return CAREFUL if problem.work > _SEARCH_WORK else EXHAUSTIVE


def _ascent(model: Parameterization, sample: Sample) -> Point:
    from eqjax.core.lbfgs import ascend  # Optax is slow to import, and most fits never need it

    return to_host(ascend(model, sample))


def solve_once(
    problem: Problem, needs: Needs, sample: Sample, effort: int, hints: Hints | None = None, *, insist: bool = True
) -> Analysis:
    """Analyse one data set, and return it on the host.

    Unless it is to `insist`, a closed form that is not the maximum is a failure, and no search is compiled for it.
    """
    few = None if needs.batch is None or hints is not None else batches.batch_for_few(needs.batch)
    in_batch = None if few is None else batches.repeated(sample, few)
    for closed_forms in (True, False):
        static = {"wanted": (), "fits": True, "closed_forms": closed_forms}
        if few is None or in_batch is None:
            analysis = analyse(*problem.pair, np.int64(effort), sample, hints or (None, None), **static)
        else:
            analysis = _in_batch(problem, effort, in_batch, 1, few, **static)
        if not to_host(analysis.status).flat[0] & UNCONFIRMED or not insist:
            break
    if in_batch is not None and needs.statistics_in_batch:
        return batches.fetch(_completed(problem, needs.wanted, in_batch, analysis, 1, few), 0)
    analysis = analysis if few is None else batches.fetch(analysis, 0)
    return to_host(_completed(problem, needs.wanted, sample, analysis, 1, None))


def _require_representable(model: Parameterization, point: Point) -> None:
    """Refuse a failed fit whose correlation underflows, which no more effort would mend."""
    if model.structure.reads == "times" and (rows := np.flatnonzero(underflows(model, point).any(0))).size:
        raise FitError(
            f"In {model.structure.name}, the {model.labels()[rows[0]]} for one unit of time is too small to compute "
            "with. Give the times in a smaller unit. If readings close in time still differ, as errors of "
            "measurement make them, choose a structure with an error variance."
        )


def solve_observed(problem: Problem, needs: Needs, sample: Sample) -> Analysis:
    """Analyse one data set, with more effort for as long as the fits are in doubt. Raise if they fail."""
    run = partial(solve_once, problem, needs, sample)
    ascent = cache(partial(_ascent, sample=sample))

    def first_hint(model: Parameterization) -> Point | None:
        # An EM start is close already, and L-BFGS would be one more program to compile.
        return None if em.helps(model) else ascent(model)

    least = first_effort(problem)
    is_large = problem.work > _LARGE_WORK and least > QUICK
    hints = (first_hint(problem.null), first_hint(problem.alternative)) if is_large else None
    for effort in range(least, EXHAUSTIVE + 1):
        analysis = run(effort, hints)
        if not analysis.status & DOUBTFUL:
            return analysis
        for model, point, failed in zip(problem.pair, analysis.points, (NULL_FAILED, ALTERNATIVE_FAILED), strict=False):
            if analysis.status & failed:
                _require_representable(model, point)
    both_ascended = hints is not None and all(hint is not None for hint in hints)
    if analysis.status & FAILED and not both_ascended:
        analysis = run(EXHAUSTIVE, (ascent(problem.null), ascent(problem.alternative)))
    if analysis.status & FAILED:
        raise _failure(problem, int(analysis.status))
    return analysis


def effort_alone(work: int) -> int:
    """Return the widest search that the work of one model allows."""
    return CAREFUL if work > _SEARCH_WORK / 4 else EXHAUSTIVE


def solve_model(model: Parameterization, sample: Sample, least: int = EXHAUSTIVE) -> Maximum:
    """Maximise one model alone, with more effort for as long as the fit is in doubt."""
    for effort in range(least, EXHAUSTIVE + 1):
        if (maximum := to_host(maximise(model, sample, np.int64(effort)))).settled:
            break
        if not maximum.converged:
            _require_representable(model, maximum.point)
    if maximum.converged:
        return maximum
    return to_host(maximise(model, sample, np.int64(EXHAUSTIVE), _ascent(model, sample)))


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
