"""One setting of a simulation, checked and ready for `running`."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from inspect import signature
from typing import Any, TypeAlias

import numpy as np

from eqjax.arguments import reusable, seed_of
from eqjax.backend.policy import Batch
from eqjax.backend.precision import float64
from eqjax.data.container import Data
from eqjax.design.formula import Formula
from eqjax.design.sample import power_of_two
from eqjax.errors import DataError, require_choice
from eqjax.fitting.effects.contrasts import rows_of_effect
from eqjax.models.effect import Effect
from eqjax.models.functions import Function
from eqjax.models.model import Hypothesis
from eqjax.models.named import ask
from eqjax.models.question import Question
from eqjax.models.structure import Structure
from eqjax.problem.given_values import listed
from eqjax.problem.planned import Planned, Sizes, plan
from eqjax.problem.posing import ScaledDesign
from eqjax.problem.problem import Problem, formulate
from eqjax.procedures.battery import Battery, require_no_test, select
from eqjax.procedures.robust import ROBUST
from eqjax.procedures.setting import Setting, TrueEffect, setting_of
from eqjax.resampling.variates import key_of
from eqjax.simulation.estimates import Estimator, level_of_limits
from eqjax.simulation.own_functions import OwnTest, own_test
from eqjax.simulation.population import Distributions, Source, population_of
from eqjax.simulation.truth import Truth, instruments_in, parse_truth, true_structure

DEFAULT_TESTS = ("w", "w_star", "w_star_star", "score")
_DEFAULT_RESAMPLES = 999
_ROUNDING = 1e-12

Asked: TypeAlias = str | Hypothesis | Effect
Tests: TypeAlias = str | Callable[..., object] | Iterable[str | Callable[..., object]] | None
Estimates: TypeAlias = str | Function | Sequence[str | Function] | None


def question_of(
    hypothesis: Asked,
    mean: str | None = None,
    estimator: str = "ml",
    structure: object = None,
    correlation: object = None,
) -> Question:
    require_no_test(hypothesis)
    if not isinstance(hypothesis, Effect):
        return ask(hypothesis, mean, estimator, structure, correlation)
    if structure is not None or correlation is not None:
        raise DataError("An Effect has its own model. Leave structure and correlation out.")
    return hypothesis.question(mean)


def _true_effect(planned: Planned, truth: Truth, unit: float) -> tuple[TrueEffect, Truth]:
    """Return a contrast with its true value; and the truth to draw from, which needs no mean that the model fits."""
    mean, like = planned.question.mean, planned.like
    columns, means = planned.design.means[mean].columns, truth.of_readings(mean)
    assert columns is not None and like is not None
    rows = rows_of_effect(planned.question.contrast, Formula(mean, like), columns)
    is_fitted = np.abs(truth.centres(mean)).max() <= _ROUNDING * np.abs(means).max()
    effect = TrueEffect(rows, rows @ (columns.basis.T @ means) / len(means) / unit)
    return effect, replace(truth, means=None) if is_fitted else truth


def _battery(setting: Setting, tests: list[Any] | None, truth: Truth, *, may_be_empty: bool) -> Battery:
    names = tests and [test for test in tests if not callable(test)]
    if tests is None or names or not (tests or may_be_empty):
        battery = select(setting, names, DEFAULT_TESTS if setting.effect is None else None).with_laws()
    else:
        battery = Battery(setting, {}, True, {})
    if not tests or names == tests:
        return battery
    each = [own_test(test, setting, truth) if callable(test) else battery.tests[test] for test in dict.fromkeys(tests)]
    if len(by_name := {test.name: test for test in each}) < len(each):
        raise DataError(f"Two of the tests have one name: {', '.join(test.name for test in each)}. Set each __name__.")
    return replace(battery, tests=by_name)


class Experiment:
    """A simulation's setting, from the arguments of `simulate` that decide a replicate's result.

    `whole_matrices` gives every subject a matrix of all the occasions, as eqjax 0.1 did however irregular they were.
    A seed then draws the replicates that it drew there.
    """

    @float64()
    def __init__(
        self,
        hypothesis: Asked,
        *,
        truth: Mapping[str, Any],
        n: int | Sequence[int] | None = None,
        p: int | Sequence[int] | None = None,
        q: int | None = None,
        times: Iterable[float] | None = None,
        design: Data | None = None,
        seed: int | None = 0,
        tests: Tests = None,
        mean: str | None = None,
        estimator: str = "ml",
        resamples: int | None = None,
        nuisance: str = "full",
        alternative: str = "two-sided",
        control: object = None,
        t_df: float | None = None,
        structure: Structure | str | None = None,
        distribution: Distributions = None,
        correlation: float | None = None,
        margin: float | None = None,
        dropout: Sequence[float] | Sequence[Sequence[float]] | None = None,
        factors: Mapping[str, Iterable[object] | int] | None = None,
        estimates: Estimates = None,
        limits: bool | float = False,
        whole_matrices: bool = False,
    ) -> None:
        question = question_of(hypothesis, mean, estimator, structure, correlation)
        truth, distribution, tests = reusable(truth), reusable(distribution), None if tests is None else listed(tests)
        if question.about_instruments and not question.about_instruments.only_two:  # else a list may be by group
            question = question.for_instruments(instruments_in(truth))
        drawn_from, _ = true_structure(truth, question)
        has_own_tests = any(map(callable, tests or ()))
        by_effects = (
            has_own_tests or ROBUST in (tests or ()) or not (distribution is None or listed(distribution) == ["normal"])
        )
        planned = plan(
            question,
            Sizes(n, p, q, times, reusable(dropout), reusable(factors)),
            design,
            None if whole_matrices else drawn_from,
            keeps_occasions=whole_matrices or has_own_tests or "mean" in truth or "covariance" in truth,
            splits_truth=by_effects,
        )
        self.truth = parse_truth(truth, planned)
        variances = self.truth.typical_variances()
        unit = power_of_two(np.exp(np.log(variances).mean() / 2)) if planned.question.has_units else 1.0
        scaled = ScaledDesign(planned.design, planned.groups, unit, variances / unit / unit)
        effect, drawn = _true_effect(planned, self.truth, unit) if question.has_coefficients else (None, self.truth)
        self.population = population_of(drawn, distribution, t_df, by_effects=by_effects)
        setting = setting_of(
            formulate(planned.question, scaled),
            resamples=_DEFAULT_RESAMPLES if resamples is None else resamples,
            seed=seed_of(seed),
            nuisance=nuisance,
            alternative=alternative,
            control=control,
            margin=margin,
            effect=effect,
        )
        self.dropout, self.limits = reusable(dropout), level_of_limits(limits)
        self.estimator = Estimator(setting.problem, scaled, self.truth, listed(estimates)) if estimates else None
        if self.limits and self.estimator is None:
            raise DataError("limits are those of the estimates. Name some, as in estimates=['correlation'].")
        self.battery = _battery(setting, tests, self.truth, may_be_empty=self.estimator is not None)
        self.own_functions = [
            *(test.function for test in self.battery.tests.values() if isinstance(test, OwnTest)),
            *(own.function for own in self.population.own_distributions(self.problem).values()),
        ]

    @classmethod
    def checked(cls, hypothesis: Asked, **options: Any) -> "Experiment":
        """Return the experiment of options that no signature has checked yet."""
        known = [name for name in signature(cls).parameters if name not in ("hypothesis", "whole_matrices")]
        for name in options:
            require_choice("option", name, known)
        return cls(hypothesis, **options)

    @property
    def problem(self) -> Problem:
        return self.battery.setting.problem

    @property
    def seed(self) -> int:
        return self.battery.setting.seed

    @property
    def has_users_structure(self) -> bool:
        return any(model.structure.user_defined for model in self.problem.pair)

    @property
    def notes_on_functions(self) -> list[str]:
        return [own.note for own in self.own_functions if own.computation is None]

    @property
    def notes(self) -> list[str]:
        return [*self.notes_on_functions, *([] if self.estimator is None else self.estimator.notes)]

    def sides(self) -> Iterator["Experiment"]:
        """Yield the experiment of each null that is tested, on the same replicates."""
        if self.battery.setting.margin is None:
            yield self
            return
        for setting in self.battery.setting.sides:
            side = copy(self)
            side.battery = select(setting, self.battery.tests)
            yield side

    @property
    def work(self) -> int:
        """The work of one replicate, with its resamples. A study's pieces follow it, so checkpoints depend on it."""
        tests = self.battery.tests.values()
        of_fits = sum(test.work for test in tests if not test.needs_readings) or self.problem.work
        of_estimates = 0 if self.estimator is None else self.estimator.work(has_limits=bool(self.limits))
        return of_fits + of_estimates + sum(test.work for test in tests if test.needs_readings)

    @float64()
    def source(self, batch: Batch, stream: int = 0) -> Source:
        """Return what draws the replicates. Another `stream` gives others, which are independent of them."""
        keeps_whole = self.battery.needs_whole_sample or self.estimator is not None
        return self.population.source(self.problem, key_of(self.seed, stream), batch, keeps_whole=keeps_whole)
