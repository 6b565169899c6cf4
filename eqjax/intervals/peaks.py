"""One model's fit to one data set, from which the profiles of all its quantities start. It is by REML."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from eqjax.backend.host.control import on_host
from eqjax.core.analysis import prepare
from eqjax.core.search import Maximum
from eqjax.core.starts import starting_points
from eqjax.data.container import Data
from eqjax.design.mean_kinds import kind_of
from eqjax.design.sample import Sample
from eqjax.errors import FitError
from eqjax.models.model import Hypothesis, Model
from eqjax.models.named import ask
from eqjax.problem.from_data import Reduced, problem_of, reduce
from eqjax.problem.parameterize import holding
from eqjax.problem.problem import Problem
from eqjax.problem.quantities import Quantity
from eqjax.problem.solve import first_effort, solve_model

CORRECTION = ("log_delta",)  # the one statistic that a profile needs beside w
_FEW_ENTRIES = 200  # of all the groups; up to here, carrying the other groups costs less than a program without them


class Refits(NamedTuple):
    """The fits without each independent unit."""

    entries: list[np.ndarray]
    groups: np.ndarray  # of those units
    is_on_boundary: bool  # some fit is


@dataclass(eq=False)
class Summit:
    """What the quantities of the same groups and instruments have in common."""

    data: Data
    reduced: Reduced
    hat: Maximum | None = None
    refits: Refits | None = None  # once a jackknife has made them


class Peak(NamedTuple):
    problem: Problem  # its null holds the quantity
    sample: Sample
    hat: Maximum  # the fit without the constraint
    summit: Summit


@on_host()
def _with_groups_held(problem: Problem, sample: Sample, is_held: np.ndarray) -> Problem:
    """Return the problem with some groups fixed in both models, so that they cancel from the likelihood ratio."""
    entries = np.asarray(problem.alternative.entries(starting_points(problem.alternative, sample)[0]))
    null, alternative = (holding(model, is_held[:, None], entries) for model in problem.pair)
    return replace(problem, null=null, alternative=alternative)


class Peaks:
    def __init__(self, data: Data, model: Model, mean: str) -> None:
        self.data, self.model, self.mean = data, replace(model, mean=None), mean
        self._summits: dict[tuple[tuple[str, ...], tuple[int, ...], int], Summit] = {}

    @property
    def _groups_are_separate(self) -> bool:
        """Whether a group's parameters tell nothing of another's."""
        model, kind = self.model, kind_of(self.mean)
        return not (model.shared or model.fixed or model.structure.terms or kind.shares_profile or kind.is_formula)

    def of(self, quantity: Quantity) -> Peak:
        """Return the peak of a quantity, whose instruments come first in it. So do its groups, where order is free."""
        data, domains = self.data, self.model.structure.domains.values()
        others = [label for label in data.groups if label not in quantity.groups]
        is_small = len(data.groups) * sum(domain.entries(data.p) for domain in domains) <= _FEW_ENTRIES
        peak = self._with(quantity, others if is_small or not self._groups_are_separate else [])
        if not peak.hat.converged and others and is_small and self._groups_are_separate:
            peak = self._with(quantity, [])  # another group's trouble is not the quantity's
        if not peak.hat.converged:
            raise FitError(f"The residual likelihood of {self.model} could not be maximised, so it has no profile.")
        return peak._replace(problem=quantity.renumbered().near(peak.problem, np.asarray(peak.hat.point)))

    def _with(self, quantity: Quantity, others: list[str]) -> Peak:
        """The quantity's groups come first, so that every choice of them has the same ties and joins one batch."""
        groups, renumbered = (*quantity.groups, *others), quantity.renumbered()
        held = renumbered.held_in(self.model, self.data.p)
        question = replace(ask(Hypothesis(held, self.model), self.mean, "reml"), is_of_one_model=held is self.model)
        are_others_held = bool(others) and self._groups_are_separate
        place = groups, quantity.indices, len(others) if are_others_held else 0
        if (summit := self._summits.get(place)) is None:
            data = self.data
            if quantity.indices:
                rest = [index for index in range(len(data.instruments or ())) if index not in quantity.indices]
                data = data.of_instruments([*quantity.indices, *rest])
            data = data.select(groups)
            summit = self._summits[place] = Summit(data, reduce(data, question))
        design = summit.reduced.design
        reduced = summit.reduced._replace(question=question.at(design.structure_times, len(design.n)))
        problem = renumbered.completed(problem_of(summit.data, reduced))
        sample = problem.fitted(reduced.sample)
        if are_others_held:
            problem = _with_groups_held(problem, sample, np.isin(problem.groups, others))
        if summit.hat is None:
            prepare(*problem.pair, sample, CORRECTION)
            summit.hat = solve_model(problem.alternative, sample, first_effort(problem))
        return Peak(problem, sample, summit.hat, summit)
