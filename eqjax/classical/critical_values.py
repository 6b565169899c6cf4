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
    """The upper point of Han's corrected statistic cM, for groups of `n` subjects and `p` occasions.

    `method` is "exact", "chi2", or "hill_davis" for the paper's equation (5).
    """
    require_choice("method", method, ("exact", "chi2", "hill_davis"))
    law, level = han_law(theory_arguments.sizes(n), theory_arguments.whole("p", p, 2)), theory_arguments.level(level)
    if method == "exact":
        return law.correction * upper_point(law.pvalue, level)
    point = float(special.chdtri(law.df, level))
    if method == "chi2":
        return point
    sums = np.cumsum(np.cumprod(point / (law.df + np.array([0, 2, 4]))))
    return float(point + 2 * (law.omega(2) * sums[1] + law.omega(3) * sums[2]))


def union_intersection_critical_values(n: ArrayLike, p: int, level: float = 0.05) -> tuple[float, float]:
    """Krishnaiah and Pathak's limits (a, b) on Fmax between and within subjects, for equal sizes `n`."""
    sizes, each = theory_arguments.sizes(n), level_of_each(theory_arguments.level(level), 2)
    checks.require_equal_sizes(sizes, instead="han")

    def limit(df: int) -> float:
        return _ratio(upper_point(lambda x: range_pvalue(LogMeanSquare(df), len(sizes), x), each))

    between, within = degrees_of_freedom(sizes, theory_arguments.whole("p", p, 2))
    return limit(between[0]), limit(within[0])


def srivastava_critical_value(
    test: str,
    n: ArrayLike,
    p: int,
    level: float = 0.05,
    *,
    asymptotic: bool = False,
    alternative: str = "two-sided",
) -> float:
    """The value above which one of Srivastava's tests, named as in `hypotest`, rejects.

    "srivastava_range", "srivastava_qmax" and "srivastava_control" use their exact law, or the normal
    one if `asymptotic`. "srivastava_chi2", "srivastava_sum" and "srivastava_product" have only their
    asymptotic law. Only the comparison with a control can be one-sided.
    """
    require_choice("test", test, _RATIO_TESTS + _CHI_SQUARE_TESTS)
    sizes, p, level = theory_arguments.sizes(n), theory_arguments.whole("p", p, 2), theory_arguments.level(level)
    options, df = Options("free", alternative), len(sizes) - 1
    if test != "srivastava_control":
        checks.require_two_sided(options)
    if test == "srivastava_product":
        return upper_point(lambda x: srivastava.product_pvalue(x, df), level)
    if test in _CHI_SQUARE_TESTS:
        return float(special.chdtri(2 * df if test == "srivastava_sum" else df, level))
    if test == "srivastava_control":
        law = srivastava.control_law(sizes, p, checks.side(options))
    else:
        law = (srivastava.range_law if test == "srivastava_range" else srivastava.qmax_law)(sizes, p)
    return _ratio(upper_point(law.asymptotic if asymptotic else law.exact, level))


def srivastava_max_f_limits(
    hypothesis: str,
    n: ArrayLike,
    p: int,
    level: float = 0.05,
    *,
    asymptotic: bool = False,
    alternative: str = "two-sided",
) -> Floats:
    """Each group's lower and upper limit on F, [K, 2]; "srivastava_max_f" rejects if any F is outside.

    `hypothesis` is "zero_correlation" or "constant_mean". The asymptotic limits take log F as normal
    for the first, and (p - 1) F as chi-square for the second.
    """
    require_choice("hypothesis", hypothesis, ("zero_correlation", "constant_mean"))
    sizes, p = theory_arguments.sizes(n, least_groups=1), theory_arguments.whole("p", p, 2)
    each, options = level_of_each(theory_arguments.level(level), len(sizes)), Options("free", alternative)
    between, within = degrees_of_freedom(sizes, p)
    if hypothesis == "constant_mean":
        checks.require_two_sided(options)
        limit = special.chdtri(p - 1, each) / (p - 1)
        return np.array([[0, limit if asymptotic else _upper_f(p - 1, df, each)] for df in within])
    each /= 2 if checks.side(options) == "two-sided" else 1
    if asymptotic:
        limits = np.exp(np.outer(np.sqrt(srivastava.log_variances(sizes, p)), [1, -1]) * special.ndtri(each))
    else:
        pairs = zip(between, within, strict=True)
        limits = np.array([[1 / _upper_f(b, a, each), _upper_f(a, b, each)] for a, b in pairs])
    return np.where([alternative == "greater", alternative == "less"], [0, np.inf], limits)


def kallenberg_critical_values(n: int, p: int, q: int, level: float = 0.05) -> dict[str, float]:
    """The two-sided constants d1, d2, d1' and d2', under "D1", "D2", "D1_prime" and "D2_prime".

    A constant that does not exist, as d1 at the 5% level with 8 subjects or fewer, is infinite.
    """
    laws = difference_laws(
        theory_arguments.whole("n", n, 2), theory_arguments.whole("p", p, 2), theory_arguments.whole("q", q, 2)
    )
    score = -special.ndtri(theory_arguments.level(level) / 2)
    return {name: law.constant(score) for name, law in laws.items()}


def yokoyama_critical_value(p: int, level: float = 0.05) -> float:
    """Yokoyama's c*: the upper point of the chi-square mixture, valid for many subjects."""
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
    """The exact p-value of -2 log Lambda for the random-effects structure, or of the `modified` criterion.

    `variance_ratio` is the true lambda^2 / sigma^2, from 0, where the p-value is largest, to infinity.
    With `asymptotic` the law is the chi-square mixture at a ratio of 0, and one chi-square above it.
    """
    require_choice("mean", mean, MEANS)
    w, ratio = (
        theory_arguments.number("statistic", statistic),
        theory_arguments.number("variance_ratio", variance_ratio),
    )
    sizes = theory_arguments.sizes(n, least_groups=1, least_subjects=1)
    design = PooledDesign(sizes, theory_arguments.whole("p", p, 2), mean, reml=modified)
    design.require_rank(design.p)
    if not asymptotic:
        return float(design.random_effects_pvalue(w, ratio))
    return float(special.chdtrc(mixture_df(p)[0], w) if ratio else mixture_pvalue(w, p))


def _upper_f(numerator: int, denominator: int, level: float) -> float:
    law = LogF(numerator, denominator)
    return _ratio(upper_point(lambda x: np.exp(law.log_far_tail(x)), level))


def _ratio(log_ratio: float) -> float:
    with np.errstate(over="ignore"):
        return float(np.exp(log_ratio))
