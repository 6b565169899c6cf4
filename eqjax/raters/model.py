"""The one model of components, the figures that are functions of them, and the search for their limits."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from eqjax.data.array_table import categories
from eqjax.data.container import Data
from eqjax.data.long_table import LongTable, Lookup
from eqjax.design.levels import combined
from eqjax.errors import FitError
from eqjax.intervals.estimands import Estimand, estimate_each
from eqjax.intervals.estimate import Confidence, Estimate, Status
from eqjax.intervals.function_value import FunctionValue
from eqjax.intervals.peaks import Peaks
from eqjax.intervals.quantities import Quantity, Value
from eqjax.intervals.targets import of_groups
from eqjax.models import library
from eqjax.models.functions import checked_function
from eqjax.models.library.components import TERMS_OF_RATINGS, disagreement, subject_variance
from eqjax.models.model import Model
from eqjax.models.specification import OneModel
from eqjax.problem.fallbacks import TO_NONNEGATIVE, Route, Unsound, with_fallbacks
from eqjax.problem.raters import nonnegative
from eqjax.raters.ratings import Raters, Ratings

ONE_WAY = Model(library.compound_symmetry, mean="constant")
TWO_WAY = Model(library.compound_symmetry, mean="free")

_POSITIVE, _SIGNED = (0.0, np.inf), (-np.inf, np.inf)
_RANGES = {
    "consistency": (-1.0, 1.0),
    "within_raters": (-np.inf, 1.0),
    "disagreement": _POSITIVE,
    "inconsistency": _POSITIVE,
    "subject_variance": _SIGNED,
    **dict.fromkeys(TERMS_OF_RATINGS, _SIGNED),
    "error_variance": _POSITIVE,
}


def variances_of(params: Mapping[str, Any]) -> dict[str, Any]:
    """Return the components, from the parameters of `library.agreement` or of compound symmetry."""
    if "correlation" in params:
        subjects = params["variance"] * params["correlation"]
        return {"subject_variance": subjects, "error_variance": params["variance"] - subjects}
    others = {name: value for name, value in params.items() if name != "agreement"}
    return {"subject_variance": subject_variance(params), **others}


def figures_of(variances: Mapping[str, Any]) -> dict[str, Any]:
    """Return the components, with 0 for those that the design lacks, and the figures from which all others follow."""
    subjects, errors = variances["subject_variance"], variances["error_variance"]
    raters, interaction, sessions = (variances.get(name, 0 * errors) for name in TERMS_OF_RATINGS)
    inconsistency = interaction + sessions + errors
    total = subjects + raters + inconsistency
    return {
        "agreement": subjects / total,
        "consistency": subjects / (subjects + inconsistency),
        "within_raters": 1 - (sessions + errors) / total,
        "disagreement": disagreement(variances),
        "inconsistency": inconsistency,
        **dict.fromkeys(TERMS_OF_RATINGS, 0 * errors),
        **variances,
    }


def of_raters(params: Mapping[str, Array]) -> Array:
    """Return [groups, figures]. They are one function, so that all their limits are found in one batch."""
    by_name = figures_of(variances_of(params))
    return jnp.stack([by_name[name] for name in _RANGES], -1)


_checked = cache(checked_function)  # unlike a user's function, one of ours computes the same every time


def values_of(function: Callable[..., Array], model: Model, data: Data) -> list[FunctionValue]:
    """Return each value of one of this package's functions of scalar parameters."""
    return list(FunctionValue.all_of(_checked(function, model.structure, 2, len(data.groups)), data.groups))


def quantity_of(name: str, model: Model, data: Data) -> Quantity:
    """Return one of `figures_of`, in a model of one group."""
    if name == "agreement":
        return Value(of_groups(name if name in model.structure.domains else "correlation", data.groups))
    return replace(values_of(of_raters, model, data)[list(_RANGES).index(name)], ends=_RANGES[name])


def posed(ratings: Ratings) -> tuple[Data, Model]:
    """Return the data with their sessions as a column, and the model whose r* gives the limits.

    Its components may be negative, except where raters have their own subjects: the SEM² could there be so too.
    """
    is_signed = ratings.raters is not Raters.WITH_OWN_SUBJECTS
    data, structure = ratings.data, library.agreement(ratings.parts, ratings.has_shared_raters, is_signed)
    if not any(ratings.sessions):
        return data, Model(structure, mean="constant")
    assert data.readings is not None and data.table is not None
    session = combined(data.readings.group[ratings.subject], ratings.session)
    column = Lookup(categories([str(code) for code in range(session.max() + 1)]), session)
    data = replace(data, table=LongTable(data.table.roles, {**data.table.columns, "session": column}))
    return data, Model(structure, mean="~ session" if ratings.sessions.has_means else "constant")


class Searched(NamedTuple):
    estimates: dict[str, Estimate]
    model: Model  # in which the components may be negative, or may not
    notes: tuple[str, ...]


def search(
    data: Data, model: Model, quantities: Callable[[Model], dict[str, Quantity]], confidence: Confidence
) -> Searched:
    """Return the estimates, with components that may be negative unless that loses a fit of the first quantity."""

    def attempt(route: Route[OneModel]) -> Searched:
        taken = replace(route.specification.model, mean=route.specification.mean)
        by_name = quantities(taken)
        estimates = estimate_each((Estimand(data, taken, quantity) for quantity in by_name.values()), confidence)
        found = Searched(dict(zip(by_name, estimates, strict=True)), taken, route.data.notes[len(data.notes) :])
        if nonnegative(taken.structure) and estimates[0].status & (Status.NO_FIT | Status.LOST_LIMIT):
            raise Unsound(estimates[0].method, lambda: found)
        return found

    return with_fallbacks(attempt, Route(data, OneModel.of(model, None, "reml")), [TO_NONNEGATIVE])


def fitted_variances(ratings: Ratings, data: Data, model: Model) -> dict[str, np.ndarray]:
    """Return each group's components by REML, or NaN. With replicates, none is negative."""

    def attempt(route: Route[OneModel]) -> dict[str, np.ndarray]:
        return variances_of(Peaks(data, replace(route.specification.model, mean=model.mean)).params())

    with suppress(FitError):
        found = with_fallbacks(attempt, Route(data, OneModel.of(model, None, "reml")), [TO_NONNEGATIVE])
        if not ratings.is_replicated or min(map(np.min, found.values())) >= 0:
            return found
    with suppress(FitError):
        if ratings.is_replicated:
            return Peaks(data, replace(model, structure=library.rater_components(ratings.parts))).params()
    return dict.fromkeys(ratings.components, np.full(len(data.n), np.nan))
