"""Checks of the covariance structure: by the sample covariance where there is one, and by the residuals."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from eqjax.checks.fitted_data import STRONG, FittedData, complete_cases
from eqjax.data.container import Data
from eqjax.design.levels import has_replicates
from eqjax.fitting.residuals import Residuals
from eqjax.fitting.solution import Solution
from eqjax.models.named import ask
from eqjax.problem.from_data import accepts
from eqjax.report.document import p_is

_LARGEST_MATRIX = 100
_MATTERS = 0.05
_FEWEST_SUBJECTS = 10


def covariance_structure(fitted: FittedData) -> str | None:
    if fitted.has_random_raters:
        return None if has_replicates(fitted.data) else _unlike_raters(fitted)
    if fitted.model.structure.saturated or not fitted.solutions:
        return None
    data, solution = fitted.data, fitted.solution
    if solution.columns is None:
        return _far_from_the_sample(fitted)
    on_occasions = not data.has_own_times and len(solution.design.structure_times) == data.p
    return (_far_from_the_sample(fitted) if on_occasions else None) or _leftover_dependence(data, solution)


def _scatters(data: Data, unit: float) -> Iterator[tuple[int, np.ndarray, int, np.ndarray]]:
    """Yield each group's index, some occasions, and the degrees of freedom and scatter matrix on those."""
    if data.summary is not None:
        for group, scatter in enumerate(data.summary.scatters):
            yield group, np.arange(data.p), data.n[group] - 1, scatter / unit / unit
        return
    for group, seen, values in complete_cases(data, unit):
        centred = values - values.mean(0)
        yield group, seen, len(values) - 1, centred.T @ centred


def _pvalue_of_distance(
    data: Data, unit: float, fitted_matrix: Callable[[int, np.ndarray, np.ndarray], np.ndarray], parameters: float
) -> float | None:
    """Apply John's (1971) sphericity statistic to the data whitened by a fit, which allows n < p.

    The fit takes a group, its occasions and their scatter, and has so many parameters a group. The result is None
    unless the evidence is strong and the distance matters.
    """
    if data.exchangeable or data.p > _LARGEST_MATRIX:
        return None
    if min(data.n) <= 2 * len(data.instruments or ()):  # their effects' covariance is then too rough to whiten by
        return None
    statistic = df = weight = 0.0
    for group, seen, freedom, scatter in _scatters(data, unit):
        matrix = fitted_matrix(group, seen, scatter)
        whitened, p = np.linalg.solve(matrix, scatter), len(seen)
        if not np.trace(whitened) > 1e-12:  # the mean leaves these subjects no residuals
            continue
        spread = p * np.sum(whitened * whitened.T) / np.trace(whitened) ** 2 - 1
        statistic += spread * (freedom * p + 2) / 2  # scaled so that its mean is the degrees of freedom
        df += max(p * (p + 1) / 2 - parameters, 0)
        weight += freedom * p / 2
    if df == 0 or statistic - df < _MATTERS * weight:
        return None
    pvalue = float(special.chdtrc(df, statistic))
    return pvalue if pvalue < STRONG / 2 else None


def _symmetric_part(_: int, seen: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """Return the compound symmetry that fits a scatter matrix, kept just short of singular."""
    p, variance = len(seen), np.trace(scatter) / len(seen)
    covariance = (scatter.sum() - p * variance) / (p * (p - 1))
    return covariance + (variance - covariance + 1e-12 * variance + 1e-300) * np.eye(p)


def _unlike_raters(fitted: FittedData) -> str | None:
    """Given the raters' biases, single ratings are compound symmetric."""
    if (pvalue := _pvalue_of_distance(fitted.adjusted, fitted.unit, _symmetric_part, 2)) is None:
        return None
    return (
        f"The covariance is far from compound_symmetry ({p_is(pvalue)}): the raters differ in their variances or "
        "correlations. The model takes them to be alike, so its p-values and intervals may mislead."
    )


def _far_from_the_sample(fitted: FittedData) -> str | None:
    data, solution, model = fitted.data, fitted.solution, fitted.solution.parameterization
    slots = model.ties.slots[:, : model.covariance_rows]
    # Groups that share parameters share their cost, and the statistic is free of each group's scale.
    parameters = max(len(np.unique(slots[slots >= 0])) / len(slots), 1)

    def fitted_matrix(group: int, seen: np.ndarray, _: np.ndarray) -> np.ndarray:
        return solution.matrices[group][np.ix_(seen, seen)]

    if model.structure.errors_alone:
        return None
    if (pvalue := _pvalue_of_distance(fitted.adjusted, solution.unit, fitted_matrix, parameters)) is None:
        return None
    advice = " eqjax.compare ranks other structures" if data.readings else " Try a wider structure"
    if fitted.question is not None and not data.instruments and accepts(data, ask("equal_matrices")):
        advice += ", and equal_matrices assumes none"
    assumed = "" if fitted.question is None else ", which both hypotheses assume"
    return (
        f"The covariance is far from {model.structure.name} ({p_is(pvalue)}){assumed}, so "
        f"the p-values may mislead.{'' if data.instruments else advice + '.'}"
    )


def _leftover_dependence(data: Data, solution: Solution) -> str | None:
    """Test that the normalised residuals are uncorrelated, with one variance at all times, subject by subject."""
    readings, structure = data.readings, solution.parameterization.structure
    assert readings is not None
    if len(readings.group) < _FEWEST_SUBJECTS or data.instruments:
        return None
    z, subject, times = Residuals(data, solution).normalised, readings.subject, data.reading_times
    sums, squares = np.bincount(subject, z), np.bincount(subject, z * z)
    signs = {
        "of one subject are still correlated": (
            (sums**2 - squares) / readings.sizes,
            (readings.sizes - 1).sum() / readings.sizes.mean(),
        )
    }
    if data.has_own_times or not data.exchangeable:
        neighbours, trend = np.diff(subject) == 0, (times - times.mean()) / (times.std() or 1.0)
        products = np.bincount(subject[1:], z[1:] * z[:-1] * neighbours, len(sums))
        signs["at neighbouring times are still correlated"] = products, neighbours.sum()
        signs["grow or shrink with time"] = np.bincount(subject, (z * z - 1) * trend), 2 * len(z)

    for words, (by_subject, count) in signs.items():
        if count and abs(by_subject.sum()) > _MATTERS * count and by_subject.any():
            pvalue = len(signs) * special.chdtrc(1, by_subject.sum() ** 2 / (by_subject @ by_subject))
            if pvalue < STRONG / 2:
                return (
                    f"The covariance is far from {structure.name}: the normalised residuals {words} ({p_is(pvalue)}), "
                    "so the p-values may mislead. eqjax.compare ranks other structures."
                )
    return None
