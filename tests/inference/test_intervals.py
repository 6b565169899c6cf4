import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import eqjax
from benchmarks.coverage import coverage
from eqjax.inference.profile import Target
from tests.helpers import assert_rate, draw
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


def test_coverage_at_five_subjects():
    rate = coverage(
        Target("correlation", "difference", ("1", "2")),
        {"variance": 1, "correlation": [0.7, 0.3]},
        2,
        5,
        replicates=5_000,
    )
    assert_rate(rate, 0.95, 5_000)
