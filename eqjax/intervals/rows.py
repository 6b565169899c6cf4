"""A test's table of intervals, and the profile behind one of its rows."""

from collections.abc import Iterable, Iterator, Sequence

from eqjax.errors import DataError, require_choice
from eqjax.fitting.estimates import Fit
from eqjax.intervals.exact import limits_by_pivot
from eqjax.intervals.limits import Confidence, Limits
from eqjax.intervals.peaks import Peaks
from eqjax.intervals.profile import Profile
from eqjax.intervals.search import curve_of, intervals_of
from eqjax.intervals.targets import Target, label_of, targets_of
from eqjax.problem.function_value import Settled
from eqjax.procedures.observed import Observed

Row = dict[str, object]


def profiles_of(observed: Observed, targets: Iterable[Target]) -> list[Profile]:
    question = observed.problem.question
    peaks = [Peaks(observed.data, model, mean) for model, mean in zip(question.models, question.means, strict=True)]
    return [Profile(peaks[target.which], target.quantity) for target in targets]


def _row(observed: Observed, target: Target, estimate: float, limits: Limits, confidence: Confidence) -> Row:
    quantity = target.quantity
    return {
        "parameter": quantity.parameter,
        "kind": quantity.kind,
        "groups": label_of(observed, quantity),
        "estimate": estimate,
        **limits._asdict(),
        "level": confidence.level,
        "assumes": "normal data" if confidence.normal else "independent subjects",
    }


def interval_rows(
    observed: Observed, fits: tuple[Fit, Fit], confidence: Confidence, contrasts: bool | Sequence[str]
) -> Iterator[Row]:
    limits = {target: limits_by_pivot(observed, target, confidence) for target in targets_of(observed, contrasts)}
    if not limits:
        raise DataError("Neither model has a scalar parameter to give an interval for. See `standard_errors` instead.")
    estimates = {
        target: float(target.quantity.value(fits[target.which].params, observed.data.groups)) for target in limits
    }
    profiled = [target for target, by_pivot in limits.items() if by_pivot is None]
    wanted = zip(profiles_of(observed, profiled), map(estimates.__getitem__, profiled), strict=True)
    searched = iter(intervals_of(wanted, confidence))
    for target, by_pivot in limits.items():
        yield _row(observed, target, estimates[target], by_pivot or next(searched), confidence)


def profile_rows(observed: Observed, parameter: str, label: str | None, level: float) -> Iterator[Row]:
    """Yield the curve of one target, which is named as in the table of intervals."""
    targets = targets_of(observed, True)
    require_choice("parameter", parameter, dict.fromkeys(target.quantity.parameter for target in targets))
    by_label = {
        label_of(observed, target.quantity): target for target in targets if target.quantity.parameter == parameter
    }
    if label is None:
        label = "common" if "common" in by_label else next(iter(by_label))
    require_choice("entry of the column 'groups'", str(label), by_label)
    (profile,) = profiles_of(observed, [by_label[str(label)]])
    try:
        curve = curve_of(profile, level)
    except Settled:
        raise DataError(f"The model's constraints leave {parameter} one value, so it has no profile.") from None
    for value, (r, r_star, _) in curve:
        yield {"parameter": parameter, "groups": str(label), "value": value, "w": r * r, "r": r, "r_star": r_star}
