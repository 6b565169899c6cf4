"""The `Reduction` of variance components, whose blocks mix the readings of many subjects."""

from dataclasses import dataclass, field

import jax
from jaxtyping import Float, Int

from eqjax.backend.aliases import SameKind, Tensor
from eqjax.backend.sums import joined, sum_by
from eqjax.design.reduction import Reduction, Values, Vectors


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class TurnedReduction(Reduction):
    """The `joint` combinations are taken out first. `place` and `weight` then sum the rest of each cell's readings.

    A sparse matrix, given by its entries, turns the cells' sums and those combinations into the tiers' rows.
    """

    cells: int = field(metadata={"static": True})
    joint: Float[Tensor, "readings combinations"]
    turn_from: Int[Tensor, " entries"]
    turn_to: Int[Tensor, " entries"]
    turn_weight: Float[Tensor, " entries"]
    shares: tuple[Float[Tensor, " members"], ...]

    is_by_subject = False

    @property
    def copies(self) -> list[Float[Tensor, " members"]]:
        return list(self.shares)

    def split(self, values: Values) -> list[Vectors]:
        along_joint: SameKind = values @ self.joint
        rest = values - self.joint @ along_joint
        by_cell = sum_by(self.weight[0] * rest, self.place[0], self.cells)
        sources = joined([by_cell, along_joint])
        flat = sum_by(self.turn_weight * sources[self.turn_from], self.turn_to, self.tier_rows)
        return self._as_vectors(flat, rest - self.weight[0] * by_cell[self.place[0]])

    def join(self, parts: list[Vectors]) -> Values:
        weighted = self.turn_weight * self._as_flat(parts)[self.turn_to]
        sources = sum_by(weighted, self.turn_from, self.cells + self.joint.shape[1])
        return self.weight[0] * sources[self.place[0]] + self.joint @ sources[self.cells :] + parts[-1][:, 0]
