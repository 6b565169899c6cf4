"""Simulated long tables with covariates and times, and a slow fit of them that shares nothing with eqjax."""

import numpy as np
import pandas as pd
from scipy import linalg, optimize

import eqjax


def trial(seed=0, n=(8, 8, 8), p=4, jitter=0.0, dropout=0.0, slope=0.0):
    generator, rows = np.random.default_rng(seed), []
    for group, size in enumerate(n):
        for subject in range(size):
            level, own, baseline = generator.normal(size=3)
            for visit in range(p - generator.integers(1, p) * (generator.random() < dropout)):
                day, dose = visit + jitter * generator.uniform(-1, 1), generator.normal()
                value = group + 0.5 * baseline + 0.3 * dose + level + slope * own * day + generator.normal()
                rows.append(("ABCDE"[group], f"s{group}_{subject}", f"V{visit}", day, baseline, dose, value))
    return pd.DataFrame(rows, columns=["arm", "id", "visit", "day", "baseline", "dose", "score"])


def read(table, **roles):
    roles = roles or {"occasion": "visit"}
    return eqjax.read(table, group="arm", subject="id", value="score", covariates=list(table.columns), **roles)


def matrix_of(table, *columns):
    return np.column_stack([pd.get_dummies(table["arm"]).astype(float), *(table[name] for name in columns)])


def whole_covariance(table, of_subject):
    """`of_subject(group's index, rows)`. The table is sorted by subject."""
    subjects = table.groupby("id", sort=False)
    return linalg.block_diag(*(of_subject("ABCDE".index(rows["arm"].iloc[0]), rows) for _, rows in subjects))


def profile_loglik(y, x, v, reml=False):
    if np.linalg.eigvalsh(v)[0] <= 0:
        return -1e10
    information = x.T @ np.linalg.solve(v, x)
    residuals = y - x @ np.linalg.solve(information, x.T @ np.linalg.solve(v, y))
    logdet = np.linalg.slogdet(v)[1] + reml * np.linalg.slogdet(information)[1]
    return -0.5 * (
        (len(y) - reml * x.shape[1]) * np.log(2 * np.pi) + logdet + residuals @ np.linalg.solve(v, residuals)
    )


def best(table, x, of_times, start, reml=False):
    """The maximum of the likelihood whose covariance is `of_times(parameters, group, times)`."""
    subjects = [
        ("ABCDE".index(rows["arm"].iloc[0]), rows["day"].to_numpy()) for _, rows in table.groupby("id", sort=False)
    ]
    y = table["score"].to_numpy()

    def loss(theta):
        return -profile_loglik(y, x, linalg.block_diag(*(of_times(theta, *each) for each in subjects)), reml)

    found = optimize.minimize(loss, start, method="BFGS", jac="3-point", options={"gtol": 1e-6})
    return -found.fun, found.x


def line(theta, group, times):
    z = np.column_stack([np.ones(len(times)), times]) @ np.array([[theta[0], 0], theta[1:3]])
    return z @ z.T + np.exp(theta[3]) * np.eye(len(times))


def decaying(theta, group, times):
    return np.exp(theta[0] - np.exp(theta[1]) * np.abs(np.subtract.outer(times, times)))
