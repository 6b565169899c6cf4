"""Runs the engine on batches of replicates, giving more effort to those that need it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from eqjax.engine import kernel
from eqjax.engine.kernel import Analysis
from eqjax.engine.search import CAREFUL, EXHAUSTIVE, QUICK
from eqjax.errors import DataError, FitError
from eqjax.problem.binding import Bound
from eqjax.problem.problem import Problem
from eqjax.sufficient.sample import Sample

_NO_HINTS = (np.array(np.nan),) * 2
_LARGE_WORK = 30_000_000  # from here a Hessian costs as much as hundreds of gradients
_SEARCH_WORK = 1_000_000


def lanes(problem: Problem, platform: str) -> int:
    """Replicates in one compiled batch: what fits a CPU's cache, or what fills an accelerator."""
    budget, most = (2**17, 2**10) if platform == "cpu" else (2**25, 2**17)
    fitting = budget // max(1, problem.work // len(problem.design.shapes) // 4)
    return min(most, 1 << max(fitting, 1).bit_length() - 1)


def _join(parts: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *arrays: np.concatenate([np.asarray(array) for array in arrays], -1), *parts)


def solve_batches(problem: Problem, quantities: frozenset[str], batches: Sequence[Sample], count: int) -> Analysis:
    """The first `count` replicates of equally large batches, as NumPy arrays."""
    plan, frames = problem.plan(quantities), jax.device_put(problem.frames)
    width = batches[0][0].scatter.shape[-1]

    def run(parts: Sequence[Sample], effort: int) -> Analysis:
        level, hints = jax.device_put((np.array(effort), _NO_HINTS))
        return _join([kernel.analyse(plan, frames, part, level, hints) for part in parts])

    analysis = jax.tree.map(lambda array: array[..., :count], run(batches, QUICK))
    blocks = None
    for effort in (CAREFUL, EXHAUSTIVE):
        again = np.flatnonzero(analysis.status & (kernel.UNSETTLED | kernel.FAILED))
        if len(again) == 0:
            break
        blocks = blocks or _join(batches)
        rows = np.resize(again, (-(-len(again) // width), width))
        better = run([jax.tree.map(_taker(row), blocks) for row in rows], effort)
        for old, new in zip(jax.tree.leaves(analysis), jax.tree.leaves(better), strict=True):
            old[..., again] = new[..., : len(again)]
    return analysis


def _taker(index: Any) -> Callable[[Any], np.ndarray]:
    return lambda array: np.take(np.asarray(array), index, -1)


def _has_one_bracketed_maximum(bound: Bound) -> bool:
    family = bound.spec.family
    return not (family.mean_rows or family.residual) and (family.rotation != "dense" or family.structure.saturated)


def solve_observed(problem: Problem, quantities: frozenset[str], blocks: Sample, width: int = 1) -> Analysis:
    """One data set, without the replicate axis. A `width` of `lanes` shares its compilation with resampling."""
    plan, bounds = problem.plan(quantities), (problem.null, problem.alternative)
    batch = jax.tree.map(lambda array: np.repeat(array, width, -1), blocks)

    def run(effort: int, hints: tuple[Any, Any]) -> Analysis:
        return jax.tree.map(_taker(0), kernel.analyse(plan, problem.frames, batch, np.array(effort), hints))

    def ascents() -> tuple[Any, Any]:
        from eqjax.engine.lbfgs import ascend  # Optax is slow to import, and most fits never need it

        null, alternative = (ascend(bound.spec, bound.frame, blocks) for bound in bounds)
        return null, alternative

    plain = all(map(_has_one_bracketed_maximum, bounds))
    large = problem.work > _LARGE_WORK and not plain
    hints = ascents() if large else _NO_HINTS
    first = CAREFUL if plain or problem.work > _SEARCH_WORK else EXHAUSTIVE
    analysis = run(first, hints)
    if analysis.status & (kernel.UNSETTLED | kernel.FAILED) and first == CAREFUL:
        analysis = run(EXHAUSTIVE, hints)
    if analysis.status & kernel.FAILED and not large:
        analysis = run(EXHAUSTIVE, ascents())
    if analysis.status & kernel.FAILED:
        raise _failure(problem, int(analysis.status))
    return analysis


def _failure(problem: Problem, status: int) -> Exception:
    null, alternative = problem.null.model, problem.alternative.model
    if status & (kernel.NULL_FAILED | kernel.ALTERNATIVE_FAILED):
        role, model = ("alternative", alternative) if status & kernel.ALTERNATIVE_FAILED else ("null", null)
        remedy = "Check for occasions that copy or add up to others, or use a structure with fewer parameters."
        if problem.request.estimator == "ml" and not problem.design.aligned:
            remedy = f"With gaps or unequal clusters the ML likelihood can be unbounded: try estimator='reml'. {remedy}"
        return FitError(
            f"The fit of the {role}, {model}, did not converge: neither Newton's method nor L-BFGS found a point "
            f"with a zero gradient and a positive definite information. {remedy}"
        )
    if status & kernel.NOT_NESTED:
        return DataError(
            f"The models are not nested: {alternative} cannot match the fitted {null}. Choose a wider alternative."
        )
    return FitError(
        f"The alternative, {alternative}, has no maximum as high as the null's, so the likelihood ratio is "
        "negative. Its likelihood may be unbounded: try estimator='reml', or a structure with fewer parameters."
    )
