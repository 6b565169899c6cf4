"""Runs the engine on one data set or on batches of replicates, giving more effort to those that need it."""

from collections.abc import Callable, Sequence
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
from eqjax.engine.search import CAREFUL, EXHAUSTIVE, QUICK
from eqjax.errors import DataError, FitError
from eqjax.numerics.devices import compile_together, platform
from eqjax.problem.binding import Bound
from eqjax.problem.problem import Problem
from eqjax.sufficient.sample import Block, Sample

_LARGE_WORK = 30_000_000  # from here a Hessian costs as much as hundreds of gradients
_SEARCH_WORK = 1_000_000


def batch_width(problem: Problem) -> int:
    """Replicates in one compiled batch: what fits a CPU's cache, or what fills an accelerator."""
    budget, most = (2**17, 2**11) if platform() == "cpu" else (2**25, 2**17)
    fitting = budget // max(1, problem.work // len(problem.design.shapes))
    return min(most, 1 << max(fitting, 1).bit_length() - 1)


def prepare(problem: Problem, quantities: frozenset[str], width: int, *others: Callable[[], Any]) -> None:
    """Compile the programs for batches of this width side by side, with any `others`, by running them on zeros."""
    plan, design = problem.plan(quantities), problem.design
    lanes = (*design.subjects.shape, width)
    rows = [len(design.shapes)] + [1] * (len(problem.null.frame.terms) - 1)
    blocks = tuple(
        Block(None if term.regressors is None else np.zeros((size, *lanes)), np.zeros((size, size, *lanes)))
        for size, term in zip(rows, problem.null.frame.terms, strict=True)
    )
    points = tuple(np.zeros((*bound.spec.layout.slots.shape, width)) for bound in problem.bounds)
    jobs = [partial(programs.compare, plan, problem.frames, blocks, points, points[1] if plan.projects else None)]
    for bound, point in zip(problem.bounds, points, strict=True):
        jobs.insert(0, partial(programs.climb, bound.spec, bound.frame, blocks, point, np.int32(0), np.False_))
        jobs.append(partial(programs.starts, bound.spec, bound.frame, blocks))
    compile_together((plan, lanes, design.complete, len(others)), [*jobs[:3], *others, *jobs[3:]])


def join(parts: Sequence[Any]) -> Any:
    """Trees of arrays, joined along the replicates."""
    return jax.tree.map(lambda *arrays: np.concatenate([np.asarray(array) for array in arrays], -1), *parts)


def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda array: np.asarray(array)[..., index], tree)


def solve_batches(problem: Problem, quantities: frozenset[str], batches: Sequence[Sample], count: int) -> Analysis:
    """The first `count` replicates of equally wide batches. Of the fits, only the null's point is kept."""
    plan, frames = problem.plan(quantities), jax.device_put(problem.frames)
    width = batches[0][0].scatter.shape[-1]

    def run(parts: Sequence[Sample], effort: int) -> Analysis:
        each = (analyse(plan, frames, part, effort) for part in parts)
        return join([found._replace(peaks=(found.peaks[0]._make([found.peaks[0].point, *[None] * 3]),)) for found in each])

    analysis, blocks = take(run(batches, QUICK), slice(count)), None
    for effort in (CAREFUL, EXHAUSTIVE):
        again = np.flatnonzero(analysis.status & (UNSETTLED | FAILED))
        if len(again) == 0:
            break
        blocks = blocks or join(batches)
        rows = np.resize(again, (-(-len(again) // width), width))
        better = run([jax.device_put(take(blocks, row)) for row in rows], effort)
        for old, new in zip(jax.tree.leaves(analysis), jax.tree.leaves(better), strict=True):
            old[..., again] = new[..., : len(again)]
    return analysis


def _well_behaved(bound: Bound) -> bool:
    """Whether the usual starts are known to reach the highest maximum."""
    family = bound.spec.family
    known = family.rotation == "exchangeable" or family.structure.saturated
    return known and not (family.mean_rows or family.residual) and family.structure.starts is not None


def solve_observed(problem: Problem, quantities: frozenset[str], blocks: Sample, width: int = 1) -> Analysis:
    """One data set, without the replicate axis. At `batch_width` it shares its programs with the resamples."""
    prepare(problem, quantities, width)
    plan = problem.plan(quantities)

    def widened(tree: Any) -> Any:
        return jax.tree.map(lambda array: np.repeat(np.asarray(array), width, -1), tree)

    def run(effort: int, hints: Any = (None, None)) -> Analysis:
        return take(analyse(plan, problem.frames, widened(blocks), effort, hints), 0)

    def ascents() -> Any:
        from eqjax.engine.lbfgs import ascend  # Optax is slow to import, and most fits never need it

        return widened([ascend(bound.spec, bound.frame, blocks) for bound in problem.bounds])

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
