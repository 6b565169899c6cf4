"""A test's table of intervals, and the profile behind one of its rows."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from eqjax.errors import DataError, require_choice
from eqjax.intervals.estimands import Estimand, estimate_each
from eqjax.intervals.estimate import Confidence
from eqjax.intervals.function_value import Settled
from eqjax.intervals.search import curve_of
from eqjax.intervals.targets import Target, label_of, targets_of
from eqjax.procedures.observed import Observed

Row = dict[str, object]


def estimands_of(observed: Observed, targets: Iterable[Target]) -> list[Estimand]:
    question = observed.problem.question
    models = [replace(model, mean=mean) for model, mean in zip(question.models, question.means, strict=True)]
    return [Estimand(observed.data, models[which], quantity) for which, quantity in targets]


def interval_rows(observed: Observed, confidence: Confidence, contrasts: bool | Sequence[str]) -> Iterator[Row]:
    if not (targets := list(dict.fromkeys(targets_of(observed, contrasts)))):
        raise DataError("Neither model has a scalar parameter to give an interval for. See `standard_errors` instead.")
    for (_, quantity), estimate in zip(
        targets, estimate_each(estimands_of(observed, targets), confidence), strict=True
    ):
        yield {
            "parameter": quantity.parameter,
            "kind": quantity.kind,
            "groups": label_of(observed, quantity),
            **estimate.columns,
            "level": confidence.level,
            "assumes": "normal data" if confidence.normal else "independent subjects",
        }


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
    (estimand,) = estimands_of(observed, [by_label[str(label)]])
    try:
        curve = curve_of(estimand.profile(), level)
    except Settled:
        raise DataError(f"The model's constraints leave {parameter} one value, so it has no profile.") from None
    for value, (r, r_star, _) in curve:
        yield {"parameter": parameter, "groups": str(label), "value": value, "w": r * r, "r": r, "r_star": r_star}
