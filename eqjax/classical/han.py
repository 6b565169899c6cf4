"""The tests of equal equicorrelation matrices in Han (1975): his own, and Krishnaiah and Pathak's."""

import numpy as np

from eqjax.classical import checks
from eqjax.classical.gamma_laws import GammaLaw, bartlett_factors
from eqjax.classical.log_laws import LogMeanSquare
from eqjax.classical.mean_squares import bartlett, degrees_of_freedom, log_mean_squares, pair_details
from eqjax.classical.quadrature import any_of
from eqjax.classical.range_laws import range_pvalue
from eqjax.classical.records import Counts, Eigensums, Floats, Options, Outcome


def han_law(n: Counts, p: int) -> GammaLaw:
    """The null law of Han's M, the sum of two independent Bartlett statistics."""
    between, within = degrees_of_freedom(n, p)
    return GammaLaw(bartlett_factors(between) + bartlett_factors(within))


def han_m(log_between: Floats, log_within: Floats, n: Counts, p: int) -> Floats:
    """Han's M, from the logs of each group's two eigenvalues."""
    between_df, within_df = degrees_of_freedom(n, p)
    return bartlett(log_between, between_df) + bartlett(log_within, within_df)


def modified_likelihood_ratio(sums: Eigensums, options: Options) -> Outcome:
    """Han's likelihood ratio with degrees of freedom for sample sizes, times Box's correction."""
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
        details={} if m.ndim else {"M": float(m), "correction": law.correction},
    )


def union_intersection(sums: Eigensums, options: Options) -> Outcome:
    """Hartley's Fmax on each eigenvalue, at equal levels. The statistic is the more significant one."""
    checks.require_two_sided(options)
    checks.require_groups(sums.n)
    checks.require_equal_sizes(sums.n, instead="han")
    logs = log_mean_squares(sums, options)
    df = [int(each[0]) for each in degrees_of_freedom(sums.n, sums.p)]

    def separate(*spreads: Floats) -> list[Floats]:
        return [range_pvalue(LogMeanSquare(d), len(sums.n), s) for d, s in zip(df, spreads, strict=True)]

    def joint(between: Floats, within: Floats) -> Floats:
        return any_of(np.minimum(between, within), 2)

    spreads = [np.ptp(each, axis=-1) for each in logs]
    between, within = separate(*spreads)
    pvalue = joint(between, within)
    statistic = np.where(np.isnan(pvalue), np.nan, np.exp(np.where(between < within, *spreads)))
    details = pair_details(lambda *distances: joint(*separate(*distances)), options, *logs)
    if details:
        details |= {
            "fmax_between": float(np.exp(spreads[0])),
            "fmax_within": float(np.exp(spreads[1])),
            "pvalue_between": float(between),
            "pvalue_within": float(within),
        }
    return Outcome(statistic, tuple(map(float, df)), pvalue, exact=True, mean="free", details=details)
