"""One setting of a simulation, checked and ready to run any range of its replicates."""

from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from contextlib import closing
from functools import cached_property
from inspect import signature
from numbers import Real
from typing import Any

import jax
import numpy as np

from eqjax import limits
from eqjax.arguments import reusable, seed_of
from eqjax.backend import batches
from eqjax.backend.compiling import compile_ahead
from eqjax.backend.devices import in_parallel, worker_devices
from eqjax.backend.precision import float64
from eqjax.backend.programs import to_host
from eqjax.core.analysis import FAILED, Analysis
from eqjax.data.container import Data
from eqjax.design.by_subject import BySubject, by_subject
from eqjax.design.patterns import PatternDesign
from eqjax.design.sample import Sample, power_of_two
from eqjax.errors import DataError, require_choice
from eqjax.models.model import Hypothesis
from eqjax.models.named import ask, for_instruments
from eqjax.models.structure import Structure
from eqjax.problem.battery import CALIBRATED, LIKELIHOOD_TESTS, ROBUST, require_no_test, select
from eqjax.problem.given_values import listed
from eqjax.problem.planned import plan
from eqjax.problem.problem import formulate
from eqjax.problem.solve import solve_replicates
from eqjax.resampling.bootstrap import Bootstrap
from eqjax.resampling.normal_sampler import Drawn, NormalSampler, draw
from eqjax.resampling.robust import Robust
from eqjax.resampling.variates import indices, key_of
from eqjax.simulation.raw_sampler import RawSampler, draw_measurements
from eqjax.simulation.reading_sampler import ReadingSampler, distributions, draw_readings
from eqjax.simulation.tally import LEVELS, Tally, Values
from eqjax.simulation.truth import instruments_in, parse_truth, true_structure

DEFAULT_TESTS = ("w", "w_star", "w_star_star", "score")

Source = Callable[[range], Drawn]  # a batch that begins with these replicates


class Experiment:
    """Takes the arguments of `simulate` that decide a replicate's result.

    `whole_matrices` gives every subject a matrix of all the occasions, as eqjax 0.1 did however irregular they were.
    A seed then draws the replicates that it drew there.
    """

    @float64()
    def __init__(
        self,
        hypothesis: str | Hypothesis,
        *,
        truth: Mapping[str, Any],
        n: Any = None,
        p: Any = None,
        q: Any = None,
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
        whole_matrices: bool = False,
    ) -> None:
        require_no_test(hypothesis)
        question, truth = ask(hypothesis, mean, estimator, structure, correlation), reusable(truth)
        if question.key != "equal_precision":  # whose truth may list a value for each group
            question = for_instruments(question, instruments_in(truth))
        drawn_from = true_structure(truth, question)[0]
        by_occasion = whole_matrices or not {"mean", "covariance"}.isdisjoint(truth)
        tests = None if tests is None else listed(tests)
        by_reading = ROBUST in (tests or ()) or not (distribution is None or listed(distribution) == ["normal"])
        whole = plan(
            question,
            n,
            p,
            q,
            times,
            design,
            None if whole_matrices else drawn_from,
            by_occasion=by_occasion,
            split=by_reading,
        )
        question, planned, groups, _ = whole
        self.distributions = distributions(reusable(distribution), t_df, len(groups))
        self.truth = parse_truth(truth, whole)
        self.seed, self.t_df = seed_of(seed), t_df
        self.resamples = 999 if resamples is None else resamples
        if t_df is not None and not (isinstance(t_df, Real) and 2 < t_df < np.inf):
            raise DataError(f"t_df must be above 2, for the covariance to exist, not {t_df!r}.")

        blocks = self.truth.covariances()
        typical = self.truth.variances(blocks)
        unit = power_of_two(np.exp(np.log(typical).mean() / 2)) if question.has_units else 1.0
        self.covariances = [block / unit / unit for block in blocks]
        self.problem = formulate(question, planned, groups, unit, typical / unit / unit)
        options: dict[str, Any] = {"nuisance": nuisance, "alternative": alternative, "control": control}
        self.battery = select(self.problem, tests, DEFAULT_TESTS, resamples=self.resamples, **options).with_laws()
        self.problem, self.resamples = self.battery.problem, int(self.resamples)
        self.wanted = self.battery.wanted
        self._twins: tuple[str, ...] = ()

        self._measured = t_df is not None or self.truth.means is not None or not self.truth.blockwise
        self.by_reading = by_reading or (self._measured and not isinstance(planned, PatternDesign))
        cells = planned.observations if self.by_reading else 0
        if cells > limits.DRAWN_READINGS:
            raise DataError(
                f"This draws each reading, and {cells:,} a replicate is over the limit of {limits.DRAWN_READINGS:,}."
            )
        if isinstance(planned, PatternDesign) and self._measured and not self.by_reading:
            cells = planned.subjects.size * int(planned.subjects.max()) * planned.p
        self.batch = self.battery.batch if self.battery.exchanges else self.problem.batch(cells)
        self.fits = any(name in LIKELIHOOD_TESTS for name in self.battery.statistics)
        self.whole = any(name not in LIKELIHOOD_TESTS for name in self.battery.statistics)

    @classmethod
    def checked(cls, hypothesis: str | Hypothesis, **options: Any) -> "Experiment":
        """For options that arrive unnamed by any signature."""
        for name in options:
            require_choice("option", name, list(signature(cls).parameters)[1:-1])
        return cls(hypothesis, **options)

    @property
    def has_users_structure(self) -> bool:
        return any(model.structure.user_defined for model in self.problem.pair)

    def add_untied(self) -> None:
        """Also tally w_star and w_star_star with the paper's nuisance block, from the same fits."""
        self.wanted, self._twins = (*self.wanted, "log_delta_untied"), ("w_star_untied", "w_star_star_untied")

    @cached_property
    def source(self) -> Source:
        return self.drawn(key_of(self.seed, 0))

    @float64()
    def drawn(self, key: np.ndarray) -> Source:
        """Replicates drawn from the truth."""
        shared: tuple[Any, ...]
        if self.by_reading:
            population = self.truth, self._layout, self.distributions, self.t_df
            program, shared = draw_readings, (ReadingSampler.of(self.problem, *population, whole=self.whole), key)
        elif self._measured:
            program, shared = draw_measurements, (RawSampler.of(self.problem, self.truth, self.t_df), key)
        else:
            roots = tuple(map(np.linalg.cholesky, self.covariances))
            program, shared = draw, (NormalSampler.of(self.problem, whole=self.whole), roots, key)
        return lambda span: program.over(self.batch, len(span), shared, (indices(span, self.batch),))

    @cached_property
    def _bootstrap(self) -> Bootstrap:
        return Bootstrap(self.battery, self.seed)

    @cached_property
    def _layout(self) -> BySubject:
        return by_subject(self.problem.design, self.problem.question.mean)

    @cached_property
    def _robust(self) -> Robust:
        return Robust(self.battery, self.seed, self._layout)

    def analysed(self, drawn: Drawn, count: int) -> Analysis | None:
        if not self.fits:
            return None
        return solve_replicates(
            self.problem, self.wanted, drawn.sample, count, self.batch, fits=self.battery.resampled > 0
        )

    def values(self, name: str, analysis: Any, whole: Sample | None, count: int) -> Values:
        """Of a batch. The p-values of a resampled test are not among them.

        The papers' tests and the exact laws are SciPy's work, so they alone bring the batch to the host.
        """
        battery = self.battery
        if name in (*LIKELIHOOD_TESTS, *self._twins) or (name == CALIBRATED and battery.resamples):
            return Values(
                analysis.statistics[name if name in self._twins else battery.sided_key(name)], self.problem.law_of(name)
            )
        sample = jax.tree.map(lambda array: np.moveaxis(array, -1, 0), batches.fetch(whole, slice(count)))
        if name == CALIBRATED:
            w = analysis and batches.fetch(analysis.statistics["w"], slice(count))
            statistics, pvalues = battery.exactly_calibrated(w, sample)
        else:
            try:
                outcome = battery.classical(name, sample)
            except DataError as error:
                battery.without(name, str(error))  # it was asked for by name, so this refuses it
            statistics, pvalues = outcome.statistic, outcome.pvalue
        statistics, pvalues = (np.pad(each, (0, self.batch.capacity - count)) for each in (statistics, pvalues))
        return Values(statistics, None, pvalues)

    def _tally(self, span: range, levels: tuple[float, ...] | None) -> Tally:
        count, drawn = len(span), self.source(span)
        analysis = self.analysed(drawn, count)
        names = (*self.battery.names, *self._twins)
        columns = {name: self.values(name, analysis, drawn.whole, count) for name in names if name != ROBUST}
        failures = resample_failures = 0
        if analysis is not None:
            failures = int(np.count_nonzero(to_host(analysis.status)[:count] & FAILED))
            if self.battery.resamples:
                observed = columns[CALIBRATED].statistics
                sources = self._bootstrap.sources(drawn.sample, analysis.points[0], count, self.batch)
                pvalues, resample_failures = self._bootstrap.pvalues(sources, observed, span, self.batch.capacity)
                columns[CALIBRATED] = Values(observed, None, pvalues)
            if self.battery.exchanges:
                observed, subjects = self._robust.examine(drawn.readings, analysis, count, self.batch)
                pvalues, lost = self._robust.pvalues(subjects, observed, span, self.batch.capacity)
                columns[ROBUST], resample_failures = Values(observed, None, pvalues), resample_failures + lost
        tests = {
            name: columns[name].fetched(count) if levels is None else columns[name].counted(count, levels)
            for name in names
        }
        return Tally(count, failures, resample_failures, tests)

    @float64()
    def _compile_ahead(self) -> None:
        source, robust = self.source, self._robust if self.battery.exchanges else None  # made from real results

        def rehearse() -> None:
            analysis = self.analysed(drawn := source(range(1)), 1)
            if analysis is not None and robust is not None:
                robust.statistics(robust.examine(drawn.readings, analysis, 1, self.batch)[1], range(1))

        if len(set(worker_devices())) == 1:  # each device has programs of its own
            compile_ahead(rehearse)

    def chunks(self, span: range, chunk_size: int | None = None, *, resampled: bool = True) -> Iterable[range]:
        least, most = self.batch
        if resampled and self.battery.resampled:
            least, most = 1, max(1, 8 * most // self.resamples)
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
        """The replicates with these indices, as counts at `levels`, or as every value if that is None."""

        def parts() -> Generator[Tally, None, None]:
            for part in in_parallel(lambda chunk: self._tally(chunk, levels), self.chunks(span, chunk_size)):
                yield part
                advance(part.replicates)

        self._compile_ahead()
        with closing(parts()) as each:
            return Tally.joined(each, len(span))
