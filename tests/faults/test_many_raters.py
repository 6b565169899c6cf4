"""Eight raters and twenty subjects, whose effects have a singular covariance under both models."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import eqjax
from eqjax.backend.precision import float64
from eqjax.models.matrix_domains import Correlations

TABLE = pd.read_csv(Path(__file__).parent / "tables/panel.csv")
SCORES = TABLE.pivot(index="video", columns=["rater", "session"], values="score").sort_index(axis=1).to_numpy()
SUBJECTS, RATERS = len(SCORES), 8
MEMBER = np.kron(np.eye(RATERS), np.ones((2, 1)))
RESIDUALS = SCORES - MEMBER @ MEMBER.T @ SCORES.mean(0) / 2
SCATTER = RESIDUALS.T @ RESIDUALS / SUBJECTS


def maximum(tie):
    """Return the highest log-likelihood and its covariance. The error variances are `tie` times the free ones."""

    def parts(x):
        factor, errors = x[: RATERS**2].reshape(RATERS, RATERS), np.exp(tie @ x[RATERS**2 :])
        return factor, errors, MEMBER @ factor @ factor.T @ MEMBER.T + np.diag(MEMBER @ errors)

    def deviance(x):
        factor, errors, covariance = parts(x)
        precision = np.linalg.inv(covariance)
        slope = precision - precision @ SCATTER @ precision
        slopes = (2 * MEMBER.T @ slope @ MEMBER @ factor).ravel(), (np.diag(slope) @ MEMBER * errors) @ tie
        return np.linalg.slogdet(covariance)[1] + (precision * SCATTER).sum(), np.concatenate(slopes)

    start = np.concatenate([np.eye(RATERS).ravel(), np.full(tie.shape[1], 2.0)])
    best = optimize.minimize(deviance, start, jac=True, method="BFGS", options={"gtol": 1e-10})
    return -SUBJECTS / 2 * best.fun, parts(best.x)[2]


def spread(covariance, tie):
    """Return tr I^-1 K in the matrix's own entries, where nothing is singular."""
    pairs = [np.outer(MEMBER[:, i], MEMBER[:, j]) for i, j in zip(*np.tril_indices(RATERS), strict=True)]
    changes = np.array([pair + pair.T for pair in pairs] + [np.diag(column) for column in (MEMBER @ tie).T])
    precision = np.linalg.inv(covariance)
    relative, whitened = precision @ changes, RESIDUALS @ precision
    scores = (np.einsum("ni,kij,nj->nk", whitened, changes, whitened) - relative.trace(0, 1, 2)) / 2
    information = SUBJECTS / 2 * np.einsum("kij,lji->kl", relative, relative)
    return np.linalg.solve(information, scores.T @ scores).trace()


def test_the_statistics_at_a_singular_fit_are_those_of_the_dense_likelihood():
    data = eqjax.read(TABLE, subject="video", instrument="rater", occasion="session", value="score")
    result = eqjax.hypotest(data, "equal_repeatability", tests=["w", "robust"], resamples=19)
    common, own = np.ones((RATERS, 1)), np.eye(RATERS)
    (low, covariance), (high, _) = maximum(common), maximum(own)
    scale = (spread(covariance, own) - spread(covariance, common)) / (RATERS - 1)
    assert result.null.boundary == ("subject_covariance",)
    assert result.tests["w"].statistic == pytest.approx(2 * (high - low), abs=1e-7)
    # eqjax takes the scale at a matrix that is 1e-6 inside the boundary.
    assert result.tests["robust"].statistic == pytest.approx(2 * (high - low) / scale, rel=1e-5)


@pytest.mark.parametrize("raters", [2, 3, 6])
def test_the_angles_of_a_correlation_matrix_give_it_back(raters):
    matrix = np.corrcoef(np.random.default_rng(0).normal(size=(raters, 12)))
    entries = matrix[np.tril_indices(raters, -1)]
    domain = Correlations(len(entries), power=0)
    with float64():
        assert_allclose(jax.jit(lambda x: domain.forward(domain.backward(x)))(entries), entries, atol=1e-12)
