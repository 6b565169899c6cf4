"""Power, with critical values that are simulated under the nearest null."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from eqjax.arguments import fraction, reusable, whole_number
from eqjax.backend.batches import repeated
from eqjax.backend.policy import Batch
from eqjax.backend.precision import float64
from eqjax.errors import DataError, FitError
from eqjax.fitting.effects.methods import KENWARD_ROGER
from eqjax.models.effect import Effect
from eqjax.problem.given_values import listed
from eqjax.procedures.base import Replicates
from eqjax.procedures.battery import require_no_test
from eqjax.procedures.calibrated import CALIBRATED
from eqjax.procedures.robust import ROBUST
from eqjax.report.progress import waiting
from eqjax.resampling.normal_sampler import NormalSampler, draw_from_null
from eqjax.resampling.variates import indices, key_of
from eqjax.simulation.experiment import Asked, Experiment, Tests, question_of
from eqjax.simulation.population import Source
from eqjax.simulation.running import Runner, fitted
from eqjax.simulation.tally import Kept, Tally, kept
from eqjax.solving.data_set import solve_model

if TYPE_CHECKING:
    import pandas as pd

_FEWEST_RESAMPLES = 199
_NULL_STREAM = 3

Row = dict[str, object]


@float64()
def _nearest_null(experiment: Experiment, batch: Batch) -> Source:
    """Return normal data from the null that is nearest the truth, which is what a calibration resamples at large n."""
    problem = experiment.problem
    nearest = solve_model(problem.null, experiment.truth.expected_sample(problem.null, problem.unit))
    if not nearest.converged:
        null = problem.question.hypothesis.null
        raise FitError(f"The null, {null}, could not be fitted to the truth, so it gives no critical value.")
    sampler = NormalSampler.of(problem, keeps_whole=experiment.battery.needs_whole_sample)
    key, points = key_of(experiment.seed, _NULL_STREAM), repeated(nearest.point, batch)
    return lambda span: draw_from_null.over(batch, len(span), (sampler, key), (points, indices(span, batch)))


def _without_resampling(experiment: Experiment, source: Callable[[Batch], Source], count: int) -> dict[str, Kept]:
    def tally(drawn: Replicates) -> Tally:
        replicates, size, tests = fitted(experiment, drawn), len(drawn.span), experiment.battery.tests
        records = {name: kept(test.without_resampling(replicates), size) for name, test in tests.items()}
        return Tally(size, 0, 0, records)

    return Runner(experiment, count, resampled=False, source=source).total(tally, range(count)).tests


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
        under_null = [_without_resampling(side, partial(_nearest_null, side), replicates) for side in sides]
    elif len(sides) == 1:
        under_null = [_without_resampling(reference, partial(reference.source, stream=_NULL_STREAM), replicates)]
    else:
        raise DataError("With a margin, each side is tested at a null of its own. Leave `null` out.")
    under_truth = [_without_resampling(side, side.source, replicates) for side in sides]
    for name in experiment.battery.tests:
        yield _row(name, [side[name] for side in under_null], [side[name] for side in under_truth], level)


def _rows_at_own_pvalues(experiment: Experiment, replicates: int, level: float) -> Iterator[Row]:
    """Yield the rows of tests whose power is simply their rate of rejection."""
    for name, record in Runner(experiment, replicates).run(range(replicates), levels=None).tests.items():
        if not record.defined:
            raise DataError(f"{name!r} gave a number on no replicate of the truth, so it has no power.")
        rate = record.rejections(level) / record.defined
        error = math.sqrt(rate * (1 - rate) / record.defined)
        figures = {"power": rate, "standard_error": error, "critical_value": level, "rejects_when": "p-value below"}
        yield {"test": name, "level": level, **figures, "undefined": replicates - record.defined}


def _rows(
    setting: dict[str, Any], tests: list[Any], null: Mapping[str, Any] | None, replicates: int, level: float
) -> tuple[list[Row], list[str]]:
    """Return the tests' rows, and notes on them."""
    rows: list[Row] = []
    # The nearest null has no readings for a user's test, and an Effect is planned for the test that will be reported.
    is_effect = isinstance(setting["hypothesis"], Effect)
    at_own = [test for test in tests if test == ROBUST or (null is None and (is_effect or callable(test)))]
    notes: list[str] = []
    if (others := [test for test in tests if test not in at_own]) or not tests:
        experiment = Experiment.checked(**setting, tests=others)
        reference = None if null is None else Experiment(**{**setting, "truth": null}, tests=others)
        rows += _rows_at_critical_values(experiment, reference, replicates, level)
        notes += experiment.notes
    if at_own:
        resamples = setting.get("resamples") or max(_FEWEST_RESAMPLES, round(10 / level) - 1)
        experiment = Experiment.checked(**{**setting, "resamples": resamples}, tests=at_own)
        rows += _rows_at_own_pvalues(experiment, replicates, level)
        notes += experiment.notes
        if others and any(map(callable, at_own)):
            notes.append("Your own tests are taken at their own p-values. To hold them to the level too, give `null`.")
    sizes = experiment.problem.design.n
    return [{"n": int(sizes.min()), "subjects": int(sizes.sum()), **row} for row in rows], notes


def group_shares(hypothesis: Asked, truth: object, groups: object, options: Mapping[str, Any]) -> np.ndarray:
    """Return each group's size as a multiple of the size asked for."""
    if groups is None:
        question = question_of(hypothesis, structure=options.get("structure"), correlation=options.get("correlation"))
        domains = [item for model in question.models for item in model.structure.domains.items()]
        vectors = {
            "mean",
            "covariance",
            *(name for name, domain in domains if domain.size is not None or not domain.elementwise),
        }
        values = truth.items() if isinstance(truth, Mapping) else ()
        groups = max((len(listed(value)) for name, value in values if name not in vectors), default=1)
        if options.get("margin") is not None and not question.of_instruments:  # a truth of equal groups lists none
            groups = max(groups, 2)
        if isinstance(hypothesis, Effect):  # its groups differ in their means, by rows or by a formula's coefficients
            means = np.array(dict(values).get("mean"), object)
            groups = len(means) if means.ndim == 2 else max(groups, 2)
    if np.iterable(groups):
        return np.array([whole_number("Each share in groups", share, 1) for share in groups])
    return np.ones(whole_number("groups", groups, 1), int)


def power(
    hypothesis: Asked,
    *,
    truth: Mapping[str, Any] | Sequence[Mapping[str, Any]],
    n: int | Sequence[int] | None = None,
    sizes: Iterable[int] | None = None,
    groups: int | Sequence[int] | None = None,
    null: Mapping[str, Any] | None = None,
    level: float = 0.05,
    replicates: int = 10_000,
    tests: Tests = None,
    progress: bool = True,
    **options: Any,
) -> "pd.DataFrame":
    """Find the power of tests whose critical values are simulated under the null nearest the truth.

    Returns one row for each truth, size and test, with the power and its standard error. Every test is thus held
    to its level; for the power at a test's own p-values, use `simulate`. The critical values are those of normal data,
    whatever the `distribution`. The test "robust" needs none, and is taken at its own p-values. So are the tests of an
    `Effect` and your own functions, unless `null` is given.

    Args:
        truth: As in `simulate`, or a list of them for a curve over alternatives.
        n: The size of each group, for one design.
        sizes: Instead of `n`, subjects a group along a curve.
        groups: With `sizes`: the number of groups, or their relative sizes, such as [1, 2]. By default it is
            the number of values that `truth` lists for a scalar parameter.
        null: The truth to simulate the critical values under, in place of the nearest null.
        tests: By default "calibrated"; for an `Effect`, "kenward_roger".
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
    if options.get("estimates") or options.get("limits"):
        raise DataError(
            "power is that of tests. For estimates use simulate or study; for a width, sample_size(width=)."
        )
    tests = listed((KENWARD_ROGER if isinstance(hypothesis, Effect) else CALIBRATED) if tests is None else tests)
    rows: list[Row] = []
    notes: list[str] = []
    with waiting("Simulating power", len(truths) * len(curve), progress) as advance:
        for index, one_truth in enumerate(truths):
            for size in curve:
                design = n if size is None else size * group_shares(hypothesis, one_truth, groups, options)
                setting = {"hypothesis": hypothesis, "truth": one_truth, "n": design, **options}
                own_rows, own_notes = _rows(setting, tests, null, replicates, level)
                rows += [{"truth": index, **row} for row in own_rows]
                notes += own_notes
                advance(1)
    from eqjax.report.noted_frame import with_notes

    return with_notes(rows, notes)
