"""Which entries of the groups' parameters are free, tied or fixed, and the linear algebra that follows.

Vectors and matrices come as one block a group. Where every row is a group's own, common to all groups, or fixed,
the whole matrix is an arrow and is solved in O(groups). Any other pattern is assembled into one dense matrix.
"""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from eqjax.backend import linalg
from eqjax.backend.aliases import SameKind, Tensor
from eqjax.backend.namespace import xp
from eqjax.backend.sums import sum_by
from eqjax.core.derivatives import Matrix, Vector

FIXED = -1

Point = Float[SameKind, "groups rows"]
Cell = tuple[int, int]  # a group and a row


@jax.tree_util.register_static
class Ties:
    """The pattern of free, tied and fixed entries in the groups' rows.

    `slots` numbers the free parameters from 0, row by row; entries that are tied have the same number.
    `joined` says that the likelihood does not split by group, so its derivatives come as one block.
    `coupled` says that equations link the free parameters, so the matrix is dense whatever the pattern.
    """

    def __init__(self, labels: Int[np.ndarray, "groups rows"], *, joined: bool = False, coupled: bool = False) -> None:
        self.free = free = labels != FIXED
        self.slots: np.ndarray = np.full(labels.shape, FIXED)
        _, self.slots[free], uses = np.unique(labels[free], return_inverse=True, return_counts=True)
        self.size = len(uses)
        self.joined, self.coupled = joined, coupled
        members = np.append(uses, 0)[self.slots]  # how many entries share each entry's slot; 0 where it is fixed
        self.tied = members > 1
        own = np.all(free & ~self.tied, axis=0)
        common = np.all(self.slots == self.slots[0], axis=0) & self.tied[0] & (members[0] == len(labels))
        self.own, self.common = np.flatnonzero(own), np.flatnonzero(common)
        self.arrow = not (joined or coupled) and bool(np.all(own | common | ~free.any(axis=0)))
        self.separable = self.arrow and not common.any()  # each group is then a problem of its own
        self.signature = (self.slots.shape, self.slots.tobytes(), joined, coupled)  # all that tells ties apart

    def __hash__(self) -> int:
        return hash(self.signature)

    def __repr__(self) -> str:
        return f"Ties({self.slots.tolist()}, joined={self.joined}, coupled={self.coupled})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Ties) and self.signature == other.signature

    @cached_property
    def unconstrained(self) -> bool:
        return self.arrow and len(self.own) == self.slots.shape[1]

    def by_unit(self, values: Float[Array, " parts"]) -> Float[Array, " units"]:
        """Return the sums over each unit: the groups that have to be fitted together."""
        return values if self.separable else values.sum(0, keepdims=True)

    def gather(self, vector: Tensor) -> Vector:
        """Return the sum over each free parameter's entries."""
        return _summed(vector, self.slots, self.free, self.size)[None]

    def gather_rows(self, vectors: Float[Tensor, "count groups rows"]) -> Float[SameKind, "count slots"]:
        """Return those sums for each of several vectors."""
        return xp.where(self.free, vectors, 0.0).reshape(len(vectors), -1) @ self._membership

    @cached_property
    def _membership(self) -> Float[np.ndarray, "entries slots"]:
        return 1.0 * (self.slots.reshape(-1, 1) == np.arange(self.size))

    def spread(self, vector: Float[Tensor, "1 slots"]) -> Point:
        """Return the slots' values by group and row, with zero where an entry is fixed."""
        return xp.append(vector[0], 0.0)[self.slots]

    def pool(self, vector: Vector) -> Point:
        """Return the vector with each entry replaced by the sum over the entries it is tied to."""
        if not self.arrow:
            return xp.where(self.free, self.spread(self.gather(vector)), vector.reshape(self.slots.shape))
        return xp.where(self.tied[0], vector.sum(0), vector)

    def dense(self, matrix: Tensor, columns: "Ties | None" = None) -> Matrix:
        """Return the whole matrix in the free parameters. Its columns may belong to other ties."""
        other = self if columns is None else columns
        down, across = self.slots.reshape(len(matrix), -1), other.slots.reshape(len(matrix), -1)
        cells = down[:, :, None] * other.size + across[:, None]
        free = linalg.outer(down != FIXED, across != FIXED)
        return _summed(matrix, cells, free, self.size * other.size).reshape(1, self.size, other.size)

    def without(self, fixed: Bool[np.ndarray, "groups rows"]) -> "Ties":
        """Return the ties once these entries are fixed too."""
        return Ties(np.where(fixed, FIXED, self.slots), joined=self.joined, coupled=self.coupled)

    def solve(
        self, matrix: Matrix, vector: Vector, damping: Callable[[Point], Float[Array, " groups"]] | None = None
    ) -> tuple[Point, Bool[Array, " units"]]:
        """Solve a symmetric system in the free parameters, and say whether it was positive definite without repair.

        `damping(step)` shortens each group's own part of the step, and the common part, separately: the result
        still climbs, and one far group does not slow the rest.
        """

        def shortened(step: Point) -> Point:
            if damping is None:
                return step
            return step * (damping(step)[:, None] if self.arrow else damping(step).min())

        if self.size == 0:
            return xp.zeros(self.slots.shape), xp.ones(len(vector), bool)
        if not self.arrow:
            inverse, _, definite = linalg.positive_inverse(self.dense(matrix))
            return shortened(self.spread(linalg.matvec(inverse, self.gather(vector)))), definite

        own, common = self.own, self.common
        step = xp.zeros(self.slots.shape)
        own_definite = xp.ones(len(vector), bool)
        if len(own):
            inverse, _, own_definite = linalg.positive_inverse(_block(matrix, own, own))
            alone = linalg.matvec(inverse, _select(vector, own))
            step = shortened(self._placed(alone, own))
        if self.separable:
            return step, own_definite

        corner = _block(matrix, common, common)
        pull = _select(vector, common)
        if len(own):
            coupling = inverse @ _block(matrix, own, common)
            corner = corner - _block(matrix, common, own) @ coupling
            pull = pull - linalg.matvec(_block(matrix, common, own), alone)
        inverse, _, definite = linalg.positive_inverse(self.by_unit(corner))
        shift = shortened(self._placed(linalg.matvec(inverse, self.by_unit(pull)), common))
        if len(own):
            step = step - self._placed(linalg.matvec(coupling, _select(shift, common)), own)
        return step + shift, definite & own_definite.all()

    def _placed(self, part: Vector, rows: np.ndarray) -> Vector:
        """Return these rows back in their places, with zeros for the rest."""
        whole = xp.zeros((len(part), self.slots.shape[1]))
        done = 0
        for start, stop in _runs(tuple(rows.tolist())):
            whole = whole + xp.pad(part[:, done : done + stop - start], ((0, 0), (start, whole.shape[1] - stop)))
            done += stop - start
        return whole

    def logdet(self, matrix: Matrix, *, own_only: bool = False) -> Float[Array, ""]:
        """Return the log-determinant in the free parameters; NaN if that of a block is negative."""
        if self.size == 0:
            return xp.zeros(())
        if not self.arrow:
            return linalg.logdet(self.dense(matrix))[0]
        own, common = self.own, self.common
        result = linalg.logdet(_block(matrix, own, own)).sum() if len(own) else xp.zeros(())
        if own_only or not len(common):
            return result
        corner = _block(matrix, common, common)
        if len(own):
            coupling = linalg.inv(_block(matrix, own, own)) @ _block(matrix, own, common)
            corner = corner - _block(matrix, common, own) @ coupling
        return result + linalg.logdet(corner.sum(0))

    def trace_of_ratio(self, matrix: Matrix, numerator: Matrix) -> Float[Array, ""]:
        """Return tr(matrix^-1 numerator) in the free parameters, for symmetric matrices."""
        if self.size == 0:
            return xp.zeros(())
        if not self.arrow:
            return linalg.trace_of_product(linalg.inv(self.dense(matrix)), self.dense(numerator))[0]
        own, common = self.own, self.common
        result = xp.zeros(())
        if len(own):
            inverse = linalg.inv(_block(matrix, own, own))
            result = linalg.trace_of_product(inverse, _block(numerator, own, own)).sum()
        if not len(common):
            return result
        rows = np.flatnonzero(self.free[0])  # the others may hold NaN
        loading: Tensor = 1.0 * (common[:, None] == rows)
        if len(own):  # each group's own parameters follow the common ones
            loading = loading - _block(matrix, common, own) @ inverse @ (1.0 * (own[:, None] == rows))
        corner, of_numerator = ((loading @ _block(m, rows, rows) @ loading.mT).sum(0) for m in (matrix, numerator))
        return result + linalg.trace_of_product(linalg.inv(corner), of_numerator)


@lru_cache(maxsize=256)
def no_ties(shape: tuple[int, ...], joined: bool) -> Ties:
    return Ties(np.arange(math.prod(shape)).reshape(shape), joined=joined)


def _summed(values: Tensor, index: Tensor, kept: Tensor, count: int) -> Array:
    """Return the sums of the kept values by index. The others may be NaN, so they go to the first sum as zeros."""
    values = xp.where(kept, values.reshape(kept.shape), 0.0)
    return sum_by(values.ravel(), (index * kept).ravel(), max(count, 1))[:count]


@lru_cache(maxsize=1024)
def _runs(rows: tuple[int, ...]) -> list[tuple[int, int]]:
    """Return the start and the stop of each run of consecutive rows."""
    breaks = np.flatnonzero(np.diff(rows) > 1) + 1
    return [(int(run[0]), int(run[-1]) + 1) for run in np.split(np.array(rows), breaks)]


def _select(array: Array, rows: np.ndarray) -> Array:
    runs = [array[..., start:stop] for start, stop in _runs(tuple(rows.tolist()))]
    return runs[0] if len(runs) == 1 else xp.concatenate(runs, -1)


def _block(matrix: Matrix, rows: np.ndarray, columns: np.ndarray) -> Matrix:
    return _select(_select(matrix, columns).mT, rows).mT
