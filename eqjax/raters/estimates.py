"""The components of one group's ratings, and the limits of the figures that `model.figures_of` makes of them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from eqjax.data.container import Data
from eqjax.design.levels import less_means, means_by
from eqjax.intervals.estimands import Estimand, estimate_each
from eqjax.intervals.estimate import Confidence, Estimate, Status
from eqjax.intervals.quantities import Value
from eqjax.intervals.targets import of_groups
from eqjax.models import library
from eqjax.models.model import Model
from eqjax.problem.raters import nonnegative
from eqjax.raters import formulas, means
from eqjax.raters.model import ONE_WAY, TWO_WAY, Searched, figures_of, fitted_variances, posed, quantity_of, search
from eqjax.raters.ratings import Raters, Ratings


class Found(NamedTuple):
    variances: dict[str, float]
    estimates: dict[str, Estimate]
    notes: tuple[str, ...] = ()
    is_signed: bool = True  # whether the limits come from components that may be negative
    has_errors: bool = True  # whether a likelihood exists, which takes errors that are not exactly 0


def exactly(value: float) -> Estimate:
    return Estimate(value, value, value, "seen without error")


def at_value(estimate: Estimate, value: float, least: float = -np.inf) -> Estimate:
    """Return the limits with another estimate, which they are made to hold."""
    if np.isnan(value):
        return Estimate.lacking(Status.NO_FIT)
    lower, upper = np.minimum(np.maximum(estimate.lower, least), value), np.maximum(estimate.upper, value)
    return estimate._replace(value=float(value), lower=float(lower), upper=float(upper))


def in_symmetry(data: Data, model: Model, name: str, confidence: Confidence) -> Estimate:
    """Return one figure of a model of compound symmetry."""
    return estimate_each([Estimand(data, model, quantity_of(name, model, data))], confidence)[0]


def _within_subjects(ratings: Ratings, level: float) -> Estimate:
    df, subject = len(ratings.values) - ratings.data.n[0], ratings.subject
    within = (less_means(subject, ratings.values) ** 2).sum() / df
    return formulas.sum_of_mean_squares([(within, df)], level)


def of_clusters(ratings: Ratings, names: Sequence[str], confidence: Confidence) -> Found:
    """Return the figures of ratings whose raters are unknown or ignored."""
    data = ratings.as_clusters
    if ratings.are_equal_within(ratings.subject):
        return _of_exact_effects(means_by(ratings.subject, ratings.values), None, confidence, are_fixed=False)
    icc = in_symmetry(data, ONE_WAY, "agreement", confidence)
    errors = (
        _within_subjects(ratings, confidence.level)
        if confidence.normal
        else in_symmetry(data, ONE_WAY, "error_variance", confidence)
    )
    subjects = errors.value * icc.value / (1 - icc.value)
    estimates = {"agreement": icc} | dict.fromkeys(["disagreement", "inconsistency", "error_variance"], errors)
    if "subject_variance" in names:
        estimates["subject_variance"] = at_value(in_symmetry(data, ONE_WAY, "subject_variance", confidence), subjects)
    return Found({"subject_variance": subjects, "error_variance": errors.value}, estimates)


def _of_exact_effects(
    subjects: np.ndarray, raters: np.ndarray | None, confidence: Confidence, are_fixed: bool
) -> Found:
    """Return the figures of ratings without errors. The effects are then seen, and their variances are chi-squares."""
    level, method = confidence.level, "exact, for normal effects"
    of_subjects = formulas.sum_of_mean_squares([(subjects.var(ddof=1), len(subjects) - 1)], level)._replace(
        basis=method
    )
    variances, of_raters, agreement = {"subject_variance": of_subjects.value}, exactly(0.0), exactly(1.0)
    if raters is not None:
        variances["rater_variance"] = spread = float(raters.var(ddof=1))
        tails, n, k = np.array([1 + level, 1 - level]) / 2, len(subjects), len(raters)
        if spread and are_fixed:
            of_raters = exactly(spread)
            agreement = of_subjects.transformed(lambda variance: variance / (variance + spread))
        elif spread:
            of_raters = formulas.sum_of_mean_squares([(spread, k - 1)], level)._replace(basis=method)
            odds = of_subjects.value / spread / np.array([1, *special.fdtri(n - 1, k - 1, tails)])
            value, lower, upper = (odds / (1 + odds)).tolist()
            agreement = Estimate(value, lower, upper, method)
    estimates = {
        "agreement": agreement,
        "consistency": exactly(1.0) if of_subjects.value else Estimate.lacking(Status.UNDEFINED),
        "subject_variance": of_subjects,
        **dict.fromkeys(["disagreement", "rater_variance"], of_raters),
        **dict.fromkeys(["inconsistency", "error_variance"], exactly(0.0)),
    }
    how = "differ only by constants" if of_raters.value else "agree exactly"
    note = f"The raters {how}, so the errors' variance is 0. Check that no column was copied or computed from another."
    return Found(variances | {"error_variance": 0.0}, estimates, (note,), has_errors=False)


def _of_equal_replicates(ratings: Ratings, names: Sequence[str], confidence: Confidence, are_fixed: bool) -> Found:
    """Return the figures of one rating a cell, whose errors are here the subject-by-rater effects."""
    once = ratings.without_replicates
    names = [name for name in names if name not in ("within_raters", "interaction_variance")]
    found = estimate(once, names, confidence, are_fixed=are_fixed)
    # A negative variance of the raters goes into the interaction, which leaves their sum and so the SEM as it is.
    variances = {name: max(value, 0.0) for name, value in found.variances.items()}
    interaction = found.variances["error_variance"] + min(found.variances.get("rater_variance", 0.0), 0.0)
    variances |= {"interaction_variance": interaction, "error_variance": 0.0}
    own = {"interaction_variance": found.estimates["inconsistency"], "error_variance": exactly(0.0)}
    note = (
        "Each rater's replicates agree exactly, as they do where the scale is too coarse to show the errors. The "
        "repeatability SD is therefore 0, and the other figures come from one rating of each."
    )
    estimates = found.estimates | own | {"within_raters": exactly(1.0)}
    return _at_variances(ratings, Found(variances, estimates, (note, *found.notes), has_errors=False))


def _by_formulas(ratings: Ratings, names: Sequence[str], confidence: Confidence) -> Iterator[tuple[str, Estimate]]:
    """Yield the figures of a complete table that need no search."""
    if (squares := ratings.mean_squares) is None or ratings.table is None:
        return
    if "consistency" in names:
        yield "consistency", in_symmetry(Data.from_arrays([ratings.table]), TWO_WAY, "agreement", confidence)
    if confidence.normal:
        errors = formulas.sum_of_mean_squares([(squares.error, squares.error_df)], confidence.level)
        yield from (("inconsistency", errors), ("error_variance", errors))
        yield "disagreement", formulas.disagreement(squares, confidence.level)


def _searched(data: Data, model: Model, names: Sequence[str], confidence: Confidence) -> Searched:
    return search(data, model, lambda taken: {name: quantity_of(name, taken, data) for name in names}, confidence)


def _variances(ratings: Ratings, data: Data, model: Model) -> dict[str, float]:
    if ratings.mean_squares is not None:
        return ratings.mean_squares.variances
    found = fitted_variances(ratings, data, model)
    return {name: float(found[name][0]) for name in ratings.components}


def _of_random_raters(ratings: Ratings, names: Sequence[str], confidence: Confidence) -> Found:
    (data, model), known = posed(ratings), dict(_by_formulas(ratings, names, confidence))
    estimates, model, notes = _searched(data, model, [name for name in names if name not in known], confidence)
    is_signed = nonnegative(model.structure) is not None
    return Found(_variances(ratings, data, model), estimates | known, notes, is_signed)


def _odds(shares: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return 1 / (1 - shares) - 1


def _share(odds: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return 1 - 1 / np.maximum(1 + odds, 0)


def _of_fixed_raters(ratings: Ratings, names: Sequence[str], confidence: Confidence) -> Found:
    """Search with the biases' variance held at its estimate, and then add the doubt about that estimate."""
    (data, model), known = posed(ratings), dict(_by_formulas(ratings, names, confidence))
    variances = _variances(ratings, data, model)
    if np.isnan(held := max(variances["rater_variance"], 0.0)):
        return Found(variances, dict.fromkeys(names, Estimate.lacking(Status.NO_FIT)))
    wanted = [name for name in names if name not in (*known, "disagreement", "rater_variance")]
    found = _searched(data, replace(model, fixed={"rater_variance": held}), wanted, confidence)
    estimates = found.estimates | known
    estimates["disagreement"] = estimates["inconsistency"].transformed(lambda variance: variance + held)

    lower, upper = means.biases(ratings, variances).limits_of_variance(confidence.level)
    less, more = held - min(lower, held), max(upper, held) - held
    disagreement = held + figures_of(variances)["inconsistency"]
    estimates["rater_variance"] = Estimate(held, held - less, held + more, "noncentral chi-square")
    estimates["disagreement"] = formulas.with_doubtful_term(estimates["disagreement"], less, more)
    odds = formulas.with_doubtful_divisor(
        estimates["agreement"].transformed(_odds), less / disagreement, more / disagreement
    )
    estimates["agreement"] = odds.transformed(_share)
    if "within_raters" in estimates:
        errors = variances["error_variance"] + variances.get("session_variance", 0.0)
        odds = formulas.with_doubtful_term(estimates["within_raters"].transformed(_odds), less / errors, more / errors)
        estimates["within_raters"] = odds.transformed(_share)
    return Found(variances, estimates, found.notes)


def _at_variances(ratings: Ratings, found: Found) -> Found:
    """Return the estimates as functions of the components. A plain table's ICC(2,1) must lie within its limits."""
    values, least = figures_of(found.variances), 0.0 if ratings.is_replicated else -np.inf
    estimates = {name: at_value(own, values[name], least) for name, own in found.estimates.items()}
    searched = found.estimates["agreement"]
    if not ratings.is_replicated and not searched.lower <= values["agreement"] <= searched.upper:
        estimates["agreement"] = searched
    return found._replace(estimates=estimates)


def _above_zero(ratings: Ratings, found: Found, confidence: Confidence) -> dict[str, Estimate]:
    """Search again, at 0 or above, for components whose whole interval was negative. "0 to 0" would claim too much."""
    names = [name for name in ratings.components if name in found.estimates and found.estimates[name].upper == 0]
    if not (ratings.is_replicated and names):
        return {}
    data, model = posed(ratings)
    model = replace(model, structure=library.rater_components(ratings.parts))
    estimands = (Estimand(data, model, Value(of_groups(name, data.groups))) for name in names)
    return dict(zip(names, estimate_each(estimands, confidence), strict=True))


def estimate(ratings: Ratings, names: Sequence[str], confidence: Confidence, *, are_fixed: bool) -> Found:
    """Return the components, and at least these figures. Their first should be the agreement, which guides the fit."""
    if ratings.replicates_agree:
        return _of_equal_replicates(ratings, names, confidence, are_fixed)
    if ratings.raters is Raters.UNKNOWN:
        return of_clusters(ratings, names, confidence)
    if (effects := means.exact_effects(ratings)) is not None:
        return _of_exact_effects(*effects, confidence, are_fixed)
    found = _at_variances(ratings, (_of_fixed_raters if are_fixed else _of_random_raters)(ratings, names, confidence))
    return found._replace(estimates=found.estimates | _above_zero(ratings, found, confidence))
