"""Exact null laws of the likelihood ratios on one covariance matrix pooled over the groups.

Rotate the occasions into the subject mean and p - 1 contrasts. Each ratio is then a weighted sum of
independent parts: Mauchly's criterion of the contrasts, a beta variable for their covariance with the
subject mean, and a penalty when the subject variance is estimated as 0.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from eqjax.classical.gamma_laws import Factor, GammaLaw, mauchly_factors, wilks_factors
from eqjax.classical.log_laws import LogF
from eqjax.classical.quadrature import (
    Curve,
    chebyshev_fit,
    increasing_root,
    interpolated,
    log_integral,
    survival,
)
from eqjax.classical.records import Counts, Floats
from eqjax.errors import DataError

MEANS = ("constant", "parallel", "free")
_LOG_NOTHING = -1000.0


@dataclass(frozen=True)
class PooledDesign:
    """The group sizes and occasions of a study, with a mean model from `MEANS` and the choice of REML or ML."""

    n: Counts
    p: int
    mean: str
    reml: bool

    @property
    def subjects(self) -> int:
        """The number of subjects in all groups together."""
        return int(self.n.sum())

    @property
    def error_df(self) -> int:
        """The degrees of freedom within groups, which are those of the subject means."""
        return self.subjects - len(self.n)

    @property
    def contrast_df(self) -> int:
        """The degrees of freedom of each contrast."""
        return {"constant": self.subjects, "parallel": self.subjects - 1, "free": self.error_df}[self.mean]

    @property
    def between_weight(self) -> int:
        """The number by which the likelihood multiplies the log variance of the subject mean."""
        return self.error_df if self.reml else self.subjects

    @property
    def contrast_weight(self) -> int:
        """The number by which the likelihood multiplies the log variance of a contrast."""
        return self.contrast_df if self.reml else self.subjects

    def require_rank(self, rank: int) -> None:
        """Refuse a design whose pooled scatter cannot reach this rank."""
        if self.error_df < rank:
            raise DataError(
                f"With {self.p} occasions and {len(self.n)} group(s) this test needs at least "
                f"{rank + len(self.n)} subjects, not {self.subjects}. Add subjects, or use fewer occasions."
            )

    def sphericity_law(self) -> GammaLaw:
        """Return the law of the ratio that tests the Huynh-Feldt structure against an unstructured covariance."""
        return GammaLaw(self._mauchly_factors())

    def compound_symmetry_law(self) -> GammaLaw:
        """Return the law of the ratio that tests compound symmetry against an unstructured covariance."""
        regression = wilks_factors(1, self.error_df - self.p + 1, self.p - 1, self.between_weight)
        return GammaLaw(regression + self._mauchly_factors())

    def parallel_profiles_law(self) -> GammaLaw:
        """Return the law of -N log Lambda, for parallel against free means."""
        return GammaLaw(wilks_factors(self.p - 1, self.error_df, len(self.n) - 1, self.subjects))

    def boundary_penalty(self, log_ratio: Floats) -> Floats:
        """Return what a subject variance held at 0 adds, from the log ratio of the two fitted eigenvalues."""
        between = self.between_weight
        within = self.contrast_weight * (self.p - 1)
        shortfall = np.minimum(log_ratio, 0)
        total = between + within
        return total * np.log1p(between / total * np.expm1(shortfall)) - between * shortfall

    def random_effects_pvalue(self, statistic: ArrayLike, variance_ratio: float = 0.0) -> Floats:
        """Return the exact tail of the random-effects criterion at lambda^2 / sigma^2; it is largest at 0."""
        interior = self.compound_symmetry_law()
        if np.isinf(variance_ratio):
            return interior.pvalue(statistic)
        ratio_law = LogF(self.error_df, self.contrast_df * (self.p - 1))
        bias = self.error_df / self.between_weight * self.contrast_weight / self.contrast_df
        centre = np.log1p(self.p * variance_ratio) + np.log(bias)

        roots = np.sqrt(np.maximum(statistic, 0))
        log_interior = _for_repeated_use(interior.log_tail_of_root, roots[np.isfinite(roots)])

        def log_tail(root: Floats) -> Floats:
            w = root**2
            # Below this log ratio the penalty alone exceeds w.
            edge = increasing_root(
                lambda log_ratio: w - self.boundary_penalty(log_ratio), -w / self.between_weight - 2, 0.0
            )

            def integrand(t: Floats) -> Floats:
                logit = 3 * np.sinh(t)  # this map makes the integrand vanish quickly at both ends of (edge, 0)
                log_ratio = edge[:, None] * special.expit(logit)
                rest = np.sqrt(np.maximum(w[:, None] - self.boundary_penalty(log_ratio), 0))
                jacobian = np.log(-3 * log_ratio * np.cosh(t)) + special.log_expit(-logit)
                return log_interior(rest) + ratio_law.log_density(log_ratio - centre) + jacobian

            without_penalty = log_interior(root) + ratio_law.log_far_tail(-centre)
            with_penalty = log_integral(integrand, np.full_like(w, -3), np.full_like(w, 3))
            by_penalty_alone = ratio_law.negated.log_far_tail(centre - edge)
            return np.logaddexp.reduce((without_penalty, with_penalty, by_penalty_alone))

        return np.where(roots == 0, 1.0, survival(log_tail, roots))

    def _mauchly_factors(self) -> list[Factor]:
        return mauchly_factors(self.p - 1, self.contrast_df, self.contrast_weight)


def _for_repeated_use(log_tail: Curve, roots: Floats) -> Curve:
    """Extend `log_tail` to arrays of any shape with entries up to the largest root; by one fit, if roots are many."""
    if roots.size < 4 or not roots.any():
        return partial(interpolated, log_tail)
    top = roots.max()
    if log_tail(np.array([top]))[0] < _LOG_NOTHING:
        top = increasing_root(lambda root: _LOG_NOTHING - log_tail(root), np.zeros(1), top, steps=24)[0]
    fit = chebyshev_fit(log_tail, 0, top, tolerance=1e-9)
    return lambda root: np.asarray(fit(np.minimum(root, top)))


def mixture_df(p: int) -> tuple[float, float]:
    """Return the degrees of freedom of the two chi-squares in the limit of the random-effects criterion."""
    df = (p * p + p - 4) / 2
    return df, df + 1


def mixture_pvalue(statistic: ArrayLike, p: int) -> Floats:
    """Return the tail of the even mixture of the chi-squares on `mixture_df`, which is the limit at lambda^2 = 0."""
    fewer, more = (special.chdtrc(df, np.maximum(statistic, 0)) for df in mixture_df(p))
    return (fewer + more) / 2
