"""Turn the matrices that callers pass, one a group or one an instrument, into `Readings`."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from eqjax.data.arrays import Floats, as_floats, as_labels
from eqjax.data.phrases import counted, listed, quoted
from eqjax.data.readings import Readings
from eqjax.errors import DataError


def group_matrices(groups: object) -> dict[str, Floats]:
    """Return one n x p matrix a label, from a mapping, a list of matrices or a single matrix."""
    arrays = _one_array_a_group(groups)
    if not arrays:
        raise DataError("There is no group. Give one n x p array a group.")
    labels = as_labels(groups if isinstance(groups, Mapping) else None, len(arrays), "group")
    matrices = {}
    for label, array in zip(labels, arrays, strict=True):
        matrix = as_floats(array, f"group {quoted(label)}")
        if np.isnan(matrix).all():
            raise DataError(f"Group {quoted(label)} has no values. Leave it out.")
        if matrix.ndim != 2:
            raise DataError(
                f"Group {quoted(label)} has shape {matrix.shape}. "
                "Give an n x p array: one row a subject, one column an occasion."
            )
        matrices[label] = matrix
    return matrices


def _one_array_a_group(groups: object) -> list[object]:
    if isinstance(groups, Mapping):
        return list(groups.values())
    if getattr(groups, "ndim", None) == 2 or len(getattr(groups, "shape", ())) == 2:
        return [groups]
    if not isinstance(groups, Iterable) or isinstance(groups, str | bytes):
        raise DataError(f"Expected one n x p array a group, not {quoted(groups)}. Files go to eqjax.read.")
    items = list(groups)
    if items and all(map(_is_row, items)):
        return [items]
    return items


def _is_row(item: object) -> bool:
    return isinstance(item, list | tuple) and len(item) > 0 and np.isscalar(item[0])


def instrument_matrices(names: Sequence[str], arrays: Sequence[ArrayLike]) -> list[Floats]:
    """Return each instrument's subjects x replicates matrix. All have the same number of rows."""
    matrices = [_replicates(array, name) for name, array in zip(names, arrays, strict=True)]
    subjects = len(matrices[0])
    for name, matrix in zip(names, matrices, strict=True):
        if len(matrix) != subjects:
            raise DataError(
                f"Instrument {quoted(names[0])} has {counted(subjects, 'row')} and {quoted(name)} "
                f"has {len(matrix):,}. Give one row a subject in both, with NaN for a gap."
            )
    return matrices


def _replicates(given: ArrayLike, name: str) -> Floats:
    array = as_floats(given, f"instrument {quoted(name)}")
    if array.ndim not in (1, 2) or np.isnan(array).all():
        raise DataError(f"Instrument {quoted(name)} needs values: one row a subject, one column a reading.")
    return array.reshape(len(array), -1)


def matrix_readings(
    matrices: Sequence[Floats], occasions: tuple[str, ...], notes: list[str]
) -> tuple[Readings, np.ndarray]:
    """Return the readings in the groups' matrices, and a mask of the occasions that have any.

    Subjects and occasions without a value are left out, with a note.
    """
    observed = [~np.isnan(matrix) for matrix in matrices]
    sizes = np.concatenate([mask.sum(axis=1) for mask in observed])
    kept_rows = [np.flatnonzero(mask.any(axis=1)) for mask in observed]
    n = [len(rows) for rows in kept_rows]
    column_of_reading = np.concatenate([np.nonzero(mask)[1] for mask in observed])
    is_used = np.bincount(column_of_reading, minlength=len(occasions)) > 0
    occasion_of_column = np.cumsum(is_used) - 1
    if len(sizes) > sum(n):
        notes.append(f"Left out {counted(len(sizes) - sum(n), 'subject')} with no value at all.")
    if not is_used.all():
        empty = [quoted(occasions[index]) for index in np.flatnonzero(~is_used)]
        notes.append(f"Left out {counted(len(empty), 'occasion')} with no value at all: {listed(empty)}.")
    readings = Readings(
        values=np.concatenate([matrix[mask] for matrix, mask in zip(matrices, observed, strict=True)]),
        occasion=occasion_of_column[column_of_reading],
        starts=np.append(0, np.cumsum(sizes[sizes > 0])),
        group=np.repeat(np.arange(len(n)), n),
        names=np.concatenate(kept_rows) + 1,
    )
    return readings, is_used
