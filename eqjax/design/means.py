"""The named means as linear models: columns that each group has to itself, and columns that all share."""

from typing import Any

import numpy as np
from jaxtyping import Float

from eqjax.data.container import Data
from eqjax.data.readings import Readings

MEANS = ("constant", "instrument", "parallel", "free")  # each is a special case of those after it


def is_formula(mean: str) -> bool:
    return "~" in mean


def usual_mean(data: Data) -> str:
    """Free, if the subjects have most of their occasions in common."""
    return "constant" if data.exchangeable or data.is_irregular else "free"


def columns(mean: str, p: int, instrument_of: Any) -> tuple[Float[np.ndarray, "p own"], Float[np.ndarray, "p shared"]]:
    """0/1 indicators, as nlme codes them."""
    none = np.zeros((p, 0))
    if mean == "free":
        return np.eye(p), none
    if mean == "instrument":
        return np.eye(instrument_of.max() + 1)[instrument_of], none
    return np.ones((p, 1)), np.eye(p)[:, 1:] if mean == "parallel" else none


def fitted_cells(sums: Any, counts: Float[np.ndarray, "groups p"], mean: str, instrument_of: Any) -> Any:
    """A mean of this kind, [groups, occasions], close to the cell averages `sums / counts`. The sums may be traced."""

    def average(total: Any, count: np.ndarray) -> Any:
        return total / np.maximum(count, 1)

    if mean == "free":
        return average(sums, counts)
    if mean == "instrument":
        own, _ = columns(mean, sums.shape[1], instrument_of)
        return average(sums @ own, counts @ own) @ own.T
    profile = np.zeros(sums.shape[1])
    for _ in range(20 if mean == "parallel" else 1):
        level = average((sums - counts * profile).sum(1), counts.sum(1))[:, None]
        fitted = level + profile
        profile = average((sums - counts * level).sum(0), counts.sum(0))
    return fitted


def residuals(readings: Readings, data: Data, mean: str) -> Float[np.ndarray, " readings"]:
    """The values less a fitted mean of this kind. No statistic depends on which, so a near one will do."""
    groups = len(data.groups)
    group = np.repeat(readings.group, np.diff(readings.starts))
    width, occasion = (1, 0) if mean == "constant" else (data.p, readings.occasion)
    cell = group * width + occasion
    counts = np.bincount(cell, minlength=groups * width).reshape(groups, -1)
    values = readings.values
    for _ in range(2):  # the second pass removes the rounding that a large offset leaves in the first
        sums = np.bincount(cell, values, groups * width).reshape(groups, -1)
        values = values - fitted_cells(sums, counts, mean, data.instrument_of).ravel()[cell]
    return values
