"""Raw normal data, their summaries, and Monte Carlo comparisons."""

import numpy as np

from eqjax.classical.catalogue import PROCEDURES
from eqjax.classical.records import Eigensums, Errors, OccasionSums, Options, Paired


def raw_groups(n, p, correlation=0.3, replicates=(), seed=0):
    """One array [..., n, p] a group, with unit variances and mean 0."""
    rng = np.random.default_rng(seed)
    return [
        rng.normal(size=(*replicates, size, p)) @ np.linalg.cholesky((1 - rho) * np.eye(p) + rho).T
        for size, rho in zip(n, np.broadcast_to(correlation, len(n)), strict=True)
    ]


def raw_instruments(n, p, q, first=1.0, second=1.0, subject=1.0, replicates=(), seed=0):
    rng = np.random.default_rng(seed)
    truth = np.sqrt(subject) * rng.normal(size=(*replicates, n, 1))
    return (
        truth + np.sqrt(first) * rng.normal(size=(*replicates, n, p)),
        truth + np.sqrt(second) * rng.normal(size=(*replicates, n, q)) + 3,
    )


def scatter(rows):
    centred = rows - rows.mean(axis=-2, keepdims=True)
    return centred.mT @ centred


def moments(groups):
    means = np.stack([group.mean(axis=-2) for group in groups], axis=-2)
    scatters = np.stack([scatter(group) for group in groups], axis=-3)
    return OccasionSums(np.array([group.shape[-2] for group in groups]), means, scatters)


def paired(first, second):
    (n, p), q = first.shape[-2:], second.shape[-1]
    means = np.stack([np.sqrt(p) * first.mean(axis=-1), np.sqrt(q) * second.mean(axis=-1)], axis=-1)
    return Paired(n, p, q, scatter(means), p * first.var(axis=-1).sum(-1), q * second.var(axis=-1).sum(-1))


def drawn_eigensums(n, p, replicates, between=1.0, within=1.0, seed=0):
    rng, n = np.random.default_rng(seed), np.array(n)
    shape = (replicates, len(n))
    u, v, profile = (rng.chisquare(df, shape) for df in (n - 1, (n - 1) * (p - 1), p - 1))
    return Eigensums(n, p, u * between, v * within, profile * within)


def drawn_paired(n, p, q, replicates, first=1.0, second=1.0, subject=1.0, seed=0):
    rng = np.random.default_rng(seed)
    loadings = np.sqrt([p, q])
    root = np.linalg.cholesky(np.diag([first, second]) + subject * np.outer(loadings, loadings))
    triangle = np.zeros((replicates, 2, 2))
    triangle[:, [0, 1], [0, 1]] = np.sqrt(rng.chisquare([n - 1, n - 2], (replicates, 2)))
    triangle[:, 1, 0] = rng.normal(size=replicates)
    factor = root @ triangle
    within = (scale * rng.chisquare(n * (k - 1), replicates) for scale, k in ((first, p), (second, q)))
    return Paired(n, p, q, factor @ factor.mT, *within)


def run(hypothesis, test, summary, mean="free", **options):
    procedure = PROCEDURES[hypothesis][test]
    if isinstance(summary, list):
        summary = moments(summary)
    if procedure.summary is Eigensums and isinstance(summary, OccasionSums):
        summary = summary.eigensums()
    if procedure.summary is Errors:  # each group stands for an instrument
        sums = summary.eigensums()
        summary = Errors((sums.within + sums.profile)[..., None, :], sums.n[None] * (sums.p - 1))
    return procedure.run(summary, Options(mean, **options))


def assert_rate(events, expected, rounding=0.0):
    """The share of events is within four standard errors of `expected`, itself known to `rounding`."""
    error = np.sqrt(expected * (1 - expected) / np.size(events))
    assert abs(np.mean(events) - expected) <= 4 * error + rounding, (np.mean(events), expected)


def assert_uniform(pvalues):
    assert np.isfinite(pvalues).all()
    for level in (0.01, 0.05, 0.5, 0.9):
        assert_rate(pvalues <= level, level)
