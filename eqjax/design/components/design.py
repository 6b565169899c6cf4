"""The design of some data under variance components."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from eqjax.backend.aliases import SameKind, Tensor
from eqjax.design.components.factorisation import BlockBasis, Kind, factorise
from eqjax.design.components.reduction import TurnedReduction
from eqjax.design.compression import compress, members_of, span
from eqjax.design.design import Design
from eqjax.design.from_readings import RotatedBlock, assemble, block_of_errors, terms_of
from eqjax.design.layout import Layout, Summariser
from eqjax.design.levels import Levels
from eqjax.design.means.columns import columns_of
from eqjax.design.means.matrix_mean import MatrixMean
from eqjax.design.means.mean import Demands
from eqjax.design.padding import lengthened
from eqjax.design.rotations.rotation import GROUP, Rotation
from eqjax.design.sample import LowRank, Sample

_TIER_SIZES = np.array([1, 4, 12, 24, 48, 96])  # a block is padded to the next, or to the largest in its tier


@dataclass(frozen=True, eq=False)
class ComponentsMean(MatrixMean):
    levels: Levels
    of_errors_alone: tuple[np.ndarray, ...]  # for each block, the rows that no effect reaches

    @cached_property
    def _separates_variances(self) -> bool:
        """Whether the variances' matrices stay independent once the mean is fitted, as random residuals show."""
        levels, variances = self.levels, []
        for term, codes, link in zip(levels.terms, levels.codes, levels.links, strict=True):
            variances += [(codes, link[levels.group] == code) for code in np.unique(link) if term != GROUP]
        variances += [(np.arange(len(levels.group)), levels.group == group) for group in range(len(levels.data.n))]
        if len(variances) > len(levels.group) - len(self.matrix.names):
            return False
        noise = np.random.default_rng(0).normal(size=(len(levels.group), len(variances) + 2))
        residuals = np.asarray(self.matrix.residuals(noise)).T
        forms = np.array(
            [[(np.bincount(codes, own * part) ** 2).sum() for own in residuals] for codes, part in variances]
        )
        sizes = np.linalg.norm(forms, axis=1)
        return bool(sizes.min() > 1e-9 and np.linalg.svd(forms / sizes[:, None], compute_uv=False)[-1] > 1e-7)

    def leaves_enough(self, demands: Demands) -> bool:
        return self._separates_variances

    def mean_squares(self, sample: Sample) -> tuple[Tensor, Tensor]:
        """Return the mean square of all the rows, and that of those that hold errors alone, if there are any."""
        squares, rows = [], []
        for stratum, design, block in zip(self.strata, self.terms, sample, strict=True):
            spread, size = block.spread(design.copies, 0.0), stratum.observed.shape[-1]
            squares.append(spread[..., np.arange(size), np.arange(size)])
            rows.append(np.asarray(design.copies)[..., None] * stratum.observed)

        def mean_square(masks: Iterable[np.ndarray | bool], otherwise: Tensor | float) -> Tensor:
            parts = list(zip(squares, rows, masks, strict=False))
            sums: SameKind = sum((own * mask).sum((1, 2)) for own, _, mask in parts)
            counts = np.sum([(own * mask).sum((1, 2)) for _, own, mask in parts], 0)
            of_all_groups = sums.sum() / counts.sum() if counts.any() else otherwise
            return sums / np.maximum(counts, 1) + (counts == 0) * of_all_groups

        overall = mean_square([True] * len(rows), 1.0)
        return overall, mean_square(self.of_errors_alone, overall)


def _rotated(factors: BlockBasis, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a matrix's rotated coordinates, and what they leave of it."""
    along_joint = factors.joint.T @ matrix
    rest = matrix - factors.joint @ along_joint
    to_cells = sparse.csr_array((factors.weight, (factors.cell, np.arange(len(factors.cell)))))
    by_cell = to_cells @ rest
    return np.vstack([factors.turn @ by_cell, along_joint]), rest - to_cells.T @ by_cell


def _stacked(arrays: Sequence[Tensor]) -> np.ndarray:
    """Return arrays of unlike shapes on a new first axis, padded with zeros."""
    stack = np.zeros((len(arrays), *np.max([array.shape for array in arrays], 0)))
    for padded, array in zip(stack, arrays, strict=True):
        padded[tuple(map(slice, array.shape))] = array
    return stack


def _tier(kinds: list[Kind], rotated: np.ndarray, groups: int) -> tuple[RotatedBlock, np.ndarray]:
    """Return the block of some kinds, and each member's coordinates, with -1 for those that only pad it.

    The last column of `rotated` is noise, which gives a kind without regressors some combination to use.
    """
    size = max(kind.rows.shape[1] for kind in kinds)
    rows = np.vstack([lengthened(kind.rows + 1, size, 1) - 1 for kind in kinds])
    cell = np.repeat(np.arange(len(kinds)), [len(kind.rows) for kind in kinds])
    columns = rotated[rows] * (rows >= 0)[..., None]
    regressors, noise = columns[..., :-1], columns[:, 0, -1]
    bases = {
        index: (chosen, span(regressors[chosen].reshape(len(chosen), -1), noise[chosen]))
        for index, chosen in enumerate(members_of(cell))
        if len(chosen) > 1
    }
    sets, group = np.concatenate([kind.sets for kind in kinds]), np.array([kind.group for kind in kinds])
    counts = np.array([kind.copies for kind in kinds])
    members, copies = compress(1.0 * (rows >= 0), sets, cell, group, counts, bases, groups)

    kind_of_term = members.combination_of // members.term_of.shape[1]
    sizes = np.array([kind.rows.shape[1] for kind in kinds])[kind_of_term] * (copies > 0)
    terms = terms_of(members, copies, np.arange(size) < sizes[..., None], regressors, bases)
    forms = [kind.low_rank for kind in kinds if kind.low_rank]
    if len(forms) == len(kinds):
        terms = terms._replace(low_rank=LowRank(*(_stacked(part)[kind_of_term] for part in zip(*forms, strict=True))))
    return RotatedBlock(members, terms, _stacked([kind.matrices for kind in kinds])[kind_of_term]), rows


def _in_tiers(kinds: list[Kind]) -> list[list[Kind]]:
    in_order = sorted(kinds, key=lambda kind: kind.group)
    tiers = np.searchsorted(_TIER_SIZES, [kind.rows.shape[1] for kind in in_order])
    return [[in_order[index] for index in np.flatnonzero(tiers == tier)] for tier in np.unique(tiers)]


def _reduction(
    factors: BlockBasis, blocks: list[RotatedBlock], rows: list[np.ndarray], shares: list[np.ndarray]
) -> TurnedReduction:
    coordinates = np.concatenate([own.ravel() for own in rows])
    places = np.flatnonzero(coordinates >= 0)
    whole = sparse.block_diag([factors.turn, sparse.eye_array(factors.joint.shape[1])], "csr")
    turn = whole[coordinates[places]].tocoo()
    return TurnedReduction(
        place=factors.cell[None],
        weight=factors.weight[None],
        tiers=tuple(block.members for block in blocks[:-1]),
        errors=(blocks[-1].members,),
        cells=factors.turn.shape[1],
        joint=factors.joint,
        turn_from=turn.col.astype(np.int64),
        turn_to=places[turn.row],
        turn_weight=turn.data,
        shares=(*shares, factors.error_shares),
    )


def _holds_errors_alone(block: RotatedBlock, terms: int) -> np.ndarray:
    if block.patterns is None:
        return np.ones((*block.terms.copies.shape, 1), bool)
    is_effect = np.arange(block.patterns.shape[2]) % (terms + 1) < terms
    return np.einsum("gtvii->gti", block.patterns[:, :, is_effect]) < 1e-9


def design_of_components(rotation: Rotation, levels: Levels, means: Iterable[str]) -> Design:
    data, groups = levels.data, len(levels.data.n)
    assert data.readings is not None
    factors = factorise(levels, rotation.links_groups)
    columns = {mean: columns_of(data, mean) for mean in means}
    noise = np.random.default_rng(0).normal(size=(len(factors.cell), 1))
    rotated, left = _rotated(factors, np.hstack([*(matrix.basis for matrix in columns.values()), noise]))

    by_tier = _in_tiers(factors.kinds)
    tiers, rows = zip(*(_tier(kinds, rotated, groups) for kinds in by_tier), strict=True)
    everyone = np.ones(len(left), bool)
    errors = block_of_errors(
        everyone, factors.error_shares, factors.home, groups, levels.sets, left[:, :-1], left[:, -1]
    )
    blocks = [*tiers, errors]
    shares = [np.concatenate([kind.shares for kind in kinds]) for kinds in by_tier]
    summarise = Summariser(_reduction(factors, blocks, list(rows), shares), errors_have_means=True)
    layout = Layout(summarise, data.readings, np.arange(sum(data.n)), slice(None), levels.units)
    of_errors_alone = tuple(_holds_errors_alone(block, len(levels.terms)) for block in blocks)
    design = assemble(
        rotation,
        data,
        layout,
        blocks,
        columns,
        np.arange(2.0),
        partial(ComponentsMean, levels=levels, of_errors_alone=of_errors_alone),
    )
    return replace(design, levels=levels)
