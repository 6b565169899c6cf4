"""Intraclass correlations by the names of Shrout and Fleiss (1979), for one reading and for the mean of several."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from eqjax.design.mean_kinds import MeanKind
from eqjax.intervals.estimands import estimate_each
from eqjax.intervals.estimate import Confidence, Estimate
from eqjax.intervals.pivots import by_pivot
from eqjax.intervals.quantities import Value
from eqjax.intervals.rows import estimands_of
from eqjax.intervals.targets import ALTERNATIVE, Target, of_groups, of_instruments
from eqjax.models import library
from eqjax.procedures.observed import Observed


def forms(mean: MeanKind) -> tuple[str, str]:
    """Return the names of the correlation of single readings, and of the reliability of their mean."""
    if mean.is_formula:
        return "adjusted ICC", "adjusted ICC of the mean"
    return ("ICC(3,1)", "ICC(3,k)") if mean.by_occasion else ("ICC(1,1)", "ICC(1,k)")


def intraclass_correlations(observed: Observed) -> list[Value]:
    """Return the alternative's intraclass correlations, if it has any that are free."""
    model, groups = observed.problem.alternative, observed.data.groups
    if observed.problem.question.of_instruments and "reliability" in model.structure.domains:
        instruments = range(len(observed.compared))
        return [Value(of_instruments("reliability", group, [index])) for group in groups for index in instruments]
    if model.structure is not library.compound_symmetry:
        return []
    row = model.labels().index("correlation")
    if not model.ties.free[:, row].all():
        return []
    if np.ptp(model.ties.slots[:, row]) == 0:
        return [Value(of_groups("correlation", groups))]
    return [] if model.ties.tied[:, row].any() else [Value(of_groups("correlation", [group])) for group in groups]


def _typical_readings(observed: Observed, correlation: Value) -> float:
    """Return k: the harmonic mean of the subjects' numbers of readings, by which their means' error variance falls."""
    data, chosen = observed.data, [observed.data.groups.index(label) for label in correlation.groups]
    if correlation.indices:
        data = data.of_instruments(correlation.indices)
    if data.readings is None:
        sizes, subjects = data.occasions_by_group[chosen], np.array(data.n)[chosen]
    else:
        sizes, subjects = np.unique(data.readings.sizes[np.isin(data.readings.group, chosen)], return_counts=True)
    return float(sizes[0] if np.ptp(sizes) == 0 else subjects.sum() / (subjects / sizes).sum())


def spearman_brown(correlations: np.ndarray, readings: float) -> list[float]:
    """Return the reliability of a mean of so many readings."""
    with np.errstate(divide="ignore"):
        return (readings * correlations / np.maximum(1 + (readings - 1) * correlations, 0.0)).tolist()


def reliability_rows(
    observed: Observed, confidence: Confidence, *, only_exact: bool = False
) -> Iterator[dict[str, Any]]:
    """Yield two rows for each correlation: that of one reading, and that of a subject's mean."""
    single, average = forms(observed.problem.question.mean_kinds[1])
    correlations = intraclass_correlations(observed)
    estimates: Sequence[Estimate | None]
    if only_exact:
        estimates = [by_pivot(observed.reduced, correlation, confidence) for correlation in correlations]
    else:
        estimates = estimate_each(
            estimands_of(observed, (Target(ALTERNATIVE, each) for each in correlations)), confidence
        )
    for correlation, estimate in zip(correlations, estimates, strict=True):
        if estimate is None:
            continue
        labels = {"group": correlation.groups[0] if len(correlation.groups) == 1 else "common"}
        if correlation.indices:
            labels["instrument"] = observed.compared[correlation.indices[0]]
        for form, readings in ((single, 1.0), (average, _typical_readings(observed, correlation))):
            of_mean = estimate.transformed(partial(spearman_brown, readings=readings))
            yield {**labels, "form": form, "readings": readings, **of_mean.columns, "level": confidence.level}
