"""A slow reference that shares nothing with the core: one N x N matrix, SciPy, and finite differences."""

import numpy as np
from scipy import linalg, optimize


def jacobian(function, x, step=1e-3):
    """Central differences of fourth order; the new axis comes last."""

    def at(shift):
        return np.asarray(function(x + shift))

    return np.stack([(8 * (at(h) - at(-h)) - at(2 * h) + at(-2 * h)) / (12 * step) for h in step * np.eye(len(x))], -1)


def symmetric(variance, correlation, p):
    return variance * np.where(np.eye(p, dtype=bool), 1, correlation)


def autoregressive(variance, correlation, p):
    return variance * correlation ** np.abs(np.subtract.outer(np.arange(p), np.arange(p)))


class Reference:
    """`matrices(theta)` gives each group's covariance; `embed(null parameters)` gives theta."""

    def __init__(self, groups, matrices, embed, start, mean, reml=False, covariates=()):
        subjects = [(g, np.flatnonzero(~np.isnan(row))) for g, x in enumerate(groups) for row in x]
        self.y = np.concatenate([row[~np.isnan(row)] for x in groups for row in x])
        group = np.concatenate([[g] * len(seen) for g, seen in subjects])
        occasion, p = np.concatenate([seen for _, seen in subjects]), groups[0].shape[1]
        subject = np.concatenate([[i] * len(seen) for i, (_, seen) in enumerate(subjects)])
        self.cells, self.together = (group[:, None], occasion[:, None], occasion), subject[:, None] == subject
        indicators = np.eye(len(groups))[group]
        self.X = {
            "constant": indicators,
            "parallel": np.hstack([indicators, np.eye(p)[occasion][:, 1:]]),
            "free": np.eye(len(groups) * p)[group * p + occasion],
        }[mean]
        self.X, self.matrices = np.column_stack([self.X, *covariates]), matrices
        self._fit(embed, start, reml)

    def _fit(self, embed, start, reml):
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
        whole = np.array(self.matrices(x[k:]))[self.cells] * self.together
        return self.X @ x[:k], whole if self.rotation is None else self.rotation.T @ whole @ self.rotation

    def expected(self, mean, covariance, x):
        mu, v = self.moments(x)
        try:
            factor = linalg.cho_factor(v, check_finite=False)
        except linalg.LinAlgError:
            return -1e10
        spread = (mean - mu) @ linalg.cho_solve(factor, mean - mu, check_finite=False)
        spread += 0 if covariance is None else np.trace(linalg.cho_solve(factor, covariance))
        return self.constant - 0.5 * (len(mu) * np.log(2 * np.pi) + 2 * np.log(np.diag(factor[0])).sum() + spread)

    def loglik(self, x):
        return self.expected(self.y, None, x)

    def _maximum(self, function, start):
        rough = optimize.minimize(lambda x: -function(x), start, method="BFGS", jac="3-point")
        x, hessian = rough.x, jacobian(lambda at: optimize.approx_fprime(at, function, 1e-6), rough.x)
        for _ in range(3):
            x = x - np.linalg.solve(hessian, jacobian(function, x))
        return x

    def _hessian(self, function, x):
        return jacobian(lambda at: jacobian(function, at), x)

    def cross(self, a, b):
        """d2 Q / da db; Q is linear in the second moments, so their derivative is taken apart."""
        (mu_a, _), (mu_b, v_b) = self.moments(a), self.moments(b)
        da_mu, db_mu = (jacobian(lambda x: self.moments(x)[0], at) for at in (a, b))
        da_v, db_v = (jacobian(lambda x: self.moments(x)[1], at) for at in (a, b))
        inverse = np.linalg.inv(v_b)
        change = inverse @ np.moveaxis(db_v, -1, 0) @ inverse
        return 0.5 * np.einsum("xyi,jxy->ij", da_v, change) + da_mu.T @ (inverse @ db_mu + (change @ (mu_a - mu_b)).T)

    def standard_errors(self):
        return np.sqrt(np.diag(np.linalg.inv(self.observed)))[self.X.shape[1] :]

    def statistics(self):
        hat, tilde, inv = self.hat, self.tilde, np.linalg.inv
        w, df = 2 * (self.loglik(hat) - self.loglik(tilde)), len(hat) - len(self.null)
        u, b = jacobian(self.loglik, tilde), jacobian(self.embed, self.null)
        j_hat, j_null = self.observed, -self._hessian(lambda x: self.loglik(self.embed(x)), self.null)
        s, i_hat, i_tilde = self.cross(hat, tilde), self.cross(hat, hat), self.cross(tilde, tilde)
        q = jacobian(lambda a: self.expected(*self.moments(a), hat) - self.expected(*self.moments(a), tilde), hat)
        m = i_tilde @ inv(s) @ j_hat @ inv(i_hat) @ s
        logdets = [np.linalg.slogdet(x)[1] for x in (i_tilde, i_hat, j_null, b.T @ m @ b, s)]
        log_delta = (
            np.dot(logdets, [0.5, 0.5, 0.5, -0.5, -1])
            + df / 2 * np.log(u @ inv(m) @ u / w)
            + np.log(w / (u @ inv(s) @ q))
        )
        across = linalg.null_space(b.T).T
        gap = across @ (hat - tilde)
        return {
            "w": w,
            "w_star": (w - log_delta) ** 2 / w,
            "w_star_star": w - 2 * log_delta,
            "score": u @ inv(i_tilde) @ u,
            "wald": gap @ inv(across @ inv(i_hat) @ across.T) @ gap,
        }
