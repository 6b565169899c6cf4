"""A test's table of intervals, and the profile behind one of its rows."""

from collections.abc import Iterator, Sequence

import numpy as np

from eqjax.backend.compiling import compile_ahead
from eqjax.errors import DataError, FitError, require_choice
from eqjax.fitting.estimates import Fit
from eqjax.intervals.exact import exact_limits
from eqjax.intervals.limits import NO_LIMITS, Limits
from eqjax.intervals.profile import Profile
from eqjax.intervals.search import limits_of, values_across
from eqjax.intervals.targets import Target, label_of, targets_of
from eqjax.problem.quantities import Quantity, Ratio
from eqjax.procedures.observed import Observed

Row = dict[str, object]


def profile_of(observed: Observed, target: Target) -> Profile:
    question = observed.problem.question
    return Profile(observed.data, question.models[target.which], question.means[target.which], target.quantity)


def _entries(fit: Fit, quantity: Quantity, groups: tuple[str, ...]) -> list[float]:
    by_group = fit.params[quantity.parameter]
    return [np.ravel(by_group[groups.index(entry.group)])[entry.position or 0] for entry in quantity.entries]


def _step_size(fit: Fit, quantity: Quantity, groups: tuple[str, ...]) -> float:
    """Return a size for the search's steps. A variance component on its boundary takes that of its neighbours."""
    if isinstance(quantity, Ratio):
        return 1.0
    own = np.abs(_entries(fit, quantity, groups)).max()
    return float(own or max(np.abs(value).max() for value in fit.params.values()))


def _row(observed: Observed, fit: Fit, target: Target, exact: Limits | None, level: float) -> Row:
    quantity, groups = target.quantity, observed.data.groups
    try:
        limits = exact or limits_of(profile_of(observed, target), _step_size(fit, quantity, groups), level)
    except FitError:
        limits = NO_LIMITS
    return {
        "parameter": quantity.parameter,
        "kind": quantity.kind,
        "groups": label_of(observed, quantity),
        "estimate": float(quantity.of(_entries(fit, quantity, groups))),
        **limits._asdict(),
        "level": level,
        "assumes": "normal data",
    }


def interval_rows(
    observed: Observed, fits: tuple[Fit, Fit], level: float, contrasts: bool | Sequence[str]
) -> Iterator[Row]:
    """Return the rows lazily. Their programs start to compile at once, so the caller can load pandas meanwhile."""
    exact = {target: exact_limits(observed, target, level) for target in targets_of(observed, contrasts)}
    if not exact:
        raise DataError("Neither model has a scalar parameter to give an interval for. See `standard_errors` instead.")
    profiled = [target for target, limits in exact.items() if limits is None]
    one_of_each_kind = {(target.which, target.quantity.parameter, target.quantity.kind): target for target in profiled}
    for target in one_of_each_kind.values():
        compile_ahead(profile_of(observed, target).rehearse)
    return (_row(observed, fits[target.which], target, limits, level) for target, limits in exact.items())


def profile_rows(
    observed: Observed, fits: tuple[Fit, Fit], parameter: str, label: str | None, level: float
) -> Iterator[Row]:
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
    profile = profile_of(observed, target)
    for value in values_across(profile, _step_size(fits[target.which], target.quantity, observed.data.groups), level):
        r, r_star = profile.roots(value)
        yield {"parameter": parameter, "groups": str(label), "value": value, "w": r * r, "r": r, "r_star": r_star}
