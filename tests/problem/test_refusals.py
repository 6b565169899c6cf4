"""Each refusal names the place and the cause."""

import jax.numpy as jnp
import numpy as np
import pytest

import eqjax
from eqjax import DataError, Hypothesis, Model, structures
from tests.helpers import draw, with_gaps

A, B, C = GROUPS = draw(0)
SYMMETRIC = structures.compound_symmetry


@pytest.mark.parametrize(
    ("groups", "hypothesis", "options", "message"),
    [
        ([A], "equal_correlation", {}, "only one group"),
        ([A], "parallel_profiles", {}, "only one group"),
        ([A, B[:1]], "equal_variance", {}, "Group '2' has one subject"),
        ([A[:, :1], B[:, :1]], "equal_variance", {}, "Group '1' has one measurement a subject"),
        ([A, np.repeat(B[:, :1], 4, 1)], "equal_covariance", {}, "Group '2' has no variation within"),
        (
            [A, B[:, :1] + np.arange(4) / 10],
            "equal_covariance",
            {"mean": "free"},
            "Group '2' has no variation within",
        ),
        (
            [A - A.mean(1, keepdims=True) + 0.1, B],
            "equal_correlation",
            {},
            "Group '1' has no variation between",
        ),
        ([A, np.full((5, 4), 0.1)], "equal_correlation", {}, "Group '2' has no variation"),
        ([A[:4], B], "equal_matrices", {}, "group '1' has 4, and at least 5"),
        ([A[:2], B[:3]], "compound_symmetry", {}, "together have 5, and at least 6"),
        ([np.c_[x, x[:, 0] - x[:, 1]] for x in (B, C)], "equal_matrices", {}, "singular"),
        ([A[:, :2], B[:, :2]], "sphericity", {}, "nothing to test"),
        (GROUPS, "equal_corelation", {}, "Did you mean 'equal_correlation'"),
        (GROUPS, "equal_correlation", {"tests": ["wstar"]}, "Did you mean 'w_star'"),
        (GROUPS, "equal_correlation", {"tests": []}, "empty"),
        (GROUPS, "equal_correlation", {"mean": "Free"}, "Did you mean 'free'"),
        (GROUPS, "equal_correlation", {"estimator": "gls"}, "Unknown estimator"),
        (GROUPS, "equal_correlation", {"nuisance": "none"}, "Unknown nuisance"),
        (GROUPS, "equal_correlation", {"control": "9"}, "Unknown control group"),
        (GROUPS, "equal_correlation", {"resamples": 0}, "resamples must be"),
        (GROUPS, "equal_correlation", {"seed": -1}, "seed must be"),
        (GROUPS, "equal_correlation", {"tests": "srivastava_qmax"}, "equal size"),
        (with_gaps(GROUPS), "equal_covariance", {"tests": "han"}, "complete data"),
        (GROUPS, "constant_mean", {"estimator": "reml"}, "REML cannot compare"),
        (GROUPS, "equal_precision", {}, "two instruments"),
        ("growth.csv", "equal_correlation", {}, "eqjax.read"),
        (np.ones((3, 1001)).cumsum(1) ** [[1], [1.1], [1.2]], "compound_symmetry", {}, "limit of 1,000"),
        (np.random.default_rng(0).normal(size=(80, 60)), "compound_symmetry", {}, "limit of 1,500"),
        (GROUPS, Hypothesis(Model(SYMMETRIC), Model(SYMMETRIC, shared="all")), {}, "not nested"),
        (
            GROUPS,
            Hypothesis(Model(SYMMETRIC, shared="variance"), Model(SYMMETRIC, shared="correlation")),
            {},
            "not nested",
        ),
        (
            GROUPS,
            Hypothesis(Model(SYMMETRIC, mean="free", shared="all"), Model(SYMMETRIC, mean="constant")),
            {},
            "not nested",
        ),
        (
            GROUPS,
            Hypothesis(Model(structures.ar1, shared="all"), Model(SYMMETRIC)),
            {"mean": "free"},
            "not nested",
        ),
        (GROUPS, Hypothesis(Model(SYMMETRIC), Model(SYMMETRIC)), {}, "nothing to test"),
        (
            GROUPS,
            Hypothesis(Model(SYMMETRIC, fixed={"correlation": -0.5}), Model(SYMMETRIC)),
            {},
            r"in \(-0.333333, 1\)",
        ),
        (
            GROUPS,
            Hypothesis(Model(SYMMETRIC, shared={"variance": ["1", "x"]}), Model(SYMMETRIC)),
            {},
            "Unknown group 'x'",
        ),
    ],
)
def test_hypotest_refuses(groups, hypothesis, options, message):
    with pytest.raises(DataError, match=message):
        eqjax.hypotest(groups, hypothesis, **options)


def test_a_pooled_summary_cannot_compare_groups():
    data = eqjax.Data.from_summary([6, 6], np.zeros((2, 3)), within=np.eye(3) + 1)
    with pytest.raises(DataError, match="each group's own covariance"):
        eqjax.hypotest(data, "equal_correlation")


def test_clusters_have_no_occasion_means():
    import pandas as pd

    frame = pd.DataFrame(
        {"g": np.repeat([1, 2], 12), "s": np.arange(24) // 3, "y": np.random.default_rng(0).normal(size=24)}
    )
    with pytest.raises(DataError, match="no occasions"):
        eqjax.hypotest(eqjax.read(frame, group="g", subject="s", value="y"), "equal_correlation", mean="free")


def test_models_are_checked_when_they_are_made():
    with pytest.raises(DataError, match="Did you mean 'correlation'"):
        Model(SYMMETRIC, shared=["corelation"])
    with pytest.raises(DataError, match="needs its order"):
        Model(structures.antedependence)
    with pytest.raises(DataError, match="must take the times first"):
        eqjax.structure(a=eqjax.positive())(lambda times, b: b)
    with pytest.raises(DataError, match="lower < upper"):
        eqjax.interval(1, 0)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t, a, b: a * b * jnp.eye(len(t)), "'a' and 'b' is not identified"),
        (lambda t, a, b: a * jnp.eye(len(t)), "'b' is not identified"),
        (lambda t, a, b: (a + b) * jnp.ones(len(t)), r"no valid covariance: the result has shape \(4,\)"),
        (lambda t, a, b: a * jnp.eye(len(t)) + b * jnp.tri(len(t)), "not symmetric"),
        (lambda t, a, b: b - (a + 9 * b) * jnp.eye(len(t)), "positive definite"),
        (lambda t, a, b: np.exp(a) * np.eye(len(t)) + b, "jax.numpy"),
    ],
)
def test_a_faulty_structure_is_explained(function, message):
    faulty = eqjax.structure(a=eqjax.positive(), b=eqjax.positive())(function)
    with pytest.raises(DataError, match=message):
        eqjax.hypotest(GROUPS, Hypothesis(Model(faulty, shared="all"), Model(faulty)), mean="free")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truth": {"variance": 1, "correlation": -0.3}}, r"outside the parameter space.*\(-0.25, 1\)"),
        ({"truth": {"variance": [1, 0], "correlation": 0}}, "In group '2', the true variance"),
        ({"truth": {"variance": [1, 2, 3], "correlation": 0}}, "one for each group"),
        ({"truth": {"variance": 1}}, "must give variance and correlation"),
        ({"truth": {"variance": 1, "rho": 0}}, "Unknown parameter in truth 'rho'"),
        ({"n": [5]}, "only one group"),
        ({"n": [5, 1]}, "one subject"),
        ({"n": [5, 2.5]}, "whole number"),
        ({"p": 1}, "one measurement"),
        ({"replicates": 0}, "replicates must be"),
        ({"t_df": 2}, "above 2"),
        ({"tests": ["han"]}, "Unknown test"),
        ({"n": [4, 5, 6], "tests": ["srivastava_qmax"]}, "does not apply"),
    ],
)
def test_simulate_refuses(options, message):
    with pytest.raises(DataError, match=message):
        eqjax.simulate(
            "equal_correlation",
            **{
                "n": [5, 5],
                "p": 5,
                "truth": {"variance": 1, "correlation": 0.5},
                "replicates": 10,
                **options,
            },
        )
