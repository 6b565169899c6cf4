"""What a run of replicates leaves behind: every value, or counts that take no more room as it grows."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from eqjax.backend.batches import fetch
from eqjax.backend.programs import Program, to_host
from eqjax.errors import DataError
from eqjax.problem.chi_square import Law
from eqjax.procedures.base import Outcomes

GRID = np.arange(1, 2000) / 2000
LEVELS = (1e-6, 1e-5, 1e-4, *GRID.tolist())


@lru_cache(maxsize=64)
def _thresholds(law: Law | None, levels: tuple[float, ...]) -> np.ndarray:
    """Return the extremity that rejects at each level: a statistic's under its law, or else minus a p-value."""
    if law is None:
        return -np.array(levels) * (1 + 1e-12)  # a Monte Carlo p-value can equal the level
    return law.critical(np.array(levels))


@dataclass(frozen=True, eq=False)
class Kept:
    """One test on each replicate, NaN where it gave no number. The p-values are given, or follow from `law`."""

    statistics: np.ndarray
    law: Law | None
    given_pvalues: np.ndarray | None

    @cached_property
    def defined(self) -> int:
        return len(self.extremity) - int(np.count_nonzero(np.isnan(self.extremity)))

    @property
    def extremity(self) -> np.ndarray:
        """Larger is stronger evidence against the null."""
        return self.statistics if self.given_pvalues is None else -self.given_pvalues

    def pvalues(self) -> np.ndarray:
        return -self.extremity if self.law is None else self.law.tail(self.statistics)

    def rejections(self, level: float) -> int:
        return int(np.count_nonzero(self.extremity >= _thresholds(self.law, (level,))[0]))

    def cramer_von_mises(self) -> float:
        ordered = np.sort(self.pvalues())[: self.defined]
        count = len(ordered)
        return 1 / (12 * count) + float(np.sum((ordered - (np.arange(count) + 0.5) / count) ** 2)) if count else np.nan

    def with_room(self, replicates: int) -> "Kept":
        return Kept(np.empty(replicates), self.law, None if self.given_pvalues is None else np.empty(replicates))

    def taking(self, part: "Kept", at: slice) -> "Kept":
        self.statistics[at] = part.statistics
        if self.given_pvalues is not None:
            self.given_pvalues[at] = part.given_pvalues
        return self


@dataclass(frozen=True, eq=False)
class Rejections:
    """One test's rejections at each of `levels`, which include `GRID`."""

    levels: tuple[float, ...]
    counts: np.ndarray
    defined: int

    def with_room(self, replicates: int) -> "Rejections":
        return Rejections(self.levels, np.zeros_like(self.counts), 0)

    def taking(self, part: "Rejections", at: slice) -> "Rejections":
        return Rejections(self.levels, self.counts + part.counts, self.defined + part.defined)

    def rejections(self, level: float) -> int:
        matches = np.flatnonzero(np.isclose(self.levels, level, rtol=1e-9, atol=0))
        if not matches.size:
            raise DataError(
                f"This simulation kept counts rather than every statistic, and has none at level {level:g}. "
                "Use a multiple of 0.0005, or simulate with keep=True."
            )
        return int(self.counts[matches[0]])

    def cramer_von_mises(self) -> float:
        """Return the defining integral, by the trapezium rule on the grid."""
        if not self.defined:
            return np.nan
        rates = self.counts[np.isin(self.levels, GRID)] / self.defined
        return self.defined * float(np.sum((rates - GRID) ** 2)) / (len(GRID) + 1)


def kept(outcomes: Outcomes, count: int) -> Kept:
    """Return the first `count` outcomes of a batch, on the host."""
    statistics, pvalues = fetch((outcomes.statistics, outcomes.pvalues), slice(count))
    return Kept(statistics, outcomes.law, pvalues)


@Program
def _histogram(values: Float[Array, " batch"], sign: Array, count: Array, edges: Array) -> Int[Array, " bins"]:
    """Return how many of the first `count` values, times `sign`, reach just 0, 1, ... of the edges."""
    is_counted = ~jnp.isnan(values) & (jnp.arange(len(values)) < count)
    bits = len(edges).bit_length()
    padded = jnp.pad(edges, (1, 2**bits - len(edges)), constant_values=jnp.nan)

    def bisect(step: Array, bins: Array) -> Array:
        further = bins + (np.int32(2 ** (bits - 1)) >> step)
        edge = padded.at[further].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return jnp.where(edge <= sign * values, further, bins)

    bins = lax.fori_loop(np.int32(0), np.int32(bits), bisect, jnp.zeros(len(values), jnp.int32))
    return jnp.zeros(len(edges) + 1, jnp.int32).at[bins].add(is_counted.astype(jnp.int32))


def counted(outcomes: Outcomes, count: int, levels: tuple[float, ...]) -> Rejections:
    """Return the rejections among the first `count` outcomes of a batch. Only the counts leave the device."""
    values, sign = (outcomes.statistics, 1.0) if outcomes.pvalues is None else (outcomes.pvalues, -1.0)
    thresholds = _thresholds(outcomes.law, levels)
    edges = np.sort(thresholds)
    bins = to_host(_histogram(values, np.float64(sign), np.int64(count), edges))
    reaching = np.cumsum(bins[::-1], dtype=int)[::-1]
    return Rejections(levels, reaching[np.searchsorted(edges, thresholds) + 1], int(reaching[0]))


def record_of(outcomes: Outcomes, count: int, levels: tuple[float, ...] | None) -> Kept | Rejections:
    return kept(outcomes, count) if levels is None else counted(outcomes, count, levels)


@dataclass(frozen=True, eq=False)
class Moments:
    """The sums of the powers 0 to 4 of some values. A NaN is left out."""

    sums: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Moments":
        with np.errstate(over="ignore", invalid="ignore"):
            return cls(np.vander(values[~np.isnan(values)], 5, increasing=True).sum(0))

    def with_room(self, replicates: int) -> "Moments":
        return Moments(np.zeros(5))

    def taking(self, part: "Moments", at: slice) -> "Moments":
        return Moments(self.sums + part.sums)

    @np.errstate(all="ignore")
    def mean(self, power: int = 1) -> tuple[float, float]:
        """Return the mean of the values, or of their squares, with its standard error."""
        count, (mean, square) = self.sums[0], self.sums[[power, 2 * power]] / self.sums[0]
        return float(mean), float(np.sqrt(np.maximum(square - mean**2, 0) / (count - 1)))


@dataclass(frozen=True, eq=False)
class Values:
    """Some numbers of each replicate."""

    array: np.ndarray  # the replicates come first

    def with_room(self, replicates: int) -> "Values":
        return Values(np.empty((replicates, *self.array.shape[1:])))

    def taking(self, part: "Values", at: slice) -> "Values":
        self.array[at] = part.array
        return self


def _with_part(records: dict[str, Any], part: dict[str, Any], at: slice, replicates: int) -> dict[str, Any]:
    records = records or {name: record.with_room(replicates) for name, record in part.items()}
    return {name: record.taking(part[name], at) for name, record in records.items()}


@dataclass(frozen=True, eq=False)
class Tally:
    replicates: int
    failures: int
    resample_failures: int
    tests: dict[str, Any]  # all Kept, or all Rejections
    estimates: dict[str, Any] = field(default_factory=dict)  # see `estimates.Estimator`

    @staticmethod
    def joined(parts: Iterable["Tally"], replicates: int) -> "Tally":
        """Return the sum of parts that make up so many replicates. Each is taken in as it comes, to save memory."""
        done = failures = resample_failures = 0
        tests: dict[str, Any] = {}
        estimates: dict[str, Any] = {}
        for part in parts:
            at, done = slice(done, done + part.replicates), done + part.replicates
            failures, resample_failures = failures + part.failures, resample_failures + part.resample_failures
            tests = _with_part(tests, part.tests, at, replicates)
            estimates = _with_part(estimates, part.estimates, at, replicates)
        assert done == replicates
        return Tally(replicates, failures, resample_failures, tests, estimates)
