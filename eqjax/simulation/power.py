"""Power curves with simulated critical values, and the sample size that reaches a wanted power."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from eqjax.arguments import fraction, reusable, whole_number
from eqjax.backend.batches import repeated
from eqjax.backend.devices import in_parallel
from eqjax.backend.linalg import outer
from eqjax.backend.precision import float64
from eqjax.design.sample import Block
from eqjax.errors import DataError, FitError
from eqjax.models.model import Hypothesis
from eqjax.models.named import ask
from eqjax.problem.battery import CALIBRATED, ROBUST, require_no_test
from eqjax.problem.given_values import listed
from eqjax.problem.solve import solve_model
from eqjax.report.document import Document, Printable
from eqjax.report.progress import waiting
from eqjax.resampling.normal_sampler import NormalSampler, draw_from_null
from eqjax.resampling.variates import indices, key_of
from eqjax.simulation.experiment import Experiment, Source

if TYPE_CHECKING:
    import pandas as pd

_LARGEST_GROUP = 1_000_000
_FEWEST_RESAMPLES = 199


@float64()
def _nearest_null(experiment: Experiment) -> Source:
    """Normal data from the null that is nearest the truth, which is what a calibration resamples at large n."""
    problem, batch, sample = experiment.problem, experiment.batch, []
    for block, covariance in zip(problem.null.blocks, experiment.covariances, strict=True):
        seen = True if block.observed is None else outer(block.observed, block.observed)
        scatter = block.copies[..., None, None] * covariance * seen
        sample.append(Block(None if block.regressors is None else np.zeros(scatter.shape[:-1]), scatter))
    found = solve_model(problem.null, tuple(sample))
    if not found.converged:
        null = problem.question.hypothesis.null
        raise FitError(f"The null, {null}, could not be fitted to the truth, so it gives no critical value.")
    shared = NormalSampler.of(problem, whole=experiment.whole), key_of(experiment.seed, 3)
    points = repeated(found.point, batch, batch.capacity)
    return lambda span: draw_from_null.over(batch, len(span), shared, (points, indices(span, batch)))


def _extremities(experiment: Experiment, source: Source, replicates: int, names: Sequence[str]) -> np.ndarray:
    """[tests, replicates], larger being further from the null."""

    def chunk(span: range) -> list[np.ndarray]:
        drawn, count = source(span), len(span)
        analysis = experiment.analysed(drawn, count)
        return [experiment.values(name, analysis, drawn.whole, count).fetched(count).extremity for name in names]

    return np.hstack(list(in_parallel(chunk, experiment.chunks(range(replicates), resampled=False))))


def _power_rows(
    experiment: Experiment, reference: Experiment | None, replicates: int, level: float
) -> Iterator[dict[str, Any]]:
    battery, names = experiment.battery, experiment.battery.names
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
        on_pvalue = name in battery.procedures or (name == CALIBRATED and not battery.resamples)
        yield {
            "test": name,
            "level": level,
            "power": rate,
            "standard_error": math.hypot(math.sqrt(rate * (1 - rate) / len(truth)), (above - below) / 2),
            "critical_value": -critical[0] if on_pvalue else critical[0],
            "rejects_when": "p-value below" if on_pvalue else "statistic above",
            "undefined": undefined,
        }


def _robust_row(experiment: Experiment, replicates: int, level: float) -> dict[str, Any]:
    """Its resamples hold it to its level, so its power is its own rate of rejection."""
    (found,) = experiment.run(range(replicates), levels=None).tests.values()
    rate = found.rejections(level) / max(found.defined, 1)
    error = math.sqrt(rate * (1 - rate) / max(found.defined, 1))
    figures = {"power": rate, "standard_error": error, "critical_value": level, "rejects_when": "p-value below"}
    return {"test": ROBUST, "level": level, **figures, "undefined": replicates - found.defined}


def _rows(setting: dict[str, Any], tests: list[str], null: Any, replicates: int, level: float) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = []
    others = [name for name in tests if name != ROBUST]
    if others or not tests:
        experiment = Experiment.checked(**setting, tests=others)
        reference = None if null is None else Experiment(**{**setting, "truth": null}, tests=others)
        rows += _power_rows(experiment, reference, replicates, level)
    if ROBUST in tests:
        resamples = setting.get("resamples") or max(_FEWEST_RESAMPLES, round(10 / level) - 1)
        experiment = Experiment.checked(**{**setting, "resamples": resamples}, tests=[ROBUST])
        rows.append(_robust_row(experiment, replicates, level))
    counts = experiment.problem.design.n
    return [{"n": int(counts.min()), "subjects": int(counts.sum()), **row} for row in rows]


def _shares(hypothesis: str | Hypothesis, truth: Any, groups: Any, options: Mapping[str, Any]) -> np.ndarray:
    """Each group's size as a multiple of the size asked for."""
    if groups is None:
        models = ask(hypothesis, structure=options.get("structure"), correlation=options.get("correlation")).hypothesis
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
    to its level; for the power at a test's own p-values, use `simulate`. The critical values are those of normal data,
    whatever the `distribution`. The test "robust" needs none, and is taken at its own p-values.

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

    require_no_test(hypothesis)
    level, replicates = fraction("level", level), whole_number("replicates", replicates, 100, 10**8)
    truth, n, groups, null, options = reusable((truth, n, groups, null, options))
    truths = [truth] if isinstance(truth, Mapping) else listed(truth)
    if (n is not None) + (sizes is not None) + (options.get("design") is not None) != 1:
        raise DataError("Give one of n (each group's size), sizes (subjects a group, along a curve) and design.")
    curve = [None] if sizes is None else [whole_number("Each of sizes", size, 2) for size in listed(sizes)]
    tests, rows = listed(tests), []
    with waiting("Simulating power", len(truths) * len(curve), progress) as advance:
        for index, each in enumerate(truths):
            for size in curve:
                design = n if size is None else size * _shares(hypothesis, each, groups, options)
                setting = {"hypothesis": hypothesis, "truth": each, "n": design, **options}
                rows += [{"truth": index, **row} for row in _rows(setting, tests, null, replicates, level)]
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
    truth, groups, options = reusable((truth, groups, {**options, "progress": False}))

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
        tuple((high * _shares(hypothesis, truth, groups, options)).tolist()),
        float(best["power"]),
        float(best["standard_error"]),
        curve,
    )
