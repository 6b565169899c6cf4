"""The tests of equal equicorrelation matrices in Han (1975): his own, and Krishnaiah and Pathak's."""

import numpy as np

from eqjax.classical import checks
from eqjax.classical.gamma_laws import GammaLaw, bartlett_factors
from eqjax.classical.log_laws import LogMeanSquare
from eqjax.classical.mean_squares import (
    bartlett,
    common_degrees_of_freedom,
    degrees_of_freedom,
    log_mean_squares,
    pair_details,
)
from eqjax.classical.quadrature import any_of
from eqjax.classical.range_laws import range_pvalue
from eqjax.classical.records import Counts, Eigensums, Floats, Options, Outcome


def han_law(n: Counts, p: int) -> GammaLaw:
    """Return the null law of Han's M, the sum of two independent Bartlett statistics."""
    between_df, within_df = degrees_of_freedom(n, p)
    return GammaLaw(bartlett_factors(between_df) + bartlett_factors(within_df))


def han_m(log_between: Floats, log_within: Floats, n: Counts, p: int) -> Floats:
    """Return Han's M, from the logs of each group's two eigenvalues."""
    between_df, within_df = degrees_of_freedom(n, p)
    return bartlett(log_between, between_df) + bartlett(log_within, within_df)


def modified_likelihood_ratio(sums: Eigensums, options: Options) -> Outcome:
    """Test by Han's likelihood ratio with degrees of freedom for sample sizes, times Box's correction."""
    checks.require_two_sided(options)
    checks.require_groups(sums.n)
    m = han_m(*log_mean_squares(sums, options), sums.n, sums.p)
    law = han_law(sums.n, sums.p)
    return Outcome(
        law.correction * m,
        law.df,
        law.pvalue(m),
        exact=True,
        mean="free",
        approximations={"chi2": law.expansion(m, 1), "expansion": law.expansion(m, 3)},
        details={"M": float(m), "correction": law.correction} if m.ndim == 0 else {},
    )


def union_intersection(sums: Eigensums, options: Options) -> Outcome:
    """Test by Hartley's Fmax on each eigenvalue, at equal levels. The statistic is the more significant one."""
    checks.require_two_sided(options)
    checks.require_groups(sums.n)
    checks.require_equal_sizes(sums.n, instead="han")
    log_between, log_within = log_mean_squares(sums, options)
    between_df, within_df = common_degrees_of_freedom(sums.n, sums.p)

    def fmax_pvalue(spread: Floats, df: int) -> Floats:
        return range_pvalue(LogMeanSquare(df), len(sums.n), spread)

    def joint_pvalue(between_pvalue: Floats, within_pvalue: Floats) -> Floats:
        return any_of(np.minimum(between_pvalue, within_pvalue), 2)

    def pair_pvalue(between_distance: Floats, within_distance: Floats) -> Floats:
        return joint_pvalue(fmax_pvalue(between_distance, between_df), fmax_pvalue(within_distance, within_df))

    between_spread = np.ptp(log_between, axis=-1)
    within_spread = np.ptp(log_within, axis=-1)
    between_pvalue = fmax_pvalue(between_spread, between_df)
    within_pvalue = fmax_pvalue(within_spread, within_df)
    pvalue = joint_pvalue(between_pvalue, within_pvalue)
    log_fmax = np.where(between_pvalue < within_pvalue, between_spread, within_spread)
    statistic = np.where(np.isnan(pvalue), np.nan, np.exp(log_fmax))
    details = pair_details(pair_pvalue, options, log_between, log_within)
    if details:
        details |= {
            "fmax_between": float(np.exp(between_spread)),
            "fmax_within": float(np.exp(within_spread)),
            "pvalue_between": float(between_pvalue),
            "pvalue_within": float(within_pvalue),
        }
    return Outcome(statistic, (float(between_df), float(within_df)), pvalue, exact=True, mean="free", details=details)
