"""One setting of a simulation, checked and ready to run any range of its replicates."""

from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from copy import copy
from functools import cached_property
from inspect import signature
from typing import Any

import numpy as np

from eqjax.arguments import reusable, seed_of
from eqjax.backend import batches
from eqjax.backend.devices import in_parallel, worker_devices
from eqjax.backend.policy import Batch
from eqjax.backend.precision import float64
from eqjax.backend.programs import to_host
from eqjax.core.analysis import FAILED
from eqjax.data.container import Data
from eqjax.design.sample import power_of_two
from eqjax.errors import require_choice
from eqjax.models.model import Hypothesis
from eqjax.models.named import ask
from eqjax.models.structure import Structure
from eqjax.problem.given_values import listed
from eqjax.problem.planned import Sizes, plan
from eqjax.problem.posing import ScaledDesign
from eqjax.problem.problem import Problem, formulate
from eqjax.procedures.base import Replicates
from eqjax.procedures.battery import require_no_test, select
from eqjax.procedures.robust import ROBUST
from eqjax.procedures.setting import setting_of
from eqjax.resampling.variates import key_of
from eqjax.simulation.population import Source, population_of
from eqjax.simulation.tally import LEVELS, Tally, counted, kept
from eqjax.simulation.truth import instruments_in, parse_truth, true_structure
from eqjax.solving.replicates import solve_replicates

DEFAULT_TESTS = ("w", "w_star", "w_star_star", "score")
_DEFAULT_RESAMPLES = 999


class Experiment:
    """A simulation's setting, from the arguments of `simulate` that decide a replicate's result.

    `whole_matrices` gives every subject a matrix of all the occasions, as eqjax 0.1 did however irregular they were.
    A seed then draws the replicates that it drew there.
    """

    @float64()
    def __init__(
        self,
        hypothesis: str | Hypothesis,
        *,
        truth: Mapping[str, Any],
        n: int | Sequence[int] | None = None,
        p: int | Sequence[int] | None = None,
        q: int | None = None,
        times: Iterable[float] | None = None,
        design: Data | None = None,
        seed: int | None = 0,
        tests: str | Iterable[str] | None = None,
        mean: str | None = None,
        estimator: str = "ml",
        resamples: int | None = None,
        nuisance: str = "full",
        alternative: str = "two-sided",
        control: object = None,
        t_df: float | None = None,
        structure: Structure | str | None = None,
        distribution: str | Sequence[str] | None = None,
        correlation: float | None = None,
        margin: float | None = None,
        whole_matrices: bool = False,
    ) -> None:
        require_no_test(hypothesis)
        question = ask(hypothesis, mean, estimator, structure, correlation)
        truth, distribution, tests = reusable(truth), reusable(distribution), None if tests is None else listed(tests)
        if question.about_instruments and not question.about_instruments.only_two:  # else a list may be by group
            question = question.for_instruments(instruments_in(truth))
        drawn_from, _ = true_structure(truth, question)
        by_effects = ROBUST in (tests or ()) or not (distribution is None or listed(distribution) == ["normal"])
        planned = plan(
            question,
            Sizes(n, p, q, times),
            design,
            None if whole_matrices else drawn_from,
            keeps_occasions=whole_matrices or "mean" in truth or "covariance" in truth,
            splits_truth=by_effects,
        )
        self.truth = parse_truth(truth, planned)
        self.population = population_of(self.truth, distribution, t_df, by_effects=by_effects)

        variances = self.truth.typical_variances()
        unit = power_of_two(np.exp(np.log(variances).mean() / 2)) if planned.question.has_units else 1.0
        setting = setting_of(
            formulate(planned.question, ScaledDesign(planned.design, planned.groups, unit, variances / unit / unit)),
            resamples=_DEFAULT_RESAMPLES if resamples is None else resamples,
            seed=seed_of(seed),
            nuisance=nuisance,
            alternative=alternative,
            control=control,
            margin=margin,
        )
        self.battery = select(setting, tests, DEFAULT_TESTS).with_laws()

    @classmethod
    def checked(cls, hypothesis: str | Hypothesis, **options: Any) -> "Experiment":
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

    def sides(self) -> Iterator["Experiment"]:
        """Yield the experiment of each null that is tested, on the same replicates."""
        for setting in self.battery.setting.sides:
            side = copy(self)
            side.battery = select(setting, self.battery.tests)
            yield side

    @property
    def work(self) -> int:
        """The work of one replicate, with its resamples. A study's pieces follow it, so checkpoints depend on it."""
        tests = self.battery.tests.values()
        of_fits = sum(test.work for test in tests if not test.needs_readings) or self.problem.work
        return of_fits + sum(test.work for test in tests if test.needs_readings)

    @cached_property
    def batch(self) -> Batch:
        if self.battery.needs_readings:
            return self.battery.workload.batch
        return self.battery.setting.sides[0].problem.batch(self.population.readings_drawn)

    @cached_property
    def source(self) -> Source:
        return self.source_with(key_of(self.seed, 0))

    @float64()
    def source_with(self, key: np.ndarray) -> Source:
        return self.population.source(self.problem, key, self.batch, keeps_whole=self.battery.needs_whole_sample)

    def replicates(self, source: Source, span: range) -> Replicates:
        """Draw a batch, and fit it if a test needs that."""
        drawn, workload, count = source(span), self.battery.workload, len(span)
        analyses = tuple(
            solve_replicates(side.problem, workload.wanted, drawn.sample, count, self.batch, fits=workload.is_resampled)
            for side in (self.battery.setting.sides if self.battery.needs_fits else ())
        )
        return Replicates(drawn, analyses, span, self.batch, workload)

    def _tally(self, span: range, levels: tuple[float, ...] | None) -> Tally:
        count, replicates = len(span), self.replicates(self.source, span)
        outcomes = {name: test.on_replicates(replicates) for name, test in self.battery.tests.items()}
        failed = [to_host(analysis.status)[:count] & FAILED for analysis in replicates.analyses]
        failures = int(np.count_nonzero(np.any(failed, 0)))
        records = {
            name: kept(of_test, count) if levels is None else counted(of_test, count, levels)
            for name, of_test in outcomes.items()
        }
        return Tally(count, failures, sum(of_test.failed_resamples for of_test in outcomes.values()), records)

    def chunks(self, span: range, chunk_size: int | None = None, *, resampled: bool = True) -> Iterable[range]:
        """Return the parts of a span that go to a device at a time. `resampled` replicates take longer."""
        least, most = self.batch.width, self.batch.capacity
        if resampled and self.battery.resampled:
            least, most = 1, max(1, 8 * most // self.battery.resampled[0].resamples)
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

        def tallies() -> Generator[Tally, None, None]:
            for tally in in_parallel(lambda chunk: self._tally(chunk, levels), self.chunks(span, chunk_size)):
                yield tally
                advance(tally.replicates)

        self.source  # noqa: B018 (it is made once, before the threads ask for it)
        with closing(tallies()) as parts:
            return Tally.joined(parts, len(span))
