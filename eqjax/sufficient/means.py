"""The mean as a linear model: columns that each group has to itself, and columns that all share."""

from typing import NamedTuple

import numpy as np

from eqjax.sufficient.design import Design


class Regressors(NamedTuple):
    """For each block [rows, columns, terms, groups], or None where its mean is zero."""

    blocks: tuple[np.ndarray | None, ...]
    shared: np.ndarray  # [columns]
    used: np.ndarray  # [columns, groups]: a group may lack an occasion


def _columns(mean: str, p: int, instrument_of: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """0/1 indicators, [occasions, columns], as nlme codes them: a group's own, then the shared ones."""
    none = np.zeros((p, 0))
    if mean == "free":
        return np.eye(p), none
    if mean == "instrument":
        return np.eye(2)[instrument_of], none
    return np.ones((p, 1)), np.eye(p)[:, 1:] if mean == "parallel" else none


def regressors(design: Design, mean: str) -> Regressors:
    shapes = design.shapes * (design.subjects > 0)
    if design.rotation == "dense":
        own, common = _columns(mean, design.p, design.instrument_of)
        first = np.hstack([own, common])[:, :, None, None] * shapes[:, None]
        shared = np.arange(first.shape[1]) >= own.shape[1]
    else:
        first = np.eye(len(shapes))[:, :, None, None] * np.sqrt(shapes)
        shared = np.zeros(len(shapes), bool)
    used = first.any(axis=(0, 2))
    used[shared] = used[shared].any(axis=1, keepdims=True)
    others = {"dense": 0, "exchangeable": 1, "instruments": 2}[design.rotation]
    return Regressors((first, *[None] * others), shared, used)


def absorbed(design: Design, mean: str) -> list[np.ndarray] | None:
    """How many copies of each block have a mean of their own, if those are all the mean there is.

    Such means are estimated by the sample means whatever the covariance, so no fit has to carry them.
    """
    if len(design.subjects) > 1:
        return None
    one = np.ones_like(design.subjects)
    if design.rotation == "exchangeable":
        return [one, (design.sizes - 1) * (mean == "free")]
    if design.rotation == "instruments":
        return [one, 0 * one, 0 * one]
    return [one] if mean == "free" else None


def fitted_cells(sums: np.ndarray, counts: np.ndarray, mean: str, instrument_of: np.ndarray | None) -> np.ndarray:
    """A mean of this kind, [groups, occasions], close to the cell averages `sums / counts`."""

    def average(total: np.ndarray, count: np.ndarray) -> np.ndarray:
        return total / np.maximum(count, 1)

    if mean == "free":
        return average(sums, counts)
    if mean == "instrument":
        own, _ = _columns(mean, sums.shape[1], instrument_of)
        return average(sums @ own, counts @ own) @ own.T
    profile = np.zeros(sums.shape[1])
    for _ in range(20 if mean == "parallel" else 1):
        level = average((sums - counts * profile).sum(1), counts.sum(1))[:, None]
        fitted = level + profile
        profile = average((sums - counts * level).sum(0), counts.sum(0))
    return fitted
