"""The design of named means on shared occasions, from counts of the subjects who have each pattern."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from eqjax.data.container import Data
from eqjax.design.counts import Counts
from eqjax.design.design import Cost, Design
from eqjax.design.mean_kinds import kind_of
from eqjax.design.means.cell_mean import CellMean
from eqjax.design.padding import roomy
from eqjax.design.rotations.rotation import CountedRotation
from eqjax.design.timetable import Timetable

_CHEAP = 100_000  # beyond this work, running the padding would cost more than compiling again


def _cost(counts: Counts) -> Cost:
    terms, size = len(counts.n) * counts.most_terms, counts.patterns.shape[-1]
    return Cost(terms * (size**3 + 2), terms * (size**3 + 2), terms, size)


def design_of_counts(rotation: CountedRotation, counts: Counts, means: Iterable[str]) -> Design:
    strata = rotation.strata(counts)
    structure_times = rotation.times(counts.times, counts.instrument_of)
    return Design(
        rotation=rotation,
        strata=strata,
        patterns=(counts.patterns.astype(float),),
        terms_drawn=(counts.most_terms,) * len(strata),
        means={mean: CellMean(kind_of(mean), rotation, counts) for mean in means},
        times=counts.times,
        structure_times=structure_times,
        model_times=structure_times if rotation.knows_occasions else np.arange(2.0),
        instrument_of=counts.instrument_of,
        n=counts.n,
        largest=counts.largest,
        observations=int((counts.subjects * counts.sizes).sum()),
        aligned=counts.aligned,
        complete=counts.complete,
        cost=_cost(counts),
        source=counts,
    )


def complete_counts(
    rotation: CountedRotation, n: np.ndarray, sizes: np.ndarray, times: np.ndarray, instrument_of: np.ndarray | None
) -> Counts:
    """Return the counts of a study in which every subject of group g has the first `sizes[g]` occasions."""
    rotation.require_size(len(times), len(n))
    patterns = rotation.first_occasions(sizes, len(times), instrument_of)[:, None].astype(int)
    return Counts(times, instrument_of, patterns, n[:, None])


def is_aligned(data: Data) -> bool:
    """Say whether the subjects of each group all have the same occasions."""
    readings = data.readings
    if readings is None or data.complete:
        return True
    sizes = readings.sizes
    first_of_group = np.searchsorted(readings.group, readings.group)
    if np.any(sizes != sizes[first_of_group]):
        return False
    rows_of_first = np.repeat(readings.starts[first_of_group], sizes) + readings.position
    return bool(np.all(readings.occasion == readings.occasion[rows_of_first]))


def observed_counts(rotation: CountedRotation, data: Data) -> Counts:
    n, readings = np.array(data.n), data.readings
    if readings is None or data.complete:
        return complete_counts(rotation, n, data.occasions_by_group, data.times, data.instrument_of)

    rotation.require_size(data.p, len(n))
    keys = rotation.keys(Timetable.of(data))
    order = np.lexsort((*keys, readings.group))
    ordered = np.vstack([keys, readings.group])[:, order]
    first = np.flatnonzero(np.append(True, np.any(ordered[:, 1:] != ordered[:, :-1], axis=0)))  # subject of each term
    group = readings.group[order[first]]
    term = np.arange(len(first)) - np.searchsorted(group, group)
    shape = (len(n), int(term.max()) + 1)

    rotation.require_size(data.p, shape[0] * shape[1])
    distinct = rotation.patterns(keys[:, order[first]], data.p)
    patterns = np.full((*shape, distinct.shape[1]), rotation.empty_pattern)
    patterns[group, term] = distinct
    subjects = np.zeros(shape, int)
    subjects[group, term] = np.diff(first, append=len(order))
    return Counts(data.times, data.instrument_of, patterns, subjects, is_aligned(data), order)


def with_spare_terms(rotation: CountedRotation, counts: Counts) -> Counts:
    """Return the counts padded to one of a few shapes, so that similar data share their programs."""
    if counts.most_terms == 1 or _cost(counts).of(1) > _CHEAP:
        return counts
    spare = roomy(counts.most_terms, 6 if rotation.knows_occasions else 12) - counts.most_terms
    patterns = np.pad(counts.patterns, ((0, 0), (0, spare), (0, 0)), constant_values=rotation.empty_pattern)
    return replace(counts, patterns=patterns, subjects=np.pad(counts.subjects, ((0, 0), (0, spare))))
