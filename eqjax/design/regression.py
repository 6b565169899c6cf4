"""The design of a mean with any design matrix, on subjects who may each have their own times."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from eqjax import limits
from eqjax.backend.sums import sum_by
from eqjax.data.container import Data
from eqjax.data.long_table import LongTable
from eqjax.data.readings import Readings
from eqjax.design.columns import Columns, columns_of
from eqjax.design.compression import compress, members_of, span
from eqjax.design.design import Design, Law, Squares
from eqjax.design.reduction import Members, Reduction
from eqjax.design.rotation import Basis, Rotation, Tier
from eqjax.design.sample import BlockDesign, Sample, power_of_two


@dataclass(frozen=True, eq=False)
class RegressionDesign(Design):
    """Every column of a mean is shared by all groups, even if it is zero in most."""

    readings: Readings
    table: LongTable
    reading_times: Float[np.ndarray, " readings"]
    basis: Basis
    reduction: Reduction
    columns: Mapping[str, Columns]  # by mean
    terms: tuple[BlockDesign, ...]  # with the regressors of all the means side by side
    patterns: tuple[np.ndarray, ...]

    @property
    def structure_times(self) -> np.ndarray:
        if self.rotation.knows_occasions or self.instrument_of is not None:
            return super().structure_times
        fullest = int(self.readings.sizes.argmax())
        return self.reading_times[slice(*self.readings.starts[fullest : fullest + 2])]

    @property
    def model_times(self) -> np.ndarray:
        return self.basis.times

    @property
    def block_patterns(self) -> tuple[np.ndarray, ...]:
        return self.patterns

    def _slice(self, mean: str) -> slice:
        widths = [each.basis.shape[1] for each in self.columns.values()]
        index = list(self.columns).index(mean)
        return slice(sum(widths[:index]), sum(widths[: index + 1]))

    def blocks(self, mean: str, *, reml: bool, absorb: bool) -> tuple[tuple[BlockDesign, ...], np.ndarray]:
        own = self._slice(mean)
        blocks = tuple(block._replace(regressors=np.asarray(block.regressors)[..., own]) for block in self.terms)
        return blocks, np.ones(own.stop - own.start, bool)

    def as_written(self) -> "RegressionDesign":
        """Of one mean, with the formula's own columns in place of orthogonal ones."""
        ((mean, columns),) = self.columns.items()
        terms = tuple(block._replace(regressors=block.regressors @ columns.triangle) for block in self.terms)
        written = Columns(columns.names, columns.basis @ columns.triangle, np.eye(len(columns.triangle)), ())
        return replace(self, columns={mean: written}, terms=terms)

    def profiled(self, mean: str, blocks: tuple[BlockDesign, ...]) -> tuple[int, float]:
        return len(self.columns[mean].names), 2 * float(np.log(np.diag(self.columns[mean].triangle)).sum())

    def holds(self, wide: str, narrow: str) -> bool:
        return wide == narrow or self.columns[wide].holds(self.columns[narrow])

    def identifies(self, least_occasions: int, *, saturated: bool, pooled: bool) -> bool:
        """The mean can use up no more of a group's subjects than the sum of their leverages."""
        readings = self.readings
        distinct = np.diff(self.reading_times, prepend=np.nan) != 0
        distinct[readings.starts[:-1]] = True
        occasions = np.add.reduceat(distinct, readings.starts[:-1], dtype=int)
        enough = occasions >= max(least_occasions, self.p * self.rotation.knows_occasions)
        if self.instrument_of is not None:
            enough &= self.basis.tiers[0].observed.all(1)
        group = readings.group[readings.subject]
        used = np.max([np.bincount(group, (each.basis**2).sum(1)) for each in self.columns.values()], 0) / len(group)
        return bool(np.all(np.bincount(readings.group, enough) > used + 0.999))

    def laws(self, regressed: bool) -> list[Law]:
        laws = []
        for i, (block, members) in enumerate(zip(self.terms, self.reduction.members, strict=True)):
            copies, size = np.asarray(block.copies).astype(int), members.observed.shape[1]
            observed = (copies > 0)[..., None] & (np.ones(size, bool) if block.observed is None else block.observed)
            laws.append(Law(np.maximum(copies - 1, 0), observed, i, copies, copies.shape[1]))
        return laws

    def work(self, rows: int, restricted: bool) -> tuple[int, int]:
        columns = max(len(each.triangle) for each in self.columns.values())
        sizes = [members.observed.shape[1] for members in self.reduction.members]
        each = [size**3 + size * columns * (size + columns if restricted else 1) + 2 for size in sizes]
        return rows * (int(np.dot([block.copies.size for block in self.terms], each)) + len(self.n) * rows), max(sizes)

    def sample_of(self, data: Data, mean: str | None) -> tuple[Sample, float]:
        values, unit = self.readings.values, 1.0
        if mean is not None:
            values = self.columns[mean].residuals(values)
            values = values / (unit := power_of_two(np.abs(values).max()))
        return self.reduction.sample(self.reduction.split(values)), unit

    def residual_squares(self, sample: Sample, mean: str, block: int, row: int = 0) -> Squares:
        copies = np.asarray(self.terms[block].copies) * self.laws(True)[block].observed[..., row]
        regressors = np.asarray(self.terms[block].regressors)[..., row, self._slice(mean)]
        directions, lengths, _ = np.linalg.svd(np.sqrt(copies)[..., None] * regressors, full_matrices=False)
        is_fitted = lengths > 1e-8 * np.sqrt(self.observations)
        directions = directions * is_fitted[:, None]
        means = np.sqrt(copies)[..., None] * np.asarray(sample[block].mean)[..., row, None]
        left = means - directions @ (directions.mT @ means)
        sums = np.asarray(sample[block].scatter)[..., row, row].sum(-1) + (left * left).sum((-2, -1))
        return Squares(sums, np.rint(copies.sum(-1)).astype(int) - is_fitted.sum(-1))

    def mean_squares(self, sample: Sample) -> tuple[Any, Any]:
        pairs = list(zip(self.terms, sample, self.laws(True), strict=True))
        squares = [block.spread(design.copies, 0.0).trace(0, -2, -1).sum(1) for design, block, _ in pairs]
        counts = [(design.copies * law.observed.sum(-1)).sum(1) for design, _, law in pairs]
        tiers = len(self.reduction.tiers)
        between, errors = sum(squares[:tiers]) / sum(counts[:tiers]), sum(counts[tiers:])
        return between, (sum(squares[tiers:]) + between * (errors == 0)) / np.maximum(errors, 1)


def regression_design(data: Data, rotation: Rotation, means: Iterable[str]) -> RegressionDesign:
    readings = data.readings
    assert readings is not None and data.table is not None
    basis, columns = rotation.basis(data, readings), {mean: columns_of(data, mean) for mean in means}
    matrix, groups = np.hstack([each.basis for each in columns.values()]), len(data.n)
    sizes = [tier.observed.size for tier in basis.tiers]
    limits.require_design_matrix(sum(sizes), matrix.shape[1])

    def rotated(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parts = list(zip(basis.place, basis.weight[..., None], strict=True))
        flat: Any = sum(sum_by(weight * rows, place, sum(sizes)) for place, weight in parts)
        return flat, rows - sum(weight * flat[place] for place, weight in parts)

    flat, rest = rotated(matrix)
    tiers = [
        _tier(tier, readings.group[tier.subjects], groups, rows.reshape(*tier.observed.shape, -1))
        for tier, rows in zip(basis.tiers, np.split(flat, np.cumsum(sizes)[:-1]), strict=True)
    ]
    spare = rotated(np.random.default_rng(0).normal(size=(len(matrix), 1)))[1][:, 0]
    errors = [_errors(mask, basis, readings, rest, spare) for mask in basis.errors]
    reduction = Reduction(basis.place, basis.weight, *(tuple(each[0] for each in kind) for kind in (tiers, errors)))
    largest = np.maximum.reduceat(readings.sizes, np.searchsorted(readings.group, np.arange(groups)))
    return RegressionDesign(
        *(rotation, data.times, data.instrument_of, np.array(data.n), largest, len(matrix), False, False),
        readings=readings,
        table=data.table,
        reading_times=data.reading_times,
        basis=basis,
        reduction=reduction,
        columns=columns,
        terms=(*(each[1] for each in tiers), *(each[1] for each in errors)),
        patterns=tuple(each[2] for each in tiers),
    )


def _block(members: Members, copies: np.ndarray, observed: np.ndarray, rows: np.ndarray, bases: dict) -> BlockDesign:
    regressors = np.zeros((copies.size, *rows.shape[1:]))
    alone = ~np.isin(members.cell, list(bases))
    regressors[members.term[alone]] = rows[alone]
    for cell, (chosen, basis) in bases.items():
        regressors[members.term_of[cell, : basis.shape[1]]] = np.tensordot(basis, rows[chosen], (0, 0))
    regressors = regressors.reshape(*copies.shape, *rows.shape[1:]) * members.scale[..., None, None]
    return BlockDesign(copies, np.zeros(copies.shape), None if observed.all() else observed, regressors)


def _tier(tier: Tier, group: np.ndarray, groups: int, rows: np.ndarray) -> tuple[Members, BlockDesign, np.ndarray]:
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
    model = first[members.combination_of // members.term_of.shape[1]]
    model = np.where(copies > 0, model, model[:, :1])
    patterns, observed = tier.patterns[model], tier.observed[model]
    observed[~copies.any(1), :, 1:] = False
    return members, _block(members, copies, observed, rows, bases), patterns


def _errors(
    mask: np.ndarray, basis: Basis, readings: Readings, rest: np.ndarray, spare: np.ndarray
) -> tuple[Members, BlockDesign]:
    group, rows = readings.group[readings.subject], rest * mask[:, None]
    counts = np.rint(np.bincount(group, mask * (1 - (basis.weight**2).sum(0)))).astype(int)
    bases = {
        index: (chosen, span(rows[chosen], (spare * mask)[chosen]) * (counts[index] > 0))
        for index, chosen in enumerate(members_of(group))
    }
    groups = np.arange(len(counts))
    members, copies = compress(mask[:, None].astype(float), readings.subject, group, groups, counts, bases, len(groups))
    observed = np.broadcast_to(counts[:, None, None] > 0, (*copies.shape, 1))
    return members, _block(members, copies, observed, rows[:, None], bases)
