"""Hand-derived results for complete compound-symmetric groups (Gill, Banneheka and Swartz 2005)."""

import numpy as np
from scipy import optimize


class Groups:
    """`a` and `b` are the between- and within-subject eigenvalues, `A` and `B` their sums of squares."""

    def __init__(self, groups, mean="constant"):
        self.p = p = groups[0].shape[1]
        self.n = np.array([len(x) for x in groups], float)
        self.means = np.array([x.mean() for x in groups])
        residuals = [x - (x.mean() if mean == "constant" else x.mean(0)) for x in groups]
        self.A = np.array([p * (r.mean(1) ** 2).sum() for r in residuals])
        self.B = np.array([(r**2).sum() for r in residuals]) - self.A
        self.m = self.n * (p - 1)
        self.free_contrasts = 0 if mean == "constant" else p - 1

    def eigenvalues(self, variance, correlation):
        return variance * (1 + (self.p - 1) * correlation), variance * (1 - correlation)

    def params(self, a, b):
        total = a + (self.p - 1) * b
        return {"variance": total / self.p, "correlation": (a - b) / total}

    def deviances(self, a, b):
        return self.n * np.log(a) + self.A / a + self.m * np.log(b) + self.B / b

    def loglik(self, a, b):
        return -0.5 * (self.deviances(a, b) + self.n * self.p * np.log(2 * np.pi)).sum()

    def unrestricted(self):
        return self.A / self.n, self.B / self.m

    def equal_covariance(self):
        one = np.ones_like(self.n)
        return one * self.A.sum() / self.n.sum(), one * self.B.sum() / self.m.sum()

    def equal_correlation(self):
        def slope(log_ratio):
            return (self.n * (self.A / (self.A + np.exp(log_ratio) * self.B) - 1 / self.p)).sum()

        ratio = np.exp(optimize.brentq(slope, -60, 60, xtol=1e-14))
        b = (self.A / ratio + self.B) / (self.n * self.p)
        return ratio * b, b

    def given_variance(self, variance):
        """Each group's best eigenvalues, from all three roots of its cubic; `variance` may be a column."""
        p, total = self.p, self.n * self.p
        a, b = self.A / (p * variance), self.B * (p - 1) / (p * variance)
        companion = np.zeros((*a.shape, 3, 3))
        companion[..., 0, :] = np.stack([a + self.n + total - b, -(self.n + 2 * a), a], -1) / total[:, None]
        companion[..., 1, 0] = companion[..., 2, 1] = 1
        x = np.clip(np.moveaxis(np.linalg.eigvals(companion).real, -1, 0), 1e-30, 1 - 1e-16)
        first, second = p * variance * x, p * variance * (1 - x) / (p - 1)
        best = self.deviances(first, second).argmin(0)[None]
        return np.take_along_axis(first, best, 0)[0], np.take_along_axis(second, best, 0)[0]

    def equal_variance(self):
        """The global maximum: every dip of the profile deviance on a fine grid, refined by its slope."""
        own = np.log(self.params(*self.unrestricted())["variance"])
        grid = np.linspace(own.min() - 0.01, own.max() + 0.01, 400)

        def slope(log_variance):
            a, b = self.given_variance(np.exp(log_variance))
            return (self.n * self.p - self.A / a - self.B / b).sum(-1)

        slopes = slope(grid[:, None])
        dips = np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0))
        fits = [self.given_variance(np.exp(optimize.brentq(slope, *grid[i : i + 2], xtol=1e-14))) for i in dips]
        return max(fits, key=lambda fit: self.loglik(*fit))

    def derivatives(self, variance, correlation, mu):
        """The score, and the observed and expected informations, in (variances, correlations, means)."""
        p, n, m, k = self.p, self.n, self.m, len(self.n)
        a, b = self.eigenvalues(variance, correlation)
        gap = self.means - mu
        big_a = self.A + n * p * gap**2
        da = np.array([a / variance, variance * (p - 1)])
        db = np.array([b / variance, -variance])
        la, lb = (big_a / a - n) / (2 * a), (self.B / b - m) / (2 * b)

        def information(haa, hbb, observed):
            blocks = np.zeros((3, 3, k))
            blocks[:2, :2] = haa * da[:, None] * da + hbb * db[:, None] * db
            blocks[2, 2] = n * p / a
            if observed:
                blocks[0, 1] = blocks[1, 0] = blocks[0, 1] - (p - 1) * la + lb
                blocks[2, :2] = blocks[:2, 2] = n * p * gap / a**2 * da
            return np.einsum("ijg,gh->igjh", blocks, np.eye(k)).reshape(3 * k, 3 * k)

        score = np.concatenate([*(la * da + lb * db), n * p * gap / a])
        observed = information(big_a / a**3 - n / (2 * a**2), self.B / b**3 - m / (2 * b**2), True)
        return score, observed, information(n / (2 * a**2), m / (2 * b**2), False)

    def canonical(self, a, b, mu):
        """Gill's theta, tau and Omega of Section 3.2, with lambda^2 = a / p."""
        n, m, lam = self.n, self.m, a / self.p
        theta = np.concatenate([1 / lam, mu / lam, 1 / b])
        tau = np.concatenate([-n * (mu**2 + lam) / 2, n * mu, -m * b / 2])
        omega = np.diag(np.concatenate([n * (lam + 2 * mu**2) * lam / 2, n * lam, m * b**2 / 2]))
        k = np.arange(len(n))
        omega[k, k + len(n)] = omega[k + len(n), k] = -n * mu * lam
        return theta, tau, omega

    def statistics(self, hypothesis, untied=False):
        """w, w*, w** and the score statistic by Gill's equation (1), for the constant mean."""
        k, hat, tilde = len(self.n), self.unrestricted(), getattr(self, hypothesis)()
        w = 2 * (self.loglik(*hat) - self.loglik(*tilde))
        (theta_hat, t, omega_hat), (theta, tau, omega) = (self.canonical(*fit, self.means) for fit in (hat, tilde))
        _, observed, expected = self.derivatives(*self.params(*tilde).values(), self.means)
        own, common = np.eye(k), np.ones((k, 0 if untied else 1))
        tied = {"equal_variance": (0,), "equal_correlation": (1,), "equal_covariance": (0, 1)}[hypothesis]
        columns = [np.kron(np.eye(3)[:, [i]], common if i in tied else own) for i in range(3)]
        null, df = np.hstack(columns), len(tied) * (k - 1)
        score = (t - tau) @ np.linalg.solve(omega, t - tau)
        logdets = [
            np.linalg.slogdet(x)[1] for x in (omega, null.T @ observed @ null, omega_hat, null.T @ expected @ null)
        ]
        log_delta = df / 2 * np.log(score / w) + np.log(w / ((theta_hat - theta) @ (t - tau)))
        log_delta += (logdets[0] + logdets[1] - logdets[2] - logdets[3]) / 2
        return {"w": w, "w_star": (w - log_delta) ** 2 / w, "w_star_star": w - 2 * log_delta, "score": score}
