"""The mean's coefficients, with Satterthwaite's degrees of freedom."""

from typing import Any

import numpy as np
from scipy import special

from eqjax.design.regression import RegressionDesign
from eqjax.inference.maximised import Maximised


def orthogonal_coefficients(found: Maximised) -> np.ndarray:
    """In the design's orthogonal columns and the fit's unit, of the data less their least squares mean."""
    regression = found.regression
    information = np.sum(regression.information, 0)
    return np.linalg.solve(information + (not information.any()), np.sum(regression.pull, 0))[:, 0]


def coefficient_table(found: Maximised) -> dict[str, Any]:
    """A variance v has 2 v^2 / (g'A g) degrees of freedom: g is its gradient in the covariance parameters, and A
    their covariance from the observed information. Those on a boundary are held still.
    """
    design, model, regression = found.design, found.parameterization, found.regression
    assert isinstance(design, RegressionDesign)
    columns, values, ties = design.columns[found.mean], design.readings.values, model.ties
    count = len(columns.names)
    to_written = np.linalg.inv(columns.triangle)[:count]
    ordinary = columns.basis.T @ values / len(values)
    ordinary += columns.basis.T @ (values - columns.basis @ ordinary) / len(values)
    estimates = to_written @ (ordinary + found.unit * orthogonal_coefficients(found))

    loadings = np.linalg.solve(np.sum(regression.information, 0) + (count == 0), to_written.T).T
    variances = (loadings * to_written).sum(1)
    by_entry = -np.einsum("ja,gabr,jb->jgr", loadings, regression.change, loadings, optimize=True)
    own = slice(model.covariance_rows)
    gradients = np.zeros((ties.size + 1, count))
    np.add.at(gradients, ties.slots[:, own], np.moveaxis(by_entry * ~found.at_edge[:, own], 0, -1))
    spread = (gradients[:-1] * np.linalg.solve(ties.dense_on_host(found.information), gradients[:-1])).sum(0)
    with np.errstate(divide="ignore"):
        df = 2 * variances**2 / spread

    errors = found.unit * np.sqrt(variances)
    return {
        "term": columns.names,
        "estimate": estimates,
        "standard_error": errors,
        "df": df,
        "t": estimates / errors,
        "pvalue": np.maximum(
            2 * special.stdtr(np.minimum(df, 1e15), -np.abs(estimates / errors)), np.finfo(float).tiny
        ),
    }
