"""Shapes are padded to a few sizes, so that similar data share their compiled programs."""

import numpy as np

from eqjax.backend.aliases import Tensor
from eqjax.backend.host import functions
from eqjax.design.reduction import Members, Reduction
from eqjax.design.sample import Block, BlockDesign, Sample

_SMALL_BLOCK, _LARGE_BLOCK = 12, 96  # rows


def padded(count: int) -> int:
    """Return the next of 1, 2, 3, 4, 6, 8, 12, ..."""
    power = 1 << max(count - 1, 0).bit_length()
    return 3 * power // 4 if count <= 3 * power // 4 else power


def roomy(count: int, least: int) -> int:
    """Return a size that is coarser than `padded` where that costs little: `least`, or up to five doublings of it."""
    if count > 32 * least:
        return padded(count)
    return least << (-(-count // least) - 1).bit_length()


def with_spares(count: int) -> int:
    """Return the room for so many subjects or readings."""
    return roomy(count, 48)


def lengthened(array: Tensor, length: int, axis: int = 0) -> np.ndarray:
    """Return the array with zeros added at the end of one axis."""
    return np.pad(array, [(0, length - size if index == axis else 0) for index, size in enumerate(array.shape)])


def _with_spare_members(members: Members) -> Members:
    count, rank = with_spares(len(members.cell)), members.term_of.shape[1]
    cells = max(len(members.term_of), members.scale.size)
    cell, within_cell = np.divmod(members.combination_of, rank)
    return Members(
        observed=lengthened(members.observed, count),
        subject=lengthened(members.subject, count),
        cell=lengthened(members.cell, count),
        term=lengthened(members.term, count),
        combinations=lengthened(lengthened(members.combinations, count), padded(rank), 1),
        term_of=lengthened(lengthened(members.term_of, cells), padded(rank), 1),
        combination_of=cell * padded(rank) + within_cell,
        scale=members.scale,
    )


def with_room(reduction: Reduction) -> Reduction:
    """Return the reduction with spare readings and members, which count for nothing."""
    tiers = tuple(map(_with_spare_members, reduction.tiers))
    old_starts = np.cumsum([0, *(tier.observed.size for tier in reduction.tiers)])
    new_starts = np.cumsum([0, *(tier.observed.size for tier in tiers)])
    place = reduction.place + (new_starts - old_starts)[np.searchsorted(old_starts, reduction.place, "right") - 1]
    count = with_spares(place.shape[1])
    errors = tuple(map(_with_spare_members, reduction.errors))
    return Reduction(lengthened(place, count, 1), lengthened(reduction.weight, count, 1), tiers, errors)


def _to_shape(array: Tensor, shape: tuple[int, ...]) -> np.ndarray:
    return functions.pad(array, [(0, wanted - size) for wanted, size in zip(shape, array.shape, strict=True)])


def padded_tier(matrices: Tensor, block: BlockDesign) -> tuple[Tensor, BlockDesign]:
    """Return a tier of variance components with spare terms and rows, which are not observed. A large one stays."""
    groups, terms, variances, size, _ = matrices.shape
    if size > _LARGE_BLOCK:
        return matrices, block
    shape = (groups, roomy(terms, 8), 1) if size == 1 else (groups, padded(terms), max(padded(size), _SMALL_BLOCK))
    observed = np.ones((groups, terms, size), bool) if block.observed is None else block.observed
    regressors = block.regressors
    return _to_shape(matrices, (*shape[:2], variances, shape[2], shape[2])), BlockDesign(
        copies=_to_shape(block.copies, shape[:2]),
        absorbed=_to_shape(block.absorbed, shape[:2]),
        observed=_to_shape(observed, shape),
        regressors=None if regressors is None else _to_shape(regressors, (*shape, regressors.shape[-1])),
    )


def padded_sample(sample: Sample, designs: tuple[BlockDesign, ...]) -> Sample:
    """Return a sample with zeros for any spare terms and rows of these blocks."""

    def padded_block(block: Block, design: BlockDesign) -> Block:
        if design.observed is None or (shape := design.observed.shape) == block.scatter.shape[:-1]:
            return block
        return Block(
            None if block.mean is None else _to_shape(block.mean, shape), _to_shape(block.scatter, (*shape, shape[-1]))
        )

    return tuple(map(padded_block, sample, designs))
