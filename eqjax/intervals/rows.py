"""A test's table of intervals, and the profile behind one of its rows."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial

from eqjax.backend.compiling import compile_ahead
from eqjax.errors import DataError, require_choice
from eqjax.fitting.estimates import Fit
from eqjax.intervals.exact import limits_by_pivot
from eqjax.intervals.limits import Confidence, Limits
from eqjax.intervals.profile import Profile
from eqjax.intervals.search import interval_of, values_across
from eqjax.intervals.targets import Target, label_of, targets_of
from eqjax.problem.function_value import Settled
from eqjax.procedures.observed import Observed

Row = dict[str, object]


def profile_of(observed: Observed, target: Target) -> Profile:
    question = observed.problem.question
    return Profile(observed.data, question.models[target.which], question.means[target.which], target.quantity)


def _row(observed: Observed, fit: Fit, target: Target, by_pivot: Limits | None, confidence: Confidence) -> Row:
    quantity = target.quantity
    estimate = float(quantity.value(fit.params, observed.data.groups))
    limits = by_pivot or interval_of(partial(profile_of, observed, target), estimate, confidence)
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
    """Return the rows lazily. Their programs start to compile at once, so the caller can load pandas meanwhile."""
    by_pivot = {target: limits_by_pivot(observed, target, confidence) for target in targets_of(observed, contrasts)}
    if not by_pivot:
        raise DataError("Neither model has a scalar parameter to give an interval for. See `standard_errors` instead.")
    profiled = [target for target, limits in by_pivot.items() if limits is None]
    one_of_each_kind = {(target.which, target.quantity.parameter, target.quantity.kind): target for target in profiled}
    for target in one_of_each_kind.values():
        with suppress(Settled):
            compile_ahead(profile_of(observed, target).rehearse)
    return (_row(observed, fits[target.which], target, limits, confidence) for target, limits in by_pivot.items())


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
    target = by_label[str(label)]
    try:
        profile = profile_of(observed, target)
    except Settled:
        raise DataError(f"The model's constraints leave {parameter} one value, so it has no profile.") from None
    for value in values_across(profile, level):
        r, r_star, _ = profile.roots(value)
        yield {"parameter": parameter, "groups": str(label), "value": value, "w": r * r, "r": r, "r_star": r_star}
