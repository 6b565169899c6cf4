"""Variance components from a raw table, as one N x N matrix."""

import numpy as np

from tests.oracles.dense import Reference


def same(table, *columns):
    """Which pairs of rows agree in all of these columns."""
    return np.all([table[name].to_numpy()[:, None] == table[name].to_numpy() for name in columns], 0) * 1.0


class ComponentsReference(Reference):
    """`covariance(theta)` gives the matrix of all the rows, and `embed(null parameters)` gives theta."""

    def __init__(self, values, columns, covariance, embed, start, reml=False):
        self.y, self.X, self.covariance = np.asarray(values, float), np.asarray(columns, float), covariance
        self._fit(embed, start, reml)

    def moments(self, x):
        k = self.X.shape[1]
        whole = self.covariance(x[k:])
        return self.X @ x[:k], whole if self.rotation is None else self.rotation.T @ whole @ self.rotation
