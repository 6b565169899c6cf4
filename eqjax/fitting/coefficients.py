"""The mean's coefficients, with Satterthwaite's degrees of freedom."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from eqjax.fitting.solution import Solution


def orthogonal_coefficients(solution: Solution) -> np.ndarray:
    """Return the coefficients of the orthogonal columns, in the fit's unit, for the data less their least squares."""
    regression = solution.regression
    information = np.sum(regression.information, 0)
    if not information.any():  # the mean is zero
        return np.zeros(len(information))
    return np.linalg.solve(information, np.sum(regression.pull, 0))[:, 0]


def coefficient_table(solution: Solution) -> dict[str, Sequence[str] | np.ndarray]:
    """Return the columns of the table of coefficients.

    A variance v has 2 v^2 / (g'A g) degrees of freedom: g is its gradient in the covariance parameters, and A their
    covariance from the observed information. Those on a boundary are held still.
    """
    model, regression, columns = solution.parameterization, solution.regression, solution.columns
    assert columns is not None
    values, count = solution.design.means[solution.mean].layout.readings.values, len(columns.names)
    to_written = np.linalg.inv(columns.triangle)[:count]
    least_squares = columns.basis.T @ values / len(values)
    least_squares += columns.basis.T @ (values - columns.basis @ least_squares) / len(values)
    estimates = to_written @ (least_squares + solution.unit * orthogonal_coefficients(solution))

    information = np.sum(regression.information, 0) if count else np.eye(1)
    loadings = np.linalg.solve(information, to_written.T).T
    variances = (loadings * to_written).sum(1)
    by_entry = -np.einsum("ja,gabr,jb->jgr", loadings, regression.change, loadings, optimize=True)
    rows, ties = slice(model.covariance_rows), model.ties
    gradients = np.zeros((ties.size + 1, count))  # the last row takes the fixed entries
    np.add.at(gradients, ties.slots[:, rows], np.moveaxis(by_entry * ~solution.at_edge[:, rows], 0, -1))
    spread = (gradients[:-1] * (solution.inverse_information @ gradients[:-1])).sum(0)
    with np.errstate(divide="ignore"):
        df = 2 * variances**2 / spread

    errors = solution.unit * np.sqrt(variances)
    t = estimates / errors
    pvalue = np.maximum(2 * special.stdtr(np.minimum(df, 1e15), -np.abs(t)), np.finfo(float).tiny)
    return {"term": columns.names, "estimate": estimates, "standard_error": errors, "df": df, "t": t, "pvalue": pvalue}
