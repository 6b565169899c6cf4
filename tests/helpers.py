"""Simulated data for the tests. Most use three groups, so that they share their compiled programs."""

from contextlib import contextmanager
from functools import partial, wraps

import jax
import numpy as np

from eqjax.backend.batches import fetch
from eqjax.backend.precision import float64
from eqjax.core import analysis, climbs
from eqjax.simulation.running import Batching
from tests.oracles.dense import symmetric

EQUICORRELATION = ("equal_correlation", "equal_variance", "equal_covariance")
FIVE = ("w", "w_star", "w_star_star", "score", "wald")
GILL = {"n": [5] * 5, "p": 5, "truth": {"variance": 1, "correlation": 0.5}}


def draw(seed, n=(6, 9, 7), p=4, variance=(1.0, 2.0, 1.5), correlation=(0.5, 0.1, -0.1), matrix=symmetric):
    generator = np.random.default_rng(seed)
    settings = zip(*np.broadcast_arrays(n, variance, correlation), strict=True)
    return [
        generator.multivariate_normal(np.full(p, group), matrix(v, r, p), size, method="cholesky")
        for group, (size, v, r) in enumerate(settings)
    ]


def with_gaps(groups, cells=((0, 0, 3), (0, 1, 3), (1, 2, 0), (2, 4, 3))):
    groups = [x.copy() for x in groups]
    for group, subject, occasion in cells:
        groups[group][subject, occasion] = np.nan
    return groups


def statistics(result):
    return {name: test.statistic for name, test in result.tests.items()}


@float64()
def drawn(experiment, replicates):
    """The samples that a simulation fits, with the replicates last."""
    batching = Batching(experiment, replicates)
    source = experiment.source(batching.batch)
    parts = [fetch(source(span)[0], slice(len(span))) for span in batching.chunks(range(replicates))]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, -1), *parts)


@contextmanager
def compilations():
    """A list of whatever JAX lowers meanwhile, in any thread."""
    names = []

    def listener(event, _, **about):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(about.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


@contextmanager
def evaluations(monkeypatch, limits):
    """Fits with these limits on Newton's method, in programs of their own."""
    with monkeypatch.context() as patch:
        patch.setattr(climbs, "EVALUATIONS", limits)
        patch.setenv("EQJAX_CACHE_DIR", "")
        program = analysis.analyse
        patch.setattr(program, "_slots", type(program._slots)())
        patch.setattr(program, "traced", type(program)(wraps(program.function)(partial(program.function))).traced)
        yield


def assert_rate(observed, expected, replicates, expected_replicates=np.inf):
    """Within four standard errors."""
    error = np.sqrt(expected * (1 - expected) * (1 / replicates + 1 / expected_replicates))
    assert abs(observed - expected) <= 4 * error, f"{observed} is not within 4 x {error:.5f} of {expected}"
