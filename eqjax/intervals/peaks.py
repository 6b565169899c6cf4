"""One model's fit to one data set, from which the profiles of all its quantities start. It is by REML."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from eqjax.backend.host.control import on_host
from eqjax.core.analysis import prepare
from eqjax.core.parameterization import Parameterization
from eqjax.core.search import Maximum
from eqjax.core.starts import starting_points
from eqjax.data.container import Data
from eqjax.design.sample import Sample, times_power
from eqjax.errors import FitError
from eqjax.intervals.quantities import Quantity
from eqjax.models.model import Model
from eqjax.models.specification import OneModel
from eqjax.problem.choice import plainest_means
from eqjax.problem.from_data import Reduced, reduce, require_variation
from eqjax.problem.parameterize import entries_of, holding
from eqjax.problem.posing import ScaledDesign
from eqjax.problem.problem import Nested
from eqjax.solving.data_set import first_effort, solve_model

CORRECTION = ("log_delta",)  # the one statistic that a profile needs beside w
_FEW_ENTRIES = 200  # of all the groups; up to here, carrying the other groups costs less than a program without them


class Refits(NamedTuple):
    """The fits without each independent unit."""

    entries: list[np.ndarray]
    groups: np.ndarray  # of those units
    is_on_boundary: bool  # whether any of the fits lies on a boundary


@dataclass(eq=False)
class Peak:
    """A model at its maximum. The quantities of the same groups and instruments share one."""

    specification: OneModel
    scaled: ScaledDesign
    model: Parameterization
    sample: Sample  # as the likelihood takes it
    held_groups: np.ndarray  # those that are fixed at any valid values, and so cancel from a likelihood ratio
    data: Data | None = None  # None for a simulated sample
    refits: Refits | FitError | None = None  # once a jackknife has tried them

    def around(self, null: Parameterization) -> Nested:
        (design, groups, unit, _), mean = self.scaled, self.specification.mean
        return Nested(design=design, groups=groups, unit=unit, mean=mean, null=null, alternative=self.model)

    @cached_property
    def hat(self) -> Maximum:
        prepare(self.model, self.model, self.sample, CORRECTION)
        return solve_model(self.model, self.sample, first_effort(self.around(self.model)))

    def fitted(self) -> "Peak":
        if not self.hat.converged:
            model = self.specification.model
            raise FitError(f"The residual likelihood of {model} could not be maximised, so it has no profile.")
        return self

    def holding(self, quantity: Quantity) -> Nested:
        """Return the model within which a null holds the quantity. Its instruments must come first."""
        specification = self.specification
        model, null = specification.model, self.model
        if (held := quantity.held_in(model, self.scaled.design.p)) is not model:
            null = self.scaled.parameterized(held, specification.mean, reml=True)
            null = (
                holding(null, self.held_groups[:, None], np.asarray(self.model.fixed))
                if self.held_groups.any()
                else null
            )
        return quantity.near(quantity.completed(self.around(null), model), np.asarray(self.hat.point))


class OnePeak:
    """What a profile needs of `Peaks`, where one fit of all the groups serves every quantity."""

    def __init__(self, peak: Peak) -> None:
        self._peak, self.model = peak, peak.specification.model
        self.p, self.groups = peak.scaled.design.p, peak.scaled.groups

    def of(self, quantity: Quantity) -> Peak:
        return self._peak.fitted()


class Peaks:
    """The peaks of one model, which has its mean, on one data set."""

    def __init__(self, data: Data, model: Model) -> None:
        asked = OneModel.of(model, None, "reml")
        self.data, self.specification = data, replace(asked, means=plainest_means(data, asked))
        self.model, self.p, self.groups = self.specification.model, data.p, data.groups
        self._peaks: dict[tuple[tuple[str, ...], tuple[int, ...], int], Peak] = {}

    @cached_property
    def whole(self) -> Reduced[OneModel]:
        return reduce(self.data, self.specification)

    @property
    def _groups_are_separate(self) -> bool:
        """Whether a group's parameters tell nothing of another's."""
        model, (kind,) = self.model, self.specification.mean_kinds
        return not (model.shared or model.fixed or model.structure.terms or kind.shares_profile or kind.is_formula)

    def params(self) -> dict[str, np.ndarray]:
        """Return the estimates of every group's parameters, in the data's own unit."""
        peak = peak_of(self.whole).fitted()
        model = peak.model
        units = times_power(np.ones(len(model.powers)), peak.scaled.unit, model.powers)
        found = model.as_reported(entries_of(model, peak.hat.point), units)
        return {name: np.asarray(values) for name, values in found.items()}

    def of(self, quantity: Quantity) -> Peak:
        """Return the peak of a quantity, whose instruments come first in it. So do its groups, where order is free."""
        data, domains = self.data, self.model.structure.domains.values()
        others = [label for label in data.groups if label not in quantity.groups]
        is_small = len(data.groups) * sum(domain.entries(data.p) for domain in domains) <= _FEW_ENTRIES
        peak = self._with(quantity, others if is_small or not self._groups_are_separate else [])
        if not peak.hat.converged and others and is_small and self._groups_are_separate:
            peak = self._with(quantity, [])  # another group's trouble is not the quantity's
        return peak.fitted()

    def _with(self, quantity: Quantity, others: list[str]) -> Peak:
        """The quantity's groups come first, so that every choice of them has the same ties and joins one batch."""
        groups, held = (*quantity.groups, *others), others if self._groups_are_separate else []
        if (place := (groups, quantity.indices, len(held))) not in self._peaks:
            data = self.data
            if quantity.indices:
                rest = [index for index in range(len(data.instruments or ())) if index not in quantity.indices]
                data = data.of_instruments([*quantity.indices, *rest])
            self._peaks[place] = peak_of(reduce(data.select(groups), self.specification), held)
        return self._peaks[place]


def peak_of(reduced: Reduced[OneModel], held: Sequence[str] = ()) -> Peak:
    mean, is_held = reduced.specification.mean, np.isin(reduced.data.groups, held)
    scaled = reduced.scaled
    model = scaled.posed(reduced.specification.model, mean, reml=True).parameterization
    require_variation(reduced, model)
    sample = reduced.design.as_fitted(mean, model.blocks)(reduced.sample)
    if held:
        with on_host():
            model = holding(model, is_held[:, None], np.asarray(model.entries(starting_points(model, sample)[0])))
    return Peak(reduced.specification, scaled, model, sample, is_held, reduced.data)
