"""Check published means and covariance matrices, and turn them into sums of squares."""

import numpy as np
from numpy.typing import ArrayLike

from eqjax.data.arrays import Floats, Integers, as_floats
from eqjax.data.phrases import counted, quoted
from eqjax.errors import DataError

# How far rounding for print may move one correlation.
_ROUNDING = 0.005
_FLOAT_NOISE = 1e-9


def sizes_and_means(n: ArrayLike, means: ArrayLike) -> tuple[Integers, Floats]:
    """Return K group sizes and a K x p matrix of means. A single size serves every group."""
    matrix = np.atleast_2d(_without_gaps(means, "the means"))
    if matrix.ndim != 2 or matrix.size == 0:
        raise DataError(f"The means have shape {matrix.shape}. Give one row of p occasion means a group.")
    sizes = _without_gaps(n, "n")
    if sizes.ndim == 0:
        sizes = np.full(len(matrix), sizes)
    if sizes.shape != (len(matrix),):
        raise DataError(
            f"n has {counted(sizes.size, 'size')} but the means have {counted(len(matrix), 'row')}. "
            "Give one size and one row of p occasion means a group."
        )
    if ((sizes < 1) | (sizes > 2**53) | (sizes != np.round(sizes))).any():
        raise DataError(f"n is {sizes.tolist()}. Give whole numbers of subjects, at least 1 a group.")
    return sizes.astype(np.int64), matrix


def published_correlations(icc: ArrayLike, n: ArrayLike, p: ArrayLike) -> tuple[Floats, Integers, Integers]:
    """Return each group's icc, n and p. A single n or p serves every group."""
    correlations = np.atleast_1d(_without_gaps(icc, "icc"))
    subjects = np.atleast_1d(_without_gaps(n, "n"))
    sizes = np.atleast_1d(_without_gaps(p, "p"))
    shapes = ((1,), correlations.shape)
    if correlations.ndim > 1 or not correlations.size or subjects.shape not in shapes or sizes.shape not in shapes:
        raise DataError("Give one icc a group; and one n and one p, or one of each a group.")
    correlations, subjects, sizes = np.broadcast_arrays(correlations, subjects, sizes)
    for name, counts, most in (("n", subjects, 2**53), ("p", sizes, 10**6)):
        if ((counts < 2) | (counts > most) | (counts != np.round(counts))).any():
            raise DataError(f"{name} is {counts.tolist()}. Give whole numbers from 2 up.")
    impossible = np.flatnonzero((correlations >= 1) | (correlations <= -1 / (sizes - 1)))
    if impossible.size:
        index = impossible[0]
        raise DataError(
            f"An icc of {correlations[index]:g} is impossible: with p = {sizes[index]:g} it lies between "
            f"{-1 / (sizes[index] - 1):.3g} and 1. Give that of single readings, ICC(1,1)."
        )
    return correlations, subjects.astype(np.int64), sizes.astype(np.int64)


def scatter_matrices(
    groups: tuple[str, ...],
    sizes: Integers,
    p: int,
    covariances: ArrayLike | None,
    within: ArrayLike | None,
    notes: list[str],
) -> tuple[Floats, bool]:
    """Return each group's sums of squares and products, and whether they are shares of a pooled matrix."""
    if (covariances is None) == (within is None):
        raise DataError(
            "Give either covariances (one matrix a group, or one pooled matrix) "
            "or within (the pooled sums of squares and products), and not both."
        )
    name = "covariances" if within is None else "within"
    given = _without_gaps(covariances if within is None else within, name)
    freedom = (sizes - 1.0)[:, None, None]
    if within is None and given.shape == (len(groups), p, p):
        checked = [
            _checked(matrix, f"The covariance matrix of group {quoted(label)}", notes)
            for label, matrix in zip(groups, given, strict=True)
        ]
        return freedom * np.array(checked), False
    if given.shape != (p, p):
        alternative = f", or {len(groups)} of them" if within is None else ""
        raise DataError(
            f"{name} has shape {given.shape}, but the means have {counted(p, 'occasion')}. "
            f"Give one {p} x {p} matrix{alternative}."
        )
    if freedom.sum() == 0:
        raise DataError("With one subject a group there is no pooled covariance. Check n.")
    pooled = _checked(given, "The pooled matrix", notes)
    shares = freedom if within is None else freedom / freedom.sum()
    return shares * pooled, len(groups) > 1


def _without_gaps(given: object, what: str) -> Floats:
    array = as_floats(given, what)
    if np.isnan(array).any():
        raise DataError(f"Found a missing entry in {what}. Summaries must be complete; raw data may have gaps.")
    return array


def _checked(matrix: Floats, what: str, notes: list[str]) -> Floats:
    """Return the symmetric part of a covariance matrix. Faults are judged on the scale of correlations."""
    variances = np.diag(matrix)
    if (variances < 0).any():
        row = int(np.argmin(variances)) + 1
        raise DataError(f"{what} has a negative variance in row {row}. Check it against its source.")
    bound = np.outer(np.sqrt(variances), np.sqrt(variances))
    symmetric = matrix / 2 + matrix.T / 2
    for faulty, fault in (
        (np.abs(matrix - symmetric) > _ROUNDING / 2 * bound, "is not symmetric"),
        (np.abs(symmetric) > (1 + _ROUNDING) * bound, "implies a correlation beyond -1 or 1"),
    ):
        if faulty.any():
            row, column = np.argwhere(faulty)[0] + 1
            raise DataError(
                f"{what} {fault} at row {row}, column {column}, so it is no covariance matrix. "
                "Check it against its source, and fill in both triangles."
            )
    smallest = np.linalg.eigvalsh(symmetric / np.where(bound > 0, bound, 1))[0]
    # Independent rounding errors move an eigenvalue by about sqrt(p) times their size.
    if smallest < -_ROUNDING * np.sqrt(len(matrix)):
        raise DataError(
            f"{what} is not positive semidefinite (its correlations have the eigenvalue {smallest:.3g}), "
            "so it is no covariance matrix. Check it against its source."
        )
    if smallest < -_FLOAT_NOISE:
        notes.append(f"{what} has a slightly negative eigenvalue, taken to come from rounding.")
    if (np.abs(matrix - symmetric) > _FLOAT_NOISE * bound).any():
        notes.append(f"{what} is slightly asymmetric; its two triangles were averaged.")
    return symmetric
