"""`compare`: covariance models side by side."""

import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

from eqjax.backend.devices import in_parallel
from eqjax.data.container import Data
from eqjax.design.means import usual_mean
from eqjax.errors import DataError, FitError, require_choice
from eqjax.inference.checks.occasions import is_evenly_spaced
from eqjax.inference.fit import FittedModel, as_model, assumption_warnings, fit
from eqjax.models import library
from eqjax.models.model import Model, require_mean
from eqjax.models.structure import Structure
from eqjax.problem.from_data import as_data
from eqjax.problem.given_values import listed
from eqjax.problem.layout import repeated_time
from eqjax.problem.usable_rows import usable_rows
from eqjax.report.document import as_frame
from eqjax.report.progress import waiting

if TYPE_CHECKING:
    import pandas as pd

_MOST_OCCASIONS = 12  # beyond it, a parameter for each occasion is slow to fit and seldom wanted


def suitable(data: Data) -> list[Structure]:
    found = [library.spherical, library.compound_symmetry]
    if data.readings is None or data.instruments or (data.exchangeable and not data.has_own_times):
        return found
    most, has_occasions = data.readings.sizes.max(), usual_mean(data) == "free" and not data.has_repeats
    even = has_occasions and is_evenly_spaced(data)
    if most > 2:
        found += [library.random_slope, *[library.ar1, library.arma11] * even]
    if (data.has_own_times or (most > 2 and not even)) and repeated_time(data) is None:
        found.append(library.continuous_ar1)
    if has_occasions and data.p <= _MOST_OCCASIONS:
        found += [library.heterogeneous_compound_symmetry, library.antedependence(1)] * (data.p > 2)
        found += [library.heterogeneous_ar1, library.toeplitz, library.heterogeneous_toeplitz] * (even and data.p > 2)
        found.append(library.unstructured)
    return found


def shared_and_by_group(structures: Iterable[Structure], data: Data) -> list[Model]:
    return [Model(each, shared=shared) for each in structures for shared in ("all", ())[: len(data.groups)]]


def compare(
    data: Any,
    models: Iterable[Model | Structure | str] | None = None,
    *,
    mean: str | None = None,
    estimator: str | None = None,
) -> "pd.DataFrame":
    """Fit several covariance models to the same rows, and rank them by AIC.

    Returns one row a model: its `structure`, what is `shared` by the groups, `loglik`, `parameters`, `aic`, `bic`,
    `delta_aic`, and any parameters on a `boundary`. One that cannot be fitted comes last, with the `reason`.
    The assumptions of the best model are checked as in `fit`, and any doubt gives a Python warning.

    Args:
        models: As in `fit`. By default the structures that suit the data, each shared and by group.
        mean: As in `fit`.
        estimator: "ml" (the default) or "reml".
    """
    data = as_data(data)
    table, notes, doubts = ranking(data, models, mean, "ml" if estimator is None else estimator)
    for text in (*notes[len(data.notes) :], *doubts):
        warnings.warn(text, stacklevel=2)
    return table


class Ranking(NamedTuple):
    table: "pd.DataFrame"
    notes: tuple[str, ...]
    warnings: list[str]


def ranking(data: Data, models: Iterable[Model | Structure | str] | None, mean: str | None, estimator: str) -> Ranking:
    require_choice("estimator", estimator, ("ml", "reml"))
    if data.readings is None:
        raise DataError("compare needs the measurements, and these data are only summaries.")
    chosen = shared_and_by_group(suitable(data), data) if models is None else list(map(as_model, listed(models)))
    if not chosen:
        raise DataError("models is empty. Name at least one, or leave it out.")
    require_mean(mean := usual_mean(data) if mean is None else mean)
    means = [model.mean or mean for model in chosen]
    if estimator == "reml" and len(set(means)) > 1:
        raise DataError("REML cannot compare models with different means. Use estimator='ml'.")
    usable = usable_rows(data, tuple(means))
    fits: list[FittedModel] = []

    def row(model: Model) -> dict[str, Any]:
        names = {"model": str(model), "structure": model.structure.name, "shared": _shared(model)}
        names |= {"mean": model.mean or mean} if len(set(means)) > 1 else {}
        try:
            found = fit(usable, model, mean=model.mean or mean, estimator=estimator)
        except (DataError, FitError) as error:
            return {**names, "reason": str(error)}
        fits.append(found)
        figures = {name: getattr(found, name) for name in ("loglik", "parameters", "aic", "bic")}
        return {**names, **figures, "boundary": ", ".join(found.boundary), "reason": _left_open(found)}

    rows = []
    with waiting("Fitting", len(chosen)) as advance:
        for each in in_parallel(row, chosen):
            rows.append(each)
            advance(1)
    columns = [*(name for name in rows[0] if name in ("model", "structure", "shared", "mean")), "loglik", "parameters"]
    table = as_frame(rows).reindex(columns=[*columns, "aic", "bic", "delta_aic", "boundary", "reason"])
    table = table.assign(delta_aic=table["aic"] - table["aic"].min(), parameters=table["parameters"].astype("Int64"))
    table[["boundary", "reason"]] = table[["boundary", "reason"]].astype(object).fillna("")
    best_last = sorted(fits, key=lambda each: (each.aic, each.model), reverse=True)
    doubts = assumption_warnings(best_last) if fits else []
    return Ranking(table.sort_values("aic", kind="stable", ignore_index=True), usable.notes, doubts)


def _left_open(fitted: FittedModel) -> str:
    if not fitted.unidentified:
        return ""
    return f"Part of {' and '.join(fitted.unidentified)} is not identified, and is not counted among the parameters."


def _shared(model: Model) -> str:
    everything = set(model.shared) == set(model.structure.domains) and isinstance(model.shared, tuple)
    return "all" if everything else ", ".join(model.shared) or "none"
