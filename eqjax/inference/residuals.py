"""What a fit with a design matrix leaves of each reading and each subject, and their covariances beside its own."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from eqjax.backend.sums import sum_by
from eqjax.data.container import Data
from eqjax.design.regression import RegressionDesign
from eqjax.inference.coefficients import orthogonal_coefficients
from eqjax.inference.maximised import Maximised

_MOST_OCCASIONS = 15
_BINS = 6


class Residuals:
    """In the fit's unit, until they go into a table."""

    def __init__(self, data: Data, found: Maximised) -> None:
        assert isinstance(found.design, RegressionDesign)
        self.data, self.unit, self.readings, self.reduction = (
            data,
            found.unit,
            found.design.readings,
            found.design.reduction,
        )
        columns, self.covariances = found.design.columns[found.mean], found.regression.covariances
        centred = found.design.columns[next(iter(found.design.columns))].residuals(self.readings.values)
        self.raw = centred / found.unit - columns.basis @ orthogonal_coefficients(found)

    @cached_property
    def normalised(self) -> np.ndarray:
        """Independent with variance 1, if the model holds."""
        return np.asarray(
            self.reduction.transform([np.linalg.inv(np.linalg.cholesky(each)) for each in self.covariances], self.raw)
        )

    def _less_random_effects(self) -> Any:
        """e V^-1 r, where V is that of some random effects plus errors of variance e."""
        errors, ones = self.covariances[len(self.reduction.tiers) :], np.ones((len(self.raw), 1))
        variances = sum(
            members.times(each, ones)[:, 0] for members, each in zip(self.reduction.errors, errors, strict=True)
        )
        return variances * self.reduction.transform(list(map(np.linalg.inv, self.covariances)), self.raw)

    def _labels(self, subjects: np.ndarray) -> dict[str, np.ndarray]:
        names = np.array([str(name) for name in self.readings.names], object)
        return {"group": np.array(self.data.groups, object)[self.readings.group[subjects]], "subject": names[subjects]}

    def by_reading(self) -> dict[str, Any]:
        data, readings = self.data, self.readings
        table = self._labels(readings.subject)
        if not data.exchangeable:
            table["occasion"] = np.array(data.occasions, object)[readings.occasion]
        if data.has_own_times or not data.exchangeable:
            table["time"] = data.reading_times
        table |= {
            "value": readings.values,
            "fitted": readings.values - self.raw * self.unit,
            "residual": self.raw * self.unit,
        }
        if self.reduction.errors:
            table["subject_residual"] = self._less_random_effects() * self.unit
        return {**table, "normalised": self.normalised}

    def by_subject(self) -> dict[str, Any]:
        subject, sizes = self.readings.subject, self.readings.sizes
        distances = np.bincount(subject, self.normalised**2)
        return {
            **self._labels(np.arange(len(sizes))),
            "readings": sizes,
            "mean_residual": np.bincount(subject, self.raw) / sizes * self.unit,
            "distance": distances,
            "pvalue": special.chdtrc(sizes, distances),
        }

    def _classes(self) -> tuple[np.ndarray, list[str]]:
        """The occasions; or if they are many or none, stretches of time with about as many readings each."""
        data, times = self.data, self.data.reading_times
        if not data.exchangeable and data.p <= _MOST_OCCASIONS:
            return self.readings.occasion, list(data.occasions)
        if data.exchangeable and not data.has_own_times:
            return np.zeros(len(times), int), ["any"]
        stretch = np.unique(
            np.searchsorted(np.quantile(times, np.arange(1, _BINS) / _BINS), times), return_inverse=True
        )[1]
        ends = [(times[stretch == each].min(), times[stretch == each].max()) for each in range(stretch.max() + 1)]
        return stretch, [f"{low:.4g}" + f" to {high:.4g}" * bool(high > low) for low, high in ends]

    def _variances(self) -> np.ndarray:
        """Each reading's own, under the fit."""
        reduction, tiers = self.reduction, len(self.reduction.tiers)
        widest = max(members.observed.shape[1] for members in reduction.tiers)
        rows, columns = [], []
        for members, each in zip(reduction.tiers, self.covariances, strict=False):
            size = members.observed.shape[1]
            rows.append(np.pad(np.reshape(members.each(each), (-1, size)), ((0, 0), (0, widest - size))))
            columns.append(np.arange(members.observed.size) % size)
        place, weight = np.asarray(reduction.place), np.asarray(reduction.weight)
        pairs = np.concatenate(rows)[place[:, None], np.concatenate(columns)[place]]
        rest = (1 - (weight**2).sum(0))[:, None]
        errors = (
            members.times(each, rest)[:, 0]
            for members, each in zip(reduction.errors, self.covariances[tiers:], strict=True)
        )
        return (pairs * weight * weight[:, None]).sum((0, 1)) + sum(errors)

    def covariance_rows(self) -> list[dict[str, Any]]:
        """The average product of two residuals of one subject, with the average of what the fit expects of it."""
        (classes, labels), readings, groups = self._classes(), self.readings, self.data.groups
        member = classes[:, None] == np.arange(len(labels))
        expected = np.column_stack([self.reduction.transform(self.covariances, 1.0 * each) for each in member.T])

        def by_subject(rows: np.ndarray) -> np.ndarray:
            return sum_by(rows, readings.subject, len(readings.group))

        counts, sums = by_subject(1.0 * member), by_subject(member * self.raw[:, None])
        products = [counts[:, :, None] * counts[:, None], sums[:, :, None] * sums[:, None]]
        group = readings.group[readings.subject]
        cell = group * len(labels) + classes
        pairs = [sum_by(each, readings.group, len(groups)) for each in products]
        pairs.append(sum_by(expected, cell, len(groups) * len(labels)).reshape(pairs[0].shape))
        alone = [
            np.bincount(cell, each, len(groups) * len(labels)).reshape(len(groups), -1)
            for each in (None, self.raw**2, self._variances())
        ]

        rows = []
        for index, name in enumerate(groups):
            for first, second in zip(*np.triu_indices(len(labels)), strict=True):
                own = np.array([each[index, first] for each in alone]) * (first == second)
                others = np.array([each[index, first, second] for each in pairs]) - own
                for kind, (count, observed, fitted) in (
                    ("variance", own),
                    ("covariance", others / (1 + (first == second))),
                ):
                    if count > 0:
                        place = {
                            "group": name,
                            "kind": kind,
                            "first": labels[first],
                            "second": labels[second],
                            "pairs": round(count),
                        }
                        rows.append(
                            {
                                **place,
                                "observed": observed / count * self.unit**2,
                                "fitted": fitted / count * self.unit**2,
                            }
                        )
        return rows
