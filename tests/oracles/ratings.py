"""Variance components at 0 or above, by a dense REML fit of a raw table."""

import numpy as np
import pandas as pd
from scipy import optimize


def dense_fit(table, terms, fixed=None):
    """Return the terms' variances with the errors' last, and the covariance of the readings."""
    y = table["y"].to_numpy(float)
    x = np.ones((len(y), 1)) if fixed is None else pd.get_dummies(table[fixed]).to_numpy(float)
    codes = [table.groupby(term.split(":")).ngroup().to_numpy() for term in terms]
    matrices = np.array([*(own[:, None] == own for own in codes), np.eye(len(y))]) * y.var()

    def deviance(shares):
        covariance = np.tensordot(shares, matrices, 1)
        inverse = np.linalg.inv(covariance)
        information = x.T @ inverse @ x
        projection = inverse - inverse @ x @ np.linalg.solve(information, x.T @ inverse)
        left = projection @ y
        value = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1] + y @ left
        return value, (matrices * projection).sum((1, 2)) - matrices @ left @ left

    bounds, exact = [(0, None)] * len(terms) + [(1e-6, None)], {"ftol": 1e-15, "gtol": 1e-9}
    found = optimize.minimize(deviance, np.full(len(matrices), 0.3), jac=True, bounds=bounds, options=exact)
    return found.x * y.var(), np.tensordot(found.x, matrices, 1)
