"""One setting of a simulation, checked and ready to run any range of its replicates."""

from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from copy import copy
from dataclasses import replace
from functools import cached_property
from inspect import signature
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np

from eqjax.arguments import reusable, seed_of
from eqjax.backend import batches, policy
from eqjax.backend.devices import in_parallel, in_use, worker_devices
from eqjax.backend.policy import Batch
from eqjax.backend.precision import float64
from eqjax.backend.programs import to_host
from eqjax.core.analysis import FAILED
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
from eqjax.procedures.base import Replicates
from eqjax.procedures.battery import Battery, require_no_test, select
from eqjax.procedures.robust import ROBUST
from eqjax.procedures.setting import Setting, TrueEffect, Workload, setting_of
from eqjax.resampling.variates import key_of
from eqjax.simulation.estimates import Estimator, level_of_limits
from eqjax.simulation.own_functions import OwnTest, own_test
from eqjax.simulation.population import Distributions, Source, population_of
from eqjax.simulation.tally import LEVELS, Tally, record_of
from eqjax.simulation.truth import Truth, instruments_in, parse_truth, true_structure
from eqjax.solving.replicates import solve_replicates

DEFAULT_TESTS = ("w", "w_star", "w_star_star", "score")
_DEFAULT_RESAMPLES = 999
_ROUNDING = 1e-12
_SEARCHES_AT_ONCE = 256

Result = TypeVar("Result")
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
        self._each: int | None = None  # the replicates, or resamples, that one device is to take
        self._divisor = 1  # of the usual batches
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
            side._forget_batches()
            yield side

    @property
    def work(self) -> int:
        """The work of one replicate, with its resamples. A study's pieces follow it, so checkpoints depend on it."""
        tests = self.battery.tests.values()
        of_fits = sum(test.work for test in tests if not test.needs_readings) or self.problem.work
        of_estimates = 0 if self.estimator is None else self.estimator.work(has_limits=bool(self.limits))
        return of_fits + of_estimates + sum(test.work for test in tests if test.needs_readings)

    def plan_for(self, replicates: int, *, resampled: bool = True) -> None:
        """Choose batches that so many replicates nearly fill on every device. They change no result."""
        self._each = -(-replicates // len(in_use())) * (self._resamples if resampled else 1)
        self._forget_batches()

    def _forget_batches(self) -> None:
        for name in "workload", "batch", "source":
            vars(self).pop(name, None)

    def _fitted(self, batch: Batch) -> Batch:
        batch = batch.divided(self._divisor)
        return batch if self._each is None else policy.current().for_count(batch, self._each)

    @property
    def _resamples(self) -> int:
        return max((test.resamples for test in self.battery.resampled), default=1)

    @cached_property
    def workload(self) -> Workload:
        workload = self.battery.workload
        return workload._replace(batch=self._fitted(workload.batch))

    @cached_property
    def batch(self) -> Batch:
        if any(test.needs_readings for test in self.battery.resampled):
            return self.workload.batch
        usual = self.battery.setting.sides[0].problem.batch(self.population.readings_drawn)
        return self._fitted(usual)

    @property
    def round(self) -> int:
        """The fewest replicates that give every device a full batch."""
        return len(in_use()) * -(-self.batch.width // self._resamples)

    def within_memory(self, work: Callable[[], Result]) -> Result:
        """Return what some work on the replicates gives. If a device runs out of memory, start again in halves."""
        while True:
            try:
                return work()
            except jax.errors.JaxRuntimeError as error:
                if (
                    "RESOURCE_EXHAUSTED" not in str(error)
                    or max(self.batch.capacity, self.workload.batch.capacity) == 1
                ):
                    raise
            before = self.batch, self.workload.batch
            while (self.batch, self.workload.batch) == before:
                self._divisor *= 2
                self._forget_batches()

    @cached_property
    def source(self) -> Source:
        return self.source_with(key_of(self.seed, 0))

    @float64()
    def source_with(self, key: np.ndarray) -> Source:
        keeps_whole = self.battery.needs_whole_sample or self.estimator is not None
        return self.population.source(self.problem, key, self.batch, keeps_whole=keeps_whole)

    def replicates(self, source: Source, span: range) -> Replicates:
        """Draw a batch, and fit it if a test needs that."""
        drawn, workload, count = source(span), self.workload, len(span)
        problems = [side.problem for side in self.battery.setting.sides] if self.battery.needs_fits else []
        if self.estimator is not None and not problems:
            problems = [replace(self.problem, null=self.problem.alternative)]
        fits = workload.is_resampled or self.estimator is not None
        analyses = (
            solve_replicates(own, workload.wanted, drawn.sample, count, self.batch, fits=fits) for own in problems
        )
        return Replicates(drawn, tuple(analyses), span, self.batch, workload, {})

    def _tally(self, span: range, levels: tuple[float, ...] | None) -> Tally:
        count, replicates = len(span), self.replicates(self.source, span)
        outcomes = {name: test.on_replicates(replicates) for name, test in self.battery.tests.items()}
        failed = [to_host(analysis.status)[:count] & FAILED for analysis in replicates.analyses]
        failures = int(np.count_nonzero(np.any(failed, 0)))
        records = {name: record_of(of_test, count, levels) for name, of_test in outcomes.items()}
        estimates = {} if self.estimator is None else self.estimator.records(replicates, levels, self.limits)
        return Tally(
            count, failures, sum(of_test.failed_resamples for of_test in outcomes.values()), records, estimates
        )

    def chunks(self, span: range, chunk_size: int | None = None, *, resampled: bool = True) -> Iterable[range]:
        """Return the parts of a span that go to a device at a time. `resampled` replicates take longer."""
        least, most = self.batch.width, self.batch.capacity
        if resampled and self.battery.resampled:
            least, most = 1, max(1, 8 * most // self._resamples)
        if self.limits and self.estimator is not None and self.estimator.searches:
            least, most = 1, min(most, _SEARCHES_AT_ONCE)
        size = chunk_size or min(most, max(least, -(-len(span) // len(worker_devices()))))
        return batches.spans(span, min(size, self.batch.capacity))

    def run(
        self,
        span: range,
        *,
        levels: tuple[float, ...] | None = LEVELS,
        chunk_size: int | None = None,
        advance: Callable[[int], None] = lambda _: None,
    ) -> Tally:
        """Run the replicates with these indices. Keep their counts at `levels`, or every value if that is None."""

        reported = 0

        def tallies() -> Generator[Tally, None, None]:
            nonlocal reported
            done = 0
            for tally in in_parallel(lambda chunk: self._tally(chunk, levels), self.chunks(span, chunk_size)):
                yield tally
                advance(max((done := done + tally.replicates) - reported, 0))
                reported = max(reported, done)

        def whole() -> Tally:
            self.source, self.workload  # noqa: B018 (they are made once, before the threads ask for them)
            with closing(tallies()) as parts:
                return Tally.joined(parts, len(span))

        if self._each is None:
            self.plan_for(len(span))
        return self.within_memory(whole)
