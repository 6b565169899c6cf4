"""Which entries of the groups' parameters are free, tied or fixed, and the linear algebra that follows.

Vectors are shaped [rows, groups, replicates] and matrices [rows, rows, groups, replicates], one block a group.
Where every row is a group's own, common to all groups, or fixed, the whole matrix is an arrow and is solved
in O(groups). Any other pattern of ties is assembled into one dense matrix.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from eqjax.numerics import linalg
from eqjax.numerics.runtime import stored

FIXED = -1


class Solution(NamedTuple):
    step: Array
    definite: Array  # [units, replicates]: the matrix was positive definite without repair


class Layout:
    """`slots[row, group]` numbers the free parameters from 0; entries that are tied have the same number.

    `joined` says that the likelihood does not split by group, so its derivatives come as one block.
    """

    def __init__(self, labels: np.ndarray, *, joined: bool = False) -> None:
        free = labels != FIXED
        self.slots: np.ndarray = np.full(labels.shape, FIXED)
        _, self.slots[free], uses = np.unique(labels[free], return_inverse=True, return_counts=True)
        self.size, self.joined = len(uses), joined
        self.free = free
        self.tied = free & (np.append(uses, 0)[self.slots] > 1)
        own = np.all(free & ~self.tied, axis=1)
        alike = np.all(self.slots == self.slots[:, :1], axis=1)
        common = alike & self.tied[:, 0] & (np.append(uses, 0)[self.slots[:, 0]] == labels.shape[1])
        self.own, self.common = np.flatnonzero(own), np.flatnonzero(common)
        self.arrow = not joined and bool(np.all(own | common | ~free.any(axis=1)))
        self.separable = self.arrow and not common.any()  # each group is then a problem of its own
        self._key = (self.slots.shape, self.slots.tobytes(), joined)

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"Layout({self.slots.tolist()}, joined={self.joined})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and self._key == other._key

    @cached_property
    def unconstrained(self) -> bool:
        return self.arrow and len(self.own) == len(self.slots)

    def by_unit(self, values: Array) -> Array:
        """[groups, replicates] summed over the groups that have to be fitted together."""
        return values if self.separable else linalg.over_groups(values)

    def gather(self, vector: Array) -> Array:
        """[slots, 1, replicates]: the sum over each free parameter's entries."""
        lanes = vector.shape[-1]
        sums = jnp.zeros((self.size + 1, lanes)).at[self.slots.ravel()].add(vector.reshape(-1, lanes))
        return sums[:-1, None]

    def spread(self, vector: Array) -> Array:
        """From slots back to rows and groups, with zero where an entry is fixed."""
        return jnp.concatenate([vector[:, 0], jnp.zeros((1, vector.shape[-1]))])[self.slots]

    def pool(self, vector: Array) -> Array:
        """Each entry replaced by the sum over the entries it is tied to."""
        if not self.arrow:
            return jnp.where(self.free[..., None], self.spread(self.gather(vector)), vector.reshape(self._shape))
        if self.separable:
            return vector
        return jnp.where(self.tied[:, :1, None], linalg.over_groups(vector), vector)

    @property
    def _shape(self) -> tuple[int, ...]:
        return (*self.slots.shape, -1)

    def dense(self, matrix: Array, columns: "Layout | None" = None) -> Array:
        """[slots, slots, 1, replicates]; the columns may belong to another layout."""
        columns = columns or self
        down, across = self.slots.reshape(matrix.shape[0], -1), columns.slots.reshape(matrix.shape[1], -1)
        sums = jnp.zeros((self.size + 1, columns.size + 1, matrix.shape[-1]))
        return sums.at[down[:, None], across[None]].add(matrix)[:-1, :-1, None]

    def solve(self, matrix: Array, vector: Array, damping: Callable[[Array], Array] | None = None) -> Solution:
        """Solve a symmetric system in the free parameters.

        `damping(step)` gives a factor [groups, replicates]. It shortens each group's own part of the step, and
        the common part, separately: the result still climbs, and one far group does not slow the rest.
        """

        def shortened(step: Array, together: bool) -> Array:
            if damping is None:
                return step
            factor = damping(step)
            return step * (factor.min(0) if together else factor)

        if self.size == 0:
            return Solution(jnp.zeros_like(vector).reshape(self._shape), jnp.ones(vector.shape[-2:], bool))
        if not self.arrow:
            inverse, definite = linalg.positive_inverse(self.dense(matrix))
            return Solution(shortened(self.spread(linalg.matvec(inverse, self.gather(vector))), True), definite)

        own, common = self.own, self.common
        if self.separable:
            inverse, definite = linalg.positive_inverse(_block(matrix, own, own))
            return Solution(shortened(self._place(linalg.matvec(inverse, _rows(vector, own)), None), False), definite)

        corner, pull = _block(matrix, common, common), _rows(vector, common)
        if len(own):
            inverse, each = linalg.positive_inverse(_block(matrix, own, own))
            alone = linalg.matvec(inverse, _rows(vector, own))
            coupling = linalg.matmul(inverse, _block(matrix, own, common))
            corner = corner - linalg.matmul(_block(matrix, common, own), coupling)
            pull = pull - linalg.matvec(_block(matrix, common, own), alone)
        inverse, definite = linalg.positive_inverse(linalg.over_groups(corner))
        shift = stored(linalg.matvec(inverse, linalg.over_groups(pull)))
        if not len(own):
            return Solution(jnp.broadcast_to(shortened(self._place(None, shift), False), vector.shape), definite)
        shift = stored(_rows(shortened(self._place(None, shift), False), common))
        step = shortened(self._place(alone, None), False) + self._place(-linalg.matvec(coupling, shift), shift)
        return Solution(step, definite & (self.by_unit(jnp.where(each, 0.0, 1.0)) == 0))

    def _place(self, own: Array | None, common: Array | None) -> Array:
        """Own and common rows put back in their order, with zeros for the rest."""
        parts = [(rows, part) for rows, part in ((self.own, own), (self.common, common)) if part is not None]
        shape = jnp.broadcast_shapes(*(part.shape[1:] for _, part in parts))
        if len(self.slots) > linalg.SMALL:
            whole = jnp.zeros((len(self.slots), *shape))
            for rows, part in parts:
                whole = whole.at[rows].set(jnp.broadcast_to(part, (len(rows), *shape)))
            return whole
        found: dict[int, Array | float] = {int(row): part[i] for rows, part in parts for i, row in enumerate(rows)}
        return jnp.stack([jnp.broadcast_to(found.get(row, 0.0), shape) for row in range(len(self.slots))])

    def logdet(self, matrix: Array, *, own_only: bool = False) -> Array:
        """The log-determinant in the free parameters, [replicates]; NaN if the determinant is negative."""
        if not self.arrow:
            return signed_logdet(self.dense(matrix))
        own, common = self.own, self.common
        result, corner = jnp.zeros(matrix.shape[-1]), None
        if len(common) and not own_only:
            corner = _block(matrix, common, common)
        if len(own):
            result = signed_logdet(_block(matrix, own, own))
        if corner is None:
            return result
        if len(own):
            inverse = linalg.general_inverse(_block(matrix, own, own))[0]
            corner = corner - linalg.matmul(_block(matrix, common, own), inverse, _block(matrix, own, common))
        return result + signed_logdet(linalg.over_groups(corner))


def signed_logdet(blocks: Array) -> Array:
    """The sum of the blocks' log-determinants; NaN if one of the determinants is negative."""
    _, sign, logdet = linalg.general_inverse(blocks)
    return stored(jnp.where(sign > 0, logdet, jnp.nan)).sum(0)


def _rows(array: Array, rows: np.ndarray, axis: int = 0) -> Array:
    contiguous = len(rows) > 0 and rows[-1] - rows[0] == len(rows) - 1
    return array[(slice(None),) * axis + (slice(rows[0], rows[-1] + 1) if contiguous else rows,)]


def _block(matrix: Array, rows: np.ndarray, columns: np.ndarray) -> Array:
    return _rows(_rows(matrix, rows), columns, axis=1)
