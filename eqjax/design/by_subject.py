"""Any design subject by subject, for what sufficient statistics cannot do: to move subjects, or leave one out."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from eqjax.data.container import Data
from eqjax.data.readings import Readings
from eqjax.design import means
from eqjax.design.compression import padded, roomy
from eqjax.design.design import Design
from eqjax.design.patterns import PatternDesign
from eqjax.design.reduction import Members, Reduction
from eqjax.design.regression import RegressionDesign


class BySubject(NamedTuple):
    reduction: Reduction
    readings: Readings  # their layout, in the reduction's order; a pattern design has no values
    order: Int[np.ndarray, " subjects"]  # where each subject is in the data


def by_subject(design: Design, mean: str) -> BySubject:
    if isinstance(design, RegressionDesign):
        return BySubject(design.reduction, design.readings, np.arange(design.n.sum()))
    assert isinstance(design, PatternDesign)
    shape, counts = design.subjects.shape, design.subjects.ravel()
    term = np.repeat(np.arange(counts.size), counts)
    occasion = np.concatenate([np.tile(design.occasions(*each), design.subjects[each]) for each in design.terms()])
    starts = np.append(0, np.cumsum(design.sizes.ravel()[term]))
    readings = Readings(np.zeros(len(occasion)), occasion, starts, term // shape[1], np.arange(len(term)))
    labels = {"groups": ("",) * shape[0], "occasions": ("",) * design.p, "n": tuple(design.n)}
    data = Data(times=design.times, readings=readings, instrument_of=design.instrument_of, **labels)  # type: ignore[arg-type]
    basis = design.rotation.basis(data, readings)

    scale, cells = (counts > 0) / np.sqrt(np.maximum(counts, 1)), np.arange(counts.size)
    (tier,) = basis.tiers
    averaged = term, term, scale[term, None], cells[:, None], cells.reshape(shape), scale.reshape(shape)
    first = Members(tier.observed.astype(float), tier.subjects, *averaged)
    # Free means take each occasion's average out of the errors too. Their subjects are aligned, so a group is a term.
    subject, free = readings.subject, mean == "free"
    cell = (term[subject] * design.p + occasion) * free
    rest = (
        cell,
        term[subject],
        scale[term[subject], None] * free,
        np.zeros((shape[0] * design.p if free else 1, 1), int),
    )
    errors = tuple(
        Members(1.0 * mask[:, None], subject, *rest, np.zeros(shape, int), np.zeros(shape)) for mask in basis.errors
    )
    return BySubject(Reduction(basis.place, basis.weight, (first,), errors), readings, design.order)


def centred_values(data: Data, design: Design, mean: str) -> Float[np.ndarray, " readings"]:
    """The data less a fitted mean, in the order of `by_subject`."""
    readings = data.readings
    assert readings is not None
    if isinstance(design, RegressionDesign):
        return design.columns[mean].residuals(readings.values)
    assert isinstance(design, PatternDesign)
    rank = np.argsort(design.order)[readings.subject]
    return means.residuals(readings, data, mean)[np.argsort(rank, kind="stable")]


def with_spares(count: int) -> int:
    """Of subjects or readings."""
    return roomy(count, 48)


def lengthened(array: np.ndarray, length: int, axis: int = 0) -> np.ndarray:
    return np.pad(array, [(0, (length - size) * (each == axis)) for each, size in enumerate(array.shape)])


def with_room(reduction: Reduction) -> Reduction:
    """Padded with readings and members that count for nothing, so that a few more need no new program."""

    def grown(members: Members) -> Members:
        count, rank, cells = with_spares(len(members.cell)), members.term_of.shape[1], len(members.term_of)
        each = (lengthened(np.asarray(field), count) for field in members[:5])
        term_of = lengthened(np.asarray(members.term_of), max(cells, members.scale.size))
        found = Members(*each, term_of, members.combination_of, members.scale)  # type: ignore[call-arg]
        wider = {name: lengthened(getattr(found, name), padded(rank), 1) for name in ("combinations", "term_of")}
        cell, within = np.divmod(members.combination_of, rank)
        return found._replace(**wider, combination_of=cell * padded(rank) + within)

    tiers, count = tuple(map(grown, reduction.tiers)), with_spares(reduction.place.shape[1])
    old, new = (np.cumsum([0, *(tier.observed.size for tier in each)]) for each in (reduction.tiers, tiers))
    place = reduction.place + (new - old)[np.searchsorted(old, reduction.place, "right") - 1]
    place, weight = (lengthened(np.asarray(each), count, 1) for each in (place, reduction.weight))
    return Reduction(place, weight, tiers, tuple(map(grown, reduction.errors)))
