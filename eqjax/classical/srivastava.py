"""The tests of Srivastava (1965) on equicorrelation matrices, all under free means."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from eqjax.classical import checks
from eqjax.classical.log_laws import LogF, Normal, log_product
from eqjax.classical.mean_squares import (
    degrees_of_freedom,
    listed_pairs,
    log_mean_squares,
    pair_details,
    within_mean_squares,
)
from eqjax.classical.quadrature import Curve, any_of, survival
from eqjax.classical.range_laws import control_pvalue, range_pvalue
from eqjax.classical.records import Counts, Eigensums, Floats, Options, Outcome
from eqjax.errors import DataError


@dataclass(frozen=True)
class RatioLaw:
    """The null law of the log of a largest ratio, as two p-value functions."""

    df: tuple[float, ...]
    exact: Curve
    asymptotic: Curve


def log_variances(n: Counts, p: int) -> Floats:
    """The large-sample variance of each group's log F, and of the log of its two mean squares' product."""
    return 2 * p / degrees_of_freedom(n, p)[1]


def range_law(n: Counts, p: int) -> RatioLaw:
    """Of the largest over the smallest product of a group's two sums of squares (section 4.1)."""
    checks.require_equal_sizes(n, instead="srivastava_sum")
    df = _common_df(n, p)
    return RatioLaw(df, lambda x: range_pvalue(log_product(*df), len(n), x), _normal_range(n, p))


def qmax_law(n: Counts, p: int) -> RatioLaw:
    """Of the largest over the smallest F (section 6.1). Two groups may differ in size (section 6.4)."""
    if len(n) == 2 and np.ptp(n):
        first, second = _common_df(n[:1], p), _common_df(n[1:], p)
        laws = LogF(*first), LogF(*second)
        return RatioLaw(first + second, lambda x: control_pvalue(*laws, 1, x, "two-sided"), _normal_range(n, p))
    checks.require_equal_sizes(n, instead="srivastava_chi2")
    df = _common_df(n, p)
    return RatioLaw(df, lambda x: range_pvalue(LogF(*df), len(n), x), _normal_range(n, p))


def control_law(n: Counts, p: int, alternative: str) -> RatioLaw:
    """Of the largest ratio of a group's F to the control's (equation 13), its inverse, or both."""
    checks.require_equal_sizes(n, instead="srivastava_chi2")
    df = _common_df(n, p)
    deviation = np.sqrt(log_variances(n, p)[0])
    return RatioLaw(
        df,
        lambda x: control_pvalue(LogF(*df), LogF(*df), len(n) - 1, x, alternative),
        lambda x: control_pvalue(Normal(), Normal(), len(n) - 1, x / deviation, alternative),
    )


def product_pvalue(statistic: ArrayLike, df: int) -> Floats:
    """The upper tail of the product of two independent chi-squares on `df` degrees of freedom each."""
    with np.errstate(divide="ignore"):
        return survival(log_product(df, df).convolved_log_tail, np.log(statistic) - 2 * np.log(df))


def covariance_range(sums: Eigensums, options: Options) -> Outcome:
    """Equal covariances, by the range of the products of the two eigenvalues."""
    between, within = _compared(sums, options)
    return _largest_ratio(between + within, range_law(sums.n, sums.p), options)


def covariance_sum(sums: Eigensums, options: Options) -> Outcome:
    """Equal covariances, by the sum of a chi-square for each eigenvalue (section 4.3)."""
    between, within, details = _two_chi_squares(sums, options)
    df = 2.0 * (len(sums.n) - 1)
    total = between + within
    return Outcome(total, df, special.chdtrc(df, total), exact=False, mean="free", details=details)


def covariance_product(sums: Eigensums, options: Options) -> Outcome:
    """Equal covariances, by the product of those two chi-squares."""
    between, within, details = _two_chi_squares(sums, options)
    df = len(sums.n) - 1
    product = between * within
    pvalue = product_pvalue(product, df)
    return Outcome(product, (float(df),) * 2, pvalue, exact=False, mean="free", details=details)


def correlation_qmax(sums: Eigensums, options: Options) -> Outcome:
    """Equal correlations, by the largest over the smallest F."""
    between, within = _compared(sums, options)
    return _largest_ratio(between - within, qmax_law(sums.n, sums.p), options)


def correlation_control(sums: Eigensums, options: Options) -> Outcome:
    """Equal correlations, each group against a control. "greater" says that some group's is higher."""
    groups = len(sums.n)
    checks.require_groups(sums.n)
    if not -groups <= options.control < groups:
        raise DataError(f"There is no group at index {options.control}. Choose one of the {groups} as control.")
    control = options.control % groups
    law = control_law(sums.n, sums.p, checks.side(options))
    log_f = np.subtract(*log_mean_squares(sums, options))
    others = np.delete(np.arange(groups), control)
    distances = _directed(log_f[..., others] - log_f[..., [control]], options.alternative)
    largest = distances.max(axis=-1)
    details: dict[str, object] = {}
    if not largest.ndim:
        pairs = listed_pairs(others, np.full_like(others, control), law.exact(distances), options)
        details = {"control": checks.label(options, control), **pairs}
    approximations = {"normal": law.asymptotic(largest)}
    return Outcome(np.exp(largest), law.df, law.exact(largest), True, "free", approximations, details)


def correlation_chi2(sums: Eigensums, options: Options) -> Outcome:
    """Equal correlations at any sizes, by the weighted spread of log F (section 6.3)."""
    between, within = _compared(sums, options)
    statistic = _weighted_squares(between - within, 1 / log_variances(sums.n, sums.p))
    df = len(sums.n) - 1.0
    return Outcome(statistic, df, special.chdtrc(df, statistic), exact=False, mean="free")


def zero_correlation(sums: Eigensums, options: Options) -> Outcome:
    """Every correlation is 0, by the most extreme of the groups' F ratios (section 5)."""
    alternative = checks.side(options)
    log_f = np.subtract(*log_mean_squares(sums, options))
    between, within = degrees_of_freedom(sums.n, sums.p)
    f = np.exp(log_f)
    tails = []
    if alternative != "less":
        tails.append(special.fdtrc(between, within, f))
    if alternative != "greater":
        tails.append(special.fdtr(between, within, f))
    score = _directed(log_f / np.sqrt(log_variances(sums.n, sums.p)), alternative).max(axis=-1)
    normal = any_of(len(tails) * special.ndtr(-score), len(sums.n))
    pvalues = np.minimum(len(tails) * np.min(tails, axis=0), 1)
    return _most_extreme(f, pvalues, (between, within), options, {"normal": normal})


def constant_mean(sums: Eigensums, options: Options) -> Outcome:
    """Every group's profile is flat, by the most significant F for occasions (note to section 5)."""
    checks.require_two_sided(options)
    error = within_mean_squares(sums, options)
    df = np.full(len(sums.n), sums.p - 1), degrees_of_freedom(sums.n, sums.p)[1]
    f = sums.profile / (sums.p - 1) / error
    return _most_extreme(f, special.fdtrc(*df, f), df, options, {})


def _common_df(n: Counts, p: int) -> tuple[int, int]:
    between, within = degrees_of_freedom(n, p)
    return int(between[0]), int(within[0])


def _normal_range(n: Counts, p: int) -> Curve:
    # With two groups of unequal size, the mean variance gives their difference its right variance.
    deviation = np.sqrt(log_variances(n, p).mean())
    return lambda x: range_pvalue(Normal(), len(n), x / deviation)


def _compared(sums: Eigensums, options: Options) -> tuple[Floats, Floats]:
    checks.require_two_sided(options)
    checks.require_groups(sums.n)
    return log_mean_squares(sums, options)


def _directed(values: Floats, alternative: str) -> Floats:
    if alternative == "two-sided":
        return np.abs(values)
    return values if alternative == "greater" else -values


def _largest_ratio(logs: Floats, law: RatioLaw, options: Options) -> Outcome:
    spread = np.ptp(logs, axis=-1)
    approximations = {"normal_range": law.asymptotic(spread)}
    details = pair_details(law.exact, options, logs)
    return Outcome(np.exp(spread), law.df, law.exact(spread), True, "free", approximations, details)


def _weighted_squares(values: Floats, weights: Floats) -> Floats:
    return (values - (values @ weights / weights.sum())[..., None]) ** 2 @ weights


def _two_chi_squares(sums: Eigensums, options: Options) -> tuple[Floats, Floats, dict[str, float]]:
    parts = zip(_compared(sums, options), degrees_of_freedom(sums.n, sums.p), strict=True)
    between, within = (_weighted_squares(logs, df / 2) for logs, df in parts)
    details = {} if between.ndim else {"chi2_between": float(between), "chi2_within": float(within)}
    return between, within, details


def _most_extreme(
    f: Floats, pvalues: Floats, df: tuple[Counts, Counts], options: Options, approximations: dict[str, Floats]
) -> Outcome:
    """The F of the group with the smallest p-value, and the chance of so small a one in any group."""
    groups = f.shape[-1]
    statistic = np.take_along_axis(f, pvalues.argmin(axis=-1, keepdims=True), axis=-1)[..., 0]
    details: dict[str, object] = {}
    if f.ndim == 1:
        details["groups"] = [
            {
                "group": checks.label(options, i),
                "F": float(f[i]),
                "df": [int(df[0][i]), int(df[1][i])],
                "pvalue": float(any_of(pvalues[i], groups)),
            }
            for i in range(groups)
        ]
    common = None if np.ptp(df[1]) else (float(df[0][0]), float(df[1][0]))
    pvalue = any_of(pvalues.min(axis=-1), groups)
    return Outcome(statistic, common, pvalue, True, "free", approximations, details)
