"""What the checks look at: some data, the models that were fitted to them, and views of their residuals."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from eqjax.data.container import Data
from eqjax.design.levels import columns_of_term
from eqjax.design.mean_kinds import BY_INSTRUMENT, CONSTANT, FREE, MeanKind, is_formula, kind_of
from eqjax.design.means.columns import columns_of
from eqjax.design.rotations.rotation import RATER
from eqjax.design.sample import power_of_two
from eqjax.fitting.solution import Solution
from eqjax.models.model import Model
from eqjax.models.question import Question

STRONG = 0.002  # the p-value below which a check speaks


@dataclass(frozen=True, eq=False)
class FittedData:
    data: Data
    model: Model  # that whose assumptions matter, with its mean: the alternative, or the best of several
    solutions: tuple[Solution, ...] = ()  # the last is that model's. A model of raters needs none
    question: Question | None = None  # of a test

    @classmethod
    def of(cls, data: Data, solutions: tuple[Solution, ...], question: Question | None = None) -> "FittedData":
        return cls(data, replace(solutions[-1].model, mean=solutions[-1].mean), solutions, question)

    @property
    def solution(self) -> Solution:
        return self.solutions[-1]

    @cached_property
    def unit(self) -> float:
        """A size of the data, by which they are divided so that their squares stay within a float."""
        if self.data.readings is None:
            return self.solution.unit
        return power_of_two(np.abs(CONSTANT.residuals_of(self.adjusted)).max())

    @cached_property
    def has_random_raters(self) -> bool:
        """Whether the raters have a variance component, and their replicates have none."""
        data, terms = self.data, self.model.structure.rotation.terms
        if data.table is None or not data.instruments or RATER in terms:
            return RATER in terms
        read = {name for term in terms for name in columns_of_term(data, term)}
        return data.table.roles.instrument in read and data.table.roles.occasion not in read

    @property
    def mean(self) -> MeanKind:
        """The model's mean; or with random raters, one that has their effects in it."""
        assert self.model.mean is not None
        kind = kind_of(self.model.mean)
        if not self.has_random_raters:
            return kind
        return FREE if not self.data.instruments else BY_INSTRUMENT if kind.is_flat else kind

    @cached_property
    def adjusted(self) -> Data:
        """The data less the least squares mean if that is a formula, with one reading of each repeated occasion."""
        data, mean = self.data, self.model.mean
        if mean is not None and is_formula(mean) and data.readings is not None:
            values = np.asarray(columns_of(data, mean).residuals(data.readings.values))
            data = replace(data, readings=replace(data.readings, values=values))
        if data.readings is None or not data.has_repeats:
            return data
        return data.taking(np.delete(np.arange(len(data.readings.values)), data.readings.repeated_rows))


def complete_cases(data: Data, unit: float) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield each group's index, the occasions of its fullest subject, and the values of all who have those."""
    readings = data.readings
    assert readings is not None
    values, sizes = CONSTANT.residuals_of(data) / unit, readings.sizes
    edges = np.searchsorted(readings.group, np.arange(len(data.n) + 1))
    for group in np.flatnonzero(data.n).tolist():
        own = slice(edges[group], edges[group + 1])
        rows = readings.starts[own][sizes[own] == sizes[own].max(), None] + np.arange(sizes[own].max())
        rows = rows[np.all(readings.occasion[rows] == readings.occasion[rows[0]], axis=1)]
        if len(rows) > 2 and rows.shape[1] > 1:
            yield group, readings.occasion[rows[0]], values[rows]


def standardised(values: np.ndarray, *classes: np.ndarray) -> np.ndarray:
    """Return the values with a mean square of 1 in each class, for one classification after another."""
    for labels in classes:
        spread = np.sqrt(np.bincount(labels, values**2) / np.maximum(np.bincount(labels), 1))
        values = values / np.maximum(spread[labels], 1e-300)
    return values
