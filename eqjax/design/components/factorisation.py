"""Splits readings with nested and crossed effects into independent blocks, in two stages.

The *inner* terms join the readings into many small clusters, such as a subject's ratings. Each cluster splits into
blocks, and those that are alike are copies of one kind. The *outer* terms, such as raters, have few levels and join
the clusters. Their effects reach only a few combinations of each kind's copies. Those combinations make one joint
block, which splits in turn, and the other copies stay as they were.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from eqjax import limits
from eqjax.design.components.algebra import Matrices, Piece, as_low_rank, decompose
from eqjax.design.compression import members_of
from eqjax.design.levels import Codes, Levels, combined, connected
from eqjax.design.sample import LowRank

_LARGEST_CLUSTER = 256  # in cells
_DEPENDENT = 1e-10


@dataclass(eq=False)
class Kind:
    """Blocks that have one covariance. Each member is a row of `rows`, which are among the rotated coordinates."""

    group: int
    matrices: Matrices
    rows: Int[np.ndarray, "members size"]
    sets: Int[np.ndarray, " members"]
    low_rank: LowRank | None = None
    # Each member counts as this share of a copy: 1, unless the joint block has taken some of its directions.
    shares: Float[np.ndarray, " members"] = field(init=False)

    def __post_init__(self) -> None:
        self.shares = np.ones(len(self.rows))

    @property
    def copies(self) -> int:
        return round(self.shares.sum())


class BlockBasis(NamedTuple):
    """The rotated coordinates are `turn` times the cells' sums, followed by `joint`'s combinations of the readings."""

    home: Codes  # the group whose error variance each reading has
    cell: Codes  # readings with the same levels of all inner terms
    weight: Float[np.ndarray, " readings"]  # makes each cell's sum a unit vector
    turn: sparse.csr_array
    joint: Float[np.ndarray, "readings coordinates"]
    kinds: list[Kind]
    error_shares: Float[np.ndarray, " readings"]


def _indicators(codes: Codes, weights: np.ndarray | float = 1.0) -> sparse.csr_array:
    return sparse.csr_array((weights * np.ones(len(codes)), (np.arange(len(codes)), codes)))


def _span(matrix: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the columns."""
    is_wide = matrix.shape[1] > len(matrix)
    values, vectors = np.linalg.eigh(matrix @ matrix.T if is_wide else matrix.T @ matrix)
    is_kept = values > _DEPENDENT * max(values[-1], 1.0)
    return vectors[:, is_kept] if is_wide else matrix @ (vectors[:, is_kept] / np.sqrt(values[is_kept]))


def _side_by_side(pieces: list[Piece]) -> np.ndarray:
    return np.hstack([piece.basis.reshape(len(piece.basis), -1) for piece in pieces])


class _Factoriser:
    def __init__(self, levels: Levels, links_groups: bool) -> None:
        self.levels, self.links_groups = levels, links_groups
        self.home = levels.group if links_groups else levels.units.group[levels.sets]
        self.outer: list[int] = []
        self.inner = sorted(range(len(levels.terms)), key=lambda term: levels.codes[term].max())
        while True:
            inner_codes = [levels.codes[term] for term in self.inner]
            self.cell = combined(self.home, *inner_codes)
            _, self.first, self.counts = np.unique(self.cell, return_index=True, return_counts=True)
            self.cluster = connected([codes[self.first] for codes in inner_codes])
            if np.bincount(self.cluster).max() <= _LARGEST_CLUSTER or len(self.inner) == 1:
                break
            self.outer.append(self.inner.pop(0))
        self.weight = 1 / np.sqrt(self.counts)[self.cell]
        self.to_cells = _indicators(self.cell, self.weight).T.tocsr()

    def _by_variance(self, by_term: dict[int, dict[int, np.ndarray]]) -> Matrices:
        """Return a pattern, given each term's matrix in each group. Groups that share a variance share it evenly."""
        terms, groups = len(self.levels.terms), len(self.levels.data.n)
        size = len(next(iter(by_term[terms].values())))
        matrices = np.zeros((groups if self.links_groups else 1, terms + 1, size, size))
        for term, by_group in by_term.items():
            link = self.levels.links[term] if term < terms else np.arange(groups)
            for group, matrix in by_group.items():
                sharing = np.flatnonzero(link == link[group]) if self.links_groups else [0]
                matrices[sharing, term] += matrix / len(sharing)
        return matrices.reshape(-1, size, size)

    def _of_cluster(self, counts: np.ndarray, home: np.ndarray, labels: np.ndarray) -> Matrices:
        groups, roots = np.unique(home).tolist(), np.sqrt(counts)
        by_term = {len(self.levels.terms): {group: np.diag(1.0 * (home == group)) for group in groups}}
        for term, first in zip(self.inner, labels, strict=True):
            loadings = np.outer(roots, roots) * (first[:, None] == first)
            by_term[term] = {group: loadings * (home[first] == group) for group in groups}
        return self._by_variance(by_term)

    def _alike_clusters(self) -> Iterator[tuple[Matrices, Int[np.ndarray, "clusters cells"]]]:
        """Yield the matrices of each pattern of cluster, and the cells of the clusters that have it."""
        order, sizes = np.lexsort((self.counts, self.cluster)), np.bincount(self.cluster)
        starts = np.cumsum(sizes) - sizes
        for size in np.unique(sizes).tolist():
            cells = order[starts[sizes == size, None] + np.arange(size)]
            readings = self.first[cells]
            codes = [self.levels.codes[term][readings] for term in self.inner]
            first_with_level = [(own[:, :, None] == own[:, None]).argmax(-1) for own in codes]
            features = np.stack([self.counts[cells], self.home[readings], *first_with_level], 1)
            flat = np.ascontiguousarray(features.reshape(len(cells), -1))
            keys = flat.view(f"V{flat[0].nbytes}")[:, 0]
            for alike in members_of(np.unique(keys, return_inverse=True)[1]):
                counts, home, *labels = features[alike[0]]
                yield self._of_cluster(counts, home, np.array(labels)), cells[alike]

    def _inner_stage(self) -> tuple[sparse.csr_array, list[Kind]]:
        entries, used = [], 0
        parts: dict[tuple[int, bytes], tuple[Matrices, list[tuple[np.ndarray, np.ndarray]]]] = {}
        for matrices, cells in self._alike_clusters():
            group, sets = int(self.home[self.first[cells[0, 0]]]), self.levels.sets[self.first[cells[:, 0]]]
            pieces = decompose(matrices)
            basis = _side_by_side(pieces)
            rows = used + np.arange(cells.size).reshape(cells.shape)
            entries.append([part.ravel() for part in np.broadcast_arrays(basis, rows[:, None], cells[..., None])])
            used, start = used + cells.size, 0
            for block, own in pieces:
                own_rows = rows[:, start : start + own[0].size].reshape(-1, block.shape[-1])
                start += own[0].size
                key = group, (np.round(block, 9) + 0.0).tobytes()
                parts.setdefault(key, (block, []))[1].append((own_rows, np.repeat(sets, own.shape[1])))
        weights, all_rows, all_cells = map(np.concatenate, zip(*entries, strict=True))
        kinds = []
        for (group, _), (block, members) in parts.items():
            rows, sets = map(np.concatenate, zip(*members, strict=True))
            kinds.append(Kind(group, block, rows, sets))
        return sparse.csr_array((weights, (all_rows, all_cells))), kinds

    def _require_size(
        self, kinds: list[Kind], in_set: list[np.ndarray], outer_levels: int, readings: np.ndarray
    ) -> None:
        sizes = [kind.rows.shape[1] for kind in kinds]
        reached = sum(
            min(len(members), size * outer_levels) * size for members, size in zip(in_set, sizes, strict=True)
        )
        within_cells = min(outer_levels, len(readings) - len(np.unique(self.cell[readings])))
        limits.require_joined_levels(reached + within_cells, len(self.cell))

    def _reached(
        self, code: int, readings: np.ndarray, turn: sparse.csr_array, kinds: list[Kind], error_shares: np.ndarray
    ) -> np.ndarray:
        """Return the combinations of one set's readings that its outer effects reach, and take them from the rest."""
        effects = sparse.hstack([_indicators(combined(self.levels.codes[term][readings])) for term in self.outer])
        in_set = [np.flatnonzero(kind.sets == code) for kind in kinds]
        self._require_size(kinds, in_set, effects.shape[1], readings)
        to_cells = self.to_cells[:, readings]
        by_cell = to_cells @ effects
        rotated, reached = (turn @ by_cell).toarray(), []
        for kind, members in zip(kinds, in_set, strict=True):
            if members.size:
                rows = kind.rows[members]
                mixtures = _span(rotated[rows].reshape(len(rows), -1))
                kind.shares[members] -= (mixtures**2).sum(1)
                for one_row in rows.T:
                    reached.append(np.zeros((len(rotated), mixtures.shape[1])))
                    reached[-1][one_row] = mixtures
        combinations = [to_cells.T @ (turn.T @ np.hstack(reached))]
        within_cells = (effects - to_cells.T @ by_cell).toarray()
        for group in np.unique(self.home[readings]):
            combinations.append(_span(within_cells * (self.home[readings] == group)[:, None]))
            error_shares[readings] -= (combinations[-1] ** 2).sum(1)
        return np.hstack(combinations)

    def _of_joint(self, readings: np.ndarray, combinations: np.ndarray) -> Matrices:
        home = self.home[readings]
        groups, by_term = np.unique(home).tolist(), {}
        for term, codes in enumerate(self.levels.codes):
            own = combined(codes[readings])
            loadings, level_home = _indicators(own).T @ combinations, home[np.unique(own, return_index=True)[1]]
            by_term[term] = {group: (part := loadings[level_home == group]).T @ part for group in groups}
        by_term[len(by_term)] = {groups[0]: np.eye(combinations.shape[1])}
        if len(groups) > 1:
            by_term[len(by_term) - 1] = {group: (part := combinations[home == group]).T @ part for group in groups}
        return self._by_variance(by_term)

    def factorise(self) -> BlockBasis:
        turn, kinds = self._inner_stage()
        error_shares, used, of_joints, joints = 1 - self.weight**2, turn.shape[0], [], []
        for code, readings in enumerate(members_of(self.levels.sets) if self.outer else []):
            combinations = self._reached(code, readings, turn, kinds, error_shares)
            matrices, size = self._of_joint(readings, combinations), combinations.shape[1]
            if low_rank := as_low_rank(matrices):
                pieces = [Piece(matrices, np.eye(size)[:, None])]
            else:
                pieces = decompose(matrices)
                combinations = combinations @ _side_by_side(pieces)
            joints.append((readings, slice(used - turn.shape[0], used - turn.shape[0] + size), combinations))
            for block, basis in pieces:
                rows = used + np.arange(basis[0].size).reshape(basis.shape[1:])
                of_joints.append(Kind(int(self.home[readings[0]]), block, rows, np.full(len(rows), code), low_rank))
                used += rows.size
        limits.require_joined_entries(used - turn.shape[0], len(self.cell))
        joint = np.zeros((len(self.cell), used - turn.shape[0]))
        for readings, columns, combinations in joints:
            joint[readings, columns] = combinations
        kinds = [kind for kind in (*kinds, *of_joints) if kind.copies]
        return BlockBasis(self.home, self.cell, self.weight, turn, joint, kinds, error_shares)


def factorise(levels: Levels, links_groups: bool) -> BlockBasis:
    return _Factoriser(levels, links_groups).factorise()
