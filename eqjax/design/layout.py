"""A design written out reading by reading. It is the one way from measurements to a sample."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from eqjax.data.readings import Readings
from eqjax.design.counts import Counts
from eqjax.design.mean_kinds import MeanKind
from eqjax.design.reduction import Members, Reduction, Values
from eqjax.design.rotations.rotation import CountedRotation
from eqjax.design.sample import Block, Sample
from eqjax.design.timetable import Timetable


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Summariser:
    """The map from one value a reading to a design's sample, in NumPy or within a program."""

    reduction: Reduction
    errors_have_means: bool = field(metadata={"static": True})
    by_occasion: Members | None = None  # the errors' members with a cell for each occasion, if a profile is set apart

    def __call__(self, values: Values) -> Sample:
        parts = self.reduction.split(values)
        if self.errors_have_means:
            return self.reduction.sample(parts)
        levels, *errors = parts
        subjects = self.reduction.tiers[0].block(levels)
        if self.by_occasion is None:
            pairs = zip(self.reduction.errors, errors, strict=True)
            return subjects, *(Block(None, members.scatter(part)) for members, part in pairs)
        left = self.by_occasion.less(errors[0], None)
        return subjects, *(Block(None, self.by_occasion.scatter(part)) for part in (left, errors[0] - left))


class Units(NamedTuple):
    """The sets of readings that are independent of each other. They are the subjects, unless effects join those."""

    of_reading: Int[np.ndarray, " readings"]
    group: Int[np.ndarray, " units"]  # the first, if a unit spans several
    order: Int[np.ndarray, " readings"]  # unit by unit, and alike within each
    span_groups: bool = False
    obstacle: str | None = None  # why they cannot be resampled
    name_of: Callable[[int], str] | None = None  # None if they are the subjects

    @property
    def sizes(self) -> Int[np.ndarray, " units"]:
        return np.bincount(self.of_reading)


class Layout(NamedTuple):
    summarise: Summariser
    readings: Readings  # their subjects, groups and occasions; the values of a counted design's are zeros
    subjects: Int[np.ndarray, " subjects"]  # where each subject is in the data
    rows: Int[np.ndarray, " readings"] | slice  # where each reading is in the data
    joined_sets: Units | None = None

    @property
    def units(self) -> Units:
        readings = self.readings
        return self.joined_sets or Units(readings.subject, readings.group, np.arange(len(readings.values)))

    @property
    def reduction(self) -> Reduction:
        return self.summarise.reduction


def layout_of_counts(rotation: CountedRotation, counts: Counts, mean: MeanKind) -> Layout:
    """Return the layout in which the subjects come term by term, on the first occasions that suit their patterns."""
    shape, subjects_by_term = counts.subjects.shape, counts.subjects.ravel()
    term = np.repeat(np.arange(subjects_by_term.size), subjects_by_term)  # of each subject
    sizes = counts.sizes.ravel()[term]
    occasions = [
        np.tile(rotation.occasions(counts.patterns[at], counts.instrument_of), counts.subjects[at])
        for at in counts.terms()
    ]
    starts = np.append(0, np.cumsum(sizes))
    readings = Readings(np.zeros(starts[-1]), np.concatenate(occasions), starts, term // shape[1], np.arange(len(term)))
    basis = rotation.basis(Timetable(readings, counts.times, counts.instrument_of))

    (tier,) = basis.tiers
    scale = (subjects_by_term > 0) / np.sqrt(np.maximum(subjects_by_term, 1))
    every_term = np.arange(subjects_by_term.size)
    levels = Members(
        observed=tier.observed.astype(float),
        subject=tier.subjects,
        cell=term,
        term=term,
        combinations=scale[term, None],
        term_of=every_term[:, None],
        combination_of=every_term.reshape(shape),
        scale=scale.reshape(shape),
    )

    subject, term_of_reading = readings.subject, np.repeat(term, sizes)

    def errors(mask: np.ndarray, *, by_occasion: bool) -> Members:
        """Return a block of errors. An aligned group is one term, so a cell can average its errors at one occasion."""
        cells, cell, combination = 1, np.zeros(len(subject), int), np.zeros(len(subject))
        if by_occasion:
            cells, cell = shape[0] * counts.p, term_of_reading * counts.p + readings.occasion
            combination = scale[term_of_reading]
        no_means = np.zeros((cells, 1), int), np.zeros(shape, int), np.zeros(shape)
        return Members(mask[:, None], subject, cell, term_of_reading, combination[:, None], *no_means)

    masks = basis.errors.astype(float)
    members = tuple(errors(mask, by_occasion=mean.fits_every_cell) for mask in masks)
    by_occasion = None
    if rotation.strata(counts)[-1].name == "profile":
        needs_its_own = counts.aligned and not mean.fits_every_cell
        by_occasion = errors(masks[0], by_occasion=True) if needs_its_own else members[0]
    summarise = Summariser(Reduction(basis.place, basis.weight, (levels,), members), False, by_occasion)
    if counts.order is None:
        return Layout(summarise, readings, np.arange(len(term)), slice(None))
    starts_in_data = np.append(0, np.cumsum(sizes[np.argsort(counts.order)]))[counts.order]
    return Layout(summarise, readings, counts.order, np.repeat(starts_in_data, sizes) + readings.position)
