"""A problem from real data, refusing those that no covariance can be fitted to."""

from typing import Any

import numpy as np

from eqjax.data.container import Data
from eqjax.design.design import is_aligned, observed_design
from eqjax.design.measurements import observed_sample
from eqjax.design.rotation import Rotation
from eqjax.design.sample import Sample, rescaled
from eqjax.errors import DataError
from eqjax.models.question import Question
from eqjax.problem.problem import Problem, formulate
from eqjax.problem.singularity import singularity


def as_data(data: Any) -> Data:
    if isinstance(data, Data):
        return data
    if isinstance(data, str) or hasattr(data, "columns") or hasattr(data, "__fspath__"):
        raise DataError("Read a file or a frame first, naming its columns: eqjax.read(source, value=..., ...).")
    return Data.from_arrays(data)


def observe(data: Data, question: Question) -> tuple[Problem, Sample]:
    rotation = question.rotation(is_aligned(data))
    require_kind(data, question, rotation)
    design, order = observed_design(data, rotation)
    sample, unit = observed_sample(data, design, order, question.mean)
    between, within = design.mean_squares(sample)
    variances = np.where(within > 0, within, np.where(between > 0, between, 1.0))
    question = question.at(design.structure_times)
    scale = 1.0 if question.has_units else unit
    problem = formulate(question, design, data.groups, unit / scale, variances * scale**2)
    _require_variation(data, problem, between, within, unit)
    if problem.alternative.structure.saturated and question.means[1] == "free":
        _require_full_rank(problem, sample, data.occasions)
    return problem, rescaled(sample, scale)


def require_kind(data: Data, question: Question, rotation: Rotation) -> None:
    if "instrument" in question.means and data.instruments is None:
        raise DataError(
            f"{question.hypothesis} needs readings of two instruments. Name their column with `instrument`, "
            "or use Data.from_instruments."
        )
    needs_order = rotation.knows_occasions or question.mean not in ("constant", "instrument")
    # A user's structure may well be exchangeable, which only its author knows.
    trusted = question.means == ("constant",) * 2 and any(model.structure.user_defined for model in question.models)
    if data.exchangeable and needs_order and not trusted:
        raise DataError(
            "These data have no occasions, so the order within a cluster means nothing, and only "
            "mean='constant' with an equicorrelation structure applies. Otherwise name the `occasion` column."
        )


def accepts(data: Data, question: Question) -> bool:
    """Whether these data could be put to another question, before a message advises it."""
    try:
        observe(data, question)
    except DataError:
        return False
    return True


def _require_full_rank(problem: Problem, sample: Sample, occasions: tuple[str, ...]) -> None:
    model = problem.alternative
    if (model.pooled or model.ties.separable) and (fault := singularity(problem, sample, occasions)):
        raise DataError(f"{fault} Leave that occasion out, or use a structured covariance.")


def _require_variation(data: Data, problem: Problem, between: Any, within: Any, unit: float) -> None:
    """Variation no larger than the rounding of the values counts as none."""
    if data._summary is not None and data._summary.pooled and not problem.alternative.pooled:
        raise DataError(
            f"{problem.question.hypothesis} needs each group's own covariance, and only a pooled one "
            "was given. Give Data.from_summary one matrix a group."
        )
    by_subtraction = problem.design.patterns.shape[-1] > 1 or data._summary is not None
    floor = 1e-14 * (between + within) * by_subtraction
    if (readings := data._readings) is not None:
        first_rows = readings.starts[np.searchsorted(readings.group, np.arange(len(data.n)))]
        floor = floor + data.p * (1e-15 * np.maximum.reduceat(np.abs(readings.values), first_rows) / unit) ** 2
    design = problem.design
    for where, variation, possible in (("between", between, design.n > 1), ("within", within, design.repeated)):
        lacking = (variation <= floor) & possible
        if lacking.any() and (not problem.alternative.pooled or np.all(lacking == possible)):
            cause = "have the same mean" if where == "between" else "are constant, apart from any occasion effects"
            raise DataError(
                f"Group {data.groups[lacking.argmax()]!r} has no variation {where} subjects: its subjects all "
                f"{cause}. Its covariance is singular. Check for copied or rounded values, or leave the group out."
            )
