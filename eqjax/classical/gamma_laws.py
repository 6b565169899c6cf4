"""Exact laws of likelihood ratio criteria whose moments are ratios of gamma functions (Box, 1949)."""

from collections import Counter
from collections.abc import Iterable
from math import comb

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from eqjax.classical.quadrature import increasing_root, survival
from eqjax.classical.records import Floats

Complexes = NDArray[np.complex128]
Factor = tuple[float, float, int]
"""A triple (shape, rate, power) for gamma(shape - rate * s) ** power, in a moment generating function of s."""

# The contour is half of a hyperbola that leaves the saddlepoint upright and bends right, where exp(-s x) decays.
# Its slope halves the sector in which the integrand is small, which the trapezoid rule likes best.
_STEP = 0.08
_ARC = np.arange(0, 6.5, _STEP)
_BEND = np.tan(np.pi / 8)
_CONTOUR = _BEND * (np.cosh(_ARC) - 1) + 1j * np.sinh(_ARC)
_WEIGHTS = (_BEND * np.sinh(_ARC) + 1j * np.cosh(_ARC)) * np.where(_ARC > 0, _STEP, _STEP / 2) / np.pi

_BERNOULLI = (1, -1 / 2, 1 / 6, 0, -1 / 30)
_STIRLING = (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)


class GammaLaw:
    """The law of a statistic on [0, inf) whose moment generating function is a product of `Factor`s.

    Powers times rates must sum to 0, and no shape may exceed half its rate. Joining two lists of
    factors gives the law of the sum of two independent statistics.
    """

    def __init__(self, factors: Iterable[Factor]) -> None:
        powers: Counter[tuple[float, float]] = Counter()
        for shape, rate, power in factors:
            powers[shape, rate] += power
        kept = [(shape, rate, power) for (shape, rate), power in powers.items() if power != 0]
        self._shape, self._rate, self._power = np.array(kept, dtype=float).T
        self._offset = self._shape - self._rate / 2
        self._pole = np.min((self._shape / self._rate)[self._power > 0])
        self.df = float(self._power @ (1 - 2 * self._offset))
        """The degrees of freedom of the limiting chi-square."""
        self.correction = float(1 - self._power @ (2 * _bernoulli(2, self._offset) / self._rate) / self.df)
        """Box's multiplier, which brings the statistic within O(1/n^2) of that chi-square."""

    def pvalue(self, statistic: ArrayLike) -> Floats:
        """Return the exact upper tail."""
        # The tail is smooth at 0 in the root of the statistic, whatever the degrees of freedom.
        return survival(self.log_tail_of_root, np.sqrt(np.maximum(statistic, 0)))

    def omega(self, order: int) -> float:
        """Return Box's coefficient of order 2 or 3 in the expansion of the corrected statistic's law."""
        half = self._rate / 2
        terms = _bernoulli(order + 1, self._shape - self.correction * half) / (self.correction * half) ** order
        return float((-1) ** (order + 1) / (order * (order + 1)) * (self._power @ terms))

    def expansion(self, statistic: Floats, order: int) -> Floats:
        """Return Box's approximate upper tail: the chi-square at order 1, with further terms at 2 and 3."""
        corrected = self.correction * statistic
        leading = special.chdtrc(self.df, corrected)
        further = sum(
            self.omega(term) * (special.chdtrc(self.df + 2 * term, corrected) - leading) for term in range(2, order + 1)
        )
        return np.clip(leading + further, 0, 1)

    def log_tail_of_root(self, root: Floats) -> Floats:
        """Return the log of the upper tail at `root` squared, for a vector of finite values."""
        mean = self._slope(np.zeros(1))[0]
        # Outside these limits the tail is 1 or 0 in double precision.
        statistic = np.clip(root, 1e-20, np.sqrt(10 * mean + 1e5 / self._pole)) ** 2
        batches = 1 + statistic.size * self._power.size // 2000
        parts = np.array_split(statistic, min(batches, statistic.size))
        return np.concatenate([self._invert(part, upper=part > mean) for part in parts])

    def _invert(self, statistic: Floats, upper: NDArray[np.bool_]) -> Floats:
        """Integrate exp(cumulant - s x) / s through its saddlepoint on the side of the smaller tail."""

        def position(free: Floats) -> Floats:
            return self._pole * np.where(upper, special.expit(free), -np.exp(-free))

        def gradient(s: Floats) -> Floats:
            return self._slope(s) - 1 / s - statistic

        low = np.where(upper, -20.0, -130.0)
        saddle = position(increasing_root(lambda free: gradient(position(free)), low, 20.0, steps=18))
        nudge = 1e-3 * np.minimum(np.abs(saddle), self._pole - saddle)
        spread = np.sqrt(nudge / (gradient(saddle + nudge) - gradient(saddle)))
        s = saddle[:, None] + spread[:, None] * _CONTOUR
        exponent = self._cumulant(s) - s * statistic[:, None]
        peak = exponent[:, 0].real
        integrand = np.exp(exponent - peak[:, None]) / s
        area = np.abs(spread * (integrand @ _WEIGHTS).imag)
        log_smaller = peak + np.log(area)
        log_lower = np.where(upper, -np.inf, log_smaller)
        return np.where(upper, log_smaller, np.log1p(-np.exp(log_lower)))

    def _cumulant(self, s: Complexes) -> Complexes:
        """Return the log moment generating function: a chi-square's, plus what Stirling's formula leaves."""
        return -self.df / 2 * special.log1p(-2 * s) + self._remainder(s) - self._remainder(np.zeros(1, complex))

    def _remainder(self, s: Complexes) -> Complexes:
        # The leading terms of the log gammas cancel in the algebra, so a large n loses no digits.
        argument = self._shape - self._rate * s[..., None]
        shift = special.log1p(self._offset / (self._rate * (0.5 - s[..., None])))
        return (_stirling_error(argument) + (argument - 0.5) * shift - self._offset) @ self._power

    def _slope(self, s: Floats) -> Floats:
        """Return the derivative of the cumulant, on the real axis."""
        argument = self._shape - self._rate * s[:, None]
        series = -(0.5 + 1 / (12 * argument)) / argument
        excess = np.where(argument > 1e3, series, special.digamma(argument) - np.log(argument))
        shift = np.log1p(self._offset / (self._rate * (0.5 - s[:, None])))
        return -(excess + shift) @ (self._power * self._rate)


def _bernoulli(degree: int, x: Floats) -> Floats:
    """Return the Bernoulli polynomial of this degree at `x`."""
    return np.sum([comb(degree, k) * _BERNOULLI[k] * x ** (degree - k) for k in range(degree + 1)], axis=0)


def _stirling_error(z: Complexes) -> Complexes:
    """Return log gamma less Stirling's formula."""
    inverse = 1 / z
    error = np.asarray(inverse * np.polyval(_STIRLING, inverse**2), dtype=complex)
    near = (np.abs(z) < 12) | ((z.real < 0) & (np.abs(z.imag) < 6))
    z = z[near]
    error[near] = special.loggamma(z) - (z - 0.5) * np.log(z) + z - np.log(2 * np.pi) / 2
    return error


def bartlett_factors(df: Iterable[int], dimension: int = 1) -> list[Factor]:
    """Return the factors of Box's M for matrices on `df` degrees of freedom each. In one dimension M is Bartlett's."""
    powers = Counter(int(matrix_df) for matrix_df in df)
    pooled_df = sum(powers.elements())
    powers[pooled_df] -= 1
    return [((matrix_df - j) / 2, matrix_df, power) for matrix_df, power in powers.items() for j in range(dimension)]


def mauchly_factors(dimension: int, df: int, weight: int) -> list[Factor]:
    """Return the factors of -weight * log W, for Mauchly's W of a Wishart matrix."""
    determinant: list[Factor] = [((df - j) / 2, weight, 1) for j in range(dimension)]
    trace = (dimension * df / 2, dimension * weight, -1)
    return [*determinant, trace]


def wilks_factors(dimension: int, error_df: int, hypothesis_df: int, weight: int) -> list[Factor]:
    """Return the factors of -weight * log Lambda, for Wilks' Lambda."""
    error: list[Factor] = [((error_df - j) / 2, weight, 1) for j in range(dimension)]
    total: list[Factor] = [((error_df + hypothesis_df - j) / 2, weight, -1) for j in range(dimension)]
    return error + total
