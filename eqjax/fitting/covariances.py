"""The covariances of a fit's residuals, beside those that the fit expects of them."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from eqjax.backend.sums import sum_by
from eqjax.data.container import Data
from eqjax.errors import DataError
from eqjax.fitting.residuals import Residuals

_MOST_OCCASIONS = 15
_STRETCHES = 6


def _classes(data: Data) -> tuple[Int[np.ndarray, " readings"], list[str]]:
    """Return each reading's class, and the classes' labels.

    They are the occasions; or if those are many or none, stretches of time with about as many readings each.
    """
    assert data.readings is not None
    times = data.reading_times
    if not data.exchangeable and data.p <= _MOST_OCCASIONS:
        return data.readings.occasion, list(data.occasions)
    if data.exchangeable and not data.has_own_times:
        return np.zeros(len(times), int), ["any"]
    edges = np.quantile(times, np.arange(1, _STRETCHES) / _STRETCHES)
    _, stretch = np.unique(np.searchsorted(edges, times), return_inverse=True)
    ends = [(times[stretch == index].min(), times[stretch == index].max()) for index in range(stretch.max() + 1)]
    return stretch, [f"{low:.4g} to {high:.4g}" if high > low else f"{low:.4g}" for low, high in ends]


def _fitted_variances(residuals: Residuals) -> Float[np.ndarray, " readings"]:
    reduction = residuals.reduction
    widest = max(members.observed.shape[1] for members in reduction.tiers)
    rows, columns = [], []
    for members, covariance in zip(reduction.tiers, residuals.covariances, strict=False):
        size = members.observed.shape[1]
        rows.append(np.pad(np.reshape(members.by_member(covariance), (-1, size)), ((0, 0), (0, widest - size))))
        columns.append(np.arange(members.observed.size) % size)
    place, weight = np.asarray(reduction.place), np.asarray(reduction.weight)
    between_parts = np.concatenate(rows)[place[:, None], np.concatenate(columns)[place]]
    return (between_parts * weight * weight[:, None]).sum((0, 1)) + residuals.error_variances(1 - (weight**2).sum(0))


def covariance_rows(residuals: Residuals) -> Iterator[dict[str, object]]:
    """Yield the average product of two residuals of one subject, with the average of what the fit expects of it."""
    if not residuals.reduction.is_by_subject:
        raise DataError("Variance components have no covariances by occasion. See fit.residuals().")
    readings, groups, raw = residuals.readings, residuals.data.groups, residuals.raw
    classes, labels = _classes(residuals.data)
    is_member = 1.0 * (classes[:, None] == np.arange(len(labels)))
    cell, cells = readings.group[readings.subject] * len(labels) + classes, len(groups) * len(labels)

    def products(rows: np.ndarray) -> np.ndarray:
        by_subject = sum_by(rows, readings.subject, len(readings.group))
        return sum_by(by_subject[:, :, None] * by_subject[:, None], readings.group, len(groups))

    # Along the first axis are the number of pairs, the sum of their products, and the sum that is expected.
    expected = np.column_stack([residuals.reduction.transform(residuals.covariances, column) for column in is_member.T])
    expected_sums = sum_by(expected, cell, cells).reshape(len(groups), len(labels), -1)
    all_pairs = np.array([products(is_member), products(is_member * raw[:, None]), expected_sums])
    by_cell = [np.bincount(cell, weights, cells) for weights in (None, raw**2, _fitted_variances(residuals))]
    with_itself = np.reshape(by_cell, (3, len(groups), -1))

    for group, name in enumerate(groups):
        for first, second in zip(*np.triu_indices(len(labels)), strict=True):
            totals = {"covariance": all_pairs[:, group, first, second]}
            if first == second:
                own = with_itself[:, group, first]
                totals = {"variance": own, "covariance": (totals["covariance"] - own) / 2}
            for kind, (count, observed, fitted) in totals.items():
                if count > 0:
                    yield {
                        "group": name,
                        "kind": kind,
                        "first": labels[first],
                        "second": labels[second],
                        "pairs": round(count),
                        "observed": observed / count * residuals.unit**2,
                        "fitted": fitted / count * residuals.unit**2,
                    }
