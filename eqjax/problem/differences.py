"""Sphericity concerns only the differences between occasions, so it can be tested where the levels are degenerate.

That is so for changes from baseline, for centred subjects, and with as many subjects as occasions.
"""

from dataclasses import replace

import numpy as np

from eqjax.data.container import Data
from eqjax.data.readings import Summary
from eqjax.design.sample import Sample
from eqjax.errors import DataError
from eqjax.models.question import Question
from eqjax.problem.contrasts import as_contrasts
from eqjax.problem.from_data import accepts, observe
from eqjax.problem.problem import Problem


def _differences(data: Data) -> Data | None:
    """Return each occasion less the first that every subject has; None if there is no such occasion."""
    readings = data.readings
    everyone = np.ones(data.p, bool) if readings is None else np.bincount(readings.occasion) == sum(data.n)
    if not everyone.any() or data.exchangeable or data.instruments or data.has_repeats:
        return None
    reference = int(everyone.argmax())
    others = np.arange(data.p) != reference
    labels = tuple(f"{label} - {data.occasions[reference]}" for label in np.array(data.occasions)[others])
    data = replace(data, occasions=labels, times=data.times[others], factors=None)
    if readings is None:
        assert data.summary is not None
        summary, matrix = data.summary, np.eye(len(others))[others] - ~others
        return replace(
            data, summary=Summary(summary.means @ matrix.T, matrix @ summary.scatters @ matrix.T, summary.pooled)
        )

    kept = readings.occasion != reference  # a subject with that occasion alone has no difference
    values = readings.values - np.repeat(readings.values[~kept], readings.sizes)
    readings = replace(readings, values=values, occasion=readings.occasion - (readings.occasion > reference))
    data = replace(data, readings=readings).taking(np.flatnonzero(kept))
    return data if all(data.n) else None


def observe_or_difference(data: Data, question: Question) -> tuple[Data, Problem, Sample, tuple[str, ...]]:
    """Return the data that are tested, their problem and sample, and a note if they are differences."""
    if question.effect is not None:
        contrasts = as_contrasts(data, question.effect.contrasts)
        return contrasts, *observe(contrasts, question), ()
    try:
        return data, *observe(data, question), ()
    except DataError as error:
        simpler = question.on_differences
        if simpler is None or data.p < 3 or (changes := _differences(data)) is None:
            raise
        if question.mean != simpler.mean:
            advice = " With mean='free', sphericity is tested on the differences between occasions."
            raise DataError(f"{error}{advice if accepts(changes, simpler) else ''}") from None
    note = (
        "The covariance of all the occasions cannot be estimated from these data. Sphericity does not need it, "
        f"so the tests and estimates are those of the differences, such as {changes.occasions[0]!r}."
    )
    return changes, *observe(changes, replace(simpler, estimator=question.estimator)), (note,)
