"""The mean's coefficients: their estimates, their covariance, and how well that covariance is itself known."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import special

from eqjax.backend.precision import float64
from eqjax.fitting.precision import Precision, Rows, plain_precision, with_adjustment
from eqjax.fitting.solution import Solution

MOST_DF = 1e15  # SciPy's t and F laws need a finite number


def beyond_least_squares(solution: Solution) -> np.ndarray:
    """Return the coefficients of the orthogonal columns, in the fit's unit, for the data less their least squares."""
    regression = solution.regression
    information = np.sum(regression.information, 0)
    if not information.any():  # the mean is zero
        return np.zeros(len(information))
    return np.linalg.solve(information, np.sum(regression.pull, 0))[:, 0]


class Coefficients:
    """The coefficients of the mean's orthogonal columns, in the fit's unit."""

    def __init__(self, solution: Solution) -> None:
        regression, columns = solution.regression, solution.columns
        assert columns is not None
        self.solution, self.columns = solution, columns

        values = solution.design.means[solution.mean].layout.readings.values
        least_squares = columns.basis.T @ values / len(values)
        least_squares += columns.basis.T @ (values - columns.basis @ least_squares) / len(values)
        estimates = least_squares / solution.unit + beyond_least_squares(solution)
        covariance = np.linalg.inv(np.sum(regression.information, 0)) if columns.names else np.eye(1)
        plain = plain_precision(solution.parameterization, regression, covariance, solution.inverse_information)
        self.precision = plain._replace(estimates=estimates)

    @cached_property
    @float64()
    def adjusted(self) -> Precision:
        """The precision with Kenward and Roger's covariance."""
        at = self.solution
        return with_adjustment(self.precision, at.parameterization, at.point, at.sample, at.regression)

    @property
    def as_written(self) -> Rows:
        """The rows that give the coefficients of the formula's own columns."""
        return np.linalg.inv(self.columns.triangle)[: len(self.columns.names)]


def two_sided_pvalue(t: np.ndarray, df: np.ndarray) -> np.ndarray:
    return np.maximum(2 * special.stdtr(np.minimum(df, MOST_DF), -np.abs(t)), np.finfo(float).tiny)


def coefficient_table(solution: Solution) -> dict[str, Sequence[str] | np.ndarray]:
    """Return the columns of the table of coefficients."""
    coefficients = Coefficients(solution)
    rows, precision = coefficients.as_written, coefficients.precision
    estimates = solution.unit * (rows @ precision.estimates)
    errors = solution.unit * np.sqrt((rows @ precision.covariance * rows).sum(1))
    t, df = estimates / errors, precision.degrees_of_freedom(rows)
    names, pvalue = coefficients.columns.names, two_sided_pvalue(t, df)
    return {"term": names, "estimate": estimates, "standard_error": errors, "df": df, "t": t, "pvalue": pvalue}
