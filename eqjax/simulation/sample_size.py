"""The sample size that reaches a wanted power, or a wanted width of an interval."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from eqjax.arguments import fraction, reusable, whole_number
from eqjax.data.arrays import as_factors
from eqjax.errors import DataError
from eqjax.intervals.reliability import spearman_brown
from eqjax.models.question import Question
from eqjax.problem.given_values import listed
from eqjax.procedures.base import Replicates
from eqjax.procedures.battery import require_no_test
from eqjax.report.document import Document, Printable
from eqjax.simulation.experiment import Asked, Experiment, question_of
from eqjax.simulation.power import group_shares
from eqjax.simulation.power import power as simulated_power
from eqjax.simulation.running import Runner
from eqjax.simulation.tally import Tally, Values

if TYPE_CHECKING:
    import pandas as pd

_LARGEST_GROUP = 1_000_000
_LARGEST_RATED_GROUP = 4_000  # long before this, the number of raters limits the power
_FIRST_SIZE = 16
_REPLICATES, _FEW_REPLICATES = 10_000, 200
_ICC_OF = {"given_correlation": "correlation", "given_agreement": "agreement"}


@dataclass(frozen=True, repr=False)
class SampleSize(Printable):
    """The smallest design found to reach the wanted power, or the wanted width.

    Attributes:
        n: Subjects a group; with unequal `groups`, the number that their shares multiply.
        group_sizes: The size of each group.
        power, width: The simulated power there, or the interval's average width. The other is NaN.
        standard_error: The Monte Carlo standard error of that figure.
        curve: Every size tried; for a power, as `power` returns it.
    """

    n: int
    group_sizes: tuple[int, ...]
    power: float
    standard_error: float
    curve: "pd.DataFrame"
    width: float = math.nan

    def document(self) -> Document:
        sizes = ", ".join(map(str, self.group_sizes))
        figure = f"a power of {self.power:.3f}" if math.isnan(self.width) else f"an average width of {self.width:.3f}"
        notes = (f"Note: {note}" for note in self.curve.attrs.get("notes", ()))
        error = f"{self.standard_error:.3f}" if math.isnan(self.width) else f"{self.standard_error:.4f}"
        return [f"Groups of {sizes} subjects give {figure} (standard error {error}).", *notes]


def _smallest(
    reaches: Callable[[int], bool], between: Callable[[int, int], int], first: int, question: Question, goal: str
) -> int:
    """Return the smallest size that reaches a goal. `between` picks the next to try, within the bracket so far."""
    low, high = 1, first
    while not reaches(high):
        if high >= (_LARGEST_RATED_GROUP if question.of_agreement else _LARGEST_GROUP):
            whys = ["it takes more raters (p)"] if question.of_agreement else []
            if "power" in goal:
                whys.append("the truth obeys the null")
            raise DataError(
                f"Even {high:,} subjects a group do not reach {goal}. Perhaps {', or '.join(whys) or 'none can'}."
            )
        low, high = high, 4 * high
    while high - low > 1:
        middle = min(max(between(low, high), low + 1), high - 1)
        try:
            is_enough = reaches(middle)
        except DataError:  # the larger size that worked shows that only too few subjects can be at fault
            is_enough = False
        low, high = (low, middle) if is_enough else (middle, high)
    return high


def _halfway(low: int, high: int) -> int:
    return (low + high) // 2


def _row_of_width(
    setting: dict[str, Any], sizes: np.ndarray, level: float, replicates: int | None, readings: int
) -> tuple[dict[str, Any], list[str]]:
    """Return the average width of an ICC's interval, in the group where it is widest; and notes on it."""
    experiment = Experiment.checked(**setting, n=sizes, tests=[], limits=level)
    estimator = experiment.estimator
    assert estimator is not None
    count = replicates or (_FEW_REPLICATES if estimator.searches else _REPLICATES)

    def tally(drawn: Replicates) -> Tally:
        return Tally(len(drawn.span), 0, 0, {}, {"limits": Values(estimator.limits(drawn, level))})

    limits = Runner(experiment, count).total(tally, range(count)).estimates["limits"].array
    widths = np.diff(np.clip(spearman_brown(limits, readings), -1, 1))[..., 0]
    widths = widths[~np.isnan(widths).any(1)]
    if len(widths) < count / 2:
        raise DataError(f"With groups of {sizes.min()}, most replicates have no interval.")
    widest = widths[:, widths.mean(0).argmax()]
    figures = {"width": widest.mean(), "standard_error": widest.std(ddof=1) / math.sqrt(len(widest))}
    row = {"n": int(sizes.min()), "subjects": int(sizes.sum()), **figures, "undefined": count - len(widest)}
    return row, experiment.notes_on_functions


def _for_width(
    hypothesis: Asked, truth: Mapping[str, Any], width: float, groups: object, readings: int, options: dict[str, Any]
) -> SampleSize:
    if not (isinstance(hypothesis, str) and hypothesis in _ICC_OF):
        raise DataError(f"width is that of an ICC's interval. Plan it with {' or '.join(_ICC_OF)}.")
    if not (isinstance(width, Real) and 0 < width < 2):
        raise DataError(f"width is the interval's upper limit less its lower one, such as 0.2; not {width!r}.")
    level, replicates = 1 - fraction("level", options.pop("level", 0.05)), options.pop("replicates", None)
    replicates = None if replicates is None else whole_number("replicates", replicates, 20, 10**7)
    options = {**options, "correlation": 0.5, "estimates": _ICC_OF[hypothesis]}  # no test is run, so any null will do
    shares, rows, notes = group_shares(hypothesis, truth, groups, options), {}, []

    def reaches(size: int) -> bool:
        setting = {"hypothesis": hypothesis, "truth": truth, **options}
        rows[size], own_notes = _row_of_width(setting, size * shares, level, replicates, readings)
        notes.extend(own_notes)
        return bool(rows[size]["width"] <= width)

    def between(low: int, high: int) -> int:
        """The squared width is nearly linear in 1 / n."""
        if low not in rows:
            return round(high * (rows[high]["width"] / width) ** 2)
        wide, narrow = (rows[size]["width"] ** 2 for size in (low, high))
        return round(1 / (1 / high + (width**2 - narrow) / (wide - narrow) * (1 / low - 1 / high)))

    question = question_of(hypothesis, structure=options.get("structure"), correlation=0.5)
    size = _smallest(reaches, between, _FIRST_SIZE, question, f"a width of {width:g}")
    from eqjax.report.noted_frame import with_notes

    curve, best = with_notes([rows[size] for size in sorted(rows)], notes), rows[size]
    return SampleSize(
        size, tuple((size * shares).tolist()), math.nan, float(best["standard_error"]), curve, float(best["width"])
    )


def sample_size(
    hypothesis: Asked,
    *,
    truth: Mapping[str, Any],
    power: float = 0.8,
    groups: int | Sequence[int] | None = None,
    test: str | Callable[..., object] | None = None,
    width: float | None = None,
    readings: int = 1,
    **options: Any,
) -> SampleSize:
    """Find the fewest subjects a group at which the simulated power of `test` reaches `power`; or a `width`.

    `groups`, the default `test` and the options (p, level, replicates, seed, dropout, ...) are those of `eqjax.power`.
    Every size is simulated with the same random numbers, so the search is over a nearly smooth curve.

    Args:
        width: In place of a power, the most that the 95% interval of an ICC may be wide on average. The hypothesis
            names the form: "given_correlation" is ICC(1,1), or with mean="free" ICC(3,1); "given_agreement" is
            ICC(2,1). It needs no `correlation`. An interval that is not exact gets only 200 replicates by default.
        readings: With `width`, k for the ICC of a mean of k readings.

    Example:
        >>> import eqjax
        >>> truth = {"variance": [1, 3], "correlation": 0.5}
        >>> print(eqjax.sample_size("equal_covariance", truth=truth, p=4, power=0.8, replicates=1_000))
        Groups of ... subjects give a power of 0.8...
    """
    require_no_test(hypothesis)
    wanted, tried = fraction("power", power), {}
    truth, groups, options = reusable((truth, groups, options))
    options.pop("progress", None)
    if width is not None and test is None:
        return _for_width(hypothesis, truth, width, groups, whole_number("readings", readings, 1), options)
    if width is not None or readings != 1:
        raise DataError("Plan for a test's power, or for the width of an ICC of some readings, but not for both.")

    def reaches(size: int) -> bool:
        setting = {"truth": truth, "sizes": [size], "groups": groups, "tests": test, "progress": False, **options}
        tried[size] = simulated_power(hypothesis, **setting)
        return bool(tried[size]["power"][0] >= wanted)

    question = question_of(hypothesis, structure=options.get("structure"), correlation=options.get("correlation"))
    levels = list(map(int, listed(options.get("p") or 1)))
    if isinstance(factors := options.get("factors"), Mapping):
        levels = [len(as_factors(factors, [])[0].of_occasion)]
    first = max(_FIRST_SIZE, 2 * (math.prod if question.structures[0].parts else max)(levels))
    size = _smallest(reaches, _halfway, first, question, f"a power of {wanted:g}")
    rows = [row for own in sorted(tried) for row in tried[own].to_dict("records")]
    from eqjax.report.noted_frame import with_notes

    best, curve = tried[size].iloc[0], with_notes(rows, tried[size].attrs.get("notes", ()))
    group_sizes = tuple((size * group_shares(hypothesis, truth, groups, options)).tolist())
    return SampleSize(size, group_sizes, float(best["power"]), float(best["standard_error"]), curve)
