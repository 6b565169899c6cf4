"""A problem from real data, refusing those that no covariance can be fitted to."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from eqjax.data.container import Data
from eqjax.design.design import Design
from eqjax.design.sample import Sample, rescaled
from eqjax.errors import DataError
from eqjax.models.question import Question
from eqjax.problem.choice import design_for
from eqjax.problem.problem import Problem, formulate
from eqjax.problem.singularity import singularity

DataLike: TypeAlias = Data | Sequence[ArrayLike] | Mapping[str, ArrayLike]  # arrays are subjects x occasions, by group


def as_data(data: DataLike) -> Data:
    if isinstance(data, Data):
        return data
    if isinstance(data, str) or hasattr(data, "columns") or hasattr(data, "__fspath__"):
        raise DataError("Read a file or a frame first, naming its columns: eqjax.read(source, value=..., ...).")
    return Data.from_arrays(data)


class Reduced(NamedTuple):
    """Data as a question takes them. The sample is that of the data divided by `unit`."""

    question: Question  # with users' structures checked
    design: Design
    sample: Sample
    unit: float
    variances: np.ndarray  # by group, roughly that within a subject


def reduce(data: Data, question: Question, *, by_matrix: bool = False) -> Reduced:
    """Return the data's design and sample. They must have no gap in a formula's columns: see `usable_rows`."""
    design = design_for(question, data, by_matrix=by_matrix, padded=True)
    sample, unit = design.sample_of(data, question.mean)
    variances = design.typical_variances(sample, question.mean)
    question = question.at(design.structure_times, len(design.n))
    if question.has_units:
        return Reduced(question, design, sample, unit, variances)
    return Reduced(question, design, rescaled(sample, unit), 1.0, variances * unit**2)


def problem_of(data: Data, reduced: Reduced) -> Problem:
    question, design, sample, unit, variances = reduced
    problem = formulate(question, design, data.groups, unit, variances, data.instruments)
    require_variation(data, reduced, problem.alternative.pooled)
    if problem.alternative.structure.saturated and question.mean_kinds[1].fits_every_cell:
        _require_full_rank(problem, sample, data.occasions)
    return problem


def observe(data: Data, question: Question) -> tuple[Problem, Sample]:
    reduced = reduce(data, question)
    return problem_of(data, reduced), reduced.sample


def accepts(data: Data, question: Question) -> bool:
    """Say whether these data could be put to another question, before a message advises it."""
    try:
        observe(data, question)
    except DataError:
        return False
    return True


def _require_full_rank(problem: Problem, sample: Sample, occasions: tuple[str, ...]) -> None:
    model = problem.alternative
    if (model.pooled or model.ties.separable) and (fault := singularity(problem, sample, occasions)):
        raise DataError(f"{fault} Leave that occasion out, or use a structured covariance.")


def require_variation(data: Data, reduced: Reduced, pooled: bool) -> None:
    """Refuse a group with no variation beyond the rounding of its values. `pooled` groups have one covariance."""
    design, unit = reduced.design, reduced.unit
    between, within = design.means[reduced.question.mean].mean_squares(reduced.sample)
    if data.summary is not None and data.summary.pooled and not pooled:
        raise DataError(
            f"{reduced.question.hypothesis} needs each group's own covariance, and only a pooled one "
            "was given. Give Data.from_summary one matrix a group."
        )
    by_subtraction = design.patterns[0].shape[-1] > 1 or data.summary is not None
    floor = 1e-14 * (between + within) if by_subtraction else 0.0
    if (readings := data.readings) is not None:
        first_rows = readings.starts[np.searchsorted(readings.group, np.arange(len(data.n)))]
        floor = floor + data.p * (1e-15 * np.maximum.reduceat(np.abs(readings.values), first_rows) / unit) ** 2
    for where, variation, possible in (("between", between, design.n > 1), ("within", within, design.repeated)):
        lacking = (variation <= floor) & possible
        if lacking.any() and (not pooled or np.all(lacking == possible)):
            cause = "have the same mean" if where == "between" else "are constant, apart from what the mean explains"
            raise DataError(
                f"Group {data.groups[lacking.argmax()]!r} has no variation {where} subjects: its subjects all "
                f"{cause}. Its covariance is singular. Check for copied or rounded values, or leave the group out."
            )
