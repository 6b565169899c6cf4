"""One orthogonal basis in which several symmetric matrices are all block diagonal.

The eigenvectors of a random combination of the matrices show the blocks. In a balanced design every block is a
number, and its copies are a stratum of the analysis of variance. A large block that does not split may still be
diagonal apart from a few directions.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from eqjax.design.sample import LowRank

_LARGEST_TRIED = 400  # beyond it a design is too irregular to split much, and the search takes seconds
_SMALLEST_LOW_RANK = 97  # a smaller block is quick to invert whole
_SAME_VALUE = 1e-9
_ZERO = 1e-11

Matrices = Float[np.ndarray, "variances size size"]


class Piece(NamedTuple):
    """Some copies of one block."""

    matrices: Matrices
    basis: Float[np.ndarray, "whole copies size"]


@cache
def _mixture(count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(1, 2, count)


def _families(is_coupled: np.ndarray) -> list[list[tuple[int, int]]]:
    """Return the connected sets of a graph. Each node comes with the earlier one that it was reached from."""
    unseen, families = np.ones(len(is_coupled), bool), []
    for root in range(len(is_coupled)):
        if unseen[root]:
            unseen[root], family = False, [(root, root)]
            for node, _ in family:
                reached = np.flatnonzero(is_coupled[node] & unseen)
                unseen[reached] = False
                family += [(other, node) for other in reached.tolist()]
            families.append(family)
    return families


def _as_copies(turned: Matrices, spaces: list[np.ndarray], parents: list[int]) -> np.ndarray | None:
    """Return, for each of some coupled eigenspaces, the turn that lines it up with the first; None if none does."""
    copies = len(spaces[0])
    if any(len(space) != copies for space in spaces):
        return None
    turns = [np.eye(copies)]
    for space, parent in zip(spaces[1:], parents[1:], strict=True):
        couplings = turned[:, space[:, None], spaces[parent]]
        left, _, right = np.linalg.svd(couplings[np.abs(couplings).max((1, 2)).argmax()] @ turns[parent])
        turns.append(left @ right)
    return np.array(turns)


def _piece(turned: Matrices, vectors: np.ndarray, spaces: list[np.ndarray], parents: list[int]) -> Piece:
    rows = np.concatenate(spaces)
    whole = turned[:, rows[:, None], rows]
    size, copies = len(spaces), len(spaces[0])
    if copies > 1 and (turns := _as_copies(turned, spaces, parents)) is not None:
        lined_up = np.zeros((size, copies, size, copies))
        lined_up[np.arange(size), :, np.arange(size)] = turns
        turn = lined_up.reshape(len(rows), -1)
        aligned = turn.T @ whole @ turn
        block = aligned[:, ::copies, ::copies]
        if np.abs(aligned - np.kron(block, np.eye(copies))).max() < _ZERO:
            return Piece(block, (vectors[:, rows] @ turn).reshape(-1, size, copies).mT)
    return Piece(whole, vectors[:, None, rows])


def decompose(matrices: Matrices) -> list[Piece]:
    """Return the smallest blocks that are found. Whatever does not split to within rounding stays whole."""
    size = matrices.shape[-1]
    if size == 1 or size > _LARGEST_TRIED:
        return [Piece(matrices, np.eye(size)[:, None])]
    scales = np.maximum(np.abs(matrices).sum(-1).max(-1), 1.0)[:, None, None]
    values, vectors = np.linalg.eigh(np.tensordot(_mixture(len(matrices)), matrices / scales, 1))
    turned = vectors.T @ (matrices / scales) @ vectors
    starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > _SAME_VALUE)
    spaces = np.split(np.arange(size), starts[1:])
    coupling = np.maximum.reduceat(np.maximum.reduceat(np.abs(turned).max(0), starts), starts, axis=1)

    pieces = []
    for family in _families(coupling > _ZERO):
        nodes = [node for node, _ in family]
        place = {node: index for index, node in enumerate(nodes)}
        block, basis = _piece(
            turned, vectors, [spaces[node] for node in nodes], [place[parent] for _, parent in family]
        )
        pieces.append(Piece(np.where(np.abs(block) < _ZERO / 100, 0.0, block) * scales, basis))
    return pieces


def as_low_rank(matrices: Matrices) -> LowRank | None:
    """Return large semidefinite matrices in that form, if those that are not diagonal span a third of the rows or less.

    A balanced design never passes that test, so it keeps its strata.
    """
    size = matrices.shape[-1]
    if size < _SMALLEST_LOW_RANK:
        return None
    diagonals = np.diagonal(matrices, axis1=1, axis2=2)
    scales = np.maximum(diagonals.max(1), 1.0)
    is_full = np.abs(matrices * ~np.eye(size, dtype=bool)).max((1, 2)) > _ZERO * scales
    values, vectors = np.linalg.eigh(np.tensordot(is_full / scales, matrices, 1))
    directions = vectors[:, values > _ZERO * size]
    if not 0 < 3 * directions.shape[1] < size:
        return None
    return LowRank(
        diagonals * ~is_full[:, None], directions, directions.T @ matrices @ directions * is_full[:, None, None]
    )
