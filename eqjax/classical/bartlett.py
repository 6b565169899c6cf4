"""Bartlett's (1937) test of the instruments' errors, which are independent chi-squares whatever the subjects do."""

import numpy as np
from scipy import special

from eqjax.classical import checks
from eqjax.classical.gamma_laws import GammaLaw, bartlett_factors
from eqjax.classical.mean_squares import bartlett
from eqjax.classical.records import Errors, Options, Outcome
from eqjax.errors import DataError


def equal_errors(errors: Errors, options: Options) -> Outcome:
    """Test that within each group the instruments have one error variance.

    The alternative may be one-sided when there are two instruments and one group.
    """
    if not errors.df.all():
        name = checks.label(options, int(np.argwhere(errors.df == 0)[0, 1]))
        raise DataError(f"The mean leaves instrument {name!r} no errors within subjects. Use 'calibrated'.")
    repeats_agree = np.asarray((errors.squares <= 0).any((-2, -1)))
    one_or_nan = checks.usable(np.ones(repeats_agree.shape), repeats_agree, "An instrument's repeats always agree.")
    variances = errors.squares / errors.df * one_or_nan[..., None, None]

    law = GammaLaw(factor for df in errors.df for factor in bartlett_factors(df))
    m_by_group = [bartlett(np.log(variances[..., group, :]), df) for group, df in enumerate(errors.df)]
    m = np.sum(m_by_group, axis=0)
    groups, instruments = errors.df.shape
    test_df = groups * (instruments - 1)
    # Bartlett's divisor takes in each group's share of the degrees of freedom.
    divisor = 1 + ((1 / errors.df).sum() - (1 / errors.df.sum(1)).sum()) / (3 * test_df)
    statistic = m / divisor
    if test_df == 1 and checks.side(options) != "two-sided":
        tail = special.fdtrc if options.alternative == "greater" else special.fdtr
        pvalue = tail(*errors.df[0], variances[..., 0, 0] / variances[..., 0, 1])
        return Outcome(statistic, 1.0, pvalue, exact=True, mean=options.mean)
    pvalue = np.where(np.isnan(m), np.nan, law.pvalue(np.nan_to_num(m)))
    approximations = {"chi_square": special.chdtrc(test_df, statistic)}
    return Outcome(statistic, float(test_df), pvalue, exact=True, mean=options.mean, approximations=approximations)
