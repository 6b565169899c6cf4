"""Checks that the occasions' times are what the structures take them for."""

import numpy as np

from eqjax.data.phrases import quoted
from eqjax.inference.estimates import fitted_matrices
from eqjax.inference.observed import Observed
from eqjax.models.structure import Structure

_MOST_SHOWN = 12
_EVEN = 1.15  # the longest step over the shortest; calendar months pass


def _shown(observed: Observed) -> str:
    data = observed.data
    pairs = zip(data.occasions[:_MOST_SHOWN], data.times, strict=False)
    each = (label if label == f"{time:g}" else f"{quoted(label)} = {time:g}" for label, time in pairs)
    return ", ".join(each) + ", ..." * (data.p > _MOST_SHOWN)


def _reads(observed: Observed, which: int) -> str:
    """What a model takes from the occasions. A user's may take anything, unless its correlations are all alike."""
    structure: Structure = observed.problem.pair[which].structure
    if not structure.user_defined:
        return structure.reads
    matrices = fitted_matrices(observed, which)
    deviations = np.sqrt(np.einsum("gii->gi", matrices))
    correlations = (matrices / deviations[:, :, None] / deviations[:, None])[:, ~np.eye(observed.data.p, dtype=bool)]
    return "times" if np.ptp(correlations, axis=1).max() > 1e-12 else ""


def guessed_times(observed: Observed) -> str | None:
    data = observed.data
    if not data._guessed or data.p < 3:
        return None
    affected = ("steps", "times", "order") if data._guessed == "order" else ("steps", "times")
    for which, model in enumerate(observed.problem.pair):
        if _reads(observed, which) in affected:
            what = "order and spacing" if data._guessed == "order" else "spacing"
            return (
                f"The {what} of the occasions had to be guessed, and {model.structure.name} depends on that. The "
                f"times used are {_shown(observed)}. Set them with occasion_times (--occasion-times), or for arrays "
                "give numbers as occasions."
            )
    return None


def uneven_steps(observed: Observed) -> str | None:
    steps = np.diff(observed.data.times)
    names = [model.structure.name for model in observed.problem.pair if model.structure.reads == "steps"]
    if not names or len(steps) < 2 or (np.ptp(np.sign(steps)) == 0 and abs(steps).max() <= _EVEN * abs(steps).min()):
        return None
    return (
        f"{names[0]} takes every two neighbouring occasions to be one step apart, but these are unevenly spaced: "
        f"{_shown(observed)}. The structure continuous_ar1 uses the times."
    )
