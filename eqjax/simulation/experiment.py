"""One setting of a simulation, checked and ready to run any range of its replicates."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from inspect import signature
from numbers import Real
from typing import Any

import numpy as np

from eqjax import limits
from eqjax.arguments import seed_of, whole_number
from eqjax.data.container import Data
from eqjax.engine.analysis import FAILED, Analysis
from eqjax.errors import DataError, require_choice
from eqjax.models.model import Hypothesis
from eqjax.models.named import question
from eqjax.montecarlo.calibration import Calibration
from eqjax.montecarlo.draws import NormalSampler
from eqjax.montecarlo.resampling import Resampler
from eqjax.montecarlo.variates import key_of
from eqjax.numerics.devices import in_parallel, worker_devices
from eqjax.numerics.runtime import float64
from eqjax.problem.binding import structure_times
from eqjax.problem.offered import CALIBRATED, LIKELIHOOD_TESTS, ON_BOUNDARY, UNKNOWN_MIXTURE, Tests, inapplicable, offer
from eqjax.problem.problem import formulate, request
from eqjax.problem.solve import prepare, solve_replicates
from eqjax.simulation.raw import RawSampler
from eqjax.simulation.tally import LEVELS, Tally, Values
from eqjax.simulation.truth import parse_truth, planned_design
from eqjax.sufficient.sample import Sample, power_of_two

DEFAULT_TESTS = ("w", "w_star", "w_star_star", "score")

Source = Callable[[range], tuple[Sample, Sample | None]]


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
    ) -> None:
        asked = request(question(hypothesis), mean, estimator)
        planned, groups = planned_design(asked, n, p, q, times, design, truth)
        self.truth = parse_truth(truth, asked, planned, groups)
        self.seed, self.t_df = seed_of(seed), t_df
        self.resamples = 999 if resamples is None else whole_number("resamples", resamples, 1, limits.RESAMPLES)
        if t_df is not None and not (isinstance(t_df, Real) and 2 < t_df < np.inf):
            raise DataError(f"t_df must be above 2, for the covariance to exist, not {t_df!r}.")

        blocks = self.truth.covariances()
        typical = np.where(planned.shapes[:, 0] > 0, np.einsum("iig->ig", blocks[0][:, :, 0]), np.inf).min(0)
        unit = power_of_two(np.exp(np.log(typical).mean() / 2)) if asked.scales(structure_times(planned)) else 1.0
        self.covariances = [block[..., None] / unit / unit for block in blocks]
        self.problem = formulate(
            asked, planned, groups, unit, typical / unit / unit / planned.sizes[0]
        ).for_replicates()
        self.tests = offer(self.problem, alternative, control, nuisance, ())
        self.calibration = Calibration(self.tests)
        self.names = self.tests.chosen(DEFAULT_TESTS if tests is None else tests)
        self.omitted = {name: reason for name in self.names if (reason := self._obstacle(name))}
        if self.omitted and (tests is not None or len(self.omitted) == len(self.names)):
            name, reason = next(iter(self.omitted.items()))
            raise DataError(f"The test {name!r} does not apply: {reason}. Use tests=['calibrated'].")
        self.names = [name for name in self.names if name not in self.omitted]

        needed = [self.calibration.statistic if name == CALIBRATED else name for name in self.names]
        self.quantities = self.tests.quantities(needed)
        self.fits = any(name in LIKELIHOOD_TESTS for name in needed)
        self.whole = any(name not in LIKELIHOOD_TESTS for name in needed)
        self._untied: Tests | None = None

    @classmethod
    def checked(cls, hypothesis: str | Hypothesis, **options: Any) -> "Experiment":
        """For options that arrive unnamed by any signature."""
        for name in options:
            require_choice("option", name, list(signature(cls).parameters)[1:])
        return cls(hypothesis, **options)

    def add_untied(self) -> None:
        """Also tally w_star and w_star_star with the paper's nuisance block, from the same fits."""
        self._untied = replace(self.tests, delta="log_delta_untied")
        self.quantities |= {self._untied.delta}

    @property
    def resamples_each(self) -> bool:
        return CALIBRATED in self.names and self.calibration.simulates

    def _obstacle(self, name: str) -> str | None:
        if name == "w" and self.problem.law is None:
            return UNKNOWN_MIXTURE
        return ON_BOUNDARY if name in LIKELIHOOD_TESTS[1:] and self.problem.pinned else None

    @cached_property
    def source(self) -> Source:
        return self.drawn(key_of(self.seed, 0))

    @float64()
    def drawn(self, key: np.ndarray) -> Source:
        """Replicates drawn from the truth."""
        truth = self.truth
        if self.t_df is not None or truth.means is not None or not truth.blockwise:
            return partial(RawSampler(self.problem, truth, self.t_df).draw, key)
        stacked = (np.moveaxis(block, (0, 1), (-2, -1)) for block in self.covariances)
        roots = tuple(np.moveaxis(np.linalg.cholesky(each), (-2, -1), (0, 1)) for each in stacked)
        return partial(NormalSampler(self.problem, whole=self.whole).from_roots, roots, key)

    @cached_property
    def _resampler(self) -> Resampler:
        return Resampler(self.calibration, self.quantities, self.resamples, self.seed)

    def analysed(self, source: Source, span: range) -> tuple[Analysis | None, Sample, Sample]:
        if self.fits:
            prepare(self.problem, self.quantities, lambda: source(range(1)))
        blocks, sample = source(span)
        return solve_replicates(self.problem, self.quantities, blocks) if self.fits else None, sample or (), blocks

    def values(self, name: str, analysis: Any, sample: Sample) -> Values:
        """Any test but a resampled one."""
        if name in LIKELIHOOD_TESTS:
            return Values(self.tests.values(name, analysis), self.problem.law_of(name))
        if name == CALIBRATED:
            statistics, pvalues = self.calibration.exact_pvalues(analysis, sample, slice(None))
            return Values(statistics, None, pvalues)
        try:
            outcome = self.tests.classical(name, sample, slice(None))
        except DataError as error:
            raise inapplicable(name, error) from None
        return Values(outcome.statistic, None, outcome.pvalue)

    def _tally(self, span: range) -> Tally:
        analysis, sample, blocks = self.analysed(self.source, span)
        columns, resample_failures = {}, 0
        for name in self.names:
            if name == CALIBRATED and self.calibration.simulates and analysis is not None:
                statistics = self.calibration.values(analysis)
                sources = self._resampler.sources(blocks, analysis.peaks[0].point)
                pvalues, resample_failures = self._resampler.pvalues(sources, statistics, span.start)
                columns[name] = Values(statistics, None, pvalues)
            else:
                columns[name] = self.values(name, analysis, sample)
        if self._untied is not None and analysis is not None:
            for name in ("w_star", "w_star_star"):
                columns[f"{name}_untied"] = Values(self._untied.values(name, analysis), columns[name].law)
        failures = 0 if analysis is None else int(np.count_nonzero(analysis.status & FAILED))
        return Tally(len(span), failures, resample_failures, columns)

    def chunks(self, span: range, chunk_size: int | None = None, *, resampled: bool = True) -> Iterator[range]:
        if chunk_size is None:
            width, capacity = self.problem.tiling
            if resampled and self.resamples_each:
                width, capacity = 1, max(1, 8 * capacity // self.resamples)
            chunk_size = min(capacity, max(width, -(-len(span) // len(worker_devices()))))
        return (span[start : start + chunk_size] for start in range(0, len(span), chunk_size))

    def run(
        self,
        span: range,
        *,
        levels: tuple[float, ...] | None = LEVELS,
        chunk_size: int | None = None,
        advance: Callable[[int], None] = lambda _: None,
    ) -> Tally:
        """The replicates with these indices, as counts at `levels`, or as every value if that is None."""

        def chunk(indices: range) -> Tally:
            tally = self._tally(indices)
            return tally if levels is None else tally.counted(levels)

        parts: list[Tally] = []
        for part in in_parallel(chunk, self.chunks(span, chunk_size)):
            parts = [*parts, part] if levels is None else [Tally.joined([*parts, part])]
            advance(part.replicates)
        return Tally.joined(parts)
