"""Checks of the mean, the covariance structure, normality and the groups' independence.

Each speaks only when the evidence is strong and the departure is large enough to matter, so that about one
clean data set in a hundred draws one of these warnings.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from eqjax.data.container import Data
from eqjax.design.means import is_formula, residuals, usual_mean
from eqjax.design.regression import RegressionDesign
from eqjax.design.sample import power_of_two
from eqjax.inference.observed import Observed
from eqjax.inference.residual_checks import leftover_dependence
from eqjax.models.named import ask
from eqjax.problem.from_data import accepts
from eqjax.report.document import p_is

_STRONG = 0.002
_SAME_SUBJECTS = 0.01  # repeated ids are a reason for doubt already
_LARGEST_MATRIX = 100


def _complete_cases(data: Data, unit: float) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Each group's index, with the occasions of its fullest subject and the values of all who have those."""
    readings = data._readings
    assert readings is not None
    values, sizes = residuals(readings, data, "constant") / unit, np.diff(readings.starts)
    edges = np.searchsorted(readings.group, np.arange(len(data.n) + 1))
    for group in range(len(data.n)):
        own = slice(edges[group], edges[group + 1])
        rows = readings.starts[own][sizes[own] == sizes[own].max(), None] + np.arange(sizes[own].max())
        rows = rows[np.all(readings.occasion[rows] == readings.occasion[rows[0]], axis=1)]
        if len(rows) > 2 and rows.shape[1] > 1:
            yield group, readings.occasion[rows[0]], values[rows]


def _sums_of_squares(observed: Observed) -> Iterator[tuple[int, int, int, float, float, float]]:
    """The group, n and p; then the squares between subjects, between occasions, and left over."""
    data, unit = observed.adjusted, observed.problem.unit
    if (summary := data._summary) is not None:
        for group, (n, means, scatter) in enumerate(
            zip(data.n, summary.means / unit, summary.scatters / unit / unit, strict=True)
        ):
            between = scatter.sum() / data.p
            yield group, n, data.p, between, n * data.p * means.var(), np.trace(scatter) - between
        return
    for group, _, values in _complete_cases(data, unit):
        (n, p), centred = values.shape, values - values.mean(0)
        levels = centred.mean(1, keepdims=True)
        yield (
            group,
            n,
            p,
            p * (levels**2).sum(),
            n * p * values.mean(0).var(),
            ((centred - levels) ** 2).sum(),
        )


def occasion_means(observed: Observed) -> str | None:
    question = observed.problem.question
    if not (question.means == ("constant", "constant") or is_formula(question.means[1])) or observed.data.exchangeable:
        return None
    sums = np.array(list(_sums_of_squares(observed)))
    if len(sums) == 0 or observed.data.p < 2:
        return None
    groups, n, p, between, profile, left = sums.T
    with np.errstate(divide="ignore"):
        tails = special.fdtrc(p - 1, (n - 1) * (p - 1), profile * (n - 1) / left)
    pvalue = special.chdtrc(2 * len(n), -2 * np.log(np.maximum(tails, 1e-300)).sum())  # Fisher's combination
    flat, free = ((between - error / (p - 1)) / (between + error) for error in (left + profile, left))
    inflation = (left + profile) / n / np.maximum(left / (n - 1), 1e-300)
    if not pvalue < _STRONG or inflation.max() < 1.02:
        return None
    if is_formula(question.means[1]):
        return (
            f"The formula leaves differences between the occasions' means ({p_is(pvalue)}), and they count as error. "
            "Add the occasion to it as a category, crossed with the group."
        )
    worst = np.argmax(free - flat)
    means = [mean for mean in ("free", "parallel") if accepts(observed.data, replace(question, means=(mean, mean)))]
    advice = f" Use {' or '.join(f'mean={mean!r}' for mean in means)}." if means else ""
    return (
        f"The means differ between occasions ({p_is(pvalue)}), but mean='constant' counts that as error. In group "
        f"{observed.data.groups[int(groups[worst])]!r} it turns an intraclass correlation of {free[worst]:.2f} into "
        f"{flat[worst]:.2f}.{advice}"
    )


def _scatters(observed: Observed, unit: float) -> Iterator[tuple[int, np.ndarray, int, np.ndarray]]:
    data = observed.adjusted
    if data._summary is not None:
        for group, scatter in enumerate(data._summary.scatters):
            yield group, np.arange(data.p), data.n[group] - 1, scatter / unit / unit
        return
    for group, seen, values in _complete_cases(data, unit):
        centred = values - values.mean(0)
        yield group, seen, len(values) - 1, centred.T @ centred


def covariance_structure(observed: Observed) -> str | None:
    """John's (1971) sphericity statistic on data whitened by the alternative's fit. It allows n < p."""
    problem, data = observed.problem, observed.data
    model, unit = problem.alternative, problem.unit
    on_occasions = not (data.exchangeable or data._has_own_times) and len(problem.design.structure_times) == data.p
    if isinstance(problem.design, RegressionDesign) and not on_occasions:
        return leftover_dependence(data, observed.maxima[1])
    if model.structure.saturated or data.exchangeable or data.p > _LARGEST_MATRIX:
        return None
    fitted = observed.maxima[1].matrices
    statistic = df = weight = 0.0
    for group, seen, freedom, scatter in _scatters(observed, unit):
        matrix = fitted[group][np.ix_(seen, seen)]
        whitened, p = np.linalg.solve(matrix, scatter), len(seen)
        spread = p * np.sum(whitened * whitened.T) / np.trace(whitened) ** 2 - 1
        statistic += spread * (freedom * p + 2) / 2  # scaled so that its mean is the degrees of freedom
        df += max(p * (p + 1) / 2 - model.covariance_rows, 0)
        weight += freedom * p / 2
    if df == 0 or statistic - df < 0.05 * weight:
        return None
    pvalue = special.chdtrc(df, statistic)
    if pvalue >= _STRONG / 2:
        return None
    advice = " eqjax.compare ranks other structures" if data._readings else " Try a wider structure"
    advice += ", and equal_matrices assumes none" * accepts(data, ask("equal_matrices"))
    return (
        f"The covariance is far from {model.structure.name} ({p_is(pvalue)}), which both hypotheses assume, so "
        f"the p-values may mislead.{'' if data.instruments else advice + '.'}"
    )


def instrument_biases(observed: Observed) -> str | None:
    """Without them, the differences between two instruments' means on a subject vary by the errors alone."""
    data = observed.adjusted
    if observed.problem.question.key != "equal_precision" or (readings := data._readings) is None:
        return None
    values = residuals(readings, data, "instrument") / observed.problem.unit
    cell = 2 * readings.subject + np.asarray(data._instrument_of)[readings.occasion]
    counts = np.bincount(cell, minlength=2 * len(readings.group))
    means = np.bincount(cell, values, len(counts)) / np.maximum(counts, 1)
    kind = 2 * np.repeat(readings.group, 2) + np.arange(len(counts)) % 2  # of each cell: its group and instrument
    freedom = np.bincount(kind, np.maximum(counts - 1, 0))
    both = counts.reshape(-1, 2).all(1)
    if not freedom.all() or both.sum() <= len(data.n):
        return None
    errors = np.bincount(kind[cell], (values - means[cell]) ** 2) / freedom
    shares = (errors[kind] / np.maximum(counts, 1)).reshape(-1, 2)[both]
    df, expected = both.sum() - len(data.n), shares.sum(1)
    ratio = (np.diff(means.reshape(-1, 2)[both])[:, 0] ** 2 / np.maximum(expected, 1e-300)).sum() / df
    weights = np.bincount(kind.reshape(-1, 2)[both].ravel(), shares.ravel(), len(freedom))
    pvalue = special.fdtrc(
        df, weights.sum() ** 2 / max((weights**2 / freedom).sum(), 1e-300), ratio
    )  # Satterthwaite's df
    if not pvalue < 2.5 * _STRONG or ratio < 1.2:
        return None
    return (
        f"The data show a subject-by-instrument effect: the instruments' differences vary {ratio:.1f} times as much as "
        f"their errors explain ({p_is(pvalue)}). equal_precision assumes none and counts it as error, so its p-values "
        "may mislead. Use equal_repeatability, which allows it."
    )


def _standardised(values: np.ndarray, *classes: np.ndarray) -> np.ndarray:
    for labels in classes:
        spread = np.sqrt(np.bincount(labels, values**2) / np.maximum(np.bincount(labels), 1))
        values = values / np.maximum(spread[labels], 1e-300)
    return values


def heavy_tails(observed: Observed, has_robust: bool) -> str | None:
    """The kurtosis of the subjects' levels, and of the deviations within subjects."""
    data = observed.adjusted
    if (readings := data._readings) is None:
        return None
    values = residuals(readings, data, usual_mean(data))
    values /= power_of_two(np.abs(values).max())
    sizes = np.diff(readings.starts)
    levels, size = np.add.reduceat(values, readings.starts[:-1]) / sizes, np.repeat(sizes, sizes)
    kept = size > 1
    within = (values - np.repeat(levels, sizes))[kept] / np.sqrt(1 - 1 / size[kept])
    classes = [np.repeat(readings.group, sizes)[kept]]
    if usual_mean(data) == "free" and len(sizes) >= 20:
        classes.append(readings.occasion[kept])
    for where, scores, free in (
        ("within subjects", _standardised(within, *classes), kept.sum() - (sizes > 1).sum()),
        ("between subjects", _standardised(levels, readings.group), len(levels)),
    ):
        if free < 20 or not scores.any():
            continue
        excess = np.mean(scores**4) / np.mean(scores**2) ** 2 - 3
        if excess > max(1.0, 4 * np.sqrt(24 / free)):
            return (
                f"The variation {where} has heavy tails or outliers (excess kurtosis {excess:.1f}, against 0). "
                "Tests for normal data, the calibrated one too, then reject too often, and intervals are too short. "
                + ("Prefer the robust p-value (normal=False, --no-normal)" if has_robust else "Add the test 'robust'")
                + ", and look for outliers."
            )
    return None


def shared_subjects(observed: Observed) -> str | None:
    """An analysis of variance of the subjects' standardised levels by id, among the ids that several groups have."""
    data = observed.adjusted
    if (readings := data._readings) is None or readings.ids is None:
        return None
    shared = np.bincount(readings.ids)[readings.ids] > 1
    if not shared.any():
        return None
    values = residuals(readings, data, usual_mean(data))
    values /= power_of_two(np.abs(values).max())
    levels = (np.add.reduceat(values, readings.starts[:-1]) / np.diff(readings.starts))[shared]
    group, ids = (np.unique(labels[shared], return_inverse=True)[1] for labels in (readings.group, readings.ids))
    scores = _standardised(levels - (np.bincount(group, levels) / np.bincount(group))[group], group)
    sizes = np.bincount(ids)
    between = (np.bincount(ids, scores) ** 2 / sizes).sum()
    # Each group's scale is estimated too. With two groups this is the exact test of their correlation.
    df = np.array([len(sizes) - 1, len(ids) - len(sizes) - group.max()]) * (1 - 1 / max(len(sizes) - 1, 1))
    if df.min() <= 0 or between == 0:
        return None
    ratio = between / df[0] / max((scores @ scores - between) / df[1], 1e-300)
    pvalue = special.fdtrc(*df, ratio)
    if not pvalue < _SAME_SUBJECTS:
        return None
    return (
        f"{len(sizes):,} ids occur in several groups, and their values correlate across the groups "
        f"(r = {(ratio - 1) / (ratio + sizes.mean() - 1):.2f}, {p_is(pvalue)}), so they seem to be the same subjects. "
        "Every test here takes the groups to be independent, and its p-value is then not valid."
        + " Read that column as `instrument` instead, and test equal_reliability or equal_repeatability."
        * bool(observed.problem.design.repeated.all())
    )
