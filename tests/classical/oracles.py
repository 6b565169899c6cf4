"""The papers' closed forms for likelihood ratios and fits, in plain NumPy."""

import numpy as np


def scatter(rows):
    centred = rows - rows.mean(axis=0)
    return centred.T @ centred


def glr(first, second):
    """-2 log of the generalized likelihood ratio for equal precision, from n x p and n x q readings."""
    (n, p), q = first.shape, second.shape[1]
    s = p + q
    one, two = first.mean(axis=1), second.mean(axis=1)
    v = scatter(np.column_stack([p * one + q * two, np.sqrt(p * q) * (one - two)])) / (s * n)
    within_one, within_two = np.sum((first.T - one) ** 2) / n, np.sum((second.T - two) ** 2) / n

    def profile(log_r):
        r = np.exp(log_r)
        a, b = p / r + q, np.sqrt(p * q) * (1 / r - 1)
        x = (a * a * v[0, 0] + 2 * a * b * v[0, 1] + b * b * v[1, 1]) / (s * a)
        y = (s * v[1, 1] / (q * r + p) + within_one / r + within_two) / (s - 1)
        pooled = (x + (s - 1) * y) / s
        return np.where(x < y, s * np.log(pooled), np.log(x) + (s - 1) * np.log(y)) + p * log_r

    grid = np.linspace(-45, 45, 9001)
    for _ in range(4):
        best, step = grid[np.argmin(profile(grid))], grid[1] - grid[0]
        grid = np.linspace(best - step, best + step, 201)
    return float(n * (profile(0.0) - profile(grid).min()))


def appendix_a(first, second):
    """The estimates (sigma1^2, sigma2^2, tau^2) from one reading by each instrument."""
    (v11, v12), (_, v22) = scatter(np.column_stack([first, second])) / len(first)
    if v12 < 0:
        return v11, v22, 0.0
    if v12 > v11:
        return 0.0, v11 - 2 * v12 + v22, v11
    if v12 > v22:
        return v11 - 2 * v12 + v22, 0.0, v22
    return v11 - v12, v22 - v12, v12


def yokoyama(groups, mean):
    """(-2 log Lambda, lambda^2, sigma^2) from (3.2) and (3.3) if `mean` is "parallel", else (3.10)."""
    within = sum(scatter(group) for group in groups)
    total = {"parallel": scatter(np.vstack(groups)), "free": within}[mean]
    n, p = np.vstack(groups).shape
    s1 = within.sum() / p
    s2 = np.trace(total) - total.sum() / p
    s3 = p / np.linalg.inv(within).sum()
    log_s4 = np.log(np.linalg.inv(total).sum() / p) + np.linalg.slogdet(total)[1]
    error = min(s2 / (n * (p - 1)), (s1 + s2) / (n * p))
    subject = max((s1 / n - s2 / (n * (p - 1))) / p, 0.0)
    null = np.log(error + p * subject) + (p - 1) * np.log(error)
    return n * (null - np.log(s3) - log_s4 + p * np.log(n)), subject, error


def wilks_lambda(groups):
    """Yokoyama's (4.2), for parallel profiles. The likelihood ratio is -N times its log."""
    within = sum(scatter(group) for group in groups)
    between = scatter(np.vstack(groups)) - within
    inverse = np.linalg.inv(within)
    projection = np.eye(len(within)) - np.ones_like(within) @ inverse / inverse.sum()
    return np.linalg.det(within) / np.linalg.det(within + projection @ between @ projection.T)
