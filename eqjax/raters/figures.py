"""The figures of one group's ratings, each with its interval."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from eqjax.data.container import Data
from eqjax.intervals.estimands import Estimand, estimate_each
from eqjax.intervals.estimate import Confidence, Estimate, Status
from eqjax.intervals.function_value import FunctionValue
from eqjax.intervals.quantities import Quantity, Value
from eqjax.intervals.reliability import spearman_brown
from eqjax.intervals.targets import of_groups
from eqjax.models import library
from eqjax.models.functions import checked_function
from eqjax.models.library.components import disagreement, subject_variance
from eqjax.models.model import Model
from eqjax.models.specification import OneModel
from eqjax.problem.fallbacks import TO_NONNEGATIVE, Route, Unsound, with_fallbacks
from eqjax.problem.raters import is_signed, structure_for
from eqjax.raters import formulas
from eqjax.raters.ratings import Ratings

ONE_WAY = Model(library.compound_symmetry, mean="constant")
_TWO_WAY = Model(library.compound_symmetry, mean="free")
_TO_DETECTABLE_CHANGE = float(special.ndtri(0.975) * np.sqrt(2))


class Row(NamedTuple):
    form: str
    estimate: Estimate
    readings: float = 1.0  # that are averaged


def _of_raters(params: Mapping[str, Array]) -> dict[str, Array]:
    subjects, errors = subject_variance(params), params["error_variance"]
    interaction = params.get("interaction_variance", 0 * errors)
    return {
        "consistency": subjects / (subjects + interaction + errors),
        "disagreement": disagreement(params),
        "inconsistency": interaction + errors,
        "within_raters": 1 - errors / (subjects + disagreement(params)),
        "interaction": interaction,
        "errors": errors,
    }


_POSITIVE = 0.0, np.inf
_RANGES = {
    "consistency": (-1.0, 1.0),
    "disagreement": _POSITIVE,
    "inconsistency": _POSITIVE,
    "within_raters": (-np.inf, 1.0),
    "interaction": (-np.inf, np.inf),
    "errors": _POSITIVE,
}


def of_raters(params: Mapping[str, Array]) -> Array:
    """Return [groups, figures]. They are one function, so that all their limits are found in one batch."""
    by_name = _of_raters(params)
    return jnp.stack([by_name[name] for name in _RANGES], -1)


def _error_variance(params: Mapping[str, Array]) -> Array:
    return params["variance"] * (1 - params["correlation"])


_checked = cache(checked_function)  # unlike a user's function, one of ours computes the same every time


def values_of(function: Callable[..., Array], model: Model, data: Data) -> list[FunctionValue]:
    """Return each value of one of this package's functions of scalar parameters."""
    return list(FunctionValue.all_of(_checked(function, model.structure, 2, len(data.groups)), data.groups))


class OfRandomRaters(NamedTuple):
    """Some estimates in the model of subjects crossed with raters."""

    estimates: dict[str, Estimate]
    model: Model  # in which the components may be negative, or may not
    notes: tuple[str, ...]


def under_random_raters(
    data: Data,
    quantities: Callable[[Model], dict[str, Quantity]],
    confidence: Confidence,
    *,
    may_be_signed: bool = True,
) -> OfRandomRaters:
    """Return the estimates, with components that may be negative unless that loses a fit of the first quantity."""

    def attempt(route: Route[OneModel]) -> OfRandomRaters:
        model = replace(route.specification.model, mean=route.specification.mean)
        by_name = quantities(model)
        estimates = estimate_each((Estimand(data, model, quantity) for quantity in by_name.values()), confidence)
        found = OfRandomRaters(dict(zip(by_name, estimates, strict=True)), model, route.data.notes[len(data.notes) :])
        if is_signed(model.structure) and estimates[0].status & (Status.NO_FIT | Status.LOST_LIMIT):
            raise Unsound(estimates[0].method, lambda: found)
        return found

    asked = OneModel.of(Model(structure_for(data, is_signed=may_be_signed)), "constant", "reml")
    return with_fallbacks(attempt, Route(data, asked), [TO_NONNEGATIVE])


def _root(variances: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(variances, 0.0))


def _distinct_categories(agreement: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return _root(2 * agreement / (1 - agreement))


@dataclass(frozen=True, eq=False)
class GroupFigures:
    ratings: Ratings
    confidence: Confidence

    @property
    def _needing_a_search(self) -> list[str]:
        """The names of the reported figures in `of_raters` that have no formula for their limits."""
        has_gaps = self.ratings.table is None
        names = ["consistency"] if has_gaps else []
        if has_gaps or not self.confidence.normal:
            names += ["disagreement", "inconsistency"]
        return [*names, "within_raters", "errors", "interaction"] if self.ratings.is_replicated else names

    def _quantities(self, model: Model) -> dict[str, Quantity]:
        data, names = self.ratings.data, self._needing_a_search
        others = dict(zip(_RANGES, values_of(of_raters, model, data), strict=True)) if names else {}
        return {"agreement": Value(of_groups("agreement", data.groups))} | {
            name: replace(others[name], ends=_RANGES[name]) for name in names
        }

    @cached_property
    def of_random_raters(self) -> OfRandomRaters:
        return under_random_raters(self.ratings.data, self._quantities, self.confidence)

    @property
    def _searched(self) -> dict[str, Estimate]:
        return self.of_random_raters.estimates

    @property
    def is_signed(self) -> bool:
        return self.ratings.rater is None or is_signed(self.of_random_raters.model.structure)

    @cached_property
    def agreement(self) -> Estimate:
        """ICC(2,1). On a complete table it is that of the analysis of variance, as long as the limits hold that.

        REML gives the same, except on a boundary.
        """
        estimate, squares = self._searched["agreement"], self.ratings.mean_squares
        if squares is None or squares.agreement < estimate.lower or squares.agreement > estimate.upper:
            return estimate
        return estimate._replace(value=squares.agreement)

    def _estimate(self, data: Data, model: Model, quantity: Quantity | None = None) -> Estimate:
        """Return a quantity of compound symmetry, which by default is the correlation."""
        estimand = Estimand(data, model, quantity or Value(of_groups("correlation", data.groups)))
        return estimate_each([estimand], self.confidence)[0]

    def _correlations(self) -> Iterator[tuple[int, Estimate]]:
        """Yield the ICC of single ratings in each of Shrout and Fleiss's cases that the design supports."""
        ratings = self.ratings
        if not ratings.is_replicated:
            yield 1, self._estimate(ratings.as_clusters, ONE_WAY)
        if ratings.rater is None:
            return
        yield 2, self.agreement
        if ratings.table is None:
            yield 3, self._searched["consistency"]
        else:
            yield 3, self._estimate(Data.from_arrays([ratings.table]), _TWO_WAY)

    def _error_variances(self) -> Iterator[tuple[str, Estimate]]:
        ratings, (level, normal) = self.ratings, self.confidence
        if ratings.rater is None and normal:
            averages = np.bincount(ratings.subject, ratings.values) / np.bincount(ratings.subject)
            df = len(ratings.values) - len(averages)
            within = ((ratings.values - averages[ratings.subject]) ** 2).sum() / df
            yield "SEM", formulas.sum_of_mean_squares([(within, df)], level)
        elif ratings.rater is None:
            (errors,) = values_of(_error_variance, ONE_WAY, ratings.data)
            yield "SEM", self._estimate(ratings.as_clusters, ONE_WAY, replace(errors, ends=_POSITIVE))
        elif (squares := ratings.mean_squares) is not None and normal:
            yield "SEM", formulas.disagreement(squares, level)
            yield "SEM (consistency)", formulas.sum_of_mean_squares([(squares.error, squares.error_df)], level)
        else:
            yield "SEM", self._searched["disagreement"]
            yield "SEM (consistency)", self._searched["inconsistency"]

    def _of_replicates(self) -> Iterator[Row]:
        yield Row("within-rater reliability", self._searched["within_raters"])
        yield Row("between-rater reliability", self.agreement)
        yield Row("repeatability SD", self._searched["errors"].transformed(_root))
        yield Row("subject-by-rater variance", self._searched["interaction"])
        yield Row("%GRR", self.agreement.transformed(lambda icc: 100 * _root(1 - np.maximum(icc, 0))))
        yield Row("distinct categories", self.agreement.transformed(_distinct_categories))

    @cached_property
    def pairs(self) -> formulas.Pairs | None:
        """The subjects of two raters, if there are just two and three subjects have both."""
        if len(self.ratings.rater_labels) != 2:
            return None
        pairs = formulas.pairs_of(self.ratings)
        return pairs if len(pairs.differences) > 2 else None

    def rows(self) -> Iterator[Row]:
        k, correlations = self.ratings.raters_of_a_subject, list(self._correlations())
        yield from (Row(f"ICC({case},1)", estimate) for case, estimate in correlations)
        of_mean = partial(spearman_brown, readings=k)
        yield from (Row(f"ICC({case},k)", estimate.transformed(of_mean), k) for case, estimate in correlations)
        errors = {form: variance.transformed(_root) for form, variance in self._error_variances()}
        yield from (Row(form, estimate) for form, estimate in errors.items())
        yield Row("SDC", errors["SEM"].transformed(lambda sem: _TO_DETECTABLE_CHANGE * sem))
        if self.ratings.is_replicated:
            yield from self._of_replicates()
        if self.pairs is not None:
            forms = "bias", "lower limit of agreement", "upper limit of agreement"
            yield from map(Row, forms, formulas.limits_of_agreement(self.pairs, self.confidence.level))

    def usual_rows(self) -> Iterator[Row]:
        """Yield ICC(2,1) and ICC(2,k) with the limits that other software gives, if the table is complete."""
        if (squares := self.ratings.mean_squares) is not None:
            estimate = formulas.shrout_and_fleiss(squares, self.confidence.level)
            yield Row("ICC(2,1)", estimate)
            yield Row("ICC(2,k)", estimate.transformed(partial(spearman_brown, readings=squares.k)), squares.k)
