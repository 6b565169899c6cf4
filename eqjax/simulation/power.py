"""Power, with critical values that are simulated under the nearest null."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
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
from eqjax.problem.given_values import listed
from eqjax.procedures.battery import require_no_test
from eqjax.procedures.calibrated import CALIBRATED
from eqjax.procedures.robust import ROBUST
from eqjax.report.document import as_frame
from eqjax.report.progress import waiting
from eqjax.resampling.normal_sampler import NormalSampler, draw_from_null
from eqjax.resampling.variates import indices, key_of
from eqjax.simulation.experiment import Experiment
from eqjax.simulation.population import Source
from eqjax.simulation.tally import Kept, Tally, kept
from eqjax.solving.data_set import solve_model

if TYPE_CHECKING:
    import pandas as pd

_FEWEST_RESAMPLES = 199
_NULL_STREAM = 3

Row = dict[str, object]


@float64()
def _nearest_null(experiment: Experiment) -> Source:
    """Return normal data from the null that is nearest the truth, which is what a calibration resamples at large n."""
    problem, batch, expected = experiment.problem, experiment.batch, []
    for block, covariance in zip(problem.null.blocks, experiment.truth.covariances(problem.unit), strict=True):
        seen = True if block.observed is None else outer(block.observed, block.observed)
        scatter = block.copies[..., None, None] * covariance * seen
        has_mean = block.regressors is not None and not problem.null.restricted
        expected.append(Block(np.zeros(scatter.shape[:-1]) if has_mean else None, scatter))
    nearest = solve_model(problem.null, tuple(expected))
    if not nearest.converged:
        null = problem.question.hypothesis.null
        raise FitError(f"The null, {null}, could not be fitted to the truth, so it gives no critical value.")
    sampler = NormalSampler.of(problem, keeps_whole=experiment.battery.needs_whole_sample)
    key, points = key_of(experiment.seed, _NULL_STREAM), repeated(nearest.point, batch)
    return lambda span: draw_from_null.over(batch, len(span), (sampler, key), (points, indices(span, batch)))


def _without_resampling(experiment: Experiment, source: Source, count: int) -> dict[str, Kept]:
    def tally(span: range) -> Tally:
        replicates, tests = experiment.replicates(source, span), experiment.battery.tests
        records = {name: kept(test.without_resampling(replicates), len(span)) for name, test in tests.items()}
        return Tally(len(span), 0, 0, records)

    return Tally.joined(in_parallel(tally, experiment.chunks(range(count), resampled=False)), count).tests


def _critical_values(name: str, under_null: Kept, level: float) -> np.ndarray:
    """Return the critical value, and those one standard error to either side, since it is an estimate too."""
    null = under_null.extremity[~np.isnan(under_null.extremity)]
    if len(null) * level < 5:
        raise DataError(
            f"{name!r} gave a number on only {len(null):,} null replicates, too few for level {level:g}. Use more."
        )
    spread = math.sqrt(level * (1 - level) / len(null))
    return np.quantile(null, np.clip(1 - level + np.array([0, -spread, spread]), 0, 1))


def _row(name: str, under_null: list[Kept], under_truth: list[Kept], level: float) -> Row:
    """Return a test's row, from its records on each side. It rejects if every side does."""
    critical = np.array([_critical_values(name, side, level) for side in under_null])
    truth = np.column_stack([side.extremity for side in under_truth])
    defined = truth[~np.isnan(truth).any(1)]
    if len(defined) == 0:
        raise DataError(f"{name!r} gave a number on no replicate of the truth, so it has no power.")
    rate, above, below = (defined[..., None] > critical).all(1).mean(0)
    is_on_pvalue, strictest = under_truth[0].given_pvalues is not None, critical[:, 0].max()
    return {
        "test": name,
        "level": level,
        "power": rate,
        "standard_error": math.hypot(math.sqrt(rate * (1 - rate) / len(defined)), (above - below) / 2),
        "critical_value": -strictest if is_on_pvalue else strictest,
        "rejects_when": "p-value below" if is_on_pvalue else "statistic above",
        "undefined": 2 * len(truth) - len(defined) - min(side.defined for side in under_null),
    }


def _rows_at_critical_values(
    experiment: Experiment, reference: Experiment | None, replicates: int, level: float
) -> Iterator[Row]:
    """Yield each test's row. The critical values come from the `reference`, or else from each side's nearest null."""
    sides = list(experiment.sides())
    if reference is None:
        under_null = [_without_resampling(side, _nearest_null(side), replicates) for side in sides]
    elif len(sides) == 1:
        source = reference.source_with(key_of(experiment.seed, _NULL_STREAM))
        under_null = [_without_resampling(reference, source, replicates)]
    else:
        raise DataError("With a margin, each side is tested at a null of its own. Leave `null` out.")
    under_truth = [_without_resampling(side, experiment.source, replicates) for side in sides]
    for name in experiment.battery.tests:
        yield _row(name, [side[name] for side in under_null], [side[name] for side in under_truth], level)


def _row_at_own_pvalues(experiment: Experiment, replicates: int, level: float) -> Row:
    """Return the row of a test that its resamples hold to its level, so that its power is its rate of rejection."""
    ((name, record),) = experiment.run(range(replicates), levels=None).tests.items()
    rate = record.rejections(level) / max(record.defined, 1)
    error = math.sqrt(rate * (1 - rate) / max(record.defined, 1))
    figures = {"power": rate, "standard_error": error, "critical_value": level, "rejects_when": "p-value below"}
    return {"test": name, "level": level, **figures, "undefined": replicates - record.defined}


def _rows(
    setting: dict[str, Any], tests: list[str], null: Mapping[str, Any] | None, replicates: int, level: float
) -> list[Row]:
    rows: list[Row] = []
    others = [name for name in tests if name != ROBUST]
    if others or not tests:
        experiment = Experiment.checked(**setting, tests=others)
        reference = None if null is None else Experiment(**{**setting, "truth": null}, tests=others)
        rows += _rows_at_critical_values(experiment, reference, replicates, level)
    if ROBUST in tests:
        resamples = setting.get("resamples") or max(_FEWEST_RESAMPLES, round(10 / level) - 1)
        experiment = Experiment.checked(**{**setting, "resamples": resamples}, tests=[ROBUST])
        rows.append(_row_at_own_pvalues(experiment, replicates, level))
    sizes = experiment.problem.design.n
    return [{"n": int(sizes.min()), "subjects": int(sizes.sum()), **row} for row in rows]


def group_shares(hypothesis: str | Hypothesis, truth: object, groups: object, options: Mapping[str, Any]) -> np.ndarray:
    """Return each group's size as a multiple of the size asked for."""
    if groups is None:
        question = ask(hypothesis, structure=options.get("structure"), correlation=options.get("correlation"))
        domains = [item for model in question.models for item in model.structure.domains.items()]
        vectors = {"mean", "covariance", *(name for name, domain in domains if domain.size is not None)}
        values = truth.items() if isinstance(truth, Mapping) else ()
        groups = max((len(listed(value)) for name, value in values if name not in vectors), default=1)
        if options.get("margin") is not None and not question.of_instruments:  # a truth of equal groups lists none
            groups = max(groups, 2)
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
    """Find the power of tests whose critical values are simulated under the null nearest the truth.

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
        options: p, mean, estimator, margin, seed, t_df and the other settings of `simulate`.

    Example:
        >>> import eqjax
        >>> truth = {"variance": [1, 3], "correlation": 0.5}
        >>> curve = eqjax.power("equal_covariance", truth=truth, p=4, sizes=[5, 20], replicates=1_000)
        >>> curve["n"].tolist(), curve["power"].is_monotonic_increasing
        ([5, 20], True)
    """
    require_no_test(hypothesis)
    level, replicates = fraction("level", level), whole_number("replicates", replicates, 100, 10**8)
    truth, n, groups, null, options = reusable((truth, n, groups, null, options))
    truths = [truth] if isinstance(truth, Mapping) else listed(truth)
    if sum(given is not None for given in (n, sizes, options.get("design"))) != 1:
        raise DataError("Give one of n (each group's size), sizes (subjects a group, along a curve) and design.")
    curve = [None] if sizes is None else [whole_number("Each of sizes", size, 2) for size in listed(sizes)]
    tests, rows = listed(tests), []
    with waiting("Simulating power", len(truths) * len(curve), progress) as advance:
        for index, one_truth in enumerate(truths):
            for size in curve:
                design = n if size is None else size * group_shares(hypothesis, one_truth, groups, options)
                setting = {"hypothesis": hypothesis, "truth": one_truth, "n": design, **options}
                rows += [{"truth": index, **row} for row in _rows(setting, tests, null, replicates, level)]
                advance(1)
    return as_frame(rows)
