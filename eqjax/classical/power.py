"""Power of the tests in Han (1975), and the efficiencies of Kallenberg, Mudholkar and Subbaiah (1993)."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from eqjax.classical import theory_arguments
from eqjax.classical.critical_values import han_critical_value, union_intersection_critical_values
from eqjax.classical.han import han_law, han_m
from eqjax.classical.kallenberg import drift_of_f, drift_of_t
from eqjax.classical.log_laws import LogMeanSquare
from eqjax.classical.mean_squares import bartlett, degrees_of_freedom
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
    """The approximate power of Han's test, when the groups' eigenvalues are `between` and `within`.

    These are the paper's alpha_i = sigma^2 (1 + (p - 1) rho) and beta_i = sigma^2 (1 - rho). `method` is
    "noncentral", a noncentral chi-square, or "normal", the paper's equation (6), which runs far too low.
    """
    require_choice("method", method, ("noncentral", "normal"))
    critical = han_critical_value(n, p, level, method="chi2" if method == "noncentral" else "hill_davis")
    sizes, eigenvalues = _alternative(n, between, within)
    law = han_law(sizes, p)
    centre = law.correction * han_m(np.log(eigenvalues[0]), np.log(eigenvalues[1]), sizes, p)
    if method == "noncentral":
        return float(1 - special.chndtr(critical, law.df, centre))
    variance = sum(
        2 * law.correction * df @ (values / np.average(values, weights=df) - 1) ** 2
        for values, df in zip(eigenvalues, degrees_of_freedom(sizes, p), strict=True)
    )
    with np.errstate(divide="ignore"):  # equation (6) has no variance under the null
        return float(special.ndtr((centre - critical) / np.sqrt(variance)))


def union_intersection_power(n: ArrayLike, p: int, between: ArrayLike, within: ArrayLike, level: float = 0.05) -> float:
    """The exact power of the union-intersection test, with the eigenvalues as in `han_power`."""
    limits = union_intersection_critical_values(n, p, level)
    sizes, eigenvalues = _alternative(n, between, within)
    first, second = (
        range_power(LogMeanSquare(df[0]), np.log(values), np.log(limit))
        for df, values, limit in zip(degrees_of_freedom(sizes, p), eigenvalues, limits, strict=True)
    )
    return first + second - first * second


def bahadur_slopes(
    p: int, q: int, first_variance: float, second_variance: float, subject_variance: float = 0.0
) -> dict[str, float]:
    """The slope of each test of equal precision, the limit of -(2/n) log(p-value): Theorems 2 to 4.

    The slopes of T, F, B2 and B3 are exact, the others approximate. A ratio of two is a Bahadur efficiency.
    """
    p, q = theory_arguments.whole("p", p, 2), theory_arguments.whole("q", q, 2)
    unit = theory_arguments.variance("second_variance", second_variance)
    ratio = theory_arguments.variance("first_variance", first_variance) / unit
    subject = theory_arguments.variance("subject_variance", subject_variance, allow_zero=True) / unit
    s, c1, c2 = p + q, drift_of_t(p, q, subject), drift_of_f(p, q)
    difference = (q * ratio + p) / s
    # rho / sqrt(1 - rho^2), for the correlation rho of Z1 and Z2
    t = np.sqrt(p * q) * (ratio - 1) / s / np.sqrt(ratio + s * subject * difference)
    logs, df = np.log([ratio, 1, difference]), np.array([p - 1, q - 1, 1])
    root = np.cbrt(ratio)
    wilson_hilferty = 3 * (root - 1) / np.sqrt(2 * root**2 / (q - 1) + 2 / (p - 1))
    return _with_combinations(
        t=np.log1p(t**2),
        b2=bartlett(logs[:2], df[:2]),
        b3=bartlett(logs, df),
        d1=(c2 * (ratio - 1) / difference) ** 2,
        d2=(3 * c2 * (root - 1) / np.cbrt(difference)) ** 2,
        u=(c1 * np.arcsinh(t) + c2 * wilson_hilferty) ** 2 / (c1**2 + c2**2),
    )


def local_slopes(p: int, q: int, variance_ratio: float = 0.0) -> dict[str, float]:
    """Each slope over theta^2, as sigma1^2 / sigma2^2 = 1 + theta nears 1: Theorem 5.

    `variance_ratio` is tau^2 / sigma^2. Except for the psi tests, these are also the noncentralities of
    Theorem 1 over theta^2. "w", the likelihood ratio, attains the bound of Remark 3.
    """
    p, q = theory_arguments.whole("p", p, 2), theory_arguments.whole("q", q, 2)
    t = drift_of_t(p, q, theory_arguments.variance("variance_ratio", variance_ratio, allow_zero=True)) ** 2
    f, b3 = drift_of_f(p, q) ** 2, p * q * (p + q - 2) / (2 * (p + q) ** 2)
    f_star = (p + q - 1) * (p - q) ** 2 / (2 * (p + q) ** 2 * (p + q - 2))
    slopes = _with_combinations(t=t, b2=f, b3=b3, d1=f, d2=f, u=t + f)
    return slopes | {"U_star": slopes["U"], "F_star": f_star, "w": float(t + b3)}


def pitman_efficiency(test: str, reference: str, p: int, q: int, variance_ratio: float = 0.0) -> float:
    """How many subjects `reference` needs for each one that `test` needs, near the null: Theorem 1.

    B3 and the psi tests are refused, because their efficiency depends on the level and the power.
    """
    require_choice("test", test, _WITH_PITMAN_EFFICIENCY)
    require_choice("reference test", reference, _WITH_PITMAN_EFFICIENCY)
    slopes = local_slopes(p, q, variance_ratio)
    return slopes[test] / slopes[reference]


def _alternative(n: ArrayLike, between: ArrayLike, within: ArrayLike) -> tuple[Counts, list[Floats]]:
    sizes = theory_arguments.sizes(n)
    named = (("between", between), ("within", within))
    return sizes, [theory_arguments.variances(name, values, len(sizes)) for name, values in named]


def _with_combinations(**given: Floats | float) -> dict[str, float]:
    slopes = {name.upper(): float(value) for name, value in given.items()}
    slopes["F"] = slopes["B2"]
    for k in (2, 3):
        parts = slopes["T"], slopes[f"B{k}"]
        slopes |= {f"psi_F{k}": sum(parts), f"psi_L{k}": sum(parts), f"psi_T{k}": max(parts)}
    return slopes
