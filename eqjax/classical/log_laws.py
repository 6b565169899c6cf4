"""Laws of the logs of mean squares, of their ratios and of their products, each with its mode near 0."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from eqjax.classical.quadrature import Curve, chebyshev_fit, increasing_root, interpolated, log_integral
from eqjax.classical.records import Floats

_DEPTH = 750.0  # exp(-750) is 0 in double precision


class LogLaw(Protocol):
    """A law on the real line with a log-concave density."""

    @property
    def reach(self) -> tuple[float, float]:
        """The limits outside which the density underflows."""

    def log_density(self, x: Floats) -> Floats:
        """Return the log of the density."""

    def log_tail(self, x: Floats) -> Floats:
        """Return the log of the upper tail; -inf where that underflows."""


@dataclass(frozen=True)
class Normal:
    """The standard normal law, which is the limit of all the others."""

    reach = (-40.0, 40.0)

    @property
    def negated(self) -> "Normal":
        """The law of the negated variable, which by symmetry is this one."""
        return self

    def log_density(self, x: Floats) -> Floats:
        """Return the log of the density."""
        return -(x**2 + np.log(2 * np.pi)) / 2

    def log_tail(self, x: Floats) -> Floats:
        """Return the log of the upper tail."""
        return special.log_ndtr(-x)


@dataclass(frozen=True)
class LogMeanSquare:
    """The law of log(chi-square / df)."""

    df: int

    @property
    def reach(self) -> tuple[float, float]:
        """The limits outside which the density underflows."""
        depth = 2 * _DEPTH / self.df
        bound = depth + np.sqrt(2 * depth)
        return -bound, np.log1p(bound)

    def log_density(self, x: Floats) -> Floats:
        """Return the log of the density."""
        half = self.df / 2
        return half * (x - np.expm1(x)) + (half * np.log(half) - half - special.gammaln(half))

    def log_tail(self, x: Floats) -> Floats:
        """Return the log of the upper tail; -inf where that underflows."""
        return np.log(special.chdtrc(self.df, self.df * np.exp(x)))


@dataclass(frozen=True)
class LogF:
    """The law of log F."""

    numerator: int
    denominator: int

    @property
    def reach(self) -> tuple[float, float]:
        """The limits outside which the density underflows."""
        numerator_low, numerator_high = LogMeanSquare(self.numerator).reach
        denominator_low, denominator_high = LogMeanSquare(self.denominator).reach
        return numerator_low - denominator_high, numerator_high - denominator_low

    @property
    def negated(self) -> "LogF":
        """The law of -log F."""
        return LogF(self.denominator, self.numerator)

    def log_density(self, x: Floats) -> Floats:
        """Return the log of the density."""
        a, b = self.numerator / 2, self.denominator / 2
        logit = x + np.log(a / b)
        return a * special.log_expit(logit) + b * special.log_expit(-logit) - special.betaln(a, b)

    def log_tail(self, x: Floats) -> Floats:
        """Return the log of the upper tail; -inf where that underflows."""
        a, b = self.numerator / 2, self.denominator / 2
        logit = x + np.log(a / b)
        upper = x > 0
        share = special.expit(np.where(upper, -logit, logit))
        outer = special.betainc(np.where(upper, b, a), np.where(upper, a, b), share)
        return np.where(upper, np.log(outer), np.log1p(-outer))

    def log_far_tail(self, x: ArrayLike) -> Floats:
        """Return the log of the upper tail, finite even where the tail underflows."""
        points = np.asarray(x, dtype=float)
        with np.errstate(divide="ignore"):
            log_tail = self.log_tail(points)
        lost = (log_tail < -600) & np.isfinite(points)
        if lost.any():
            log_tail[lost] = interpolated(self._integrated_log_tail, points[lost])
        return log_tail

    def _integrated_log_tail(self, x: Floats) -> Floats:
        start = self.log_density(x)

        def integrand(log_step: Floats) -> Floats:
            return self.log_density(x[:, None] + np.exp(log_step)) - start[:, None] + log_step

        return start + log_integral(integrand, np.full_like(x, -60), np.full_like(x, 6))


@dataclass(frozen=True)
class LogProduct:
    """The law of the log of a product of two independent mean squares, by convolution."""

    fewer: LogMeanSquare
    more: LogMeanSquare
    """The factor with more degrees of freedom."""

    @cached_property
    def reach(self) -> tuple[float, float]:
        """The lower limit of the density, and a point where the upper tail is near exp(-650)."""
        halves = np.array([self.fewer.df, self.more.df]) / 2
        tilt = increasing_root(lambda s: 2 * s - halves @ np.log1p(s / halves) - 650, 0.0, 1e9)
        low = self.fewer.reach[0] + self.more.reach[0]
        high = float(np.log1p(tilt / halves).sum())
        return low, high

    def convolved_log_tail(self, x: Floats) -> Floats:
        """Return the log of the upper tail at a vector of points, one integral for each."""
        return self._convolve(self.fewer.log_tail, x)

    def log_density(self, x: Floats) -> Floats:
        """Return the log of the density, within `reach`."""
        return self._density_table(x)

    def log_tail(self, x: Floats) -> Floats:
        """Return the log of the upper tail; -inf beyond `reach`."""
        _, high = self.reach
        return np.where(x > high, -np.inf, np.minimum(self._tail_table(x), 0))

    @cached_property
    def _density_table(self) -> Curve:
        return self._tabulate(lambda x: self._convolve(self.fewer.log_density, x))

    @cached_property
    def _tail_table(self) -> Curve:
        return self._tabulate(self.convolved_log_tail)

    def _convolve(self, curve: Curve, x: Floats) -> Floats:
        low, high = self.more.reach
        return log_integral(
            lambda part: self.more.log_density(part) + curve(x[:, None] - part),
            np.full_like(x, 3 * low),
            np.full_like(x, high),
        )

    def _tabulate(self, curve: Curve) -> Curve:
        # The inverse hyperbolic sine gives the centre its share of nodes beside a very long left tail.
        scale = 3 * np.sqrt(2 / self.fewer.df)
        low, high = np.arcsinh(np.divide(self.reach, scale))
        fit = chebyshev_fit(lambda t: curve(scale * np.sinh(t)), low, high, tolerance=1e-9)
        return lambda x: np.asarray(fit(np.clip(np.arcsinh(x / scale), low, high)))


@lru_cache(maxsize=64)
def log_product(first_df: int, second_df: int) -> LogProduct:
    """Return the `LogProduct` on these degrees of freedom, kept so that its tables are built once."""
    fewer_df, more_df = sorted((first_df, second_df))
    return LogProduct(LogMeanSquare(fewer_df), LogMeanSquare(more_df))
