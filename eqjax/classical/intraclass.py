"""The F pivot of one group's intraclass correlation, from clusters of one size."""

import numpy as np
from scipy import special

from eqjax.classical import checks
from eqjax.classical.records import Eigensums, Options, Outcome
from eqjax.errors import DataError


def given_correlation(sums: Eigensums, options: Options) -> Outcome:
    """Test that one group's intraclass correlation is `options.correlation`.

    The two-sided test doubles the smaller tail, and so rejects just the values outside the exact interval.
    """
    if len(sums.n) > 1:
        raise DataError("It tests one group. Select one, or use 'calibrated'.")
    n = int(sums.n[0])
    p = sums.p
    rho = options.correlation
    if options.mean == "constant":
        # Under a constant mean, the differences between occasions are error too.
        error = sums.within + sums.profile
        error_df = n * (p - 1)
    else:
        error = sums.within
        error_df = (n - 1) * (p - 1)
    error = checks.usable_by_group(
        error, error <= checks.ROUNDING * sums.between, "no reading varies within a subject.", options
    )
    between_df = n - 1
    f = (sums.between / between_df / (error / error_df))[..., 0]
    pivot = f * (1 - rho) / (1 + (p - 1) * rho)
    below = special.fdtr(between_df, error_df, pivot)
    above = special.fdtrc(between_df, error_df, pivot)
    pvalue = {"less": below, "greater": above, "two-sided": 2 * np.minimum(below, above)}[checks.side(options)]
    return Outcome(pivot, (between_df, error_df), pvalue, exact=True, mean=options.mean)
