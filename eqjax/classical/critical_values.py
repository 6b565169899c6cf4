"""Critical values of the papers' tests at any level, and Yokoyama's p-value."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from eqjax.classical import checks, srivastava, theory_arguments
from eqjax.classical.han import han_law
from eqjax.classical.kallenberg import difference_laws
from eqjax.classical.log_laws import LogF, LogMeanSquare
from eqjax.classical.mean_squares import degrees_of_freedom
from eqjax.classical.pooled_laws import MEANS, PooledDesign, mixture_df, mixture_pvalue
from eqjax.classical.quadrature import level_of_each, upper_point
from eqjax.classical.range_laws import range_pvalue
from eqjax.classical.records import Floats, Options
from eqjax.errors import require_choice

_RATIO_TESTS = ("srivastava_range", "srivastava_qmax", "srivastava_control")
_CHI_SQUARE_TESTS = ("srivastava_chi2", "srivastava_sum", "srivastava_product")


def han_critical_value(n: ArrayLike, p: int, level: float = 0.05, *, method: str = "exact") -> float:
    """Return the upper point of Han's corrected statistic cM, for groups of `n` subjects and `p` occasions.

    `method` is "exact", "chi2", or "hill_davis" for the paper's equation (5).

    Example:
        >>> from eqjax import theory
        >>> round(theory.han_critical_value(n=[16, 16, 16], p=3, level=0.0975), 4)
        7.8383
    """
    require_choice("method", method, ("exact", "chi2", "hill_davis"))
    sizes = theory_arguments.sizes(n)
    p = theory_arguments.whole("p", p, 2)
    level = theory_arguments.level(level)
    law = han_law(sizes, p)
    if method == "exact":
        return law.correction * upper_point(law.pvalue, level)
    point = float(special.chdtri(law.df, level))
    if method == "chi2":
        return point
    terms = np.cumprod(point / (law.df + np.array([0, 2, 4])))
    _, two_terms, three_terms = np.cumsum(terms)
    return float(point + 2 * (law.omega(2) * two_terms + law.omega(3) * three_terms))


def union_intersection_critical_values(n: ArrayLike, p: int, level: float = 0.05) -> tuple[float, float]:
    """Return Krishnaiah and Pathak's limits (a, b) on Fmax between and within subjects, for equal sizes `n`.

    Example:
        >>> from eqjax import theory
        >>> between, within = theory.union_intersection_critical_values(n=[16, 16, 16], p=3)
        >>> round(between, 2), round(within, 2)
        (4.09, 2.64)
    """
    sizes = theory_arguments.sizes(n)
    eigenvalue_level = level_of_each(theory_arguments.level(level), 2)
    checks.require_equal_sizes(sizes, instead="han")

    def limit(df: int) -> float:
        log_limit = upper_point(lambda x: range_pvalue(LogMeanSquare(df), len(sizes), x), eigenvalue_level)
        return _ratio(log_limit)

    between_df, within_df = degrees_of_freedom(sizes, theory_arguments.whole("p", p, 2))
    return limit(between_df[0]), limit(within_df[0])


def srivastava_critical_value(
    test: str,
    n: ArrayLike,
    p: int,
    level: float = 0.05,
    *,
    asymptotic: bool = False,
    alternative: str = "two-sided",
) -> float:
    """Return the value above which one of Srivastava's tests, named as in `hypotest`, rejects.

    "srivastava_range", "srivastava_qmax" and "srivastava_control" use their exact law, or the normal
    one if `asymptotic`. "srivastava_chi2", "srivastava_sum" and "srivastava_product" have only their
    asymptotic law. Only the comparison with a control can be one-sided.

    Example:
        >>> from eqjax import theory
        >>> round(theory.srivastava_critical_value("srivastava_qmax", n=[16, 16, 16], p=3), 2)
        4.63
    """
    require_choice("test", test, _RATIO_TESTS + _CHI_SQUARE_TESTS)
    sizes = theory_arguments.sizes(n)
    p = theory_arguments.whole("p", p, 2)
    level = theory_arguments.level(level)
    options = Options("free", alternative)
    if test != "srivastava_control":
        checks.require_two_sided(options)

    df = len(sizes) - 1
    if test == "srivastava_product":
        return upper_point(lambda x: srivastava.product_pvalue(x, df), level)
    if test == "srivastava_sum":
        return float(special.chdtri(2 * df, level))
    if test == "srivastava_chi2":
        return float(special.chdtri(df, level))

    if test == "srivastava_control":
        law = srivastava.control_law(sizes, p, checks.side(options))
    elif test == "srivastava_range":
        law = srivastava.range_law(sizes, p)
    else:
        law = srivastava.qmax_law(sizes, p)
    pvalue = law.asymptotic if asymptotic else law.exact
    return _ratio(upper_point(pvalue, level))


def srivastava_max_f_limits(
    hypothesis: str,
    n: ArrayLike,
    p: int,
    level: float = 0.05,
    *,
    asymptotic: bool = False,
    alternative: str = "two-sided",
) -> Floats:
    """Return each group's lower and upper limit on F, [K, 2]; "srivastava_max_f" rejects if any F is outside.

    `hypothesis` is "zero_correlation" or "constant_mean". The asymptotic limits take log F as normal
    for the first, and (p - 1) F as chi-square for the second.

    Example:
        >>> from eqjax import theory
        >>> theory.srivastava_max_f_limits("zero_correlation", n=[10, 20], p=3).round(2).tolist()
        [[0.22, 3.42], [0.38, 2.34]]
    """
    require_choice("hypothesis", hypothesis, ("zero_correlation", "constant_mean"))
    sizes = theory_arguments.sizes(n, least_groups=1)
    p = theory_arguments.whole("p", p, 2)
    group_level = level_of_each(theory_arguments.level(level), len(sizes))
    options = Options("free", alternative)
    between_df, within_df = degrees_of_freedom(sizes, p)

    if hypothesis == "constant_mean":
        checks.require_two_sided(options)
        if asymptotic:
            upper = special.chdtri(p - 1, group_level) / (p - 1)
            return np.array([[0, upper] for _ in sizes])
        return np.array([[0, _upper_f(p - 1, df, group_level)] for df in within_df])

    tail_level = group_level / 2 if checks.side(options) == "two-sided" else group_level
    if asymptotic:
        deviations = np.sqrt(srivastava.log_variances(sizes, p))
        limits = np.exp(np.outer(deviations, [1, -1]) * special.ndtri(tail_level))
    else:
        limits = np.array(
            [
                [1 / _upper_f(within, between, tail_level), _upper_f(between, within, tail_level)]
                for between, within in zip(between_df, within_df, strict=True)
            ]
        )
    if alternative == "greater":
        limits[:, 0] = 0
    elif alternative == "less":
        limits[:, 1] = np.inf
    return limits


def kallenberg_critical_values(n: int, p: int, q: int, level: float = 0.05) -> dict[str, float]:
    """Return the two-sided constants d1, d2, d1' and d2', under "D1", "D2", "D1_prime" and "D2_prime".

    A constant that does not exist, as d1 at the 5% level with 8 subjects or fewer, is infinite.

    Example:
        >>> from eqjax import theory
        >>> constants = theory.kallenberg_critical_values(n=20, p=2, q=2)
        >>> {name: round(constant, 2) for name, constant in constants.items()}
        {'D1': 5.08, 'D2': 1.35, 'D1_prime': 3.92, 'D2_prime': 1.31}
    """
    n = theory_arguments.whole("n", n, 2)
    p = theory_arguments.whole("p", p, 2)
    q = theory_arguments.whole("q", q, 2)
    score = -special.ndtri(theory_arguments.level(level) / 2)
    return {name: law.constant(score) for name, law in difference_laws(n, p, q).items()}


def yokoyama_critical_value(p: int, level: float = 0.05) -> float:
    """Return Yokoyama's c*: the upper point of the chi-square mixture, valid for many subjects.

    Example:
        >>> from eqjax import theory
        >>> round(theory.yokoyama_critical_value(p=4), 2)
        16.27
    """
    p = theory_arguments.whole("p", p, 2)
    return upper_point(lambda w: mixture_pvalue(w, p), theory_arguments.level(level))


def yokoyama_pvalue(
    statistic: float,
    n: ArrayLike,
    p: int,
    *,
    mean: str = "free",
    variance_ratio: float = 0.0,
    modified: bool = False,
    asymptotic: bool = False,
) -> float:
    """Return the exact p-value of -2 log Lambda for the random-effects structure, or of the `modified` criterion.

    `variance_ratio` is the true lambda^2 / sigma^2, from 0, where the p-value is largest, to infinity.
    With `asymptotic` the law is the chi-square mixture at a ratio of 0, and one chi-square above it.

    Example:
        >>> from eqjax import theory
        >>> round(theory.yokoyama_pvalue(19.40, n=[6, 6], p=4, mean="parallel"), 3)
        0.107
        >>> round(theory.yokoyama_pvalue(19.40, n=[6, 6], p=4, mean="parallel", asymptotic=True), 3)
        0.017
    """
    require_choice("mean", mean, MEANS)
    w = theory_arguments.number("statistic", statistic)
    variance_ratio = theory_arguments.number("variance_ratio", variance_ratio)
    sizes = theory_arguments.sizes(n, least_groups=1, least_subjects=1)
    design = PooledDesign(sizes, theory_arguments.whole("p", p, 2), mean, reml=modified)
    design.require_rank(design.p)
    if not asymptotic:
        return float(design.random_effects_pvalue(w, variance_ratio))
    if variance_ratio == 0:
        return float(mixture_pvalue(w, p))
    interior_df, _ = mixture_df(p)
    return float(special.chdtrc(interior_df, w))


def _upper_f(numerator: int, denominator: int, level: float) -> float:
    """Return the upper point of F on these degrees of freedom."""
    law = LogF(numerator, denominator)
    return _ratio(upper_point(lambda x: np.exp(law.log_far_tail(x)), level))


def _ratio(log_ratio: float) -> float:
    """Return the ratio that has this log, or infinity if it overflows."""
    with np.errstate(over="ignore"):
        return float(np.exp(log_ratio))
