"""The check for differences between occasions, replicates or items that the mean leaves to count as error."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from eqjax.checks.fitted_data import STRONG, FittedData, complete_cases
from eqjax.data.container import Data
from eqjax.design.mean_kinds import FREE, PARALLEL, MeanKind
from eqjax.problem.from_data import accepts
from eqjax.report.document import p_is


class _Squares(NamedTuple):
    """The analysis of variance of n subjects by p occasions."""

    place: str
    n: int
    p: int
    subjects: float
    occasions: float
    errors: float


def _by_group(data: Data, unit: float) -> Iterator[_Squares]:
    places = [f"group {label!r}" for label in data.groups]
    if (summary := data.summary) is not None:
        for place, n, means, scatter in zip(places, data.n, summary.means, summary.scatters / unit / unit, strict=True):
            between = scatter.sum() / data.p
            yield _Squares(place, n, data.p, between, n * data.p * (means / unit).var(), np.trace(scatter) - between)
        return
    for group, _, values in complete_cases(data, unit):
        (n, p), centred = values.shape, values - values.mean(0)
        levels = centred.mean(1, keepdims=True)
        profile = n * p * values.mean(0).var()
        yield _Squares(places[group], n, p, p * (levels**2).sum(), profile, ((centred - levels) ** 2).sum())


def _by_instrument(data: Data, unit: float) -> Iterator[_Squares]:
    for index, name in enumerate(data.instruments or ()):
        for squares in _by_group(data.of_instruments([index]), unit):
            yield squares._replace(place=f"instrument {name!r}" + (f" of {squares.place}" if len(data.n) > 1 else ""))


def occasion_means(fitted: FittedData) -> str | None:
    """Combine an F test for each group, or for each instrument, by Fisher's method."""
    data, mean, unit = fitted.adjusted, fitted.mean, fitted.unit
    if mean.by_occasion or data.exchangeable or data.p < 2:
        return None
    within_instruments = data.instruments is not None and not mean.is_flat
    tables = list(_by_instrument(data, unit) if within_instruments else _by_group(data, unit))
    tables = [table for table in tables if table.errors + table.occasions > 0]
    if not tables:
        return None
    n, p, between, profile, left = np.array([table[1:] for table in tables]).T
    with np.errstate(divide="ignore"):
        tails = special.fdtrc(p - 1, (n - 1) * (p - 1), profile * (n - 1) / left)
    pvalue = special.chdtrc(2 * len(n), -2 * np.log(np.maximum(tails, 1e-300)).sum())
    inflation = (left + profile) / n / np.maximum(left / (n - 1), 1e-300)
    if not pvalue < STRONG or inflation.max() < 1.02:
        return None

    if mean.is_formula and not fitted.has_random_raters:
        crossed = "instrument" if within_instruments else "group"
        return (
            f"The formula leaves differences between the occasions' means ({p_is(pvalue)}), and they count as error. "
            f"Add the occasion to it as a category, crossed with the {crossed}."
        )
    with np.errstate(invalid="ignore"):
        flat, free = ((between - error / (p - 1)) / (between + error) for error in (left + profile, left))
    worst = np.nanargmax(free - flat)
    where = "occasions"
    if within_instruments:
        where = "an instrument's replicates or items, as practice or harder items make them"
    counter = "the model" if fitted.has_random_raters else f"mean={mean.name!r}"
    return (
        f"The means differ between {where} ({p_is(pvalue)}), but {counter} counts that as error. In "
        f"{tables[worst].place} it turns an intraclass correlation of {free[worst]:.2f} into {flat[worst]:.2f}."
        f"{_advice(fitted, [FREE] if within_instruments else [FREE, PARALLEL])}"
    )


def _advice(fitted: FittedData, means: list[MeanKind]) -> str:
    if fitted.has_random_raters:
        return ""
    if (question := fitted.question) is not None:
        means = [mean for mean in means if accepts(fitted.data, question.with_mean(mean.name))]
    return f" Use {' or '.join(f'mean={mean.name!r}' for mean in means)}." if means else ""
