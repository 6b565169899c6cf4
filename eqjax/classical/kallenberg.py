"""The tests of Kallenberg, Mudholkar and Subbaiah (1993) that two instruments are equally precise.

A one-sided alternative of "greater" says that the first instrument has the larger error variance.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from eqjax.classical import checks
from eqjax.classical.log_laws import LogF
from eqjax.classical.mean_squares import bartlett
from eqjax.classical.quadrature import any_of
from eqjax.classical.records import Floats, Options, Outcome, Paired
from eqjax.errors import DataError

_MEAN = "instrument"


def drift_of_t(p: int, q: int, variance_ratio: Floats | float) -> Floats:
    """Return the paper's c1, at this ratio of the subject variance to the error variance."""
    return np.sqrt(p * q / (1 + (p + q) * variance_ratio)) / (p + q)


def drift_of_f(p: int, q: int) -> float:
    """Return the paper's c2."""
    return float(np.sqrt((p - 1) * (q - 1) / (2 * (p + q - 2))))


@dataclass(frozen=True)
class DifferenceLaw:
    """The normal approximation behind the critical constants of D1 and D2, each a quotient."""

    numerator_variance: float
    denominator_mean: float = 1.0
    denominator_variance: float = 0.0

    def score(self, d: Floats) -> Floats:
        """Return the normal deviate at whose level the critical constant is `d`."""
        return d * self.denominator_mean / np.sqrt(self.numerator_variance + self.denominator_variance * d**2)

    def constant(self, score: float) -> float:
        """Return the inverse of `score`; infinite where no value of the statistic reaches it."""
        room = self.denominator_mean**2 - score**2 * self.denominator_variance
        return float(score * np.sqrt(self.numerator_variance / room)) if room > 0 else np.inf


def difference_laws(n: int, p: int, q: int) -> dict[str, DifferenceLaw]:
    """Return the approximations that give d1, d2, d1' and d2', by the name of their test."""
    variance = drift_of_f(p, q) ** -2
    relative_variance = 2 / (n - 1)
    return {
        "D1": DifferenceLaw(variance, 1, relative_variance),
        "D2": DifferenceLaw(variance / 9, 1 - relative_variance / 9, relative_variance / 9),
        "D1_prime": DifferenceLaw(variance),
        "D2_prime": DifferenceLaw(variance / 9),
    }


def t_test(data: Paired, options: Options) -> Outcome:
    """Test, as Pitman and Morgan do, that the sum and the difference of the subject means are uncorrelated."""
    t = _t(data)
    df = data.n - 2.0
    pvalue = _sided(special.stdtr(df, -t), special.stdtr(df, t), checks.side(options))
    return Outcome(t, df, pvalue, exact=True, mean=_MEAN)


def f_test(data: Paired, options: Options) -> Outcome:
    """Test by the ratio of the two mean squares within subjects."""
    first, second = _errors(data, options)
    return _f_outcome(first / second, _error_df(data), checks.side(options))


def f_star(data: Paired, options: Options) -> Outcome:
    """Test by the variance of the instruments' difference over the pooled error variance (Remark 2)."""
    if data.p + data.q < 3:
        raise DataError("This test needs two readings by at least one instrument. Use 'T'.")
    if data.p == data.q:
        checks.require_two_sided(options)
    alternative = checks.side(options)
    if data.p > data.q:  # the difference is then ruled by the second instrument
        alternative = {"greater": "less", "less": "greater"}.get(alternative, alternative)
    within = data.first + data.second
    within = checks.usable(within, within <= 0, "No reading differs from its repeats. Use 'T'.")
    within_df = sum(_error_df(data))
    f = _difference_variance(data) / (within / within_df)
    return _f_outcome(f, (data.n - 1, within_df), alternative)


def bartlett_test(data: Paired, options: Options, variances: int) -> Outcome:
    """Test by B2, on the two error variances, or by B3, which adds the variance of the instruments' difference."""
    checks.require_two_sided(options)
    mean_squares = list(_errors(data, options))
    dfs = list(_error_df(data))
    if variances == 3:
        mean_squares.append(_difference_variance(data))
        dfs.append(data.n - 1)
    divisor = 1 + (sum(1 / df for df in dfs) - 1 / sum(dfs)) / (3 * (variances - 1))
    statistic = bartlett(np.log(np.stack(mean_squares, axis=-1)), np.array(dfs)) / divisor
    return Outcome(statistic, variances - 1.0, special.chdtrc(variances - 1, statistic), exact=False, mean=_MEAN)


def difference_test(data: Paired, options: Options, name: str) -> Outcome:
    """Test by D1, or by D2 on cube roots, referred to the critical constant that `name` stands for."""
    first, second = _errors(data, options)
    power = 1 if name.startswith("D1") else 1 / 3
    statistic = np.sqrt(data.n) * (first**power - second**power) / _difference_variance(data) ** power
    laws = difference_laws(data.n, data.p, data.q)
    pvalue = _normal_pvalue(laws[name].score(statistic), options)
    approximations = {}
    primed = f"{name}_prime"
    if primed in laws:
        approximations[primed] = _normal_pvalue(laws[primed].score(statistic), options)
    return Outcome(statistic, None, pvalue, exact=False, mean=_MEAN, approximations=approximations)


def u_test(data: Paired, options: Options) -> Outcome:
    """Test by U, the paper's choice: Fisher's z of T and the Wilson-Hilferty score of F, optimally weighted."""
    first, second = _errors(data, options)
    _require_subjects(data, 4)
    fisher = np.sqrt(data.n - 3) * np.arcsinh(_t(data) / np.sqrt(data.n - 2))
    root = np.cbrt(first / second)
    # These are the variances of the cube roots of F's numerator and denominator.
    top, bottom = (2 / (9 * df) for df in _error_df(data))
    wilson_hilferty = ((1 - bottom) * root - (1 - top)) / np.sqrt(bottom * root**2 + top)
    return _weighted(fisher, wilson_hilferty, data, options)


def u_star(data: Paired, options: Options) -> Outcome:
    """Test by U, made from the exact normal scores of T and F (Remark 1)."""
    log_f = _log_f(data, options)
    t = _t(data)
    t_score = -np.sign(t) * special.ndtri_exp(_log_t_pvalue(t, data) - np.log(2))
    above, below = _log_f_tails(log_f, data)
    f_score = np.sign(above - below) * special.ndtri_exp(np.minimum(above, below))
    return _weighted(t_score, f_score, data, options)


def combination(data: Paired, options: Options, method: str, variances: int) -> Outcome:
    """Test by joining T's p-value to that of B2 or B3 by the "fisher", "logit" or "tippett" method.

    When p = q the two-sided F, which is then the exact form of B2, takes its place.
    """
    checks.require_two_sided(options)
    exact = variances == 2 and data.p == data.q
    if exact:
        above, below = _log_f_tails(_log_f(data, options), data)
        log_other = np.log(2) + np.minimum(above, below)
    else:
        b = bartlett_test(data, options, variances).statistic
        log_other = -b / 2 if variances == 3 else np.log(2) + special.log_ndtr(-np.sqrt(b))
    log_pvalues = np.minimum([_log_t_pvalue(_t(data), data), log_other], 0)
    if method == "fisher":
        statistic = -2 * log_pvalues.sum(axis=0)
        return Outcome(statistic, 4.0, special.chdtrc(4, statistic), exact=exact, mean=_MEAN)
    if method == "tippett":
        smallest = np.exp(log_pvalues.min(axis=0))
        return Outcome(-smallest, None, any_of(smallest, 2), exact=exact, mean=_MEAN)
    # A p-value of exactly 1 would make the statistic infinite.
    complements = np.maximum(-np.expm1(log_pvalues), np.finfo(float).eps)
    statistic = (np.log(complements) - log_pvalues).sum(axis=0)
    pvalue = two_logistics_tail(statistic)
    student = special.stdtr(14, -statistic / (np.pi * np.sqrt(24 / 42)))
    return Outcome(statistic, None, pvalue, exact=exact, mean=_MEAN, approximations={"t": student})


def two_logistics_tail(x: Floats) -> Floats:
    """Return the upper tail of the sum of two independent standard logistic variables."""
    size = np.maximum(np.abs(x), 1e-4)
    outer = np.exp(-size) * (size + np.expm1(-size)) / np.expm1(-size) ** 2
    return np.where(np.abs(x) < 1e-4, 0.5 - x / 6, np.where(x > 0, outer, 1 - outer))


def _require_subjects(data: Paired, least: int) -> None:
    if data.n < least:
        raise DataError(f"This test needs at least {least} subjects, not {data.n}. Add subjects.")


def _error_df(data: Paired) -> tuple[int, int]:
    return data.n * (data.p - 1), data.n * (data.q - 1)


def _errors(data: Paired, options: Options) -> tuple[Floats, Floats]:
    """Return the two mean squares within subjects."""

    def mean_square(instrument: int, squares: Floats, df: int) -> Floats:
        name = checks.label(options, instrument)
        if df == 0:
            raise DataError(f"This test needs two readings by each instrument, and {name!r} has one. Use 'T'.")
        problem = f"No reading by instrument {name!r} differs from its repeats. Use 'T'."
        return checks.usable(squares, squares <= 0, problem) / df

    first_df, second_df = _error_df(data)
    return mean_square(0, data.first, first_df), mean_square(1, data.second, second_df)


def _scatter_entries(data: Paired) -> tuple[Floats, Floats, Floats]:
    """Return the scatter of the subject means as the first's squares, the cross products and the second's squares."""
    return data.scatter[..., 0, 0], data.scatter[..., 0, 1], data.scatter[..., 1, 1]


def _difference_variance(data: Paired) -> Floats:
    """Return the sample variance of Z2, the scaled difference of a subject's two means."""
    _require_subjects(data, 2)
    first, cross, second = _scatter_entries(data)
    total = data.q * first + data.p * second
    squares = total - 2 * np.sqrt(data.p * data.q) * cross
    problem = "The two instruments differ by the same amount on every subject. Check for a copied column."
    squares = checks.usable(squares, squares <= checks.ROUNDING * total, problem)
    return squares / ((data.p + data.q) * (data.n - 1))


def _t(data: Paired) -> Floats:
    """Return the paper's T, which has Student's law on n - 2 degrees of freedom under the null."""
    _require_subjects(data, 3)
    first, cross, second = _scatter_entries(data)
    determinant = first * second - cross**2
    problem = (
        "The subject means of one instrument are constant, or a linear function of the other's. "
        "Check for a copied or derived column."
    )
    determinant = checks.usable(determinant, determinant <= checks.ROUNDING * first * second, problem)
    rotated = (np.sqrt(data.p * data.q) * (first - second) + (data.q - data.p) * cross) / (data.p + data.q)
    return rotated * np.sqrt((data.n - 2) / determinant)


def _log_t_pvalue(t: Floats, data: Paired) -> Floats:
    with np.errstate(divide="ignore"):
        return LogF(1, data.n - 2).log_far_tail(2 * np.log(np.abs(t)))


def _log_f(data: Paired, options: Options) -> Floats:
    return np.log(np.divide(*_errors(data, options)))


def _log_f_tails(log_f: Floats, data: Paired) -> tuple[Floats, Floats]:
    """Return the logs of the upper and the lower tail of F."""
    law = LogF(*_error_df(data))
    return law.log_far_tail(log_f), law.negated.log_far_tail(-log_f)


def _sided(above: Floats, below: Floats, alternative: str) -> Floats:
    """Return the p-value against `alternative`, from the upper and the lower tail."""
    if alternative == "two-sided":
        return np.minimum(2 * np.minimum(above, below), 1)
    return above if alternative == "greater" else below


def _normal_pvalue(score: Floats, options: Options) -> Floats:
    return _sided(special.ndtr(-score), special.ndtr(score), checks.side(options))


def _f_outcome(f: Floats, df: tuple[int, int], alternative: str) -> Outcome:
    pvalue = _sided(special.fdtrc(*df, f), special.fdtr(*df, f), alternative)
    return Outcome(f, tuple(map(float, df)), pvalue, exact=True, mean=_MEAN)


def _weighted(t_score: Floats, f_score: Floats, data: Paired, options: Options) -> Outcome:
    """Test by the sum of two normal scores, each weighted by its estimated drift (equation 7)."""
    first, second = _errors(data, options)
    _, cross, _ = _scatter_entries(data)
    subject_variance = np.maximum(cross, 0) / (np.sqrt(data.p * data.q) * (data.n - 1))
    c1 = drift_of_t(data.p, data.q, subject_variance / second)
    c2 = drift_of_f(data.p, data.q)
    statistic = (c1 * t_score + c2 * f_score) / np.hypot(c1, c2)
    details = {}
    variances = {}
    if statistic.ndim == 0:
        details = {"c1": float(c1), "c2": c2, "t_score": float(t_score), "f_score": float(f_score)}
        variances = {
            "first_error_variance": float(first),
            "second_error_variance": float(second),
            "subject_variance": float(subject_variance),
        }
    pvalue = _normal_pvalue(statistic, options)
    return Outcome(statistic, None, pvalue, exact=False, mean=_MEAN, details=details, variances=variances)
