"""What the checks look at: some data, the models that were fitted to them, and views of their residuals."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from eqjax.data.container import Data
from eqjax.design.mean_kinds import CONSTANT, MeanKind, kind_of
from eqjax.fitting.solution import Solution
from eqjax.models.question import Question

STRONG = 0.002  # the p-value below which a check speaks


@dataclass(frozen=True, eq=False)
class FittedData:
    data: Data
    solutions: tuple[Solution, ...]  # the last is the one whose assumptions matter: the alternative, or the best model
    question: Question | None = None  # of a test

    @property
    def solution(self) -> Solution:
        return self.solutions[-1]

    @property
    def mean(self) -> MeanKind:
        return kind_of(self.solution.mean)

    @cached_property
    def adjusted(self) -> Data:
        """The data less the least squares mean if that is a formula, with one reading of each repeated occasion."""
        data, columns = self.data, self.solution.columns
        if self.mean.is_formula and columns is not None and data.readings is not None:
            values = np.asarray(columns.residuals(data.readings.values))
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
