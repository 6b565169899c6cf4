"""The mean's coefficients: their estimates, their covariance, and how well that covariance is itself known."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy import special

from eqjax.fitting.solution import Solution

Rows = Float[np.ndarray, "rows columns"]  # linear functions of the coefficients of the orthogonal columns

MOST_DF = 1e15  # SciPy's t and F laws need a finite number


def beyond_least_squares(solution: Solution) -> np.ndarray:
    """Return the coefficients of the orthogonal columns, in the fit's unit, for the data less their least squares."""
    regression = solution.regression
    information = np.sum(regression.information, 0)
    if not information.any():  # the mean is zero
        return np.zeros(len(information))
    return np.linalg.solve(information, np.sum(regression.pull, 0))[:, 0]


class Coefficients:
    """The coefficients of the mean's orthogonal columns, in the fit's unit.

    Attributes:
        covariance: The inverse of their information X'V^-1 X.
        changes: The derivative of that information in each free parameter of the covariance.
        parameter_covariance: That of those parameters, from the observed information.

    A parameter on a boundary is taken as known, so it changes nothing.
    """

    def __init__(self, solution: Solution) -> None:
        model, regression, columns = solution.parameterization, solution.regression, solution.columns
        assert columns is not None
        self.solution, self.columns = solution, columns

        values = solution.design.means[solution.mean].layout.readings.values
        least_squares = columns.basis.T @ values / len(values)
        least_squares += columns.basis.T @ (values - columns.basis @ least_squares) / len(values)
        self.estimates = least_squares / solution.unit + beyond_least_squares(solution)
        self.covariance = np.linalg.inv(np.sum(regression.information, 0)) if columns.names else np.eye(1)

        slots = np.where(solution.at_edge, -1, model.ties.slots)[:, : model.covariance_rows]
        moving = np.unique(slots[slots >= 0])
        by_entry = np.moveaxis(np.asarray(regression.change), -1, 1)
        self.changes = np.reshape([by_entry[slots == slot].sum(0) for slot in moving], (-1, *self.covariance.shape))
        self.parameter_covariance = solution.inverse_information[np.ix_(moving, moving)]
        self.parameter_of = np.where(slots >= 0, np.searchsorted(moving, slots), -1)  # by group and row; -1 if known

    @property
    def as_written(self) -> Rows:
        """The rows that give the coefficients of the formula's own columns."""
        return np.linalg.inv(self.columns.triangle)[: len(self.columns.names)]

    def degrees_of_freedom(self, rows: Rows) -> Float[np.ndarray, " rows"]:
        """Return Satterthwaite's for each row.

        A variance v has 2 v^2 / (g'W g), where g is its gradient in the parameters and W is their covariance.
        """
        loadings = rows @ self.covariance
        variances = (loadings * rows).sum(1)
        gradients = np.zeros((len(self.changes), len(rows)))
        for gradient, change in zip(gradients, self.changes, strict=True):
            gradient[:] = -(loadings @ change * loadings).sum(1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return 2 * variances**2 / (gradients * (self.parameter_covariance @ gradients)).sum(0)


def two_sided_pvalue(t: np.ndarray, df: np.ndarray) -> np.ndarray:
    return np.maximum(2 * special.stdtr(np.minimum(df, MOST_DF), -np.abs(t)), np.finfo(float).tiny)


def coefficient_table(solution: Solution) -> dict[str, Sequence[str] | np.ndarray]:
    """Return the columns of the table of coefficients."""
    coefficients = Coefficients(solution)
    rows = coefficients.as_written
    estimates = solution.unit * (rows @ coefficients.estimates)
    errors = solution.unit * np.sqrt((rows @ coefficients.covariance * rows).sum(1))
    t, df = estimates / errors, coefficients.degrees_of_freedom(rows)
    names, pvalue = coefficients.columns.names, two_sided_pvalue(t, df)
    return {"term": names, "estimate": estimates, "standard_error": errors, "df": df, "t": t, "pvalue": pvalue}
