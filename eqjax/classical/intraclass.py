"""The F pivot of one group's intraclass correlation, from clusters of one size."""

import numpy as np
from scipy import special

from eqjax.classical import checks
from eqjax.classical.records import Eigensums, Options, Outcome
from eqjax.errors import DataError


def given_correlation(sums: Eigensums, options: Options) -> Outcome:
    """Two-sided, it doubles the smaller tail, and so rejects just the values outside the exact interval."""
    if len(sums.n) > 1:
        raise DataError("It tests one group. Select one, or use 'calibrated'.")
    n, p, flat, rho = int(sums.n[0]), sums.p, options.mean == "constant", options.correlation
    df = n - 1, (n - 1 + flat) * (p - 1)
    error = sums.within + flat * sums.profile
    error = checks.usable_by_group(
        error, error <= checks.ROUNDING * sums.between, "no reading varies within a subject.", options
    )
    ratio = (sums.between / df[0] / (error / df[1]))[..., 0] * (1 - rho) / (1 + (p - 1) * rho)
    below, above = special.fdtr(*df, ratio), special.fdtrc(*df, ratio)
    pvalue = {"less": below, "greater": above, "two-sided": 2 * np.minimum(below, above)}[checks.side(options)]
    return Outcome(ratio, df, pvalue, True, options.mean)
