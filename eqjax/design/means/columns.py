"""A mean's design matrix on some data: named, of full rank, and made orthogonal for the fit."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from jaxtyping import Float

from eqjax.backend.aliases import Tensor
from eqjax.data.container import Data
from eqjax.data.readings import Readings
from eqjax.design.formula import Formula
from eqjax.design.formula.coding import DesignMatrix, Parts

_ALIASED = 1e-9  # of a column's length, what may be left of it beside the earlier ones
_ESTIMABLE = 1e-8

_made: WeakKeyDictionary[Readings, dict[str, "Columns"]] = WeakKeyDictionary()


class Columns(NamedTuple):
    """The design matrix is `basis @ triangle`. A mean of zero has one column of zeros, and no name."""

    names: tuple[str, ...]
    basis: Float[np.ndarray, "readings columns"]  # orthogonal, each with a mean square of 1
    triangle: Float[np.ndarray, "columns columns"]
    aliased: tuple[str, ...]  # those that were dropped
    aliased_loadings: Float[np.ndarray, "columns aliased"]  # they are `basis @ aliased_loadings`
    parts: tuple[Parts, ...]  # the recipe of each column that was kept, and then of each that was dropped

    def rows_in_basis(self, written: Float[np.ndarray, "rows parts"]) -> tuple[np.ndarray, np.ndarray]:
        """Return rows of the formula's columns as rows of the basis, and what that misses of the dropped columns.

        A row that misses nothing is estimable: the data tell its product with the coefficients.
        """
        kept, dropped = np.split(written, [len(self.names)], axis=1)
        rows = np.linalg.solve(self.triangle.T, kept.T).T
        lengths = np.linalg.norm(self.aliased_loadings, axis=0)
        size = np.abs(dropped) + np.outer(np.linalg.norm(rows, axis=1), lengths)
        missed = dropped - rows @ self.aliased_loadings
        return rows, np.where(np.abs(missed) > _ESTIMABLE * size, missed, 0.0)

    def residuals(self, values: Tensor) -> Tensor:
        """Return the least squares residuals of one number a reading, or of several columns; in NumPy or JAX."""
        for _ in range(2):  # the second pass removes the rounding that a large offset leaves in the first
            values = values - self.basis @ (self.basis.T / len(self.basis) @ values)
        return values

    def holds(self, other: "Columns") -> bool:
        return bool(np.abs(self.residuals(other.basis)).max() < 1e-6)

    def is_like(self, other: "Columns") -> bool:
        """Say whether the two give the same likelihood, under REML too."""
        logdets = [np.log(np.diag(columns.triangle)).sum() for columns in (self, other)]
        return len(self.names) == len(other.names) and abs(logdets[0] - logdets[1]) < 1e-8 and self.holds(other)


def columns_of(data: Data, mean: str) -> Columns:
    assert data.readings is not None
    made = _made.setdefault(data.readings, {})
    if mean not in made:
        if len(made) > 3:
            made.clear()
        made[mean] = _orthogonalised(Formula(mean, data).matrix())
    return made[mean]


def _orthogonalised(written: DesignMatrix) -> Columns:
    """Apply Gram and Schmidt's process, which keeps the order of the columns and so drops the later of two."""
    names, matrix, parts = written
    count, width = matrix.shape
    basis, triangle = np.zeros((max(width, 1), count)), np.eye(max(width, 1))
    kept: list[int] = []
    for index, column in enumerate(matrix.T):
        rank, size = len(kept), np.abs(column).max() or 1.0
        left, along = column / size, np.zeros(rank)
        whole = np.linalg.norm(left)
        for _ in range(2):
            step = basis[:rank] @ left / count
            left, along = left - step @ basis[:rank], along + step
        if np.linalg.norm(left) > _ALIASED * whole:
            length = np.linalg.norm(left) / np.sqrt(count)
            basis[rank], triangle[: rank + 1, rank] = left / length, np.append(along, length) * size
            kept.append(index)
    rank, dropped = max(len(kept), 1), sorted(set(range(width)) - set(kept))
    return Columns(
        names=tuple(names[index] for index in kept),
        basis=basis[:rank].T,
        triangle=triangle[:rank, :rank],
        aliased=tuple(names[index] for index in dropped),
        aliased_loadings=basis[:rank] @ matrix[:, dropped] / count,
        parts=tuple(parts[index] for index in (*kept, *dropped)),
    )
