from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import eqjax
from benchmarks.coverage import CONTRASTS, coverage
from eqjax.intervals.estimate import Confidence
from eqjax.intervals.profile import Roots, Starts
from eqjax.intervals.search import by_profile
from eqjax.intervals.tasks import finish
from tests.helpers import assert_rate, compilations, draw
from tests.oracles.dense import Reference, symmetric
from tests.oracles.equicorrelation import Groups

GROUPS = draw(2, n=(6, 5), p=3, variance=(1, 2), correlation=(0.6, 0.3))


@pytest.fixture(scope="module")
def rows():
    result = eqjax.hypotest(GROUPS, "equal_covariance", tests="w")
    return result.intervals(0.9).set_index(["parameter", "kind", "groups"])


def test_a_correlations_interval_is_the_exact_f_interval(rows):
    oracle = Groups(GROUPS)
    for label, members in (("1", [0]), ("2", [1]), ("common", [0, 1])):
        top, bottom = (oracle.n - 1)[members].sum(), oracle.m[members].sum()
        f = oracle.A[members].sum() / top / (oracle.B[members].sum() / bottom) / stats.f.ppf([0.95, 0.05], top, bottom)
        row = rows.loc["correlation", "value", label]
        assert_allclose([row["lower"], row["upper"]], (f - 1) / (f + 2), rtol=1e-9)
        assert row["method"] == "exact"


@pytest.mark.parametrize(
    ("key", "embed"),
    [
        (("variance", "value", "1"), lambda x, value: [value, x[0], x[1], x[2]]),
        (("variance", "ratio", "1 / 2"), lambda x, value: [value * x[0], x[0], x[1], x[2]]),
        (
            ("variance", "difference", "1 - 2"),
            lambda x, value: [x[0] + max(value, 0), x[0] - min(value, 0), x[1], x[2]],
        ),
        (
            ("correlation", "difference", "1 - 2"),
            lambda x, value: [x[0], 2 * x[2], x[1] + value / 2, x[1] - value / 2],
        ),
    ],
)
def test_each_limit_is_where_the_dense_references_r_star_reaches_its_quantile(rows, key, embed):
    for side in ("lower", "upper"):
        value = rows.loc[key][side]
        matrices = lambda theta: [symmetric(theta[g], theta[2 + g], 3) for g in range(2)]  # noqa: E731
        reference = Reference(GROUPS, matrices, lambda x, at=value: embed(x, at), [1, 0.4, 0.5], "constant", reml=True)
        assert_allclose(reference.statistics()["w_star"], stats.chi2.ppf(0.9, 1), rtol=1e-4)
    assert rows.loc[key]["lower"] < rows.loc[key]["estimate"] < rows.loc[key]["upper"]


def assert_limits_of_one_group(row, group, matrix, embed, start):
    """Against the dense reference, which is given that group alone."""
    for value in row["lower"], row["upper"]:
        reference = Reference(
            [group], lambda theta: [matrix(*theta)], partial(embed, value), [start], "constant", reml=True
        )
        assert_allclose(reference.statistics()["w_star"], stats.chi2.ppf(0.95, 1), rtol=1e-4)


def assert_variance_limits(row, group):
    assert_limits_of_one_group(row, group, partial(symmetric, p=3), lambda value, x: [value, x[0]], 0.4)


@pytest.mark.parametrize("others", [2, pytest.param(6, marks=pytest.mark.slow)])
def test_other_groups_do_not_move_a_groups_interval(others):
    groups = [*draw(5, n=[7] * others, p=3, variance=1e6, correlation=0.8), GROUPS[0]]
    rows = eqjax.hypotest(groups, "equal_correlation", tests="w").intervals().set_index(["parameter", "groups"])
    assert_variance_limits(rows.sort_index().loc["variance", str(others + 1)], GROUPS[0])


@pytest.mark.slow
def test_another_groups_boundary_does_not_cost_a_group_its_correction():
    inside, edge = draw(3, n=(9, 9), p=3, variance=1, correlation=(0.7, -0.4))
    model = eqjax.structures.random_effects
    hypothesis = eqjax.Hypothesis(eqjax.Model(model, shared=["error_variance"]), eqjax.Model(model))
    rows = eqjax.hypotest([inside, edge], hypothesis, tests="w").intervals().set_index(["parameter", "kind", "groups"])
    row = rows.loc["error_variance", "value", "1"]
    assert (row["method"], rows.loc["error_variance", "value", "2"]["method"]) == ("r*", "r (estimate on a boundary)")
    assert_limits_of_one_group(row, inside, lambda a, b: a + b * np.eye(3), lambda value, x: [x[0], value], 0.7)


def test_every_kind_of_target_shares_the_programs_of_the_test():
    result = eqjax.hypotest(draw(0), "equal_covariance", tests="w_star")
    with compilations() as names:
        rows = result.intervals()
    assert set(rows["kind"]) == {"value", "difference", "ratio"}
    assert not names


@pytest.mark.parametrize("seen_from", Starts)
def test_a_leap_to_another_maximum_does_not_cut_an_interval_short(seen_from):
    def roots(value, starts):
        yield from ()
        return Roots(-value / 2, -9.0) if value > 1 and starts >= seen_from else Roots(-value, -value)

    profile = SimpleNamespace(
        roots=roots,
        centre=0.0,
        estimate=0.0,
        range=(-np.inf, np.inf),
        is_corrected=True,
        may_turn_back=False,
        is_quick_to_search=True,
        typical_step=1.0,
    )
    limits = finish(by_profile(profile, Confidence(0.95)))
    assert_allclose(limits[1:3], stats.norm.ppf([0.025, 0.975]) * [1, 2])
    assert "irregular" in limits.method


@pytest.mark.slow
def test_a_users_structure_has_the_intervals_of_the_dense_reference():
    @eqjax.structure(variance=eqjax.positive(), correlation=eqjax.interval(-0.5, 1))
    def own(times, variance, correlation):
        return variance * (correlation + (1 - correlation) * np.eye(len(times)))

    hypothesis = eqjax.Hypothesis(eqjax.Model(own, shared=["correlation"]), eqjax.Model(own))
    rows = eqjax.hypotest(GROUPS, hypothesis, tests="w").intervals()
    assert_variance_limits(rows.iloc[0], GROUPS[0])


def test_the_ratio_of_two_instruments_is_exact():
    first, second = np.random.default_rng(0).normal(size=(2, 9, 3)) + np.arange(9)[:, None]
    (row,) = (
        eqjax.hypotest(eqjax.Data.from_instruments(first, second), "equal_precision", tests="w")
        .intervals()
        .to_dict("records")
    )
    assert_allclose(
        [row["lower"], row["upper"]],
        first.var(1).sum() / second.var(1).sum() / stats.f.ppf([0.975, 0.025], 18, 18),
    )


@pytest.mark.slow
def test_coverage_at_five_subjects():
    rate = float(
        coverage(CONTRASTS["Difference of correlations"], 2, 5, {"variance": 1, "correlation": [0.7, 0.3]}, 5_000)
    )
    assert_rate(rate, 0.95, 5_000)
