"""The linear algebra of ties, in a program and on the host, against a matrix that selects the free parameters."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from eqjax.backend.host.control import on_host
from eqjax.backend.precision import float64
from eqjax.backend.sums import sum_by
from eqjax.core.ties import FIXED, Ties


@pytest.mark.parametrize("form", [jax.jit, on_host()], ids=["in a program", "on the host"])
@pytest.mark.parametrize(
    "labels", [[[0, 3], [1, 3], [2, 3]], [[0, 3], [0, 4], [FIXED, FIXED]], [[FIXED, 1], [0, 1], [0, 2]]], ids=str
)
@float64()
def test_solutions_and_determinants(labels, form):
    labels, generator = np.array(labels), np.random.default_rng(0)
    factors, vector = generator.normal(size=(3, 2, 5)), generator.normal(size=(3, 2))
    blocks = factors @ factors.mT
    select = 1.0 * (labels.reshape(-1, 1) == np.unique(labels[labels != FIXED]))
    whole = select.T @ linalg.block_diag(*blocks) @ select
    expected = select @ np.linalg.solve(whole, select.T @ vector.ravel())

    numerator = np.einsum("gi,gj->gij", vector, vector)
    trace = np.trace(np.linalg.solve(whole, select.T @ linalg.block_diag(*numerator) @ select))

    blocks[labels == FIXED] = vector[labels == FIXED] = np.nan  # as a derivative on a boundary can be
    ties = Ties(labels)
    step, definite, logdet, ratio = form(
        lambda blocks, vector: (
            *ties.solve(blocks, vector),
            ties.logdet(blocks),
            ties.trace_of_ratio(blocks, numerator),
        )
    )(blocks, vector)
    assert_allclose(ratio, trace)
    assert_allclose(step.ravel(), expected, atol=1e-12)
    assert_allclose(logdet, np.linalg.slogdet(whole)[1])
    assert definite.all()


@pytest.mark.parametrize("rows", [20, 20_000])
@float64()
def test_sums_by_an_index(rows):
    generator = np.random.default_rng(0)
    values, index = generator.normal(size=(rows, 2)), generator.integers(4, size=rows)
    expected = [values[index == each].sum(0) for each in range(5)]
    assert_allclose(jax.jit(sum_by, static_argnums=2)(values, index, 5), expected, atol=1e-10)
