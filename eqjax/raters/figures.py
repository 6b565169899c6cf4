"""The figures of one group's ratings, each with its interval."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from eqjax.data.container import Data
from eqjax.intervals.limits import Confidence, Limits
from eqjax.intervals.peaks import Peaks
from eqjax.intervals.profile import Profile
from eqjax.intervals.reliability import reliability_rows, spearman_brown
from eqjax.intervals.search import intervals_of
from eqjax.intervals.targets import of_groups
from eqjax.models import library
from eqjax.models.functions import checked_function
from eqjax.models.library.components import disagreement, subject_variance
from eqjax.models.model import Model
from eqjax.models.named import of_one_model
from eqjax.problem.from_data import observe
from eqjax.problem.function_value import FunctionValue
from eqjax.problem.quantities import Value
from eqjax.problem.raters import differ_less_than_chance, structure_for
from eqjax.procedures.observed import Observed
from eqjax.procedures.setting import Workload, setting_of
from eqjax.raters import formulas
from eqjax.raters.formulas import Figure
from eqjax.raters.ratings import Ratings

_TO_DETECTABLE_CHANGE = float(special.ndtri(0.975) * np.sqrt(2))


class Row(NamedTuple):
    form: str
    figure: Figure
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


_OF_RATERS = "consistency", "disagreement", "inconsistency", "within_raters", "interaction", "errors"


def of_raters(params: Mapping[str, Array]) -> Array:
    """Return [groups, figures]. They are one function, so that all their limits are found in one batch."""
    by_name = _of_raters(params)
    return jnp.stack([by_name[name] for name in _OF_RATERS], -1)


def _error_variance(params: Mapping[str, Array]) -> Array:
    return params["variance"] * (1 - params["correlation"])


def figures_of(profiles: Sequence[Profile], confidence: Confidence) -> list[Figure]:
    estimates = [profile.estimate for profile in profiles]
    return list(map(Figure, estimates, intervals_of(zip(profiles, estimates, strict=True), confidence)))


_checked = cache(checked_function)  # unlike a user's function, one of ours computes the same every time


def values_of(function: Callable[..., Array], peaks: Peaks) -> list[Profile]:
    """Return the profile of each value of one of this package's functions of scalar parameters."""
    checked = _checked(function, peaks.model.structure, 2, len(peaks.data.groups))
    return [Profile(peaks, value) for value in FunctionValue.all_of(checked, peaks.data.groups)]


def transformed(figure: Figure, monotone: Callable[[np.ndarray], np.ndarray | list[float]]) -> Figure:
    estimate, *ends = map(float, monotone(np.array([figure.estimate, *figure.limits[:2]])))
    return Figure(estimate, Limits(min(ends), max(ends), figure.limits.method))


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
        """Those of `of_raters` that are reported, and have no formula for their limits."""
        has_gaps = self.ratings.table is None
        names = ["consistency"] if has_gaps else []
        if has_gaps or not self.confidence.normal:
            names += ["disagreement", "inconsistency"]
        return [*names, "within_raters", "errors", "interaction"] if self.ratings.is_replicated else names

    def _profiles(self, *, is_signed: bool) -> dict[str, Profile]:
        data, names = self.ratings.data, self._needing_a_search
        peaks = Peaks(data, Model(structure_for(data, is_signed=is_signed)), "constant")
        others = dict(zip(_OF_RATERS, values_of(of_raters, peaks), strict=True)) if names else {}
        return {"agreement": Profile(peaks, Value(of_groups("agreement", data.groups)))} | {
            name: others[name] for name in names
        }

    def _figures(self, profiles: dict[str, Profile]) -> dict[str, Figure]:
        return dict(zip(profiles, figures_of(list(profiles.values()), self.confidence), strict=True))

    @cached_property
    def _signed(self) -> dict[str, Figure] | None:
        """The figures with components that may be negative. That takes a likelihood whose maxima can all be found."""
        if differ_less_than_chance(self.ratings.data):
            return None
        if not (profiles := self._profiles(is_signed=True))["agreement"].has_peak:
            return None
        figures = self._figures(profiles)
        return None if figures["agreement"].limits.lost_a_fit else figures

    @property
    def is_signed(self) -> bool:
        return self.ratings.rater is None or self._signed is not None

    @property
    def agreement_profile(self) -> Profile:
        return self._profiles(is_signed=self.is_signed)["agreement"]

    @cached_property
    def _searched(self) -> dict[str, Figure]:
        return self._signed or self._figures(self._profiles(is_signed=False))

    @cached_property
    def agreement(self) -> Figure:
        """ICC(2,1). On a complete table its estimate is that of the analysis of variance, even on a boundary."""
        figure, squares = self._searched["agreement"], self.ratings.mean_squares
        return figure if squares is None else figure._replace(estimate=squares.agreement)

    def _of_symmetry(self, data: Data, mean: str) -> Figure:
        """Return the correlation under compound symmetry, which has an F pivot if the subjects are alike."""
        problem, sample = observe(data, of_one_model(Model(library.compound_symmetry), mean, "reml"))
        observed = Observed(data, sample, setting_of(problem, data), Workload((), problem.batch()))
        row = next(reliability_rows(observed, self.confidence))
        return Figure(row["estimate"], Limits(row["lower"], row["upper"], row["method"]))

    def _correlations(self) -> Iterator[tuple[int, Figure]]:
        """Yield the ICC of single ratings in each of Shrout and Fleiss's cases that the design supports."""
        ratings = self.ratings
        if not ratings.is_replicated:
            yield 1, self._of_symmetry(ratings.as_clusters, "constant")
        if ratings.rater is None:
            return
        yield 2, self.agreement
        if ratings.table is None:
            yield 3, self._searched["consistency"]
        else:
            yield 3, self._of_symmetry(Data.from_arrays([ratings.table]), "free")

    def _error_variances(self) -> Iterator[tuple[str, Figure]]:
        ratings, (level, normal) = self.ratings, self.confidence
        if ratings.rater is None and normal:
            averages = np.bincount(ratings.subject, ratings.values) / np.bincount(ratings.subject)
            df = len(ratings.values) - len(averages)
            within = ((ratings.values - averages[ratings.subject]) ** 2).sum() / df
            yield "SEM", formulas.sum_of_mean_squares([(within, df)], level)
        elif ratings.rater is None:
            peaks = Peaks(ratings.as_clusters, Model(library.compound_symmetry), "constant")
            yield "SEM", figures_of(values_of(_error_variance, peaks), self.confidence)[0]
        elif (squares := ratings.mean_squares) is not None and normal:
            yield "SEM", formulas.disagreement(squares, level)
            yield "SEM (consistency)", formulas.sum_of_mean_squares([(squares.error, squares.error_df)], level)
        else:
            yield "SEM", self._searched["disagreement"]
            yield "SEM (consistency)", self._searched["inconsistency"]

    def _of_replicates(self) -> Iterator[Row]:
        yield Row("within-rater reliability", self._searched["within_raters"])
        yield Row("between-rater reliability", self.agreement)
        yield Row("repeatability SD", transformed(self._searched["errors"], _root))
        yield Row("subject-by-rater variance", self._searched["interaction"])
        yield Row("%GRR", transformed(self.agreement, lambda icc: 100 * _root(1 - np.maximum(icc, 0))))
        yield Row("distinct categories", transformed(self.agreement, _distinct_categories))

    @cached_property
    def pairs(self) -> formulas.Pairs | None:
        """The subjects of two raters, if there are just two and three subjects have both."""
        if len(self.ratings.rater_labels) != 2:
            return None
        pairs = formulas.pairs_of(self.ratings)
        return pairs if len(pairs.differences) > 2 else None

    def rows(self) -> Iterator[Row]:
        k, correlations = self.ratings.raters_of_a_subject, list(self._correlations())
        yield from (Row(f"ICC({case},1)", figure) for case, figure in correlations)
        of_mean = partial(spearman_brown, readings=k)
        yield from (Row(f"ICC({case},k)", transformed(figure, of_mean), k) for case, figure in correlations)
        errors = {form: transformed(variance, _root) for form, variance in self._error_variances()}
        yield from (Row(form, figure) for form, figure in errors.items())
        yield Row("SDC", transformed(errors["SEM"], lambda sem: _TO_DETECTABLE_CHANGE * sem))
        if self.ratings.is_replicated:
            yield from self._of_replicates()
        if self.pairs is not None:
            forms = "bias", "lower limit of agreement", "upper limit of agreement"
            yield from map(Row, forms, formulas.limits_of_agreement(self.pairs, self.confidence.level))

    def usual_rows(self) -> Iterator[Row]:
        """Yield ICC(2,1) and ICC(2,k) with the limits that other software gives, if the table is complete."""
        if (squares := self.ratings.mean_squares) is not None:
            figure = formulas.shrout_and_fleiss(squares, self.confidence.level)
            yield Row("ICC(2,1)", figure)
            yield Row("ICC(2,k)", transformed(figure, partial(spearman_brown, readings=squares.k)), squares.k)
