"""Runs the engine on one data set or on many replicates, giving more effort to those that need it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from eqjax.engine import programs
from eqjax.engine.analysis import (
    ALTERNATIVE_FAILED,
    FAILED,
    NOT_NESTED,
    NULL_FAILED,
    UNSETTLED,
    Analysis,
    analyse,
)
from eqjax.engine.newton import Peak
from eqjax.engine.search import CAREFUL, EXHAUSTIVE, QUICK
from eqjax.errors import DataError, FitError
from eqjax.numerics.devices import compile_together
from eqjax.numerics.tiles import take
from eqjax.problem.binding import Bound
from eqjax.problem.problem import Problem
from eqjax.sufficient.sample import Block, Sample

_LARGE_WORK = 30_000_000  # from here a Hessian costs as much as hundreds of gradients
_SEARCH_WORK = 1_000_000


def prepare(problem: Problem, quantities: frozenset[str], *others: Callable[[], Any]) -> None:
    """Compile the problem's programs side by side, with any `others`, by running them on zeros."""
    plan, design = problem.plan(quantities), problem.design
    lanes = (*design.subjects.shape, 1)
    rows = [len(design.shapes)] + [1] * (len(problem.null.frame.terms) - 1)
    blocks = tuple(
        Block(None if term.regressors is None else np.zeros((size, *lanes)), np.zeros((size, size, *lanes)))
        for size, term in zip(rows, problem.null.frame.terms, strict=True)
    )
    points = tuple(np.zeros((*bound.spec.layout.slots.shape, 1)) for bound in problem.bounds)
    jobs = [partial(programs.compare, plan, problem.frames, blocks, points, points[1] if plan.projects else None)]
    for bound, point in zip(problem.bounds, points, strict=True):
        if not bound.spec.starts_at_peak:
            jobs.insert(1, partial(programs.climb, bound.spec, bound.frame, blocks, point, np.int32(0), np.False_))
        jobs.append(partial(programs.starts, bound.spec, bound.frame, blocks))
    compile_together((plan, lanes, design.complete), [*jobs, *others])


def solve_replicates(problem: Problem, quantities: frozenset[str], blocks: Sample) -> Analysis:
    """Of the fits, only the null's point is kept."""
    plan = problem.plan(quantities)

    def run(part: Sample, effort: int) -> Analysis:
        found = analyse(plan, problem.frames, part, effort)
        return found._replace(peaks=(Peak(found.peaks[0].point, None, None, None),))

    analysis = run(blocks, QUICK)
    for effort in (CAREFUL, EXHAUSTIVE):
        again = np.flatnonzero(analysis.status & (UNSETTLED | FAILED))
        if len(again) == 0:
            break
        analysis, better = jax.tree.map(np.array, analysis), run(take(blocks, again), effort)
        for old, new in zip(jax.tree.leaves(analysis), jax.tree.leaves(better), strict=True):
            old[..., again] = new
    return analysis


def _well_behaved(bound: Bound) -> bool:
    """Whether the usual starts are known to reach the highest maximum."""
    family = bound.spec.family
    return bound.spec.starts_at_peak or (
        family.rotation == "exchangeable" and not (family.mean_rows or family.residual)
    )


def solve_observed(problem: Problem, quantities: frozenset[str], blocks: Sample) -> Analysis:
    """One data set, without the replicate axis."""

    def run(effort: int, hints: Any) -> Analysis:
        return take(analyse(problem.plan(quantities), problem.frames, blocks, effort, hints), 0)

    def ascents() -> Any:
        from eqjax.engine.lbfgs import ascend  # Optax is slow to import, and most fits never need it

        return [np.asarray(ascend(bound.spec, bound.frame, blocks)) for bound in problem.bounds]

    prepare(problem, quantities)
    plain = all(map(_well_behaved, problem.bounds))
    large = problem.work > _LARGE_WORK and not plain
    hints = ascents() if large else (None, None)
    for effort in range(QUICK if plain else CAREFUL if problem.work > _SEARCH_WORK else EXHAUSTIVE, EXHAUSTIVE + 1):
        analysis = run(effort, hints)
        if not analysis.status & (UNSETTLED | FAILED):
            return analysis
    if analysis.status & FAILED and not large:
        analysis = run(EXHAUSTIVE, ascents())
    if analysis.status & FAILED:
        raise _failure(problem, int(analysis.status))
    return analysis


def _failure(problem: Problem, status: int) -> Exception:
    null, alternative = problem.null.model, problem.alternative.model
    if status & (NULL_FAILED | ALTERNATIVE_FAILED):
        role, model = ("alternative", alternative) if status & ALTERNATIVE_FAILED else ("null", null)
        remedy = "Check for occasions that copy or add up to others, or use a structure with fewer parameters."
        if problem.request.estimator == "ml" and not problem.design.aligned:
            remedy = f"With gaps or unequal clusters the ML likelihood can be unbounded: try estimator='reml'. {remedy}"
        return FitError(
            f"The fit of the {role}, {model}, did not converge: neither Newton's method nor L-BFGS found a point "
            f"with a zero gradient and a positive definite information. {remedy}"
        )
    if status & NOT_NESTED:
        return DataError(
            f"The models are not nested: {alternative} cannot match the fitted {null}. Choose a wider alternative."
        )
    return FitError(
        f"The alternative, {alternative}, has no maximum as high as the null's, so the likelihood ratio is "
        "negative. Its likelihood may be unbounded: try estimator='reml', or a structure with fewer parameters."
    )
