"""Covariance models side by side, by AIC."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

from eqjax.backend.devices import in_parallel
from eqjax.backend.kernels import expecting
from eqjax.checks.occasions import is_evenly_spaced
from eqjax.data.container import Data
from eqjax.design.mean_kinds import usual_mean
from eqjax.errors import DataError, FitError, require_choice
from eqjax.inference.estimation import Estimation, assumption_warnings, default_mean, estimate
from eqjax.models import library
from eqjax.models.effect import as_model
from eqjax.models.functions import name_of
from eqjax.models.model import Model, require_mean
from eqjax.models.structure import Structure
from eqjax.problem.choice import repeated_time
from eqjax.problem.given_values import listed
from eqjax.problem.usable_rows import usable_rows
from eqjax.report.document import as_frame
from eqjax.report.progress import waiting

if TYPE_CHECKING:
    import pandas as pd

_MOST_OCCASIONS = 12  # beyond it, a parameter for each occasion is slow to fit and seldom wanted
_EVALUATIONS_OF_A_STRUCTURE = 64  # of its likelihood, roughly
_FIGURES = ("loglik", "parameters", "aic", "bic")


class Ranking(NamedTuple):
    table: "pd.DataFrame"
    notes: tuple[str, ...]
    warnings: list[str]


def suitable(data: Data) -> list[Structure]:
    """Return the structures that are worth fitting to these data."""
    structures = [library.spherical, library.compound_symmetry]
    if data.factors is not None and not data.instruments:
        serial = [library.ar1] if len(data.factors[1].labels) > 2 else []
        second = [library.compound_symmetry, *serial, library.unstructured]
        structures += [library.separable(library.unstructured, own) for own in second]
        return [*structures, library.unstructured] if data.p <= _MOST_OCCASIONS else structures
    if data.readings is None or data.instruments or (data.exchangeable and not data.has_own_times):
        return structures
    has_three_readings = data.readings.sizes.max() > 2
    has_occasions = usual_mean(data).by_occasion and not data.has_repeats
    is_even = has_occasions and is_evenly_spaced(data)
    if has_three_readings:
        structures.append(library.random_slope)
    if has_three_readings and is_even:
        structures += [library.ar1, library.arma11]
    if (data.has_own_times or (has_three_readings and not is_even)) and repeated_time(data) is None:
        structures.append(library.continuous_ar1)
    if not has_occasions or data.p > _MOST_OCCASIONS:
        return structures
    if data.p > 2:
        structures += [library.heterogeneous_compound_symmetry, library.antedependence(1)]
    if data.p > 2 and is_even:
        structures += [library.heterogeneous_ar1, library.toeplitz, library.heterogeneous_toeplitz]
    return [*structures, library.unstructured]


def shared_and_by_group(structures: Iterable[Structure], data: Data) -> list[Model]:
    choices = ("all", ()) if len(data.groups) > 1 else ("all",)
    return [Model(structure, shared=shared) for structure in structures for shared in choices]


def rank(data: Data, models: Iterable[Model | Structure | str] | None, mean: str | None, estimator: str) -> Ranking:
    require_choice("estimator", estimator, ("ml", "reml"))
    if data.readings is None:
        raise DataError("compare needs the measurements, and these data are only summaries.")
    chosen = shared_and_by_group(suitable(data), data) if models is None else list(map(as_model, listed(models)))
    if not chosen:
        raise DataError("models is empty. Name at least one, or leave it out.")
    require_mean(mean := default_mean(data, chosen) if mean is None else mean)
    means = tuple(dict.fromkeys(model.mean or mean for model in chosen))
    if estimator == "reml" and len(means) > 1:
        raise DataError("REML cannot compare models with different means. Use estimator='ml'.")
    usable = usable_rows(data, means, [model.structure for model in chosen])

    @expecting(_EVALUATIONS_OF_A_STRUCTURE)
    def attempt(model: Model) -> Estimation | str:
        try:
            return estimate(usable, model, model.mean or mean, estimator)
        except (DataError, FitError) as error:
            return str(error)

    outcomes = []
    with waiting("Fitting", len(chosen)) as advance:
        for outcome in in_parallel(attempt, chosen):
            outcomes.append(outcome)
            advance(1)
    table = _table([_row(model, mean, outcome) for model, outcome in zip(chosen, outcomes, strict=True)])
    fits = [outcome for outcome in outcomes if isinstance(outcome, Estimation)]
    best_last = sorted(fits, key=lambda fit: (fit.aic, str(fit.solution.model)), reverse=True)
    doubts = assumption_warnings(best_last) if fits else []
    return Ranking(table if len(means) > 1 else table.drop(columns="mean"), usable.notes, doubts)


def _row(model: Model, mean: str, outcome: Estimation | str) -> dict[str, object]:
    shared = "all" if model.shares_all else ", ".join(map(name_of, model.shared)) or "none"
    names = {"model": str(model), "structure": model.structure.name, "shared": shared, "mean": model.mean or mean}
    if isinstance(outcome, str):
        return {**names, "boundary": "", "reason": outcome}
    reason = ""
    if unidentified := outcome.solution.unidentified:
        reason = f"Part of {' and '.join(unidentified)} is not identified, and is not counted among the parameters."
    figures = {name: getattr(outcome, name) for name in _FIGURES}
    return {**names, **figures, "boundary": ", ".join(outcome.solution.boundary), "reason": reason}


def _table(rows: list[dict[str, object]]) -> "pd.DataFrame":
    columns = ["model", "structure", "shared", "mean", *_FIGURES, "delta_aic", "boundary", "reason"]
    table = (
        as_frame(rows).reindex(columns=columns).astype({"parameters": "Int64", "boundary": object, "reason": object})
    )
    table["delta_aic"] = table["aic"] - table["aic"].min()
    return table.sort_values("aic", kind="stable", ignore_index=True)
