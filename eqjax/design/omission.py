"""A sample and its blocks without one subject, in the same shapes, and at a cost that does not grow with the rest."""

from typing import NamedTuple

import numpy as np

from eqjax.backend.aliases import Tensor
from eqjax.design.compression import members_of
from eqjax.design.reduction import Members, Reduction
from eqjax.design.sample import Block, BlockDesign, Sample

Blocks = tuple[BlockDesign, ...]


class _Contributions(NamedTuple):
    """What each member adds to one block."""

    members: Members
    copies: np.ndarray
    residuals: np.ndarray  # from the sample's own means
    rows_by_subject: list[np.ndarray]


class Omissions:
    def __init__(self, reduction: Reduction, values: np.ndarray, subjects: int) -> None:
        residuals = reduction.less(reduction.split(values), [None] * len(reduction.members))
        no_rows = [np.zeros(0, int)] * subjects  # for the last subjects, if a tier does not hold them
        self._blocks = [
            _Contributions(
                members, np.asarray(copies), np.asarray(own), members_of(np.asarray(members.subject)) + no_rows
            )
            for members, copies, own in zip(reduction.members, reduction.copies, residuals, strict=True)
        ]

    def without(self, subject: int, sample: Sample, models: list[Blocks]) -> tuple[Sample, list[Blocks]]:
        """Return the sample and the blocks of some `models` that share it, and may differ in their regressors."""
        changed = [
            _without(subject, contributions, block, list(designs))
            for contributions, block, *designs in zip(self._blocks, sample, *models, strict=True)
        ]
        return tuple(block for block, _ in changed), list(zip(*(designs for _, designs in changed), strict=True))


def _without(
    subject: int, contributions: _Contributions, block: Block, designs: list[BlockDesign]
) -> tuple[Block, list[BlockDesign]]:
    """Take a subject out of one block.

    A cell's combinations Q lose the rows q. With I - q'q = V L V', the rest of Q V L^-1/2 are the new ones.
    """
    members, shares, residuals, rows_by_subject = contributions
    rows, scale = rows_by_subject[subject], np.ravel(members.scale)

    def by_term(array: Tensor | None) -> np.ndarray:
        return np.array(array, float).reshape(scale.size, *np.shape(np.asarray(array))[2:])

    def by_group(array: np.ndarray) -> np.ndarray:
        return array.reshape(*members.scale.shape, *array.shape[1:])

    scatter, copies = by_term(block.scatter), by_term(designs[0].copies)
    mean = None if block.mean is None else by_term(block.mean)
    regressors = [] if mean is None else [by_term(design.regressors) for design in designs]
    for cell in np.unique(members.cell[rows]):
        own = rows[members.cell[rows] == cell]
        first, terms = members.term[own[0]], np.unique(members.term_of[cell])
        q = np.asarray(members.combinations)[own, : len(terms)]
        values, vectors = np.linalg.eigh(q.T @ q)
        is_kept = values < 1 - 1e-9
        root = np.sqrt(np.where(is_kept, 1 - values, 0.0))
        shift = (vectors.T @ q.T @ residuals[own]) * (is_kept / np.maximum(root, 1e-9))[:, None]
        scatter[first] -= residuals[own].T @ residuals[own] + shift.T @ shift
        if mean is None:
            copies[first] -= shares[own].sum()
            continue
        remaining = np.rint(copies[terms].sum() - shares[own].sum())
        copies[terms] = is_kept
        copies[first] += remaining - is_kept.sum()
        to_mean = (copies[terms] > 0) / np.sqrt(np.maximum(copies[terms], 1))
        to_new_terms = (to_mean * root)[:, None] * vectors.T / np.where(scale[terms] > 0, scale[terms], 1.0)
        for linear in (mean, *regressors):
            linear[terms] = np.tensordot(to_new_terms, linear[terms], 1)
        mean[terms] -= to_mean[:, None] * shift

    designs = [design._replace(copies=by_group(np.rint(copies))) for design in designs]
    if mean is None:
        return Block(None, by_group(scatter)), designs
    designs = [design._replace(regressors=by_group(own)) for design, own in zip(designs, regressors, strict=True)]
    return Block(by_group(mean), by_group(scatter)), designs
