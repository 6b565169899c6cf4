"""One setting of a simulation, checked and ready to run any range of its replicates."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from inspect import signature
from numbers import Real
from typing import Any

import jax
import numpy as np

from eqjax.arguments import reusable, seed_of
from eqjax.backend import batches
from eqjax.backend.devices import in_parallel, worker_devices
from eqjax.backend.precision import float64
from eqjax.backend.programs import to_host
from eqjax.core.analysis import FAILED, Analysis
from eqjax.data.container import Data
from eqjax.design.patterns import PatternDesign
from eqjax.design.sample import Sample, power_of_two
from eqjax.errors import DataError, require_choice
from eqjax.models.model import Hypothesis
from eqjax.models.named import ask
from eqjax.models.structure import Structure
from eqjax.problem.battery import CALIBRATED, LIKELIHOOD_TESTS, select
from eqjax.problem.planned import plan
from eqjax.problem.problem import formulate
from eqjax.problem.solve import solve_replicates
from eqjax.resampling.bootstrap import Bootstrap
from eqjax.resampling.normal_sampler import Drawn, NormalSampler, draw
from eqjax.resampling.variates import indices, key_of
from eqjax.simulation.raw_sampler import RawSampler, ReadingSampler, draw_measurements, draw_readings
from eqjax.simulation.tally import LEVELS, Tally, Values
from eqjax.simulation.truth import parse_truth, true_structure

DEFAULT_TESTS = ("w", "w_star", "w_star_star", "score")

Source = Callable[[range], Drawn]  # a batch that begins with these replicates


class Experiment:
    """Takes the arguments of `simulate` that decide a replicate's result."""

    @float64()
    def __init__(
        self,
        hypothesis: str | Hypothesis,
        *,
        truth: Mapping[str, Any],
        n: Any = None,
        p: Any = None,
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
    ) -> None:
        question, truth = ask(hypothesis, mean, estimator, structure), reusable(truth)
        drawn_from = true_structure(truth, question)[0]
        by_occasion = not {"mean", "covariance"}.isdisjoint(truth)
        question, planned, groups, _ = whole = plan(
            question, n, p, q, times, design, drawn_from, by_occasion=by_occasion
        )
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
        self.resamples = int(self.resamples)
        self.wanted = self.battery.wanted
        self._twins: tuple[str, ...] = ()

        self._measured = t_df is not None or self.truth.means is not None or not self.truth.blockwise
        cells = planned.observations
        if isinstance(planned, PatternDesign):
            cells = planned.subjects.size * int(planned.subjects.max()) * planned.p
        self.batch = self.problem.batch(cells if self._measured else 0)
        self.fits = any(name in LIKELIHOOD_TESTS for name in self.battery.statistics)
        self.whole = any(name not in LIKELIHOOD_TESTS for name in self.battery.statistics)

    @classmethod
    def checked(cls, hypothesis: str | Hypothesis, **options: Any) -> "Experiment":
        """For options that arrive unnamed by any signature."""
        for name in options:
            require_choice("option", name, list(signature(cls).parameters)[1:])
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
        if self._measured and not isinstance(self.problem.design, PatternDesign):
            program, shared = draw_readings, (ReadingSampler.of(self.problem, self.truth, self.t_df), key)
        elif self._measured:
            program, shared = draw_measurements, (RawSampler.of(self.problem, self.truth, self.t_df), key)
        else:
            roots = tuple(map(np.linalg.cholesky, self.covariances))
            program, shared = draw, (NormalSampler.of(self.problem, whole=self.whole), roots, key)
        return lambda span: program.over(self.batch, len(span), shared, (indices(span, self.batch),))

    @cached_property
    def _bootstrap(self) -> Bootstrap:
        return Bootstrap(self.battery, self.seed)

    def analysed(self, drawn: Drawn, count: int) -> Analysis | None:
        if not self.fits:
            return None
        return solve_replicates(self.problem, self.wanted, drawn[0], count, self.batch, fits=self.battery.resamples > 0)

    def values(self, name: str, analysis: Any, whole: Sample | None, count: int) -> Values:
        """Of a batch. The p-values of a resampled test are not among them.

        The papers' tests and the exact laws are SciPy's work, so they alone bring the batch to the host.
        """
        battery = self.battery
        if name in (*LIKELIHOOD_TESTS, *self._twins) or (name == CALIBRATED and battery.resamples):
            return Values(
                analysis.statistics[name if name in self._twins else battery.key(name)], self.problem.law_of(name)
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
        columns = {name: self.values(name, analysis, drawn[1], count) for name in (*self.battery.names, *self._twins)}
        failures = resample_failures = 0
        if analysis is not None:
            failures = int(np.count_nonzero(to_host(analysis.status)[:count] & FAILED))
            if self.battery.resamples:
                pvalues, resample_failures = self._bootstrap.pvalues(drawn[0], analysis, span, self.batch)
                columns[CALIBRATED] = Values(columns[CALIBRATED].statistics, None, pvalues)
        tests = {
            name: each.fetched(count) if levels is None else each.counted(count, levels)
            for name, each in columns.items()
        }
        return Tally(count, failures, resample_failures, tests)

    def chunks(self, span: range, chunk_size: int | None = None, *, resampled: bool = True) -> Iterable[range]:
        least, most = self.batch
        if resampled and self.battery.resamples:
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
        parts: list[Tally] = []
        for part in in_parallel(lambda chunk: self._tally(chunk, levels), self.chunks(span, chunk_size)):
            parts = [*parts, part] if levels is None else [Tally.joined([*parts, part])]
            advance(part.replicates)
        return Tally.joined(parts)
