"""The sufficient statistics of each block, from measurements or from published summaries."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from eqjax.data.container import Data, Readings, Summary
from eqjax.sufficient import means
from eqjax.sufficient.design import Design, Membership


class Block(NamedTuple):
    """A block's sample mean [rows, terms, groups, replicates], if it has one, and its scatter about it."""

    mean: Any
    scatter: Any  # [rows, rows, terms, groups, replicates]


# The blocks of the rotation. The exchangeable one sets a third apart: the spread of the occasion means.
Sample = tuple[Block, ...]


def freedom(design: Design) -> list[np.ndarray]:
    """The degrees of freedom of each scatter in a sample, [terms, groups]."""
    first = np.maximum(design.subjects - 1, 0)
    if design.rotation == "dense":
        return [first]
    contrasts = np.maximum(design.shapes - 1, 0)
    if design.rotation == "instruments":
        return [first, *(design.subjects * contrasts)]
    profile = contrasts[0] * design.aligned
    return [first, design.subjects * contrasts[0] - profile, profile]


def likelihood_blocks(sample: Sample, rotation: str, mean: str, regressed: bool) -> Sample:
    """The blocks as the likelihood takes them. A flat mean counts the occasions' spread as error."""
    first, *others = sample
    if rotation == "exchangeable":
        within, profile = others
        others = [within if mean == "free" else Block(None, within.scatter + profile.scatter)]
    return first if regressed else Block(None, first.scatter), *others


def _centred(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = values.mean(0)
    deviations = np.moveaxis(values - mean, -1, 0)
    return mean, np.moveaxis(deviations.mT @ deviations, 0, -1)


def _split(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's mean times the root of its size, and the deviations from that mean."""
    size = values.shape[1]
    level = values.sum(1, keepdims=True) / max(size, 1)
    return level * np.sqrt(size), values - level


def _squares(values: np.ndarray) -> np.ndarray:
    return np.einsum("ijr,ijr->r", values, values)


def reduce_terms(design: Design, values_of: Callable[[int, int], np.ndarray], replicates: int) -> Sample:
    """`values_of(term, group)` gives that term's measurements, [subjects, occasions, replicates]."""
    rows, lanes = len(design.shapes), (*design.subjects.shape, replicates)
    mean, scatter = np.zeros((rows, *lanes)), np.zeros((rows, rows, *lanes))
    others = np.zeros((0 if design.rotation == "dense" else 2, 1, 1, *lanes))
    for term, group in design.terms():
        values, at = values_of(term, group), (..., term, group, slice(None))
        if design.rotation == "dense":
            seen = design.occasions(term, group)
            mean[at][seen], scatter[at][np.ix_(seen, seen)] = _centred(values)
            continue
        if design.rotation == "exchangeable":
            levels, contrasts = _split(values)
            profile = contrasts.mean(0, keepdims=True) * design.aligned
            sums = _squares(contrasts - profile), len(values) * _squares(profile)
        else:
            first, second = map(_split, np.split(values, [design.shapes[0, term, group]], axis=1))
            levels, sums = np.hstack([first[0], second[0]]), (_squares(first[1]), _squares(second[1]))
        mean[at], scatter[at] = _centred(levels)
        others[at][:, 0, 0] = sums
    return Block(mean, scatter), *(Block(None, other) for other in others)


def power_of_two(magnitude: float) -> float:
    """A unit near `magnitude` that data can be divided by without rounding."""
    return float(np.ldexp(1.0, np.frexp(magnitude)[1] - 1)) if magnitude > 0 else 1.0


def residuals(readings: Readings, data: Data, mean: str) -> np.ndarray:
    """The values less a fitted mean of this kind. No statistic depends on which, so a near one will do."""
    groups = len(data.groups)
    group = np.repeat(readings.group, np.diff(readings.starts))
    columns, occasion = (1, 0) if mean == "constant" else (data.p, readings.occasion)
    cell = group * columns + occasion
    counts = np.bincount(cell, minlength=groups * columns).reshape(groups, -1)
    values = readings.values
    for _ in range(2):  # the second pass removes the rounding that a large offset leaves in the first
        sums = np.bincount(cell, values, groups * columns).reshape(groups, -1)
        values = values - means.fitted_cells(sums, counts, mean, data._instrument_of).ravel()[cell]
    return values


def observed_sample(data: Data, design: Design, members: Membership, mean: str | None) -> tuple[Sample, float]:
    """The sample of the centred data, in a unit that brings them near one; and that unit.

    Without a `mean` the data are taken as they are.
    """
    readings = data._readings
    if readings is None:
        assert data._summary is not None
        return _summary_sample(data._summary, design, mean)
    values, unit = readings.values, 1.0
    if mean is not None:
        values = residuals(readings, data, mean)
        unit = power_of_two(np.abs(values).max())
        values /= unit
    sizes = design.sizes

    def values_of(term: int, group: int) -> np.ndarray:
        subjects = members.order[members.first[term, group] :][: design.subjects[term, group]]
        return values[readings.starts[subjects, None] + np.arange(sizes[term, group])][..., None]

    return reduce_terms(design, values_of, 1), unit


def _summary_sample(summary: Summary, design: Design, mean: str | None) -> tuple[Sample, float]:
    n = design.n
    centred, unit = summary.means, 1.0
    if mean is not None:
        counts = np.outer(n, np.ones(design.p))
        centred = centred - means.fitted_cells(centred * counts, counts, mean, None)
        unit = power_of_two(np.sqrt((summary.scatters / n[:, None, None]).max()))
    centred, scatters = centred.T / unit, np.moveaxis(summary.scatters, 0, -1) / unit / unit
    if design.rotation == "dense":
        return (Block(centred[:, None, :, None], scatters[:, :, None, :, None]),), unit
    between = scatters.sum((0, 1)) / design.p
    sums = between, np.trace(scatters) - between, n * design.p * centred.var(0)
    first, *others = (total.reshape(1, 1, 1, -1, 1) for total in sums)
    level = centred.sum(0).reshape(1, 1, -1, 1) / np.sqrt(design.p)
    return (Block(level, first), *(Block(None, other) for other in others)), unit
