"""The two ways to a small-sample answer about linear functions of the coefficients."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from eqjax.fitting.coefficients import MOST_DF, Coefficients, Rows
from eqjax.fitting.effects.kenward_roger import FLaw, adjusted_covariance, f_law


class Estimates(NamedTuple):
    """One entry a row, in the data's own unit."""

    estimate: np.ndarray
    standard_error: np.ndarray
    df: np.ndarray


class FTest(NamedTuple):
    f: float
    df: int
    law: FLaw

    @property
    def pvalue(self) -> float:
        """The F law's tail, as a beta law's: older SciPy's `fdtrc` loses digits where the df are very many."""
        df = min(self.law.df, MOST_DF)
        tail = special.betaincc(self.df / 2, df / 2, self.df * self.f / (self.df * self.f + df))
        return float(np.maximum(tail, np.finfo(float).tiny))


NO_TEST = FTest(math.nan, 0, FLaw(math.nan))


class Method(ABC):
    authors: ClassVar[str]

    def __init__(self, coefficients: Coefficients) -> None:
        self.coefficients = coefficients

    @property
    @abstractmethod
    def covariance(self) -> Float[np.ndarray, "columns columns"]:
        """The covariance that it gives the coefficients."""

    @abstractmethod
    def law(self, rows: Rows) -> FLaw: ...

    def estimates(self, rows: Rows) -> Estimates:
        """Return each row's own estimate. For one row, both methods have Satterthwaite's df."""
        coefficients, unit = self.coefficients, self.coefficients.solution.unit
        errors = np.sqrt((rows @ self.covariance * rows).sum(1))
        return Estimates(unit * (rows @ coefficients.estimates), unit * errors, coefficients.degrees_of_freedom(rows))

    def test(self, rows: Rows, values: np.ndarray | float = 0.0) -> FTest:
        """Test that some independent rows have these values."""
        gaps = rows @ self.coefficients.estimates - values / self.coefficients.solution.unit
        standardised = np.linalg.solve(np.linalg.cholesky(rows @ self.covariance @ rows.T), gaps)
        law = self.law(rows)
        return FTest(law.scale * float(standardised @ standardised) / len(rows), len(rows), law)


class KenwardRoger(Method):
    authors = "Kenward and Roger"

    @cached_property
    def covariance(self) -> np.ndarray:
        return adjusted_covariance(self.coefficients)

    def law(self, rows: Rows) -> FLaw:
        return f_law(self.coefficients, rows)


class Satterthwaite(Method):
    authors = "Satterthwaite"

    @property
    def covariance(self) -> np.ndarray:
        return self.coefficients.covariance

    def law(self, rows: Rows) -> FLaw:
        """Turn the rows into independent ones, and match the mean of the sum of their squared t statistics."""
        _, turn = np.linalg.eigh(rows @ self.covariance @ rows.T)
        each = np.minimum(self.coefficients.degrees_of_freedom(turn.T @ rows), MOST_DF)
        if each.min() <= 2:  # that mean is then infinite, and the fewest df are the cautious choice
            return FLaw(float(each.min()), is_rough=not np.allclose(each, each.min()))
        excess = float((2 / (each - 2)).mean())  # the mean of F is 1 + 2 / (df - 2)
        return FLaw(2 + 2 / excess)


METHODS: dict[str, type[Method]] = {"kenward_roger": KenwardRoger, "satterthwaite": Satterthwaite}
