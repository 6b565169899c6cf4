"""Power curves with simulated critical values, and the sample size that reaches a wanted power."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from eqjax.arguments import fraction, whole_number
from eqjax.engine.search import EXHAUSTIVE, fit
from eqjax.errors import DataError, FitError
from eqjax.models.model import Hypothesis
from eqjax.models.named import question
from eqjax.montecarlo.draws import NormalSampler
from eqjax.montecarlo.variates import key_of
from eqjax.numerics.devices import in_parallel
from eqjax.numerics.runtime import float64
from eqjax.problem.offered import CALIBRATED
from eqjax.problem.values import listed
from eqjax.report.document import Document, Printable
from eqjax.report.progress import progress_bar
from eqjax.simulation.experiment import Experiment, Source
from eqjax.sufficient.sample import Block

if TYPE_CHECKING:
    import pandas as pd

_LARGEST_GROUP = 1_000_000


@float64()
def _nearest_null(experiment: Experiment) -> Source:
    """Normal data from the null that is nearest the truth, which is what a calibration resamples at large n."""
    null = experiment.problem.null
    blocks = []
    for term, covariance in zip(null.frame.terms, experiment.covariances, strict=True):
        seen = True if term.observed is None else term.observed[:, None] & term.observed[None]
        scatter = term.count * covariance * seen
        blocks.append(Block(None if term.regressors is None else np.zeros(scatter.shape[1:]), scatter))
    found = fit(null.spec, null.frame, tuple(blocks), EXHAUSTIVE)
    if not found.converged[0]:
        raise FitError(f"The null, {null.model}, could not be fitted to the truth, so it gives no critical value.")
    sampler = NormalSampler(experiment.problem, whole=experiment.whole)
    return partial(sampler.from_null, found.peak.point, key_of(experiment.seed, 3))


def _extremities(experiment: Experiment, source: Source, replicates: int, names: list[str]) -> np.ndarray:
    """[tests, replicates], larger being further from the null."""

    def chunk(span: range) -> list[np.ndarray]:
        analysis, sample, _ = experiment.analysed(source, span)
        return [
            experiment.calibration.values(analysis)
            if name == CALIBRATED and experiment.calibration.simulates and analysis is not None
            else experiment.values(name, analysis, sample).extremity
            for name in names
        ]

    return np.hstack(list(in_parallel(chunk, experiment.chunks(range(replicates), resampled=False))))


def _power_rows(
    experiment: Experiment, reference: Experiment | None, replicates: int, level: float
) -> Iterator[dict[str, Any]]:
    names = experiment.names
    with float64():
        source = _nearest_null(experiment) if reference is None else reference.drawn(key_of(experiment.seed, 3))
    nulls = _extremities(reference or experiment, source, replicates, names)
    truths = _extremities(experiment, experiment.source, replicates, names)
    for name, null, truth in zip(names, nulls, truths, strict=True):
        undefined = int(np.isnan(null).sum() + np.isnan(truth).sum())
        null, truth = null[~np.isnan(null)], truth[~np.isnan(truth)]
        if len(null) * level < 5 or len(truth) == 0:
            raise DataError(
                f"{name!r} gave a number on only {len(null):,} null replicates, too few for level {level:g}. Use more."
            )
        # The critical value is an estimate too; its error shows in the power one standard error to either side.
        spread = math.sqrt(level * (1 - level) / len(null))
        critical = np.quantile(null, np.clip(1 - level + np.array([0, -spread, spread]), 0, 1))
        rate, above, below = (truth[:, None] > critical).mean(0)
        on_pvalue = name in experiment.tests.procedures or (name == CALIBRATED and not experiment.calibration.simulates)
        yield {
            "test": name,
            "level": level,
            "power": rate,
            "standard_error": math.hypot(math.sqrt(rate * (1 - rate) / len(truth)), (above - below) / 2),
            "critical_value": -critical[0] if on_pvalue else critical[0],
            "rejects_when": "p-value below" if on_pvalue else "statistic above",
            "undefined": undefined,
        }


def _shares(hypothesis: str | Hypothesis, truth: Any, groups: Any) -> np.ndarray:
    """Each group's size as a multiple of the size asked for."""
    if groups is None:
        models = question(hypothesis).hypothesis
        domains = [*models.null.structure.domains.items(), *models.alternative.structure.domains.items()]
        vectors = {"mean", "covariance", *(name for name, domain in domains if domain.size is not None)}
        values = truth.items() if isinstance(truth, Mapping) else ()
        groups = max((len(listed(value)) for name, value in values if name not in vectors), default=1)
    if np.iterable(groups):
        return np.array([whole_number("Each share in groups", share, 1) for share in groups])
    return np.ones(whole_number("groups", groups, 1), int)


def power(
    hypothesis: str | Hypothesis,
    *,
    truth: Mapping[str, Any] | Sequence[Mapping[str, Any]],
    n: int | Sequence[int] | None = None,
    sizes: Iterable[int] | None = None,
    groups: int | Sequence[int] | None = None,
    null: Mapping[str, Any] | None = None,
    level: float = 0.05,
    replicates: int = 10_000,
    tests: str | Iterable[str] = CALIBRATED,
    progress: bool = True,
    **options: Any,
) -> "pd.DataFrame":
    """The power of tests whose critical values are simulated under the null nearest the truth.

    Returns one row for each truth, size and test, with the power and its standard error. Every test is thus held
    to its level; for the power at a test's own p-values, use `simulate`.

    Args:
        truth: As in `simulate`, or a list of them for a curve over alternatives.
        n: The size of each group, for one design.
        sizes: Instead of `n`, subjects a group along a curve.
        groups: With `sizes`: the number of groups, or their relative sizes, such as [1, 2]. By default it is
            the number of values that `truth` lists for a scalar parameter.
        null: The truth to simulate the critical values under, in place of the nearest null.
        options: p, mean, estimator, seed, t_df and the other settings of `simulate`.
    """
    import pandas as pd

    level, replicates = fraction("level", level), whole_number("replicates", replicates, 100, 10**8)
    truths = [truth] if isinstance(truth, Mapping) else listed(truth)
    if (n is not None) + (sizes is not None) + (options.get("design") is not None) != 1:
        raise DataError("Give one of n (each group's size), sizes (subjects a group, along a curve) and design.")
    curve = [None] if sizes is None else [whole_number("Each of sizes", size, 2) for size in listed(sizes)]
    tests, rows = listed(tests), []
    with progress_bar("Simulating power", len(truths) * len(curve), progress) as advance:
        for index, each in enumerate(truths):
            for size in curve:
                design = n if size is None else size * _shares(hypothesis, each, groups)
                experiment = Experiment.checked(hypothesis, truth=each, n=design, tests=tests, **options)
                reference = (
                    None if null is None else Experiment(hypothesis, truth=null, n=design, tests=tests, **options)
                )
                counts = experiment.problem.design.n
                place = {"truth": index, "n": int(counts.min()), "subjects": int(counts.sum())}
                rows += [{**place, **row} for row in _power_rows(experiment, reference, replicates, level)]
                advance(1)
    return pd.DataFrame(rows)


@dataclass(frozen=True, repr=False)
class SampleSize(Printable):
    """The smallest design found to reach the wanted power.

    Attributes:
        n: Subjects a group; with unequal `groups`, the number that their shares multiply.
        group_sizes: The size of each group.
        power, standard_error: The simulated power there.
        curve: Every size tried, as `power` returns it.
    """

    n: int
    group_sizes: tuple[int, ...]
    power: float
    standard_error: float
    curve: "pd.DataFrame"

    def _document(self) -> Document:
        sizes = ", ".join(map(str, self.group_sizes))
        return [
            f"Groups of {sizes} subjects give a power of {self.power:.3f} (standard error {self.standard_error:.3f})."
        ]


_simulated_power = power


def sample_size(
    hypothesis: str | Hypothesis,
    *,
    truth: Mapping[str, Any],
    power: float = 0.8,
    groups: int | Sequence[int] | None = None,
    test: str = CALIBRATED,
    **options: Any,
) -> SampleSize:
    """The fewest subjects a group at which the simulated power of `test` reaches `power`.

    `groups` and the options (p, level, replicates, seed, ...) are those of `eqjax.power`. Every size is
    simulated with the same random numbers, so the search is over a nearly smooth curve.
    """
    import pandas as pd

    wanted, tried = fraction("power", power), {}
    options = {**options, "progress": False}

    def reaches(size: int) -> bool:
        tried[size] = _simulated_power(hypothesis, truth=truth, sizes=[size], groups=groups, tests=test, **options)
        return bool(tried[size]["power"][0] >= wanted)

    def reaches_if_possible(size: int) -> bool:
        try:
            return reaches(size)
        except DataError:  # the larger size that worked shows that only too few subjects can be at fault
            return False

    low, high = 1, max(16, 2 * max(map(int, listed(options.get("p") or 1))))
    while not reaches(high):
        if high >= _LARGEST_GROUP:
            raise DataError(
                f"Even {high:,} subjects a group do not reach a power of {wanted:g}. The truth may obey the null."
            )
        low, high = high, 4 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if reaches_if_possible(middle) else (middle, high)
    best, curve = tried[high].iloc[0], pd.concat([tried[size] for size in sorted(tried)], ignore_index=True)
    return SampleSize(
        high,
        tuple((high * _shares(hypothesis, truth, groups)).tolist()),
        float(best["power"]),
        float(best["standard_error"]),
        curve,
    )
