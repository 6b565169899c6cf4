"""A sample and its blocks without one subject, in the same shapes, and at a cost that does not grow with the rest."""

from typing import Any

import numpy as np

from eqjax.design.compression import members_of
from eqjax.design.reduction import Members, Reduction
from eqjax.design.sample import Block, BlockDesign, Sample

Blocks = tuple[BlockDesign, ...]


class Omissions:
    def __init__(self, reduction: Reduction, values: np.ndarray, subjects: int) -> None:
        self.members, self.copies = reduction.members, reduction.copies
        self.left = reduction.less(reduction.split(values), [None] * len(self.members))
        self.rows = [(members_of(np.asarray(each.subject)) + [np.zeros(0, int)] * subjects) for each in self.members]

    def without(self, subject: int, sample: Sample, models: list[Blocks]) -> tuple[Sample, list[Blocks]]:
        """`models` are those that share the sample: they may differ in their regressors."""
        found = [
            _without(members, rows[subject], np.asarray(copies), np.asarray(left), block, list(designs))
            for members, rows, copies, left, block, *designs in zip(
                self.members, self.rows, self.copies, self.left, sample, *models, strict=True
            )
        ]
        return tuple(block for block, _ in found), list(zip(*(designs for _, designs in found), strict=True))


def _without(
    members: Members, rows: np.ndarray, share: np.ndarray, left: np.ndarray, block: Block, designs: list[BlockDesign]
) -> tuple[Block, list[BlockDesign]]:
    """A cell's combinations Q lose the rows q. With I - q'q = V L V', the rest of Q V L^-1/2 are the new ones."""
    shape, scale = members.scale.shape, np.ravel(members.scale)

    def flat(array: Any) -> np.ndarray:
        return np.array(array, float).reshape(scale.size, *np.shape(array)[2:])

    scatter, copies = flat(block.scatter), flat(designs[0].copies)
    linear = [] if block.mean is None else [flat(each) for each in (block.mean, *(x.regressors for x in designs))]
    for cell in np.unique(members.cell[rows]):
        own = rows[members.cell[rows] == cell]
        first, terms = members.term[own[0]], np.unique(members.term_of[cell])
        q = np.asarray(members.combinations)[own, : len(terms)]
        values, vectors = np.linalg.eigh(q.T @ q)
        kept = values < 1 - 1e-9
        root = np.sqrt(np.where(kept, 1 - values, 0.0))
        shift = (vectors.T @ q.T @ left[own]) * (kept / np.maximum(root, 1e-9))[:, None]
        scatter[first] -= left[own].T @ left[own] + shift.T @ shift
        if not linear:
            copies[first] -= share[own].sum()
            continue
        remaining = np.rint(copies[terms].sum() - share[own].sum())
        copies[terms] = kept
        copies[first] += remaining - kept.sum()
        to_mean = (copies[terms] > 0) / np.sqrt(np.maximum(copies[terms], 1))
        for each in linear:
            each[terms] = np.tensordot(
                (to_mean * root)[:, None] * vectors.T / np.where(scale[terms] > 0, scale[terms], 1.0), each[terms], 1
            )
        linear[0][terms] -= to_mean[:, None] * shift

    def shaped(array: np.ndarray) -> np.ndarray:
        return array.reshape(*shape, *array.shape[1:])

    mean, *regressors = list(map(shaped, linear)) or [None] * (1 + len(designs))  # type: ignore[list-item]
    changed = [
        each._replace(copies=shaped(np.rint(copies)), regressors=x) for each, x in zip(designs, regressors, strict=True)
    ]
    return Block(mean, shaped(scatter)), changed
