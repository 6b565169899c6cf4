"""The rotations onto a subject's levels and the contrasts about them, which need no p x p matrix.

Each reading belongs to one level: that of the subject, or that of an instrument on the subject.
"""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from eqjax.backend import linalg
from eqjax.data.container import Data
from eqjax.data.readings import Readings
from eqjax.design.dense import made_definite
from eqjax.design.rotation import Basis, ByTerm, Moments, PatternRotation, Ratio, Tier
from eqjax.design.sample import Block, Sample, Tensor, mean_and_scatter
from eqjax.errors import DataError

if TYPE_CHECKING:
    from eqjax.design.design import Design
    from eqjax.design.patterns import PatternDesign


def _scalar(squares: Tensor) -> Block:
    return Block(None, squares[..., None, None])


class _Levels(PatternRotation):
    """A pattern counts the readings of each level."""

    knows_occasions = False

    @abstractmethod
    def _level_of(self, readings: Readings, instrument_of: Any) -> tuple[np.ndarray, int]:
        """That of each reading, and the number of levels."""

    def keys(self, readings: Readings, p: int, instrument_of: np.ndarray | None) -> np.ndarray:
        level, levels = self._level_of(readings, instrument_of)
        return np.array([np.add.reduceat(level == i, readings.starts[:-1], dtype=int) for i in range(levels)])

    def basis(self, data: Data, readings: Readings) -> Basis:
        level, levels = self._level_of(readings, data.instrument_of)
        counts, place = self.keys(readings, data.p, data.instrument_of).T, readings.subject * levels + level
        tier = Tier(np.arange(len(counts)), counts.astype(float), counts > 0)
        weight = 1 / np.sqrt(counts.ravel()[place])
        return Basis((tier,), place[None], weight[None], level == np.arange(levels)[:, None], np.arange(2.0))

    def _rotated(
        self, values: Tensor, present: Tensor, members: Float[Tensor, "*terms levels occasions"]
    ) -> tuple[Block, Float[Tensor, "*terms subjects occasions"]]:
        """The block of the levels, each times the root of its size; and the deviations from them."""
        sizes = members.sum(-1)[..., None, :]
        levels = values @ members.mT / sizes.clip(1)
        return mean_and_scatter(levels * sizes**0.5, present), values - levels @ members

    def _contrasts(self, design: "PatternDesign") -> list[ByTerm]:
        return list(design.subjects * np.maximum(np.moveaxis(design.patterns, -1, 0) - 1, 0))

    def regressors(self, design: "PatternDesign", mean: str) -> tuple[np.ndarray, np.ndarray]:
        levels = design.patterns.shape[-1]
        return np.eye(levels) * np.sqrt(design.patterns)[..., None], np.zeros(levels, bool)

    @abstractmethod
    def _blocks(self, structure: Any, params: Mapping[str, Tensor], patterns: Tensor) -> Any: ...

    def covariances(self, structure: Any, params: Mapping[str, Tensor], patterns: Any, times: Tensor) -> Any:
        return self._blocks(structure, {name: value[:, None] for name, value in params.items()}, patterns[0])


class Exchangeable(_Levels):
    """Its sample sets a third block apart from the contrasts: the spread of the occasion means."""

    is_exchangeable = True

    def _level_of(self, readings: Readings, instrument_of: Any) -> tuple[np.ndarray, int]:
        return np.zeros(len(readings.values), np.int8), 1

    def no_pattern(self) -> int:
        return 1

    def first_occasions(self, sizes: np.ndarray, p: int, instrument_of: np.ndarray | None) -> np.ndarray:
        return sizes[:, None]

    def occasions(self, pattern: np.ndarray, instrument_of: np.ndarray | None) -> np.ndarray:
        return np.arange(pattern[0])

    def domain_sizes(self, design: "Design") -> np.ndarray:
        return design.largest  # a negative equicorrelation need only suit a group's largest cluster

    def summarise(self, values: Tensor, present: Tensor, seen: Tensor, instrument_of: Any, aligned: bool) -> Sample:
        levels, deviations = self._rotated(values, present, seen[..., None, :])
        subjects = present.sum(-1)
        profile = deviations.sum(-2) / subjects.clip(1)[..., None] * aligned
        left = deviations - present[..., None] * profile[..., None, :]
        return levels, _scalar((left * left).sum((-2, -1))), _scalar(subjects * (profile * profile).sum(-1))

    def of_summary(self, n: np.ndarray, means: np.ndarray, scatters: np.ndarray) -> Sample:
        p = means.shape[1]
        between = scatters.sum((1, 2)) / p
        first, *others = (x[:, None] for x in (between, scatters.trace(0, 1, 2) - between, n * p * means.var(1)))
        return Block(means.sum(1)[:, None, None] / np.sqrt(p), first[..., None, None]), *map(_scalar, others)

    def laws(self, design: "PatternDesign") -> list[tuple[ByTerm, np.ndarray, int]]:
        profile = (design.sizes - 1) * design.aligned
        others = [(df, df[..., None] > 0, 1) for df in (self._contrasts(design)[0] - profile, profile)]
        return [(np.maximum(design.subjects - 1, 0), design.patterns > 0, 0), *others]

    def fitted(self, sample: Sample, mean: str) -> Sample:
        if len(sample) == 2:  # a regression's, which sets nothing apart
            return sample
        levels, within, profile = sample  # a flat mean counts the occasions' spread as error
        return levels, within if mean == "free" else Block(None, within.scatter + profile.scatter)

    def squares(self, design: "PatternDesign", spread: Tensor, sample: Sample) -> tuple[Tensor, Tensor]:
        return spread[..., 0, 0], sample[1].scatter[..., 0, 0]

    def counts(self, design: "PatternDesign") -> list[tuple[ByTerm, np.ndarray | None]]:
        return [(count, None) for count in (design.subjects, *self._contrasts(design))]

    def absorbed(self, design: "PatternDesign", mean: str) -> list[ByTerm] | None:
        return [np.ones_like(design.subjects), (design.sizes - 1) * (mean == "free")]

    def _blocks(self, structure: Any, params: Mapping[str, Tensor], patterns: Tensor) -> Any:
        return tuple(block[..., None, None] for block in structure.blocks(patterns[..., 0], **params))

    def nearest(self, design: "PatternDesign", matrices: np.ndarray) -> list[np.ndarray]:
        variance = matrices.trace(0, 1, 2)[:, None] / design.p
        covariance = (matrices.sum((1, 2))[:, None] / design.p - variance) / max(design.p - 1, 1)
        return [block[..., None, None] for block in (variance + (design.sizes - 1) * covariance, variance - covariance)]

    def moments(self, model: Any, ratio: Ratio, spreads: list[Tensor]) -> Moments:
        (patterns,), blocks = model.patterns, model.blocks
        between, within = (
            ratio(spread[..., 0, 0], block.copies) for spread, block in zip(spreads, blocks, strict=True)
        )
        subjects = blocks[0].copies
        covariance = (between - within) / ratio(subjects * patterns[..., 0], subjects)
        if subjects.shape[1] > 1:  # keep clear of the end where unequal clusters' likelihood is unbounded
            covariance = jnp.maximum(covariance, -0.5 * within / patterns.max())
        return Moments(within + covariance, covariance, covariance[:, None, None])


@dataclass(frozen=True)
class Instruments(_Levels):
    """A structure's times say which instrument took each reading."""

    count: int

    def _level_of(self, readings: Readings, instrument_of: Any) -> tuple[np.ndarray, int]:
        return instrument_of[readings.occasion], self.count

    def first_occasions(self, sizes: np.ndarray, p: int, instrument_of: Any) -> np.ndarray:
        return np.tile(np.bincount(instrument_of, minlength=self.count), (len(sizes), 1))

    def occasions(self, pattern: np.ndarray, instrument_of: np.ndarray | None) -> np.ndarray:
        return np.concatenate([np.flatnonzero(instrument_of == i)[:count] for i, count in enumerate(pattern)])

    def times(self, design: "Design") -> np.ndarray:
        return np.asarray(design.instrument_of, float)

    def summarise(self, values: Tensor, present: Tensor, seen: Tensor, instrument_of: Any, aligned: bool) -> Sample:
        members = seen[..., None, :] * (instrument_of[: seen.shape[-1]] == np.arange(self.count)[:, None])
        levels, deviations = self._rotated(values, present, members)
        errors = linalg.matvec(members, (deviations * deviations).sum(-2))
        return levels, *(_scalar(errors[..., i]) for i in range(self.count))

    def of_summary(self, n: np.ndarray, means: np.ndarray, scatters: np.ndarray) -> Sample:
        raise DataError("Instruments are compared on their readings, and these data are only summaries.")

    def laws(self, design: "PatternDesign") -> list[tuple[ByTerm, np.ndarray, int]]:
        errors = [(df, df[..., None] > 0, block) for block, df in enumerate(self._contrasts(design), 1)]
        return [(np.maximum(design.subjects - 1, 0), design.patterns > 0, 0), *errors]

    def squares(self, design: "PatternDesign", spread: Tensor, sample: Sample) -> tuple[Tensor, Tensor]:
        weights = np.sqrt(design.patterns)
        between = (spread * linalg.outer(weights, weights)).sum((-2, -1)) / np.maximum(design.sizes, 1)
        return between, spread.trace(0, -2, -1) - between + sum(block.scatter[..., 0, 0] for block in sample[1:])

    def counts(self, design: "PatternDesign") -> list[tuple[ByTerm, np.ndarray | None]]:
        errors = [(count, count[..., None] > 0) for count in self._contrasts(design)]  # an empty one's may be 0
        return [(design.subjects, design.patterns > 0), *errors]

    def absorbed(self, design: "PatternDesign", mean: str) -> list[ByTerm] | None:
        one = np.ones_like(design.subjects)
        return [one] + [0 * one] * self.count

    def _blocks(self, structure: Any, params: Mapping[str, Tensor], patterns: Tensor) -> Any:
        levels, errors = structure.blocks(patterns, **params)
        return levels, *(errors[..., i, None, None] for i in range(self.count))

    def moments(self, model: Any, ratio: Ratio, spreads: list[Tensor]) -> Moments:
        """The variance is each instrument's errors', and the matrix that of the subjects' effects on them."""
        (patterns,), (levels, *blocks) = model.patterns, model.blocks
        weights = levels.copies[..., None, None] * jnp.sqrt(linalg.outer(patterns, patterns))
        matrix = ratio(spreads[0], weights)
        totals, covariance = (
            linalg.diagonal(matrix),
            jnp.where(linalg.eye(matrix), 0.0, matrix).sum((-2, -1)) / (self.count * (self.count - 1)),
        )
        unexplained = jnp.maximum(totals - jnp.maximum(covariance, 0.0)[:, None], 0.01 * totals)
        repeated = jnp.stack([ratio(block.copies, levels.copies) > 0 for block in blocks], -1)
        within = jnp.stack(
            [ratio(spread[..., 0, 0], block.copies) for block, spread in zip(blocks, spreads[1:], strict=True)], -1
        )
        errors = jnp.where(repeated, within, unexplained)
        readings = ratio(levels.copies[..., None] * patterns, levels.copies[..., None] * (patterns > 0))
        own = jnp.sqrt(jnp.maximum(totals - errors / readings, 0.1 * totals))
        correlation = jnp.where(linalg.eye(matrix), 1.0, matrix / jnp.sqrt(linalg.outer(totals, totals)))
        return Moments(errors, covariance, made_definite(correlation) * linalg.outer(own, own))


EXCHANGEABLE = Exchangeable()
