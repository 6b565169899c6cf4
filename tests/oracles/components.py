"""Variance components from a raw table, as one N x N matrix."""

import numpy as np
from scipy import linalg

from tests.oracles.dense import Reference


def same(table, *columns):
    """Which pairs of rows agree in all of these columns."""
    return np.all([table[name].to_numpy()[:, None] == table[name].to_numpy() for name in columns], 0) * 1.0


class ComponentsReference(Reference):
    """`covariance(theta)` gives the matrix of all the rows, and `embed(null parameters)` gives theta."""

    def __init__(self, values, columns, covariance, embed, start, reml=False):
        self.y, self.X, self.covariance = np.asarray(values, float), np.asarray(columns, float), covariance
        self.rotation, self.constant = None, 0.0
        if reml:
            self.rotation, self.constant = linalg.null_space(self.X.T), -0.5 * np.linalg.slogdet(self.X.T @ self.X)[1]
            self.y, self.X = self.rotation.T @ self.y, np.zeros((self.rotation.shape[1], 0))
        k = self.X.shape[1]
        self.embed = lambda x: np.concatenate([x[:k], embed(x[k:])])
        self.null = self._maximum(lambda x: self.loglik(self.embed(x)), [*np.linalg.lstsq(self.X, self.y)[0], *start])
        self.tilde = self.embed(self.null)
        self.hat = self._maximum(self.loglik, self.tilde)
        self.observed = -self._hessian(self.loglik, self.hat)

    def moments(self, x):
        k = self.X.shape[1]
        whole = self.covariance(x[k:])
        return self.X @ x[:k], whole if self.rotation is None else self.rotation.T @ whole @ self.rotation
