"""Kenward and Roger's formulas with their matrices P and Q written out, on one N x N covariance."""

import numpy as np

from tests.oracles.components import ComponentsReference
from tests.oracles.dense import jacobian


class KenwardRogerReference:
    """`covariance(theta)` gives the matrix of all the rows, and the maximum must be an interior one."""

    def __init__(self, values, columns, covariance, start):
        fit = ComponentsReference(values, columns, covariance, lambda theta: theta, start, reml=True)
        x, inverse = np.asarray(columns, float), np.linalg.inv(covariance(fit.hat))
        derivatives = np.moveaxis(jacobian(covariance, fit.hat), -1, 0)
        self.w, self.phi = np.linalg.inv(fit.observed), np.linalg.inv(x.T @ inverse @ x)
        self.beta = self.phi @ x.T @ inverse @ np.asarray(values)
        halves = derivatives @ inverse @ x
        self.p = -x.T @ inverse @ halves
        pairs = np.ndindex(self.w.shape)
        total = sum(
            self.w[i, j] * (halves[i].T @ inverse @ halves[j] - self.p[i] @ self.phi @ self.p[j]) for i, j in pairs
        )
        self.adjusted = self.phi + 2 * self.phi @ total @ self.phi

    def row(self, weights):
        """The estimate, its standard error and its df."""
        return weights @ self.beta, np.sqrt(weights @ self.adjusted @ weights), self.test(weights[None])[1]

    def test(self, rows):
        """The scaled F and its denominator df."""
        q, theta = len(rows), rows.T @ np.linalg.inv(rows @ self.phi @ rows.T) @ rows
        each = theta @ self.phi @ self.p @ self.phi
        a1 = np.einsum("ij,iaa,jbb", self.w, each, each)
        a2 = np.einsum("ij,iab,jba", self.w, each, each)
        b, g = (a1 + 6 * a2) / (2 * q), ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = (top / (3 * q + 2 * (1 - g)) for top in (g, q - g, q + 2 - g))
        mean, variance = 1 / (1 - a2 / q), 2 / q * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b))
        df = 4 + (q + 2) / (q * variance / (2 * mean**2) - 1)
        gaps = rows @ self.beta
        return df / (mean * (df - 2)) * gaps @ np.linalg.solve(rows @ self.adjusted @ rows.T, gaps) / q, df
