"""Tests of equivalence within a margin."""

from itertools import permutations

import numpy as np
import pytest
from scipy import optimize, stats

import eqjax
from eqjax import DataError
from tests.helpers import assert_rate, draw
from tests.oracles.dense import Reference, jacobian, symmetric

THREE = draw(1, n=(14, 12, 13), p=3, variance=(1, 1.2, 1.1), correlation=(0.7, 0.75, 0.7))


def one_sided_pvalues(groups, embed, start, gap):
    """For each ordered pair, by the dense reference's r."""
    pvalues = []
    for pair in permutations(groups, 2):
        matrices = lambda theta: [symmetric(theta[g], theta[2 + g], 3) for g in range(2)]  # noqa: E731
        reference = Reference(list(pair), matrices, embed, start, "constant")
        w, sign = (
            2 * (reference.loglik(reference.hat) - reference.loglik(reference.tilde)),
            np.sign(gap(reference.hat[2:])),
        )
        pvalues.append(stats.norm.cdf(sign * np.sqrt(w)))
    return pvalues


@pytest.mark.parametrize(
    ("hypothesis", "margin", "embed", "start", "gap"),
    [
        (
            "equal_correlation",
            0.3,
            lambda x: np.array([x[0], x[1], x[2] + 0.3, x[2]]),
            [1, 1, 0.5],
            lambda t: t[2] - t[3] - 0.3,
        ),
        pytest.param(
            "equal_variance",
            3,
            lambda x: np.array([3 * x[0], *x]),
            [1, 0.8, 0.6],
            lambda t: t[0] - 3 * t[1],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_pvalue_is_the_largest_of_the_one_sided_ones(hypothesis, margin, embed, start, gap):
    result = eqjax.hypotest(THREE, hypothesis, margin=margin, tests="w")
    assert result.pvalue == pytest.approx(max(one_sided_pvalues(THREE, embed, start, gap)), rel=1e-4)
    assert result.to_dict()["margin"] == margin


def test_the_verdict_says_whether_they_are_equivalent():
    wide, narrow = (
        " ".join(str(eqjax.hypotest(THREE, "equal_correlation", margin=m, tests="w")).split()) for m in (0.9, 0.02)
    )
    assert "the data show that the groups are equivalent in their intraclass correlation, to within 0.9" in wide
    assert "the data do not show that" in narrow
    assert "does not prove that they differ" in narrow


@pytest.mark.slow
def test_error_variances_have_the_two_one_sided_f_tests():
    generator = np.random.default_rng(0)
    effects = 3 * generator.normal(size=(20, 2)) @ np.array([[1, 0.6], [0, 0.8]])
    first, second = effects[:, :1] + generator.normal(size=(20, 3)), effects[:, 1:] + generator.normal(size=(20, 4))
    ratio = first.var(1, ddof=1).mean() / second.var(1, ddof=1).mean()
    exact = max(stats.f.cdf(ratio / 1.8, 40, 60), stats.f.sf(ratio * 1.8, 40, 60))
    result = eqjax.hypotest(eqjax.Data.from_instruments(first, second), "equal_repeatability", margin=1.8)
    assert result.tests["w_star"].pvalue == pytest.approx(exact, rel=0.02)
    assert_rate(result.tests["calibrated"].pvalue, exact, 9_999)


def test_the_robust_test_is_the_bootstrap_of_the_studentised_root():
    """The oracle works on each subject's two squares: that of its level, and that of its contrasts."""
    margin, n, p, resamples, generator = 0.25, 16, 3, 1_000, np.random.default_rng(0)
    groups, df = np.array(draw(3, n=(n, n), p=p, variance=1, correlation=(0.6, 0.55))), np.array([1, p - 1])

    def eigenvalues(variances, correlations):
        return variances[:, None] * (1 + np.outer(correlations, [p - 1, -1]))

    def split(x):
        levels = x.mean(2, keepdims=True)
        return levels - levels.mean(1, keepdims=True), x - levels

    def logliks(squares, values):
        return -(df * np.log(values)[:, None] + squares / values[:, None]).sum(2) / 2

    def studentised(x):
        """Return r over its robust standard deviation, for the null that the first correlation is the higher."""
        squares = np.stack([(part**2).sum(2) * size for part, size in zip(split(x), (p, 1), strict=True)], -1)
        hat = squares.mean(1) / df

        def null(second):
            shapes = eigenvalues(np.ones(2), both := second + np.array([margin, 0]))
            return np.append((squares.mean(1) / shapes).sum(1) / p, both)

        def at(theta):
            return eigenvalues(theta[:2], theta[2:])

        options = {"bounds": (-0.5, 1 - margin), "options": {"xatol": 1e-10}}
        tilde = null(optimize.minimize_scalar(lambda c: -logliks(squares, at(null(c))).sum(), **options).x)
        scores = jacobian(lambda theta: logliks(squares, at(theta)).ravel(), tilde, 1e-4)
        slopes = jacobian(lambda theta: np.log(at(theta)).ravel(), tilde, 1e-4)
        across = np.linalg.solve(slopes.T * np.tile(n * df / 2, 2) @ slopes, gap := np.array([0, 0, 1, -1]))
        w = 2 * (logliks(squares, hat) - logliks(squares, at(tilde))).sum()
        correlations = (hat[:, 0] - hat[:, 1]) / (hat @ df)
        root = np.sign(margin - correlations[0] + correlations[1]) * np.sqrt(
            w * (gap @ across) / ((scores @ across) ** 2).sum()
        )
        return root, hat, at(tilde)

    groups = max(groups, groups[::-1], key=lambda x: -studentised(x)[0])  # the side that is the harder to reject
    root, hat, tilde = studentised(groups)
    pooled = [
        (part / np.sqrt(own)[:, None, None]).reshape(2 * n, -1) for part, own in zip(split(groups), hat.T, strict=True)
    ]
    drawn = (
        sum(part[chosen] * np.sqrt(own)[:, None, None] for part, own in zip(pooled, tilde.T, strict=True))
        for chosen in generator.integers(2 * n, size=(resamples, 2, n))
    )
    expected = np.mean([studentised(x)[0] >= root for x in drawn])
    test = eqjax.hypotest(list(groups), "equal_correlation", margin=margin, tests="robust", resamples=1_999).tests[
        "robust"
    ]
    assert abs(test.statistic) == pytest.approx(abs(root), rel=1e-5)
    assert_rate(test.pvalue, expected, 1_999, resamples)


@pytest.mark.slow
def test_influence_and_pairs_are_those_of_equivalence():
    result = eqjax.hypotest(THREE, "equal_correlation", margin=0.3, tests=["w", "w_star"])
    without_first = eqjax.hypotest([THREE[0][1:], *THREE[1:]], "equal_correlation", margin=0.3, tests="w_star")
    assert result.influence()["pvalue"][0] == pytest.approx(without_first.pvalue)
    pairs = result.pairwise()
    assert pairs["pvalue"].max() == pytest.approx(result.pvalue, abs=0.01)
    assert "equivalent" in pairs


@pytest.mark.slow
def test_power_is_the_rate_at_which_both_sides_reject():
    """Two one-sided F tests of error variances reject when their ratio lies between two bounds."""
    truth = {"subject_covariance": [[4, 2], [2, 4]], "error_variance": [1, 1]}

    def exact(n):
        bound = 2 * stats.f.ppf(0.05, 2 * n, 2 * n)
        return 2 * stats.f.cdf(bound, 2 * n, 2 * n) - 1

    setting = {"truth": truth, "p": 3, "margin": 2, "replicates": 4_000}
    (row,) = eqjax.power("equal_repeatability", n=25, **setting).to_dict("records")
    assert abs(row["power"] - exact(25)) < 4 * row["standard_error"]
    assert_rate(
        eqjax.simulate("equal_repeatability", n=25, tests="w_star", **setting).rejection_rate()["w_star"],
        exact(25),
        4_000,
    )
    found = eqjax.sample_size("equal_repeatability", **setting)
    assert abs(exact(found.n) - 0.8) < 4 * found.standard_error + exact(found.n) - exact(found.n - 1)


@pytest.mark.slow
def test_the_size_at_the_margin_and_a_study_over_margins(tmp_path):
    setting = {"n": [30, 30], "p": 4, "truth": {"variance": 1, "correlation": [0.85, 0.6]}, "replicates": 2_000}
    options = {"tests": "calibrated", "resamples": 59, "checkpoint": tmp_path}
    rates = eqjax.study("equal_correlation", grid={"margin": [0.25, 0.5]}, **options, **setting)["rejection_rate"]
    assert_rate(rates[0], 0.05, 2_000)
    assert rates[1] > 0.5


@pytest.mark.parametrize(
    ("hypothesis", "options", "message"),
    [
        ("equal_covariance", {"margin": 0.1}, "takes no margin"),
        ("equal_variance", {"margin": 0.8}, "a ratio above 1"),
        ("equal_correlation", {"margin": 0}, "is a difference"),
        ("equal_correlation", {"margin": "0.1"}, "is a difference"),
        ("equal_correlation", {"margin": 1.6}, "too wide"),
        ("equal_correlation", {"margin": 0.1, "alternative": "less"}, "both sides"),
    ],
)
def test_a_margin_that_cannot_be_used_is_refused(hypothesis, options, message):
    with pytest.raises(DataError, match=message):
        eqjax.hypotest(THREE, hypothesis, tests="w", **options)
