"""A problem with the user's choices of how to test it, and what the chosen tests need of the core."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from eqjax import limits
from eqjax.arguments import whole_number
from eqjax.backend.policy import Batch
from eqjax.classical.records import Options
from eqjax.data.container import Data
from eqjax.errors import DataError, require_choice
from eqjax.fitting.precision import Rows
from eqjax.problem.direction import directed
from eqjax.problem.margins import Margin, margin_of
from eqjax.problem.problem import Problem


class TrueEffect(NamedTuple):
    rows: Rows
    values: np.ndarray  # in the problem's unit. A replicate's sample is that of its readings less their true mean


@dataclass(frozen=True, eq=False)
class Setting:
    problem: Problem
    options: Options  # of the papers' tests
    nuisance: str
    resamples: int | None  # as they were asked for
    seed: int
    data: Data | None  # None in a simulation
    margin: Margin | None = None  # of a test of equivalence
    effect: TrueEffect | None = None  # of a simulated contrast

    @cached_property
    def sides(self) -> tuple["Setting", ...]:
        """The settings whose nulls are tested: each one-sided null at the margin, or else this one alone."""
        if self.margin is None:
            return (self,)
        options = replace(self.options, alternative="less")
        return tuple(replace(self, problem=side, options=options, margin=None) for side in self.margin.sides)

    def key(self, statistic: str) -> str:
        """Return where an `Analysis` has a statistic. Those of Skovgaard's correction depend on the nuisance block."""
        is_corrected = statistic.startswith(("w_star", "log_delta"))
        return f"{statistic}_untied" if self.nuisance == "untied" and is_corrected else statistic

    def sided_key(self, statistic: str) -> str:
        """Return the key of what a p-value is taken from. With a direction, that is the statistic's signed root."""
        return f"signed_{self.key(statistic)}" if self.problem.direction else self.key(statistic)


def setting_of(
    problem: Problem,
    data: Data | None = None,
    *,
    resamples: int | None = None,
    seed: int = 0,
    nuisance: str = "full",
    alternative: str = "two-sided",
    control: object = None,
    margin: object = None,
    effect: TrueEffect | None = None,
) -> Setting:
    """Check these arguments of `hypotest` or `simulate`, and give the problem its direction."""
    require_choice("alternative", alternative, ("two-sided", "greater", "less"))
    require_choice("nuisance", nuisance, ("full", "untied"))
    if control is not None:
        require_choice("control group", str(control), problem.groups)
    if resamples is not None:
        resamples = whole_number("resamples", resamples, 1, limits.RESAMPLES)
    if effect is not None:
        if (margin, nuisance, control) != (None, "full", None) or (alternative != "two-sided" and len(effect.rows) > 1):
            raise DataError("An Effect takes no margin, nuisance or control; and only one row can have a side.")
        return Setting(
            problem, Options(problem.mean, alternative, -1, (), 0.0), nuisance, resamples, seed, data, None, effect
        )
    if nuisance == "untied" and not (problem.null.ties.arrow and problem.alternative.ties.unconstrained):
        raise DataError(
            "nuisance='untied' is defined for a null that ties parameters across all groups, against an "
            "alternative with no ties. Use nuisance='full'."
        )
    question, labels = problem.question, () if data is None else data.instruments or data.groups
    control_index = -1 if control is None else problem.groups.index(str(control))
    by_group = question.effect is not None and question.effect.by_group
    options = Options(question.mean, alternative, control_index, labels, question.given_correlation or 0.0, by_group)
    instruments = labels if question.of_instruments else ()
    if margin is None:
        return Setting(directed(problem, alternative, instruments), options, nuisance, resamples, seed, data)
    if (alternative, nuisance, control) != ("two-sided", "full", None):
        raise DataError("A margin is tested on both sides of every pair. Leave out alternative, nuisance and control.")
    return Setting(problem, options, nuisance, resamples, seed, data, margin_of(problem, margin, instruments))


class Workload(NamedTuple):
    """The needs of several tests together, so that they share the core's programs."""

    wanted: tuple[str, ...]  # the statistics beside w
    batch: Batch  # of their resamples
    is_resampled: bool = False
    of_resamples: tuple[str, ...] = ()  # the statistics that they take
