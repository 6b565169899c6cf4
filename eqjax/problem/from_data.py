"""A problem from real data, refusing those that no covariance can be fitted to."""

from collections.abc import Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from eqjax.core.parameterization import Parameterization
from eqjax.data.container import Data
from eqjax.design.design import Design
from eqjax.design.mean_kinds import FREE, is_formula, kind_of
from eqjax.design.means.columns import columns_of
from eqjax.design.sample import Sample, rescaled
from eqjax.errors import DataError
from eqjax.models.question import Question
from eqjax.models.specification import Specification
from eqjax.problem.choice import design_for
from eqjax.problem.posing import ScaledDesign
from eqjax.problem.problem import Problem, formulate
from eqjax.problem.singularity import singularity

DataLike: TypeAlias = Data | Sequence[ArrayLike] | Mapping[str, ArrayLike]  # arrays are subjects x occasions, by group
Specified = TypeVar("Specified", bound=Specification)


def as_data(data: DataLike) -> Data:
    if isinstance(data, Data):
        return data
    if isinstance(data, str) or hasattr(data, "columns") or hasattr(data, "__fspath__"):
        raise DataError("Read a file or a frame first, naming its columns: eqjax.read(source, value=..., ...).")
    return Data.from_arrays(data)


class Reduced(NamedTuple, Generic[Specified]):
    """Data as some models take them. The sample is that of the data divided by `unit`."""

    data: Data
    specification: Specified  # with users' structures checked
    design: Design
    sample: Sample
    unit: float

    @property
    def scaled(self) -> ScaledDesign:
        variances = self.design.typical_variances(self.sample, self.specification.mean)
        return ScaledDesign(self.design, self.data.groups, self.unit, variances)


def reduce(data: Data, specification: Specified, *, by_matrix: bool = False) -> Reduced[Specified]:
    """Return the data's design and sample. They must have no gap in a formula's columns: see `usable_rows`."""
    design = design_for(specification, data, by_matrix=by_matrix, padded=True)
    sample, unit = design.sample_of(data, specification.mean)
    checked = specification.at(design.structure_times, len(design.n), data.factors)
    if checked.has_units:
        return Reduced(data, checked, design, sample, unit)
    return Reduced(data, checked, design, rescaled(sample, unit), 1.0)


def observe(data: Data, question: Question) -> tuple[Problem, Sample]:
    reduced = reduce(data, question)
    problem = formulate(reduced.specification, reduced.scaled, data.instruments)
    require_variation(reduced, problem.alternative)
    return problem, reduced.sample


def accepts(data: Data, question: Question) -> bool:
    """Say whether these data could be put to another question, before a message advises it."""
    try:
        observe(data, question)
    except DataError:
        return False
    return True


def require_variation(reduced: Reduced[Any], widest: Parameterization) -> None:
    """Refuse data that would make the covariance of the widest model singular."""
    _require_two_spreads(reduced, widest.pooled)
    data, mean = reduced.data, reduced.specification.means[-1]
    if widest.structure.saturated and (fault := singularity(data, widest)) and _fits_every_cell(data, mean):
        raise DataError(f"{fault} Leave that occasion out, or use a structured covariance.")


def _fits_every_cell(data: Data, mean: str) -> bool:
    if is_formula(mean):
        return columns_of(data, mean).holds(columns_of(data, FREE.name))
    return kind_of(mean).fits_every_cell


def _require_two_spreads(reduced: Reduced[Any], pooled: bool) -> None:
    """Refuse a group that varies no more than rounding, between subjects or within them."""
    data, design, unit = reduced.data, reduced.design, reduced.unit
    between, within = design.means[reduced.specification.mean].mean_squares(reduced.sample)
    if data.summary is not None and data.summary.pooled and not pooled:
        raise DataError(
            f"{reduced.specification.name} needs each group's own covariance, and only a pooled one "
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
