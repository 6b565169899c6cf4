"""Checks that the occasions' times are what the structures take them for."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from eqjax.data.container import Data
from eqjax.data.phrases import quoted
from eqjax.data.readings import aligned_times
from eqjax.fitting.solution import Solution
from eqjax.models.structure import Structure

_MOST_SHOWN = 12
_EVEN = 1.15  # the longest step over the shortest; calendar months pass


def _typical_times(data: Data) -> np.ndarray:
    """Return the occasions' times, apart from when each subject entered."""
    readings = data.readings
    if readings is None or readings.times is None or data.complete or data.exchangeable:
        return data.times
    return aligned_times(readings.times, readings.subject, readings.occasion)


def _shown(data: Data) -> str:
    pairs = zip(data.occasions[:_MOST_SHOWN], _typical_times(data), strict=False)
    shown = [label if label == f"{time:g}" else f"{quoted(label)} = {time:g}" for label, time in pairs]
    return ", ".join([*shown, "..."] if data.p > _MOST_SHOWN else shown)


def _reads(structure: Structure, solution: Solution) -> str:
    """Say what a model takes from the occasions. A user's may take anything, unless its correlations are all alike."""
    if not structure.user_defined or structure is not solution.model.structure:  # the fit's matrix is not a part's
        return structure.reads
    deviations = np.sqrt(np.einsum("gii->gi", solution.matrices))
    is_off_diagonal = ~np.eye(deviations.shape[1], dtype=bool)
    correlations = (solution.matrices / deviations[:, :, None] / deviations[:, None])[:, is_off_diagonal]
    return "times" if np.ptp(correlations, axis=1).max() > 1e-12 else ""


def _series(data: Data, solutions: Sequence[Solution]) -> Iterator[tuple[Data, Structure, Solution]]:
    """Yield each structure with its occasions and its fit. A product has two, one for each factor."""
    for solution in solutions:
        if (parts := solution.model.structure.parts) is None or data.factors is None:
            yield data, solution.model.structure, solution
            continue
        for part, (_, labels, times, _, guessed) in zip(parts, data.factors, strict=True):
            yield replace(data, occasions=labels, times=np.array(times), guessed=guessed, readings=None), part, solution


def guessed_times(data: Data, solutions: Sequence[Solution]) -> str | None:
    for own, structure, solution in _series(data, solutions) if data.p > 2 else ():
        affected = ("steps", "times", "order") if own.guessed == "order" else ("steps", "times")
        if own.guessed and own.p > 2 and _reads(structure, solution) in affected:
            what = "order and spacing" if own.guessed == "order" else "spacing"
            return (
                f"The {what} of the occasions had to be guessed, and {structure.name} depends on "
                f"that. The times used are {_shown(own)}. Set them with occasion_times (--occasion-times), or for "
                "arrays give numbers as occasions."
            )
    return None


def is_evenly_spaced(data: Data) -> bool:
    steps = np.diff(_typical_times(data))
    return len(steps) < 2 or bool(np.ptp(np.sign(steps)) == 0 and abs(steps).max() <= _EVEN * abs(steps).min())


def uneven_steps(data: Data, solutions: Sequence[Solution]) -> str | None:
    for own, structure, _ in _series(data, solutions):
        if structure.reads == "steps" and not is_evenly_spaced(own):
            return (
                f"{structure.name} takes every two neighbouring occasions to be one step apart, but these are unevenly "
                f"spaced: {_shown(own)}. The structure continuous_ar1 uses the times."
            )
    return None
