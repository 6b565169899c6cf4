"""The differences between groups' figures."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import combinations

import jax.numpy as jnp
import numpy as np
from jax import Array

from eqjax.intervals.estimands import Estimand, estimate_each
from eqjax.intervals.estimate import Confidence, Estimate
from eqjax.intervals.quantities import Difference, Quantity
from eqjax.intervals.targets import of_groups
from eqjax.models.library.components import disagreement
from eqjax.models.model import Model
from eqjax.problem.raters import nonnegative
from eqjax.raters import formulas
from eqjax.raters.estimates import at_value
from eqjax.raters.figures import GroupFigures, Row
from eqjax.raters.model import ONE_WAY, figures_of, fitted_variances, posed, search, values_of
from eqjax.raters.ratings import Raters, Ratings

_MOST_GROUPS = 6
_NOT_GIVEN = f"Differences are given for up to {_MOST_GROUPS} groups that have one design, and errors that are not 0."


def _differences_of_errors(params: Mapping[str, Array]) -> Array:
    errors = jnp.sqrt(disagreement(params))
    first, second = np.triu_indices(len(errors), 1)
    return errors[first] - errors[second]


def _of_independent_groups(first: GroupFigures, second: GroupFigures) -> Iterator[Row]:
    yield Row(first.agreement.form, formulas.difference(first.agreement.estimate, second.agreement.estimate))
    errors = (own.found.estimates["disagreement"].transformed(np.sqrt) for own in (first, second))
    yield Row("SEM", formulas.difference(*errors))


def _of_one_model(
    whole: Ratings, groups: list[GroupFigures], confidence: Confidence
) -> tuple[list[list[Row]], tuple[str, ...]]:
    """Return each pair's differences, and notes on them. They are of one model, since groups may share raters."""
    (data, model), pairs, form = posed(whole), list(combinations(whole.data.groups, 2)), groups[0].agreement.form
    if not all(figures.found.is_signed for figures in groups):
        model = replace(model, structure=nonnegative(model.structure) or model.structure)

    def quantities(taken: Model) -> dict[str, Quantity]:
        correlations = {f"{form} {at}": Difference(of_groups("agreement", pair)) for at, pair in enumerate(pairs)}
        errors = {f"SEM {at}": value for at, value in enumerate(values_of(_differences_of_errors, taken, data))}
        return {**correlations, **errors}

    found, model, notes = search(data, model, quantities, confidence)
    if whole.is_replicated:
        own = figures_of(fitted_variances(whole, data, model))
        for name, values in (form, own["agreement"]), ("SEM", np.sqrt(own["disagreement"])):
            for at, (first, second) in enumerate(combinations(values, 2)):
                found[f"{name} {at}"] = at_value(found[f"{name} {at}"], first - second)
    return [[Row(name, found[f"{name} {at}"]) for name in (form, "SEM")] for at in range(len(pairs))], notes


def _of_clusters(whole: Ratings, confidence: Confidence) -> list[Estimate]:
    pairs = combinations(whole.data.groups, 2)
    estimands = (Estimand(whole.as_clusters, ONE_WAY, Difference(of_groups("correlation", pair))) for pair in pairs)
    return estimate_each(estimands, confidence)


def differences(
    whole: Ratings, groups: list[GroupFigures], confidence: Confidence
) -> tuple[dict[str, list[Row]], tuple[str, ...]]:
    """Return the rows of each pair of groups, and notes on them."""
    if len(groups) == 1:
        return {}, ()
    labels = [" - ".join(pair) for pair in combinations(whole.data.groups, 2)]
    designs = {(own.ratings.raters, own.ratings.parts, own.ratings.sessions) for own in groups}
    notes: tuple[str, ...] = ()
    if len(groups) > _MOST_GROUPS or not all(own.found.has_errors for own in groups):
        return {}, (_NOT_GIVEN,)
    if any(own.ratings.raters is Raters.UNKNOWN for own in groups) and not whole.is_replicated:
        rows = [[Row("ICC(1,1)", estimate)] for estimate in _of_clusters(whole, confidence)]
    elif len(designs) > 1:
        return {}, (_NOT_GIVEN,)
    elif groups[0].are_fixed:
        rows = [list(_of_independent_groups(*pair)) for pair in combinations(groups, 2)]
    elif whole.parts != groups[0].ratings.parts:  # each group's subjects have raters of their own, under equal labels
        return {}, (_NOT_GIVEN,)
    else:
        rows, notes = _of_one_model(whole, groups, confidence)
    return dict(zip(labels, rows, strict=True)), notes
