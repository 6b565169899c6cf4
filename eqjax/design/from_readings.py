"""The design of means with any design matrix, on subjects who may each have their own times."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from eqjax import limits
from eqjax.backend.sums import sum_by
from eqjax.data.container import Data
from eqjax.data.readings import Readings
from eqjax.design.compression import Bases, compress, members_of, span
from eqjax.design.design import Cost, Design
from eqjax.design.layout import Layout, Summariser
from eqjax.design.mean_kinds import kind_of
from eqjax.design.means.columns import Columns, columns_of
from eqjax.design.means.matrix_mean import MatrixMean, SubjectsMean
from eqjax.design.reduction import Members, Reduction
from eqjax.design.rotations.rotation import Basis, Rotation, Tier
from eqjax.design.sample import BlockDesign, Stratum
from eqjax.design.timetable import Timetable


class RotatedBlock(NamedTuple):
    members: Members
    terms: BlockDesign  # with the regressors of all the means side by side
    patterns: np.ndarray | None = None  # of a tier's terms


def design_of_readings(rotation: Rotation, data: Data, means: Iterable[str]) -> Design:
    timetable = Timetable.of(data)
    readings, groups = timetable.readings, len(data.n)
    if rotation.knows_occasions:
        limits.require_dense(timetable.p, len(readings.group) // timetable.p)
    basis = rotation.basis(timetable)
    columns = {mean: columns_of(data, mean) for mean in means}
    tiers, errors = _blocks(basis, readings, groups, np.hstack([matrix.basis for matrix in columns.values()]))
    blocks = [*tiers, *errors]

    reduction = Reduction(
        basis.place, basis.weight, tuple(tier.members for tier in tiers), tuple(block.members for block in errors)
    )
    layout = Layout(
        Summariser(reduction, errors_have_means=True), readings, np.arange(len(readings.group)), slice(None)
    )
    is_new_time = np.diff(timetable.reading_times, prepend=np.nan) != 0
    is_new_time[readings.starts[:-1]] = True
    occasions_seen = np.add.reduceat(is_new_time, readings.starts[:-1], dtype=int)
    fills_its_block: np.ndarray = np.ones(len(readings.group), bool)
    if rotation.knows_occasions or rotation.instruments:
        fills_its_block = np.all(basis.tiers[0].observed, axis=1)
    make_mean = partial(SubjectsMean, occasions_seen=occasions_seen, fills_its_block=fills_its_block)
    return assemble(rotation, data, layout, blocks, columns, basis.times, make_mean)


def assemble(
    rotation: Rotation,
    data: Data,
    layout: Layout,
    blocks: list[RotatedBlock],
    columns: dict[str, Columns],
    model_times: np.ndarray,
    make_mean: Callable[..., MatrixMean],
) -> Design:
    """Return the design with these blocks, whose regressors are those of all the means side by side."""
    timetable, strata = Timetable.of(data), tuple(_stratum(block, index) for index, block in enumerate(blocks))
    readings, fitted_means, start = timetable.readings, {}, 0
    for mean, matrix in columns.items():
        own = slice(start, start + len(matrix.triangle))
        terms = tuple(block.terms._replace(regressors=np.asarray(block.terms.regressors)[..., own]) for block in blocks)
        fitted_means[mean] = make_mean(kind_of(mean), matrix, layout, strata, terms)
        start = own.stop
    return Design(
        rotation=rotation,
        strata=strata,
        patterns=tuple(block.patterns for block in blocks if block.patterns is not None),
        terms_drawn=tuple(stratum.freedom.shape[1] for stratum in strata),
        means=fitted_means,
        times=timetable.times,
        structure_times=_structure_times(rotation, timetable),
        model_times=model_times,
        instrument_of=timetable.instrument_of,
        n=np.array(data.n),
        largest=np.maximum.reduceat(readings.sizes, np.searchsorted(readings.group, np.arange(len(data.n)))),
        observations=len(readings.values),
        aligned=False,
        complete=False,
        cost=_cost(strata, max(len(matrix.triangle) for matrix in columns.values())),
        source=data,
    )


def _structure_times(rotation: Rotation, timetable: Timetable) -> np.ndarray:
    if rotation.knows_occasions or timetable.instrument_of is not None:
        return rotation.times(timetable.times, timetable.instrument_of)
    starts, fullest = timetable.readings.starts, int(timetable.readings.sizes.argmax())
    return timetable.reading_times[starts[fullest] : starts[fullest + 1]]


def _cost(strata: tuple[Stratum, ...], columns: int) -> Cost:
    terms = np.array([stratum.freedom.size for stratum in strata])
    sizes = np.array([stratum.observed.shape[-1] for stratum in strata])
    by_row = terms @ (sizes**3 + sizes * columns + 2)
    by_row_under_reml = terms @ (sizes**3 + sizes * columns * (sizes + columns) + 2)
    return Cost(int(by_row), int(by_row_under_reml), len(strata[0].freedom), int(sizes.max()))


def _stratum(block: RotatedBlock, index: int) -> Stratum:
    copies = np.asarray(block.terms.copies).astype(int)
    seen = np.ones(block.members.observed.shape[1], bool) if block.terms.observed is None else block.terms.observed
    observed = (copies > 0)[..., None] & np.asarray(seen)
    return Stratum(
        "errors" if block.patterns is None else "subjects", np.maximum(copies - 1, 0), observed, index, copies
    )


def _blocks(
    basis: Basis, readings: Readings, groups: int, matrix: Float[np.ndarray, "readings columns"]
) -> tuple[list[RotatedBlock], list[RotatedBlock]]:
    """Rotate a design matrix, and return the blocks of the tiers and those of the errors."""
    sizes = [tier.observed.size for tier in basis.tiers]
    limits.require_design_matrix(sum(sizes), matrix.shape[1])
    parts = list(zip(basis.place, basis.weight[..., None], strict=True))

    def rotated(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows' combinations of all the tiers in a row, and what those leave."""
        combined = np.sum([sum_by(weight * rows, place, sum(sizes)) for place, weight in parts], 0)
        return combined, rows - sum(weight * combined[place] for place, weight in parts)

    combined, left = rotated(matrix)
    tiers = [
        _tier(tier, readings.group[tier.subjects], groups, rows.reshape(*tier.observed.shape, -1))
        for tier, rows in zip(basis.tiers, np.split(combined, np.cumsum(sizes)[:-1]), strict=True)
    ]
    _, any_error = rotated(np.random.default_rng(0).normal(size=(len(matrix), 1)))
    shares, subject = 1 - (basis.weight**2).sum(0), readings.subject
    of_readings = shares, readings.group[subject], groups, subject, left, any_error[:, 0]
    return tiers, [block_of_errors(mask, *of_readings) for mask in basis.errors]


def terms_of(members: Members, copies: np.ndarray, observed: np.ndarray, rows: np.ndarray, bases: Bases) -> BlockDesign:
    regressors = np.zeros((copies.size, *rows.shape[1:]))
    is_alone = ~np.isin(members.cell, list(bases))
    regressors[members.term[is_alone]] = rows[is_alone]
    for cell, (chosen, basis) in bases.items():
        regressors[members.term_of[cell, : basis.shape[1]]] = np.tensordot(basis, rows[chosen], (0, 0))
    regressors = regressors.reshape(*copies.shape, *rows.shape[1:]) * members.scale[..., None, None]
    return BlockDesign(copies, np.zeros(copies.shape), None if observed.all() else observed, regressors)


def _tier(tier: Tier, group: np.ndarray, groups: int, rows: np.ndarray) -> RotatedBlock:
    keys = np.column_stack([group, tier.patterns, tier.observed])
    _, first, cell, counts = np.unique(keys, axis=0, return_index=True, return_inverse=True, return_counts=True)
    bases = {
        index: (chosen, span(rows[chosen].reshape(len(chosen), -1), np.ones(len(chosen))))
        for index, chosen in enumerate(members_of(cell))
        if len(chosen) > 1
    }
    members, copies = compress(tier.observed.astype(float), tier.subjects, cell, group[first], counts, bases, groups)
    limits.require_dense(tier.observed.shape[1], copies.size)
    # A term that only pads repeats a subject of its group, or is a lone reading: its covariance must be valid too.
    example = first[members.combination_of // members.term_of.shape[1]]
    example = np.where(copies > 0, example, example[:, :1])
    observed = tier.observed[example]
    observed[~copies.any(1), :, 1:] = False
    return RotatedBlock(members, terms_of(members, copies, observed, rows, bases), tier.patterns[example])


def block_of_errors(
    mask: np.ndarray,
    shares: np.ndarray,
    group: np.ndarray,
    groups: int,
    unit: np.ndarray,
    left: np.ndarray,
    any_error: np.ndarray,
) -> RotatedBlock:
    """Return the block of the readings in `mask`. Each has its share of an error, and its `left` of the regressors."""
    rows, counts = left * mask[:, None], np.rint(np.bincount(group, mask * shares, groups)).astype(int)
    bases = {
        index: (chosen, span(rows[chosen], (any_error * mask)[chosen]) * (counts[index] > 0))
        for index, chosen in enumerate(members_of(group))
        if chosen.size
    }
    members, copies = compress(mask[:, None].astype(float), unit, group, np.arange(groups), counts, bases, groups)
    observed = np.broadcast_to(counts[:, None, None] > 0, (*copies.shape, 1))
    return RotatedBlock(members, terms_of(members, copies, observed, rows[:, None], bases))
