"""The two mean squares of each group, from which Srivastava's and Han's statistics are built."""

from collections.abc import Callable

import numpy as np

from eqjax.classical import checks
from eqjax.classical.records import Counts, Eigensums, Floats, Options

_MOST_PAIRS = 1000


def degrees_of_freedom(n: Counts, p: int) -> tuple[Counts, Counts]:
    """Return each group's degrees of freedom between and within subjects, under free means."""
    between = np.asarray(n, dtype=np.int64) - 1
    return between, between * (p - 1)


def common_degrees_of_freedom(n: Counts, p: int) -> tuple[int, int]:
    """Return the degrees of freedom between and within subjects that groups of one size share."""
    between, within = degrees_of_freedom(n, p)
    return int(between[0]), int(within[0])


def within_mean_squares(sums: Eigensums, options: Options) -> Floats:
    """Return each group's estimate of the eigenvalue beta."""
    checks.require_occasions(sums.p, 2)
    checks.require_subjects(sums.n, 2, options)
    within = checks.usable_by_group(
        sums.within,
        sums.within <= checks.ROUNDING * sums.between,
        "all subjects have the same profile up to a constant, so the variance within subjects is 0. "
        "Check for copied or derived columns, or leave that group out.",
        options,
    )
    _, within_df = degrees_of_freedom(sums.n, sums.p)
    return within / within_df


def log_mean_squares(sums: Eigensums, options: Options) -> tuple[Floats, Floats]:
    """Return the logs of each group's estimates of the eigenvalues alpha and beta."""
    within = within_mean_squares(sums, options)
    between = checks.usable_by_group(
        sums.between,
        sums.between <= checks.ROUNDING * sums.within,
        "all subjects have the same mean, so the variance between subjects is 0. "
        "Use readings that are not centred by subject, or leave that group out.",
        options,
    )
    return np.log(between / (sums.n - 1)), np.log(within)


def bartlett(log_variances: Floats, df: Counts) -> Floats:
    """Return Bartlett's uncorrected M for the log mean squares on the last axis."""
    total = df.sum()
    deviations = log_variances - (log_variances @ df / total)[..., None]
    # The arithmetic mean of the variances is 1 + excess times their geometric mean.
    excess = (np.expm1(deviations) - deviations) @ df / total
    return total * np.log1p(np.maximum(excess, 0))


def pair_details(pvalue: Callable[..., Floats], options: Options, *logs: Floats) -> dict[str, object]:
    """Return the pairs of groups with their family-wise p-values for one data set, and nothing for replicates.

    `pvalue` takes, for each vector in `logs`, the distances between the two groups of every pair.
    """
    if logs[0].ndim > 1:
        return {}
    first, second = np.triu_indices(len(logs[0]), 1)
    distances = [np.abs(by_group[first] - by_group[second]) for by_group in logs]
    return listed_pairs(first, second, pvalue(*distances), options)


def listed_pairs(first: Counts, second: Counts, pvalues: Floats, options: Options) -> dict[str, object]:
    """Return the 1,000 or fewer pairs of groups with the smallest p-values, in order, and how many reach 5%."""
    pairs = [
        {
            "groups": [checks.label(options, first[i]), checks.label(options, second[i])],
            "pvalue": float(pvalues[i]),
        }
        for i in np.argsort(pvalues, kind="stable")[:_MOST_PAIRS]
    ]
    return {"pairs": pairs, "pairs_differing_at_5_percent": int(np.sum(pvalues <= 0.05))}
