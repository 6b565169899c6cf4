"""The ways to a small-sample answer about linear functions of the coefficients."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from eqjax.backend.aliases import SameKind
from eqjax.fitting.coefficients import MOST_DF, Coefficients
from eqjax.fitting.effects.laws import FLaw, kenward_and_rogers, satterthwaites
from eqjax.fitting.precision import Precision, Rows

KENWARD_ROGER, SATTERTHWAITE = "kenward_roger", "satterthwaite"


class Estimates(NamedTuple):
    """One entry a row, in the data's own unit."""

    estimate: np.ndarray
    standard_error: np.ndarray
    df: np.ndarray


class FTest(NamedTuple):
    f: SameKind
    df: int
    law: FLaw
    resampled: float | None = None  # the p-value that takes the place of the law's

    @property
    def pvalue(self) -> SameKind:
        """The F law's tail, as a beta law's: older SciPy's `fdtrc` loses digits where the df are very many."""
        if self.resampled is not None:
            return self.resampled
        df = np.minimum(self.law.df, MOST_DF)
        tail = special.betaincc(self.df / 2, df / 2, self.df * self.f / (self.df * self.f + df))
        return np.maximum(tail, np.finfo(float).tiny)


NO_TEST = FTest(math.nan, 0, FLaw(math.nan))


def covariance_in(precision: Precision) -> np.ndarray:
    return precision.covariance if precision.adjusted is None else precision.adjusted


def f_test(tested: Precision) -> FTest:
    """Test that some estimates are all 0: by Kenward and Roger's method if they have its covariance."""
    gaps, count = tested.estimates[..., None], tested.estimates.shape[-1]
    wald = (gaps * np.linalg.solve(covariance_in(tested), gaps)).sum((-2, -1))
    law = satterthwaites(tested) if tested.adjusted is None else kenward_and_rogers(tested)
    return FTest(law.scale * wald / count, count, law)


class Method:
    """Kenward and Roger's method on one fit if it `adjusts`, and otherwise Satterthwaite's."""

    def __init__(self, coefficients: Coefficients, *, adjusts: bool) -> None:
        self.precision = coefficients.adjusted if adjusts else coefficients.precision
        self.covariance, self.unit = covariance_in(self.precision), coefficients.solution.unit

    def estimates(self, rows: Rows) -> Estimates:
        """Return each row's own estimate. For one row, both methods have Satterthwaite's df."""
        values, errors = rows @ self.precision.estimates, np.sqrt((rows @ self.covariance * rows).sum(1))
        return Estimates(self.unit * values, self.unit * errors, self.precision.degrees_of_freedom(rows))

    def resampled_t(self, rows: Rows, values: np.ndarray) -> np.ndarray | None:
        """Return each row's |t| in resamples where it has this value, if those take the place of Student's law."""
        return None

    def test(self, rows: Rows, values: np.ndarray | float = 0.0) -> FTest:
        """Test that some independent rows have these values."""
        tested = self.precision.of(rows)
        return f_test(tested._replace(estimates=tested.estimates - values / self.unit))

    def notes(self) -> list[str]:
        return []


METHODS: dict[str, Callable[[Coefficients], Method]] = {
    KENWARD_ROGER: lambda coefficients: Method(coefficients, adjusts=True),
    SATTERTHWAITE: lambda coefficients: Method(coefficients, adjusts=False),
}
