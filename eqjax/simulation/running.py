"""Runs an experiment's replicates in batches, on every device. The batches change no result."""

from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property, partial

import jax
import numpy as np

from eqjax.backend import batches, policy
from eqjax.backend.devices import in_parallel, in_use, worker_devices
from eqjax.backend.policy import Batch
from eqjax.backend.programs import to_host
from eqjax.core.analysis import FAILED
from eqjax.procedures.base import Replicates
from eqjax.procedures.setting import Workload
from eqjax.simulation.experiment import Experiment
from eqjax.simulation.population import Source
from eqjax.simulation.tally import LEVELS, Tally, record_of
from eqjax.solving.replicates import solve_replicates

_SEARCHES_AT_ONCE = 256


@dataclass(frozen=True)
class Batching:
    """The batches that so many `replicates` nearly fill on every device."""

    experiment: Experiment
    replicates: int
    resampled: bool = True  # if not, the tests are taken without their resamples
    divisor: int = 1  # of the usual batches

    @property
    def _resamples(self) -> int:
        tests = self.experiment.battery.resampled if self.resampled else ()
        return max((test.resamples for test in tests), default=1)

    def _fitted(self, batch: Batch) -> Batch:
        on_each_device = -(-self.replicates // len(in_use())) * self._resamples
        return policy.current().for_count(batch.divided(self.divisor), on_each_device)

    @cached_property
    def workload(self) -> Workload:
        workload = self.experiment.battery.workload
        return workload._replace(batch=self._fitted(workload.batch))

    @cached_property
    def batch(self) -> Batch:
        battery = self.experiment.battery
        if any(test.needs_readings for test in battery.resampled):
            return self.workload.batch
        return self._fitted(battery.setting.sides[0].problem.batch(self.experiment.population.readings_drawn))

    @property
    def round(self) -> int:
        """The fewest replicates that give every device a full batch."""
        return len(in_use()) * -(-self.batch.width // self._resamples)

    def smaller(self) -> "Batching | None":
        """Return the next smaller batches, if there are any."""
        if self.batch.capacity == self.workload.batch.capacity == 1:
            return None
        halved = replace(self, divisor=2 * self.divisor)
        return halved.smaller() if (halved.batch, halved.workload) == (self.batch, self.workload) else halved

    def chunks(self, span: range, chunk_size: int | None = None) -> Iterable[range]:
        """Return the parts of a span that go to a device at a time."""
        least, most, experiment = self.batch.width, self.batch.capacity, self.experiment
        if self.resampled and experiment.battery.resampled:
            least, most = 1, max(1, 8 * most // self._resamples)
        if experiment.limits and experiment.estimator is not None and experiment.estimator.searches:
            least, most = 1, min(most, _SEARCHES_AT_ONCE)
        size = chunk_size or min(most, max(least, -(-len(span) // len(worker_devices()))))
        return batches.spans(span, min(size, self.batch.capacity))


def fitted(experiment: Experiment, drawn: Replicates) -> Replicates:
    """Return the replicates with the fits that the tests and the estimates need."""
    problem, battery, workload = experiment.problem, experiment.battery, drawn.workload
    problems = [side.problem for side in battery.setting.sides] if battery.needs_fits else []
    if experiment.estimator is not None and not problems:
        problems = [replace(problem, null=problem.alternative)]
    fits = workload.is_resampled or experiment.estimator is not None
    batch = drawn.drawn.sample, len(drawn.span), drawn.batch
    return drawn._replace(analyses=tuple(solve_replicates(own, workload.wanted, *batch, fits=fits) for own in problems))


def _tested(experiment: Experiment, levels: tuple[float, ...] | None, drawn: Replicates) -> Tally:
    count, replicates, estimator = len(drawn.span), fitted(experiment, drawn), experiment.estimator
    outcomes = {name: test.on_replicates(replicates) for name, test in experiment.battery.tests.items()}
    failed = [to_host(analysis.status)[:count] & FAILED for analysis in replicates.analyses]
    return Tally(
        replicates=count,
        failures=int(np.count_nonzero(np.any(failed, 0))),
        resample_failures=sum(of_test.failed_resamples for of_test in outcomes.values()),
        tests={name: record_of(of_test, count, levels) for name, of_test in outcomes.items()},
        estimates={} if estimator is None else estimator.records(replicates, levels, experiment.limits),
    )


class Runner:
    """Runs about so many `replicates` at a time. If a device runs out of memory, it goes on with smaller batches.

    `source` draws the replicates in place of the experiment's own.
    """

    def __init__(
        self,
        experiment: Experiment,
        replicates: int,
        *,
        resampled: bool = True,
        source: Callable[[Batch], Source] | None = None,
    ) -> None:
        self.experiment, self.batching = experiment, Batching(experiment, replicates, resampled)
        self._source = source or experiment.source

    def run(
        self,
        span: range,
        *,
        levels: tuple[float, ...] | None = LEVELS,
        chunk_size: int | None = None,
        advance: Callable[[int], None] = lambda _: None,
    ) -> Tally:
        """Test the replicates with these indices. Keep their counts at `levels`, or every value if that is None."""
        return self.total(partial(_tested, self.experiment, levels), span, chunk_size, advance)

    def total(
        self,
        work: Callable[[Replicates], Tally],
        span: range,
        chunk_size: int | None = None,
        advance: Callable[[int], None] = lambda _: None,
    ) -> Tally:
        """Return the sum of some work on each chunk of replicates, which it is given drawn but not yet `fitted`."""
        reported = 0

        def tallies(batching: Batching) -> Generator[Tally, None, None]:
            nonlocal reported
            batch, workload, source, done = batching.batch, batching.workload, self._source(batching.batch), 0
            for tally in in_parallel(
                lambda chunk: work(Replicates(source(chunk), (), chunk, batch, workload, {})),
                batching.chunks(span, chunk_size),
            ):
                yield tally
                done += tally.replicates
                advance(max(done - reported, 0))  # a second try goes over the same replicates
                reported = max(reported, done)

        while True:
            try:
                with closing(tallies(self.batching)) as parts:
                    return Tally.joined(parts, len(span))
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error) or (smaller := self.batching.smaller()) is None:
                    raise
            self.batching = smaller
