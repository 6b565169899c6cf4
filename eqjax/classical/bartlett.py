"""Bartlett's (1937) test of the instruments' errors, which are independent chi-squares whatever the subjects do."""

import numpy as np
from scipy import special

from eqjax.classical import checks
from eqjax.classical.gamma_laws import GammaLaw, bartlett_factors
from eqjax.classical.mean_squares import bartlett
from eqjax.classical.records import Errors, Options, Outcome
from eqjax.errors import DataError


def equal_errors(errors: Errors, options: Options) -> Outcome:
    """Test that within each group the instruments have one error variance. Two in one group may have a side."""
    if not errors.df.all():
        name = checks.label(options, int(np.argwhere(errors.df == 0)[0, 1]))
        raise DataError(f"The mean leaves instrument {name!r} no errors within subjects. Use 'calibrated'.")
    steady = np.asarray((errors.squares <= 0).any((-2, -1)))
    marks = checks.usable(np.ones(steady.shape), steady, "An instrument's repeats always agree.")
    variances = errors.squares / errors.df * marks[..., None, None]

    law = GammaLaw(factor for df in errors.df for factor in bartlett_factors(df))
    ratio = np.sum([bartlett(np.log(variances[..., group, :]), df) for group, df in enumerate(errors.df)], 0)
    groups, instruments = errors.df.shape
    degrees = groups * (instruments - 1)
    # Bartlett's divisor, with each group's share of the degrees of freedom.
    statistic = ratio / (1 + ((1 / errors.df).sum() - (1 / errors.df.sum(1)).sum()) / (3 * degrees))
    if degrees == 1 and checks.side(options) != "two-sided":
        tail = special.fdtrc if options.alternative == "greater" else special.fdtr
        pvalue = tail(*errors.df[0], variances[..., 0, 0] / variances[..., 0, 1])
        return Outcome(statistic, 1.0, pvalue, True, options.mean)
    pvalue = np.where(np.isnan(ratio), np.nan, law.pvalue(np.nan_to_num(ratio)))
    approximations = {"chi_square": special.chdtrc(degrees, statistic)}
    return Outcome(statistic, float(degrees), pvalue, True, options.mean, approximations)
