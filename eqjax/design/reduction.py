"""From one number a reading to a design's sample, and back, in NumPy or within a program."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from eqjax.backend.aliases import SameKind, Tensor
from eqjax.backend.linalg import outer
from eqjax.backend.sums import joined, sum_by
from eqjax.design.sample import Block, Sample

_WIDE = 12
_MANY_PRODUCTS = 2**22

Values = Float[Tensor, " readings"]
Vectors = Float[Tensor, "members size"]


class Members(NamedTuple):
    """The vectors that make up one block: one a subject, or for a block of errors one number a reading.

    Those of a cell have one covariance. A few orthonormal `combinations` of them hold all that depends on the mean.
    Each of those is the mean of a term, and what they leave is scatter.
    """

    observed: Float[Tensor, "members size"]
    subject: Int[Tensor, " members"]
    cell: Int[Tensor, " members"]
    term: Int[Tensor, " members"]  # of all the groups' terms in a row, that which takes its scatter
    combinations: Float[Tensor, "members rank"]
    term_of: Int[Tensor, "cells rank"]  # each combination's
    combination_of: Int[Tensor, "groups terms"]  # of all the cells' in a row
    scale: Float[Tensor, "groups terms"]  # from a combination to its term's mean; 0 where a term has none

    def _combined(self, vectors: Vectors) -> tuple[Float[Tensor, "cells rank size"], Vectors]:
        sums = sum_by(outer(self.combinations, vectors), self.cell, len(self.term_of))
        return sums, vectors - (self.combinations[..., None] * sums[self.cell]).sum(1)

    def block(self, vectors: Vectors) -> Block:
        sums, left = self._combined(vectors)
        means = sums.reshape(-1, vectors.shape[-1])[self.combination_of] * self.scale[..., None]
        return Block(means, self.scatter(left))

    def scatter(self, vectors: Vectors) -> Float[Tensor, "groups terms size size"]:
        """Return each term's sums of squares and products."""
        terms, size = self.scale.size, vectors.shape[-1]
        if isinstance(vectors, np.ndarray) and size > 1 and vectors.size * size > _MANY_PRODUCTS:
            by_term = np.split(vectors[np.argsort(self.term)], np.cumsum(np.bincount(self.term, minlength=terms))[:-1])
            products: Tensor = np.array([own.T @ own for own in by_term])
        elif self._is_wide(size):
            products = (self._is_of_term() * vectors).mT @ vectors
        else:
            products = sum_by(outer(vectors, vectors), self.term, terms)
        return products.reshape(*self.scale.shape, size, size)

    def _is_wide(self, size: int) -> bool:
        """Say whether a product of matrices for each term costs less than a matrix for each member."""
        return size > max(_WIDE, self.scale.size)

    def _is_of_term(self) -> Bool[Tensor, "terms members 1"]:
        return (self.term == np.arange(self.scale.size)[:, None])[..., None]

    def less(self, vectors: Vectors, means: Float[Tensor, "groups terms size"] | None) -> Vectors:
        """Return the residuals from these means of the terms, or else from the sample's own."""
        if means is None:
            return self._combined(vectors)[1]
        sums = (means / (self.scale + (self.scale == 0))[..., None]).reshape(-1, means.shape[-1])[self.term_of]
        return vectors - (self.combinations[..., None] * sums[self.cell]).sum(1)

    def by_member(self, by_term: Float[Tensor, "groups terms ..."]) -> Float[Tensor, "members ..."]:
        """Return what each member's term has. One term a group stands for them all."""
        if by_term.shape[1] == 1:
            return by_term[:, 0][self.term // self.scale.shape[1]]
        return by_term.reshape(-1, *by_term.shape[2:])[self.term]

    def times(self, matrices: Float[Tensor, "groups terms size size"], vectors: Vectors) -> Vectors:
        """Return each member's vector times its term's matrix."""
        size = vectors.shape[-1]
        if self._is_wide(size):
            by_term = (matrices + np.zeros((*self.scale.shape, 1, 1))).reshape(-1, size, size)
            return (self._is_of_term() * (vectors @ by_term.mT)).sum(0) * self.observed
        return (self.by_member(matrices) * vectors[:, None]).sum(-1) * self.observed


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Reduction:
    """A `Basis`, with the members of each tier's block and of each block of errors."""

    place: Int[Tensor, "parts readings"]
    weight: Float[Tensor, "parts readings"]
    tiers: tuple[Members, ...]
    errors: tuple[Members, ...]

    is_by_subject: ClassVar[bool] = True

    @property
    def members(self) -> tuple[Members, ...]:
        return *self.tiers, *self.errors

    @property
    def copies(self) -> list[Float[Tensor, " members"]]:
        """How much of a copy each member of each block is. A reading's error has lost its share in the subject's."""
        share = 1 - (self.weight * self.weight).sum(0)
        return [tier.observed.max(-1) for tier in self.tiers] + [share * block.observed[:, 0] for block in self.errors]

    @property
    def tier_rows(self) -> int:
        return sum(tier.observed.size for tier in self.tiers)

    def _as_vectors(self, flat: Tensor, rest: Values) -> list[Vectors]:
        starts = np.cumsum([0, *(tier.observed.size for tier in self.tiers)]).tolist()
        tiers = [
            flat[start:][: tier.observed.size].reshape(tier.observed.shape)
            for start, tier in zip(starts, self.tiers, strict=False)
        ]
        return tiers + [rest[:, None] * block.observed for block in self.errors]

    def _as_flat(self, parts: list[Vectors]) -> SameKind:
        tiers = [part.ravel() for part in parts[: len(self.tiers)]]
        return joined(tiers)

    def split(self, values: Values) -> list[Vectors]:
        """Return the vectors of each block."""
        pairs = zip(self.place, self.weight, strict=True)
        flat: SameKind = sum(sum_by(weight * values, place, self.tier_rows) for place, weight in pairs)
        return self._as_vectors(flat, values - (self.weight * flat[self.place]).sum(0))

    def join(self, parts: list[Vectors]) -> Values:
        along_tiers = (self.weight * self._as_flat(parts)[self.place]).sum(0)
        return along_tiers + sum(part[:, 0] for part in parts[len(self.tiers) :])

    def sample(self, parts: list[Vectors]) -> Sample:
        return tuple(members.block(part) for members, part in zip(self.members, parts, strict=True))

    def less(self, parts: list[Vectors], means: Sequence[Tensor | None]) -> list[Vectors]:
        return [members.less(part, mean) for members, part, mean in zip(self.members, parts, means, strict=True)]

    def times(self, matrices: Sequence[Tensor], parts: list[Vectors]) -> list[Vectors]:
        """Return each member times its term's matrix."""
        return [
            members.times(matrix, part) for members, matrix, part in zip(self.members, matrices, parts, strict=True)
        ]

    def transform(self, matrices: Sequence[Tensor], values: Values) -> Values:
        """Return each subject's readings times the matrix that has these blocks."""
        return self.join(self.times(matrices, self.split(values)))
