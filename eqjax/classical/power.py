"""Power of the tests in Han (1975), and the efficiencies of Kallenberg, Mudholkar and Subbaiah (1993)."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from eqjax.classical import theory_arguments
from eqjax.classical.critical_values import han_critical_value, union_intersection_critical_values
from eqjax.classical.han import han_law, han_m
from eqjax.classical.kallenberg import drift_of_f, drift_of_t
from eqjax.classical.log_laws import LogMeanSquare
from eqjax.classical.mean_squares import bartlett, common_degrees_of_freedom, degrees_of_freedom
from eqjax.classical.range_laws import range_power
from eqjax.classical.records import Counts, Floats
from eqjax.errors import require_choice

_WITH_PITMAN_EFFICIENCY = ("T", "F", "B2", "D1", "D2", "U", "U_star")


def han_power(
    n: ArrayLike,
    p: int,
    between: ArrayLike,
    within: ArrayLike,
    level: float = 0.05,
    *,
    method: str = "noncentral",
) -> float:
    """Return the approximate power of Han's test, when the groups' eigenvalues are `between` and `within`.

    These are the paper's alpha_i = sigma^2 (1 + (p - 1) rho) and beta_i = sigma^2 (1 - rho). `method` is
    "noncentral", a noncentral chi-square, or "normal", the paper's equation (6), which runs far too low.

    Example:
        >>> from eqjax import theory
        >>> round(theory.han_power(n=[16, 16, 16], p=3, between=[2, 2.5, 3], within=[1, 1.5, 2]), 3)
        0.324
    """
    require_choice("method", method, ("noncentral", "normal"))
    critical = han_critical_value(n, p, level, method="chi2" if method == "noncentral" else "hill_davis")
    sizes, alpha, beta = _sizes_and_eigenvalues(n, between, within)
    law = han_law(sizes, p)
    centre = law.correction * han_m(np.log(alpha), np.log(beta), sizes, p)
    if method == "noncentral":
        return float(1 - special.chndtr(critical, law.df, centre))

    def variance_from(eigenvalues: Floats, df: Counts) -> Floats:
        departures = eigenvalues / np.average(eigenvalues, weights=df) - 1
        return 2 * law.correction * df @ departures**2

    between_df, within_df = degrees_of_freedom(sizes, p)
    variance = variance_from(alpha, between_df) + variance_from(beta, within_df)
    with np.errstate(divide="ignore"):  # equation (6) has no variance under the null
        return float(special.ndtr((centre - critical) / np.sqrt(variance)))


def union_intersection_power(n: ArrayLike, p: int, between: ArrayLike, within: ArrayLike, level: float = 0.05) -> float:
    """Return the exact power of the union-intersection test, with the eigenvalues as in `han_power`.

    Example:
        >>> from eqjax import theory
        >>> round(theory.union_intersection_power(n=[16, 16, 16], p=3, between=[2, 2.5, 3], within=[1, 1.5, 2]), 3)
        0.298
    """
    between_limit, within_limit = union_intersection_critical_values(n, p, level)
    sizes, alpha, beta = _sizes_and_eigenvalues(n, between, within)
    between_df, within_df = common_degrees_of_freedom(sizes, p)
    between_power = range_power(LogMeanSquare(between_df), np.log(alpha), np.log(between_limit))
    within_power = range_power(LogMeanSquare(within_df), np.log(beta), np.log(within_limit))
    return between_power + within_power - between_power * within_power


def bahadur_slopes(
    p: int, q: int, first_variance: float, second_variance: float, subject_variance: float = 0.0
) -> dict[str, float]:
    """Return the slope of each test of equal precision, the limit of -(2/n) log(p-value): Theorems 2 to 4.

    The slopes of T, F, B2 and B3 are exact, the others approximate. A ratio of two is a Bahadur efficiency.

    Example:
        >>> from eqjax import theory
        >>> slopes = theory.bahadur_slopes(p=2, q=2, first_variance=2.0, second_variance=1.0, subject_variance=1.0)
        >>> round(slopes["T"], 3), round(slopes["F"], 3)
        (0.031, 0.118)
    """
    p = theory_arguments.whole("p", p, 2)
    q = theory_arguments.whole("q", q, 2)
    unit = theory_arguments.variance("second_variance", second_variance)
    ratio = theory_arguments.variance("first_variance", first_variance) / unit
    subject = theory_arguments.variance("subject_variance", subject_variance, allow_zero=True) / unit
    c1 = drift_of_t(p, q, subject)
    c2 = drift_of_f(p, q)
    readings = p + q
    difference = (q * ratio + p) / readings
    # t is rho / sqrt(1 - rho^2), for the correlation rho of Z1 and Z2.
    t = np.sqrt(p * q) * (ratio - 1) / readings / np.sqrt(ratio + readings * subject * difference)
    # B2 compares the two error variances, and B3 also the variance of the instruments' difference.
    log_variances = np.log([ratio, 1, difference])
    df = np.array([p - 1, q - 1, 1])
    root = np.cbrt(ratio)
    wilson_hilferty = 3 * (root - 1) / np.sqrt(2 * root**2 / (q - 1) + 2 / (p - 1))
    return _with_combinations(
        t=np.log1p(t**2),
        b2=bartlett(log_variances[:2], df[:2]),
        b3=bartlett(log_variances, df),
        d1=(c2 * (ratio - 1) / difference) ** 2,
        d2=(3 * c2 * (root - 1) / np.cbrt(difference)) ** 2,
        u=(c1 * np.arcsinh(t) + c2 * wilson_hilferty) ** 2 / (c1**2 + c2**2),
    )


def local_slopes(p: int, q: int, variance_ratio: float = 0.0) -> dict[str, float]:
    """Return each slope over theta^2, as sigma1^2 / sigma2^2 = 1 + theta nears 1: Theorem 5.

    `variance_ratio` is tau^2 / sigma^2. Except for the psi tests, these are also the noncentralities of
    Theorem 1 over theta^2. "w", the likelihood ratio, attains the bound of Remark 3.

    Example:
        >>> from eqjax import theory
        >>> slopes = theory.local_slopes(p=2, q=2, variance_ratio=1.0)
        >>> {test: round(slopes[test], 3) for test in ("T", "F", "U", "w")}
        {'T': 0.05, 'F': 0.25, 'U': 0.3, 'w': 0.3}
    """
    p = theory_arguments.whole("p", p, 2)
    q = theory_arguments.whole("q", q, 2)
    variance_ratio = theory_arguments.variance("variance_ratio", variance_ratio, allow_zero=True)
    t = drift_of_t(p, q, variance_ratio) ** 2
    f = drift_of_f(p, q) ** 2
    b3 = p * q * (p + q - 2) / (2 * (p + q) ** 2)
    f_star = (p + q - 1) * (p - q) ** 2 / (2 * (p + q) ** 2 * (p + q - 2))
    slopes = _with_combinations(t=t, b2=f, b3=b3, d1=f, d2=f, u=t + f)
    return slopes | {"U_star": slopes["U"], "F_star": f_star, "w": float(t + b3)}


def pitman_efficiency(test: str, reference: str, p: int, q: int, variance_ratio: float = 0.0) -> float:
    """Return how many subjects `reference` needs for each one that `test` needs, near the null: Theorem 1.

    B3 and the psi tests are refused, because their efficiency depends on the level and the power.

    Example:
        >>> from eqjax import theory
        >>> round(theory.pitman_efficiency("F", "U", p=2, q=2), 3)
        0.5
    """
    require_choice("test", test, _WITH_PITMAN_EFFICIENCY)
    require_choice("reference test", reference, _WITH_PITMAN_EFFICIENCY)
    slopes = local_slopes(p, q, variance_ratio)
    return slopes[test] / slopes[reference]


def _sizes_and_eigenvalues(n: ArrayLike, between: ArrayLike, within: ArrayLike) -> tuple[Counts, Floats, Floats]:
    """Check the arguments, and return each group's size and its eigenvalues alpha and beta."""
    sizes = theory_arguments.sizes(n)
    alpha = theory_arguments.variances("between", between, len(sizes))
    beta = theory_arguments.variances("within", within, len(sizes))
    return sizes, alpha, beta


def _with_combinations(**given: Floats | float) -> dict[str, float]:
    """Return the `given` slopes under their tests' names, with those of F and the psi tests, which follow from them."""
    slopes = {name.upper(): float(slope) for name, slope in given.items()}
    slopes["F"] = slopes["B2"]
    for k in (2, 3):
        parts = slopes["T"], slopes[f"B{k}"]
        slopes |= {f"psi_F{k}": sum(parts), f"psi_L{k}": sum(parts), f"psi_T{k}": max(parts)}
    return slopes
