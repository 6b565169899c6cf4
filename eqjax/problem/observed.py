"""A problem from real data, refusing those that no covariance can be fitted to."""

from typing import Any

import numpy as np

from eqjax.data.container import Data
from eqjax.errors import DataError
from eqjax.problem.binding import structure_times
from eqjax.problem.problem import Problem, Request, formulate
from eqjax.sufficient.design import Design, is_aligned, observed_design
from eqjax.sufficient.sample import Block, Sample, observed_sample


def as_data(data: Any) -> Data:
    if isinstance(data, Data):
        return data
    if isinstance(data, str) or hasattr(data, "columns") or hasattr(data, "__fspath__"):
        raise DataError("Read a file or a frame first, naming its columns: eqjax.read(source, value=..., ...).")
    return Data.from_arrays(data)


def observe(data: Data, request: Request) -> tuple[Problem, Sample]:
    rotation = request.rotation(is_aligned(data))
    require_kind(data, request, rotation)
    design, members = observed_design(data, rotation)
    sample, unit = observed_sample(data, design, members, request.mean)
    between, within = _mean_squares(design, sample)
    variances = np.where(within > 0, within, np.where(between > 0, between, 1.0))
    scale = 1.0 if request.scales(structure_times(design)) else unit
    problem = formulate(request, design, data.groups, unit / scale, variances * scale**2)
    _require_variation(data, problem, between, within, unit)
    _require_full_rank(problem, sample)
    return problem, tuple(Block(None if mean is None else mean * scale, scatter * scale**2) for mean, scatter in sample)


def require_kind(data: Data, request: Request, rotation: str) -> None:
    hypothesis = request.question.hypothesis
    if "instrument" in request.means and data.instruments is None:
        raise DataError(
            f"{hypothesis} needs readings of two instruments. Name their column with `instrument`, "
            "or use Data.from_instruments."
        )
    if data.exchangeable and rotation != "instruments" and (rotation == "dense" or request.mean != "constant"):
        structures = hypothesis.null.structure, hypothesis.alternative.structure
        if request.means != ("constant",) * 2 or all(structure.starts is not None for structure in structures):
            raise DataError(
                "These data have no occasions, so the order within a cluster means nothing, and only "
                "mean='constant' with an equicorrelation structure applies. Otherwise name the `occasion` column."
            )


def _require_full_rank(problem: Problem, sample: Sample) -> None:
    spec = problem.alternative.spec
    if not (spec.family.structure.saturated and problem.design.complete and problem.alternative.mean == "free"):
        return
    scatters = np.moveaxis(sample[0].scatter[:, :, 0, :, 0], -1, 0)
    for group, scatter in enumerate([scatters.sum(0)] if spec.pooled else scatters if spec.layout.separable else []):
        scale = np.sqrt(np.diag(scatter))
        if not scale.all() or np.linalg.eigvalsh(scatter / scale / scale[:, None])[0] < 1e-13:
            place = (
                "The pooled covariance" if spec.pooled else f"The covariance of group {problem.setting.groups[group]!r}"
            )
            raise DataError(
                f"{place} is singular: an occasion is constant, or a combination of the others. "
                "Leave that occasion out, or use a structured covariance."
            )


def _mean_squares(design: Design, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """[groups] each: the scatter of the subjects' levels, and that within subjects, about the fitted mean."""
    mean, scatter = (part[..., 0] for part in sample[0])
    if len(design.subjects) > 1:
        scatter = scatter + design.subjects * mean[:, None] * mean[None]
    sizes = np.maximum(design.sizes, 1)
    if design.rotation == "exchangeable":
        between = scatter[0, 0]
    else:
        weights = np.sqrt(design.shapes)
        between = np.einsum("itg,ijtg,jtg->tg", weights, scatter, weights) / sizes
    errors = sample[1:] if design.rotation == "instruments" else sample[1:2]  # not the spread of occasion means
    within = np.trace(scatter) - between + sum(block.scatter[0, 0, ..., 0] for block in errors)
    contrasts = np.maximum((design.subjects * (sizes - 1)).sum(0), 1)
    return between.sum(0) / design.n, within.sum(0) / contrasts


def _require_variation(data: Data, problem: Problem, between: np.ndarray, within: np.ndarray, unit: float) -> None:
    """Variation no larger than the rounding of the values counts as none."""
    if data._summary is not None and data._summary.pooled and not problem.alternative.spec.pooled:
        raise DataError(
            f"{problem.request.question.hypothesis} needs each group's own covariance, and only a pooled one "
            "was given. Give Data.from_summary one matrix a group."
        )
    floor = 1e-14 * (between + within) if problem.design.rotation != "exchangeable" or data._summary else 0.0
    if (readings := data._readings) is not None:
        first_rows = readings.starts[np.searchsorted(readings.group, np.arange(len(data.n)))]
        floor = floor + data.p * (1e-15 * np.maximum.reduceat(np.abs(readings.values), first_rows) / unit) ** 2
    for where, lacking in (("between", between <= floor), ("within", (within <= floor) & (data.p > 1))):
        if lacking.all() if problem.alternative.spec.pooled else lacking.any():
            cause = "have the same mean" if where == "between" else "are constant, apart from any occasion effects"
            raise DataError(
                f"Group {data.groups[lacking.argmax()]!r} has no variation {where} subjects: its subjects all "
                f"{cause}. Its covariance is singular. Check for copied or rounded values, or leave the group out."
            )
