"""What a simulation draws from, and by which of the samplers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from numbers import Real

import numpy as np

from eqjax import limits
from eqjax.backend.policy import Batch
from eqjax.errors import DataError, require_choice
from eqjax.models.functions import name_of
from eqjax.problem.given_values import listed
from eqjax.problem.problem import Problem
from eqjax.resampling.normal_sampler import Drawn, NormalSampler, draw
from eqjax.resampling.variates import indices
from eqjax.simulation import reading_sampler
from eqjax.simulation.own_functions import OwnDistribution
from eqjax.simulation.reading_sampler import DISTRIBUTIONS, ReadingSampler, draw_readings
from eqjax.simulation.truth import Truth

_USUAL_T_DF = 5.0

Distributions = str | Callable[..., object] | Sequence[str | Callable[..., object]] | None
Source = Callable[[range], Drawn]  # gives a batch that begins with these replicates


class Variates(Enum):
    """The meaning of the random numbers. It decides which replicates a seed gives, so checkpoints depend on it."""

    STATISTICS = auto()  # the sufficient statistics of normal data
    INNOVATIONS = auto()  # each subject's readings in turn, given the earlier ones
    EFFECTS_AND_ERRORS = auto()  # each random effect and each error, where the truth has those


@dataclass(frozen=True, eq=False)
class Population:
    truth: Truth
    distributions: tuple[str, ...]  # one a group
    given_t_df: float | None
    variates: Variates
    own: dict[str, Callable[..., object]]  # the user's functions among the distributions, by name
    _checked: dict[str, OwnDistribution] = field(default_factory=dict)

    @property
    def t_df(self) -> float | None:
        return self.given_t_df or (_USUAL_T_DF if "t" in self.distributions else None)

    @property
    def readings_drawn(self) -> int:
        """The room that one replicate's readings take."""
        design = self.truth.design
        if self.variates is Variates.INNOVATIONS:
            return int(design.n.sum()) * design.p
        return design.observations if self.variates is Variates.EFFECTS_AND_ERRORS else 0

    def source(self, problem: Problem, key: np.ndarray, batch: Batch, *, keeps_whole: bool) -> Source:
        if self.variates is Variates.STATISTICS:
            roots = tuple(map(np.linalg.cholesky, self.truth.covariances(problem.unit)))
            shared = NormalSampler.of(problem, keeps_whole=keeps_whole), roots, key
            return lambda span: draw.over(batch, len(span), shared, (indices(span, batch),))
        loadings = self._loadings(problem)
        sampler = ReadingSampler.of(
            problem, self.truth, loadings, self.distributions, self.t_df, keeps_whole=keeps_whole
        )
        own = self.own_distributions(problem)

        def drawn(span: range) -> Drawn:
            variates = {name: each.variates(key, span, batch) for name, each in own.items()}
            return draw_readings.over(batch, len(span), (sampler, key), (indices(span, batch), variates))

        return drawn

    def _loadings(self, problem: Problem) -> reading_sampler.Loadings:
        if self.variates is Variates.INNOVATIONS:
            return reading_sampler.innovations(problem, self.truth)
        by_levels = problem.design.levels is not None
        return (reading_sampler.components if by_levels else reading_sampler.effects_and_errors)(problem, self.truth)

    def own_distributions(self, problem: Problem) -> dict[str, OwnDistribution]:
        """Return the user's functions, checked for the number of variates that one replicate takes."""
        for name in self.own.keys() - self._checked.keys():
            self._checked[name] = OwnDistribution(self.own[name], self._loadings(problem).slots(problem))
        return self._checked


def _by_group(
    given: Distributions, t_df: float | None, groups: int
) -> tuple[tuple[str, ...], dict[str, Callable[..., object]]]:
    each = listed(("normal" if t_df is None else "t") if given is None else given)
    functions = list(dict.fromkeys(filter(callable, each)))
    number = {function: f" {place + 1}" if len(functions) > 1 else "" for place, function in enumerate(functions)}
    names = [f"{name_of(own)} (function{number[own]})" if callable(own) else own for own in each]
    for name in (own for own in each if not callable(own)):
        require_choice("distribution", name, DISTRIBUTIONS)
    if len(names) not in (1, groups):
        raise DataError(f"distribution lists {len(names)} names for {groups} groups. Give one, or one a group.")
    if t_df is not None and "t" not in names:
        raise DataError("t_df belongs to the distribution 't'. Leave one of them out.")
    if t_df is not None and not (isinstance(t_df, Real) and 2 < t_df < np.inf):
        raise DataError(f"t_df must be above 2, for the covariance to exist, not {t_df!r}.")
    own = {name: function for name, function in zip(names, each, strict=True) if callable(function)}
    return tuple(names * (groups // len(names))), own


def population_of(truth: Truth, distribution: Distributions, t_df: float | None, *, by_effects: bool) -> Population:
    """Return the population, drawn in the cheapest way that serves; or `by_effects` in any case."""
    design = truth.design
    if not by_effects and t_df is None and truth.means is None and truth.is_split:
        variates = Variates.STATISTICS
    else:
        variates = Variates.EFFECTS_AND_ERRORS if by_effects or design.counts is None else Variates.INNOVATIONS
    names, own = _by_group(distribution, t_df, len(design.n))
    population = Population(truth, names, t_df, variates, own)
    if population.readings_drawn > limits.DRAWN_READINGS:
        raise DataError(
            f"This needs each reading drawn, and {population.readings_drawn:,} a replicate is above the limit of "
            f"{limits.DRAWN_READINGS:,}. Use fewer subjects; or normal data, no true `mean`, and no test that "
            "needs the readings."
        )
    return population
