"""From a batch of sufficient statistics to test statistics: the one path for data and simulations alike."""

from typing import Any, NamedTuple

import numpy as np

from eqjax.engine import programs
from eqjax.engine.newton import Peak
from eqjax.engine.programs import Plan
from eqjax.engine.search import CAREFUL, EXHAUSTIVE, QUICK, fit
from eqjax.engine.spec import Frame, Spec
from eqjax.sufficient.sample import Sample

# Bits of a replicate's status. Failure is a status here, never an exception.
NULL_FAILED, ALTERNATIVE_FAILED, NOT_NESTED, REVERSED, UNSETTLED, BOUNDARY, SURPASSED = (1 << i for i in range(7))
FAILED = NULL_FAILED | ALTERNATIVE_FAILED | NOT_NESTED | REVERSED

_NEGLIGIBLE_W = 1e-7  # below it delta is a ratio of rounding errors, and its limit is 1


class Analysis(NamedTuple):
    """NumPy arrays with the replicates last."""

    statistics: dict[str, Any]  # w and the plan's quantities
    status: Any
    peaks: tuple[Peak, ...]  # the null's and the alternative's


def project(null: Spec, alternative: Spec, frames: tuple[Frame, Frame], point: Any, effort: int) -> tuple[Peak, Any]:
    """The alternative fitted to the expected statistics of a null point, and whether it matches them."""
    blocks, ceiling = programs.expectation(null, frames[0], point)
    if alternative.starts_at_peak and alternative.family.structure.saturated:  # which matches anything
        return fit(alternative, frames[1], blocks, QUICK).peak, np.True_
    peak = fit(alternative, frames[1], blocks, max(effort, CAREFUL)).peak
    return peak, peak.value.sum(0) > ceiling - 1e-7 - 1e-11 * np.abs(ceiling)


def analyse(
    plan: Plan,
    frames: tuple[Frame, Frame],
    blocks: Sample,
    effort: int,
    hints: tuple[Any, Any] = (None, None),
) -> Analysis:
    null = fit(plan.null, frames[0], blocks, effort, hints[0])
    inside = projection = None
    nested = np.True_
    if plan.null.family == plan.alternative.family:
        inside = programs.embed(plan.alternative, frames, null.peak.point) if effort == EXHAUSTIVE else None
    elif plan.projects or effort == EXHAUSTIVE:
        peak, nested = project(plan.null, plan.alternative, frames, null.peak.point, effort)
        inside, projection = peak.point, peak.point if plan.projects else None
    alternative = fit(plan.alternative, frames[1], blocks, effort, hints[1], last_resort=inside)

    statistics = programs.compare(plan, frames, blocks, (null.peak.point, alternative.peak.point), projection)
    w, rounding = statistics["w"], statistics.pop("rounding")
    at_peaks = statistics.pop("null_at_peak", True) & statistics.pop("alternative_at_peak", True)
    flags = {
        NULL_FAILED: ~null.converged,
        ALTERNATIVE_FAILED: ~alternative.converged,
        NOT_NESTED: ~nested,
        REVERSED: ~(w >= -_NEGLIGIBLE_W - rounding),
        UNSETTLED: ~(null.settled & alternative.settled & (at_peaks | (effort > QUICK))),
        BOUNDARY: null.peak.at_edge.any((0, 1)) | alternative.peak.at_edge.any((0, 1)),
        SURPASSED: null.surpassed | alternative.surpassed,
    }
    negligible = w < _NEGLIGIBLE_W + 1e4 * rounding
    if negligible.any():
        for name, values in statistics.items():
            statistics[name] = np.where(negligible if name.startswith("log_delta") else w < rounding, 0.0, values)
    status = np.sum([flag * np.uint8(bit) for bit, flag in flags.items() if np.ndim(flag)], 0, np.uint8)
    return Analysis(statistics, status, (null.peak, alternative.peak))
