"""The tests of Srivastava (1965) on equicorrelation matrices, all under free means."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from eqjax.classical import checks
from eqjax.classical.log_laws import LogF, Normal, log_product
from eqjax.classical.mean_squares import (
    common_degrees_of_freedom,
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
    """Return the large-sample variance of each group's log F, and of the log of its two mean squares' product."""
    _, within_df = degrees_of_freedom(n, p)
    return 2 * p / within_df


def range_law(n: Counts, p: int) -> RatioLaw:
    """Return the law of the largest over the smallest product of a group's two sums of squares (section 4.1)."""
    checks.require_equal_sizes(n, instead="srivastava_sum")
    df = common_degrees_of_freedom(n, p)
    return RatioLaw(df, lambda x: range_pvalue(log_product(*df), len(n), x), _normal_range(n, p))


def qmax_law(n: Counts, p: int) -> RatioLaw:
    """Return the law of the largest over the smallest F (section 6.1). Two groups may differ in size (section 6.4)."""
    if len(n) == 2 and n[0] != n[1]:
        first_df = common_degrees_of_freedom(n[:1], p)
        second_df = common_degrees_of_freedom(n[1:], p)
        return RatioLaw(
            (*first_df, *second_df),
            lambda x: control_pvalue(LogF(*first_df), LogF(*second_df), 1, x, "two-sided"),
            _normal_range(n, p),
        )
    checks.require_equal_sizes(n, instead="srivastava_chi2")
    df = common_degrees_of_freedom(n, p)
    return RatioLaw(df, lambda x: range_pvalue(LogF(*df), len(n), x), _normal_range(n, p))


def control_law(n: Counts, p: int, alternative: str) -> RatioLaw:
    """Return the law of the largest ratio of a group's F to the control's (equation 13), its inverse, or both."""
    checks.require_equal_sizes(n, instead="srivastava_chi2")
    df = common_degrees_of_freedom(n, p)
    deviation = np.sqrt(log_variances(n, p)[0])
    return RatioLaw(
        df,
        lambda x: control_pvalue(LogF(*df), LogF(*df), len(n) - 1, x, alternative),
        lambda x: control_pvalue(Normal(), Normal(), len(n) - 1, x / deviation, alternative),
    )


def product_pvalue(statistic: ArrayLike, df: int) -> Floats:
    """Return the upper tail of the product of two independent chi-squares on `df` degrees of freedom each."""
    with np.errstate(divide="ignore"):
        return survival(log_product(df, df).convolved_log_tail, np.log(statistic) - 2 * np.log(df))


def covariance_range(sums: Eigensums, options: Options) -> Outcome:
    """Test for equal covariances, by the range of the products of the two eigenvalues."""
    between, within = _compared(sums, options)
    return _largest_ratio(between + within, range_law(sums.n, sums.p), options)


def covariance_sum(sums: Eigensums, options: Options) -> Outcome:
    """Test for equal covariances, by the sum of a chi-square for each eigenvalue (section 4.3)."""
    between, within, details = _two_chi_squares(sums, options)
    df = 2.0 * (len(sums.n) - 1)
    total = between + within
    return Outcome(total, df, special.chdtrc(df, total), exact=False, mean="free", details=details)


def covariance_product(sums: Eigensums, options: Options) -> Outcome:
    """Test for equal covariances, by the product of a chi-square for each eigenvalue."""
    between, within, details = _two_chi_squares(sums, options)
    df = len(sums.n) - 1
    product = between * within
    pvalue = product_pvalue(product, df)
    return Outcome(product, (float(df), float(df)), pvalue, exact=False, mean="free", details=details)


def correlation_qmax(sums: Eigensums, options: Options) -> Outcome:
    """Test for equal correlations, by the largest over the smallest F."""
    between, within = _compared(sums, options)
    return _largest_ratio(between - within, qmax_law(sums.n, sums.p), options)


def correlation_control(sums: Eigensums, options: Options) -> Outcome:
    """Test for equal correlations, each group against a control. "greater" says that some group's is higher."""
    groups = len(sums.n)
    checks.require_groups(sums.n)
    if not -groups <= options.control < groups:
        raise DataError(f"There is no group at index {options.control}. Choose one of the {groups} as control.")
    control = options.control % groups
    law = control_law(sums.n, sums.p, checks.side(options))
    log_f = _log_f(sums, options)
    others = np.delete(np.arange(groups), control)
    distances = _directed(log_f[..., others] - log_f[..., [control]], options.alternative)
    largest = distances.max(axis=-1)
    details: dict[str, object] = {}
    if largest.ndim == 0:
        pairs = listed_pairs(others, np.full_like(others, control), law.exact(distances), options)
        details = {"control": checks.label(options, control), **pairs}
    approximations = {"normal": law.asymptotic(largest)}
    return Outcome(
        np.exp(largest),
        law.df,
        law.exact(largest),
        exact=True,
        mean="free",
        approximations=approximations,
        details=details,
    )


def correlation_chi2(sums: Eigensums, options: Options) -> Outcome:
    """Test for equal correlations at any sizes, by the weighted spread of log F (section 6.3)."""
    between, within = _compared(sums, options)
    statistic = _weighted_squares(between - within, 1 / log_variances(sums.n, sums.p))
    df = len(sums.n) - 1.0
    return Outcome(statistic, df, special.chdtrc(df, statistic), exact=False, mean="free")


def zero_correlation(sums: Eigensums, options: Options) -> Outcome:
    """Test that every correlation is 0, by the most extreme of the groups' F ratios (section 5)."""
    alternative = checks.side(options)
    log_f = _log_f(sums, options)
    between_df, within_df = degrees_of_freedom(sums.n, sums.p)
    f = np.exp(log_f)
    tails = []
    if alternative != "less":
        tails.append(special.fdtrc(between_df, within_df, f))
    if alternative != "greater":
        tails.append(special.fdtr(between_df, within_df, f))
    score = _directed(log_f / np.sqrt(log_variances(sums.n, sums.p)), alternative).max(axis=-1)
    normal = any_of(len(tails) * special.ndtr(-score), len(sums.n))
    pvalues = np.minimum(len(tails) * np.min(tails, axis=0), 1)
    return _most_extreme(f, pvalues, between_df, within_df, options, {"normal": normal})


def constant_mean(sums: Eigensums, options: Options) -> Outcome:
    """Test that every group's profile is flat, by the most significant F for occasions (note to section 5)."""
    checks.require_two_sided(options)
    error = within_mean_squares(sums, options)
    occasion_df = np.full(len(sums.n), sums.p - 1)
    _, within_df = degrees_of_freedom(sums.n, sums.p)
    f = sums.profile / (sums.p - 1) / error
    pvalues = special.fdtrc(occasion_df, within_df, f)
    return _most_extreme(f, pvalues, occasion_df, within_df, options, {})


def _log_f(sums: Eigensums, options: Options) -> Floats:
    log_between, log_within = log_mean_squares(sums, options)
    return log_between - log_within


def _normal_range(n: Counts, p: int) -> Curve:
    # With two groups of unequal size, the mean variance gives their difference its right variance.
    deviation = np.sqrt(log_variances(n, p).mean())
    return lambda x: range_pvalue(Normal(), len(n), x / deviation)


def _compared(sums: Eigensums, options: Options) -> tuple[Floats, Floats]:
    """Return `log_mean_squares` for a test that is two-sided and needs two or more groups."""
    checks.require_two_sided(options)
    checks.require_groups(sums.n)
    return log_mean_squares(sums, options)


def _directed(values: Floats, alternative: str) -> Floats:
    """Return how far `values` lie from 0 in the direction of `alternative`."""
    if alternative == "two-sided":
        return np.abs(values)
    return values if alternative == "greater" else -values


def _largest_ratio(logs: Floats, law: RatioLaw, options: Options) -> Outcome:
    spread = np.ptp(logs, axis=-1)
    approximations = {"normal_range": law.asymptotic(spread)}
    details = pair_details(law.exact, options, logs)
    return Outcome(
        np.exp(spread),
        law.df,
        law.exact(spread),
        exact=True,
        mean="free",
        approximations=approximations,
        details=details,
    )


def _weighted_squares(values: Floats, weights: Floats) -> Floats:
    mean = values @ weights / weights.sum()
    return (values - mean[..., None]) ** 2 @ weights


def _two_chi_squares(sums: Eigensums, options: Options) -> tuple[Floats, Floats, dict[str, float]]:
    """Return the chi-squares for equal eigenvalues between and within subjects, and the details that report them."""
    log_between, log_within = _compared(sums, options)
    between_df, within_df = degrees_of_freedom(sums.n, sums.p)
    between = _weighted_squares(log_between, between_df / 2)
    within = _weighted_squares(log_within, within_df / 2)
    details = {"chi2_between": float(between), "chi2_within": float(within)} if between.ndim == 0 else {}
    return between, within, details


def _most_extreme(
    f: Floats,
    pvalues: Floats,
    numerator_df: Counts,
    denominator_df: Counts,
    options: Options,
    approximations: dict[str, Floats],
) -> Outcome:
    """Return the F of the group with the smallest p-value, and the chance of so small a one in any group."""
    groups = f.shape[-1]
    extreme_group = pvalues.argmin(axis=-1, keepdims=True)
    statistic = np.take_along_axis(f, extreme_group, axis=-1)[..., 0]
    details: dict[str, object] = {}
    if f.ndim == 1:
        details["groups"] = [
            {
                "group": checks.label(options, i),
                "F": float(f[i]),
                "df": [int(numerator_df[i]), int(denominator_df[i])],
                "pvalue": float(any_of(pvalues[i], groups)),
            }
            for i in range(groups)
        ]
    equal_sizes = np.ptp(denominator_df) == 0
    df = (float(numerator_df[0]), float(denominator_df[0])) if equal_sizes else None
    pvalue = any_of(pvalues.min(axis=-1), groups)
    return Outcome(statistic, df, pvalue, exact=True, mean="free", approximations=approximations, details=details)
