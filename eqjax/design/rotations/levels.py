"""The random effects that are levels: the subject's own, or each instrument's on the subject.

Each reading belongs to one level, so R is diagonal, with the roots of the levels' numbers of readings.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial

import numpy as np
from jaxtyping import Int

from eqjax.backend import linalg
from eqjax.backend.aliases import Tensor
from eqjax.backend.namespace import xp
from eqjax.design.counts import ByTerm, Counts
from eqjax.design.mean_kinds import MeanKind
from eqjax.design.rotations.random_effects import Factorisation, RandomEffects
from eqjax.design.rotations.rotation import CountedRotation, Moments, Ratio, RotatedModel
from eqjax.design.rotations.starting import errors_and_effects, made_definite
from eqjax.design.sample import Block, Sample, Stratum
from eqjax.design.timetable import Timetable
from eqjax.errors import DataError

_FEW_INSTRUMENTS = 3  # with more, the fitted covariance of their effects is usually singular


class _Levels(RandomEffects, CountedRotation):
    """A pattern counts the readings of each level."""

    @abstractmethod
    def _is_of_level(self, timetable: Timetable) -> np.ndarray:
        """Return [levels, readings]: which readings belong to each level."""

    def keys(self, timetable: Timetable) -> np.ndarray:
        return np.add.reduceat(self._is_of_level(timetable), timetable.readings.starts[:-1], axis=1, dtype=int)

    def factorise(self, timetable: Timetable) -> Factorisation:
        sizes, is_of_level = self.keys(timetable).T, self._is_of_level(timetable)
        subject, level = timetable.readings.subject, is_of_level.argmax(0)
        weight = (1 / np.sqrt(sizes.clip(1)))[subject, level]
        patterns = sizes.astype(float)
        return Factorisation(subject, level[None], weight[None], patterns, sizes > 0, is_of_level, np.arange(2.0))

    def _subjects(self, counts: Counts) -> Stratum:
        return Stratum("subjects", np.maximum(counts.subjects - 1, 0), counts.patterns > 0, 0, counts.subjects)

    def _contrasts(self, counts: Counts) -> list[ByTerm]:
        """Return, for each level, the number of contrasts among its readings in each term."""
        return list(counts.subjects * np.maximum(np.moveaxis(counts.patterns, -1, 0) - 1, 0))

    def regressors(self, counts: Counts, mean: MeanKind) -> tuple[np.ndarray, np.ndarray]:
        levels = counts.patterns.shape[-1]
        return np.eye(levels) * np.sqrt(counts.patterns)[..., None], np.zeros(levels, bool)


class Exchangeable(_Levels):
    """One level a subject. Its counted samples set the profile apart from the errors, as the papers' tests need."""

    is_exchangeable = True
    empty_pattern = 1

    def _is_of_level(self, timetable: Timetable) -> np.ndarray:
        return np.ones((1, len(timetable.readings.values)), bool)

    def loaded(self, patterns: Tensor, effects: Tensor) -> Tensor:
        return patterns[..., None] * effects

    def first_occasions(self, sizes: np.ndarray, p: int, instrument_of: np.ndarray | None) -> np.ndarray:
        return sizes[:, None]

    def occasions(self, pattern: np.ndarray, instrument_of: np.ndarray | None) -> np.ndarray:
        return np.arange(pattern[0])

    def domain_sizes(self, largest: Int[np.ndarray, " groups"], p: int) -> np.ndarray:
        return largest  # a negative equicorrelation need only suit a group's largest cluster

    def strata(self, counts: Counts) -> tuple[Stratum, ...]:
        profile = counts.sizes - 1 if counts.aligned else np.zeros_like(counts.sizes)
        errors = self._contrasts(counts)[0] - profile
        return (
            self._subjects(counts),
            Stratum("errors", errors, errors[..., None] > 0, 1),
            Stratum("profile", profile, profile[..., None] > 0, 1),
        )

    def of_summary(self, n: np.ndarray, means: np.ndarray, scatters: np.ndarray) -> Sample:
        p = means.shape[1]
        between = scatters.sum((1, 2)) / p
        squares = between, scatters.trace(0, 1, 2) - between, n * p * means.var(1)
        subjects, errors, profile = (by_group[:, None, None, None] for by_group in squares)
        return Block(means.sum(1)[:, None, None] / np.sqrt(p), subjects), Block(None, errors), Block(None, profile)

    def squares(self, counts: Counts, spread: Tensor, sample: Sample) -> tuple[Tensor, Tensor]:
        _, errors, _ = sample
        return spread[..., 0, 0], errors.scatter[..., 0, 0]

    def copies(self, counts: Counts) -> list[tuple[ByTerm, np.ndarray | None]]:
        return [(copies, None) for copies in (counts.subjects, *self._contrasts(counts))]

    def absorbed(self, counts: Counts, mean: MeanKind) -> list[ByTerm] | None:
        profile = counts.sizes - 1 if mean.fits_every_cell else np.zeros_like(counts.sizes)
        return [np.ones_like(counts.subjects), profile]

    def nearest(self, counts: Counts, matrices: np.ndarray) -> list[np.ndarray]:
        variance = matrices.trace(0, 1, 2)[:, None] / counts.p
        covariance = (matrices.sum((1, 2))[:, None] / counts.p - variance) / max(counts.p - 1, 1)
        return [block[..., None, None] for block in (variance + (counts.sizes - 1) * covariance, variance - covariance)]

    def moments(self, model: RotatedModel, ratio: Ratio, spreads: list[Tensor]) -> Moments:
        (patterns,) = model.patterns
        blocks = model.blocks
        between, within = (
            ratio(spread[..., 0, 0], block.copies) for spread, block in zip(spreads, blocks, strict=True)
        )
        subjects = blocks[0].copies
        covariance = (between - within) / ratio(subjects * patterns[..., 0], subjects)
        if subjects.shape[1] > 1:  # keep clear of the end where unequal clusters' likelihood is unbounded
            covariance = xp.maximum(covariance, -0.5 * within / patterns.max())
        return Moments(within + covariance, covariance, covariance[:, None, None])


@dataclass(frozen=True)
class Instruments(_Levels):
    """One level for each instrument. A structure's times say which instrument took each reading."""

    count: int

    @property
    def instruments(self) -> int:
        return self.count

    def _is_of_level(self, timetable: Timetable) -> np.ndarray:
        assert timetable.instrument_of is not None
        return timetable.instrument_of[timetable.readings.occasion] == np.arange(self.count)[:, None]

    def loaded(self, patterns: Tensor, effects: Tensor) -> Tensor:
        return xp.sqrt(linalg.outer(patterns, patterns)) * effects

    def first_occasions(self, sizes: np.ndarray, p: int, instrument_of: np.ndarray | None) -> np.ndarray:
        assert instrument_of is not None
        return np.tile(np.bincount(instrument_of, minlength=self.count), (len(sizes), 1))

    def occasions(self, pattern: np.ndarray, instrument_of: np.ndarray | None) -> np.ndarray:
        return np.concatenate([np.flatnonzero(instrument_of == index)[:count] for index, count in enumerate(pattern)])

    def times(self, occasion_times: np.ndarray, instrument_of: np.ndarray | None) -> np.ndarray:
        return np.asarray(instrument_of, float)

    def strata(self, counts: Counts) -> tuple[Stratum, ...]:
        errors = (
            Stratum("errors", df, df[..., None] > 0, block) for block, df in enumerate(self._contrasts(counts), 1)
        )
        return self._subjects(counts), *errors

    def of_summary(self, n: np.ndarray, means: np.ndarray, scatters: np.ndarray) -> Sample:
        raise DataError("Instruments are compared on their readings, and these data are only summaries.")

    def squares(self, counts: Counts, spread: Tensor, sample: Sample) -> tuple[Tensor, Tensor]:
        _, *errors = sample
        weights = np.sqrt(counts.patterns)
        between = (spread * linalg.outer(weights, weights)).sum((-2, -1)) / np.maximum(counts.sizes, 1)
        return between, spread.trace(0, -2, -1) - between + sum(block.scatter[..., 0, 0] for block in errors)

    def copies(self, counts: Counts) -> list[tuple[ByTerm, np.ndarray | None]]:
        # An instrument with no contrasts is marked as unobserved there, since its error variance may be 0.
        errors = [(copies, copies[..., None] > 0) for copies in self._contrasts(counts)]
        return [(counts.subjects, counts.patterns > 0), *errors]

    def absorbed(self, counts: Counts, mean: MeanKind) -> list[ByTerm] | None:
        return [np.ones_like(counts.subjects)] + [np.zeros_like(counts.subjects)] * self.count

    def moments(self, model: RotatedModel, ratio: Ratio, spreads: list[Tensor]) -> Moments:
        """Return each instrument's error variance as the variance, and that of their effects as the matrix."""
        (patterns,) = model.patterns
        levels, *error_blocks = model.blocks
        level_spread, *error_spreads = spreads
        matrix = ratio(level_spread, levels.copies[..., None, None] * xp.sqrt(linalg.outer(patterns, patterns)))
        totals = linalg.diagonal(matrix)
        covariance = xp.where(linalg.eye(matrix), 0.0, matrix).sum((-2, -1)) / (self.count * (self.count - 1))

        # An instrument that read no subject twice gets what the covariance with the others leaves of its variance.
        unexplained = xp.maximum(totals - xp.maximum(covariance, 0.0)[:, None], 0.01 * totals)
        is_repeated = xp.stack([ratio(block.copies, levels.copies) > 0 for block in error_blocks], -1)
        pairs = zip(error_blocks, error_spreads, strict=True)
        within = xp.stack([ratio(spread[..., 0, 0], block.copies) for block, spread in pairs], -1)
        errors = xp.where(is_repeated, within, unexplained)

        readings = ratio(levels.copies[..., None] * patterns, levels.copies[..., None] * (patterns > 0))
        if self.count > _FEW_INSTRUMENTS and model.has_semidefinite_matrix:
            errors, effects = errors_and_effects(matrix, errors, readings, partial(model.with_ties, "error_variance"))
            return Moments(errors, covariance, effects)
        deviations = xp.sqrt(xp.maximum(totals - errors / readings, 0.1 * totals))
        correlation = xp.where(linalg.eye(matrix), 1.0, matrix / xp.sqrt(linalg.outer(totals, totals)))
        return Moments(errors, covariance, made_definite(correlation) * linalg.outer(deviations, deviations))


EXCHANGEABLE = Exchangeable()
