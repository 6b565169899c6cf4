"""The closed forms that the core is held to, against direct maximisation of the dense likelihood."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from tests.classical import oracles
from tests.classical.draws import raw_groups, raw_instruments


def least_deviance(residuals, covariance, parameters):
    """The smallest -2 log likelihood, less its constant, over parameters that are not negative."""
    observed = residuals.T @ residuals

    def deviance(theta):
        matrix = covariance(*theta)
        return len(residuals) * np.linalg.slogdet(matrix)[1] + np.trace(np.linalg.solve(matrix, observed))

    bounds = [(1e-9, None)] * parameters
    return optimize.minimize(deviance, np.ones(parameters), bounds=bounds, method="SLSQP", tol=1e-13)


def instrument_fits(first, second):
    residuals = np.hstack([first - first.mean(), second - second.mean()])
    counts = first.shape[1], second.shape[1]

    def covariance(one, two, subject):
        return np.diag(np.repeat([one, two], counts)) + subject

    null = least_deviance(residuals, lambda error, subject: covariance(error, error, subject), 2)
    return null, least_deviance(residuals, covariance, 3)


@pytest.mark.parametrize(("p", "q"), [(1, 1), (1, 3), (2, 2), (5, 3)])
@pytest.mark.parametrize("subject", [0, 1])
def test_glr(p, q, subject):
    first, second = raw_instruments(12, p, q, first=2, subject=subject)
    null, full = instrument_fits(first, second)
    assert oracles.glr(first, second) == pytest.approx(null.fun - full.fun, abs=1e-6)


@pytest.mark.parametrize(("slope", "zeros"), [(0.5, []), (1.5, [0]), (-0.5, [2])])
def test_appendix_a(slope, zeros):
    first, noise = np.random.default_rng(0).normal(size=(2, 50, 1))
    second = slope * first + noise
    estimates = oracles.appendix_a(first, second)
    assert np.flatnonzero(np.equal(estimates, 0)).tolist() == zeros
    null, full = instrument_fits(first, second)
    assert estimates == pytest.approx(full.x, abs=1e-5)
    assert oracles.appendix_a(second, first) == pytest.approx(full.x[[1, 0, 2]], abs=1e-5)
    assert oracles.glr(first, second) == pytest.approx(null.fun - full.fun, abs=1e-6)


@pytest.mark.parametrize("correlation", [-0.3, 0.6])
@pytest.mark.parametrize("mean", ["parallel", "free"])
def test_yokoyama(mean, correlation):
    groups = raw_groups([7, 9], 4, correlation)
    free = np.vstack([group - group.mean(axis=0) for group in groups])
    levelled = np.vstack([group - group.mean() for group in groups])
    residuals = free if mean == "free" else levelled - levelled.mean(axis=0)
    null = least_deviance(residuals, lambda subject, error: subject + error * np.eye(4), 2)
    full = 16 * (np.linalg.slogdet(free.T @ free / 16)[1] + 4)
    if mean == "parallel":
        full -= 16 * np.log(oracles.wilks_lambda(groups))
    assert oracles.yokoyama(groups, mean) == pytest.approx((null.fun - full, *null.x), abs=1e-5)


@pytest.mark.shared
@pytest.mark.parametrize("name", ["pefr", "sbp"])
def test_glr_matches_nlme(shared, name):
    table = pd.read_csv(shared / f"peer-cases/{name}.csv")
    wide = table.pivot(index="subject", columns=["instrument", "replicate"], values="value")
    first, second = (wide[instrument].to_numpy(float) for instrument in table.instrument.unique())
    (case,) = json.loads((shared / f"peer-cases/{name}.json").read_text())["cases"]
    assert oracles.glr(first, second) == pytest.approx(case["refined"]["lr"], abs=1e-7)
