"""Where an exact test exists, Kenward and Roger's method gives it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import eqjax
from tests.fitting.trials import read, trial


def wide(table):
    return [own.pivot(index="id", columns="visit", values="y").to_numpy() for _, own in table.groupby("arm")]


def hotelling(first, second):
    (n, p), m = first.shape, len(second)
    pooled = ((n - 1) * np.cov(first.T) + (m - 1) * np.cov(second.T)) / (n + m - 2)
    gap, df = first.mean(0) - second.mean(0), n + m - p - 1
    f = n * m / (n + m) * gap @ np.linalg.solve(pooled, gap) * df / (p * (n + m - 2))
    return [f, p, df, stats.f.sf(f, p, df)]


@pytest.mark.parametrize(
    "n", [(7, 9), *(pytest.param(n, marks=pytest.mark.slow) for n in [(3, 4), (3, 3), (2, 3)])], ids=str
)
def test_hotellings_test(n):
    """The small arms give 4, 3, 2 and 1 denominator df, where the moments that the method matches do not exist."""
    table = trial(n)
    fit = eqjax.fit(read(table), "unstructured", mean="~ arm * visit", estimator="reml")
    first, second = wide(table)
    assert_allclose(fit.anova().loc["arm:visit"], hotelling(np.diff(first), np.diff(second)), rtol=1e-5)
    rows = [{"arm[B]": 1}, {"arm[B]": 1, "arm[B]:visit[V2]": 1}, {"arm[B]": 1, "arm[B]:visit[V3]": 1}]
    assert_allclose(fit.contrast(rows).iloc[0], hotelling(first, second), rtol=1e-5)
    assert "rough" not in str(fit.anova())

    found, exact = fit.differences("arm", by="visit"), stats.ttest_ind(second, first)
    assert_allclose(found["pvalue"], exact.pvalue, rtol=1e-6)
    assert_allclose(found[["lower", "upper"]].T, exact.confidence_interval(), rtol=1e-6)


@pytest.mark.slow
def test_a_covariance_by_group_gives_welchs_test():
    table = trial()
    fit = eqjax.fit(read(table), eqjax.Model(eqjax.structures.unstructured), mean="~ arm * visit", estimator="reml")
    first, second = wide(table)
    found, welch = fit.differences("arm", by="visit", level=0.9), stats.ttest_ind(second, first, equal_var=False)
    assert_allclose(found[["df", "pvalue"]].T, [welch.df, welch.pvalue], rtol=1e-6)
    assert_allclose(found[["lower", "upper"]].T, welch.confidence_interval(0.9), rtol=1e-6)


@pytest.mark.parametrize("blocks", [5, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("method", ["kenward_roger", "satterthwaite"])
def test_the_split_plot(blocks, method):
    generator, shape = np.random.default_rng(1), (blocks, 3, 4)
    y = sum(
        size * generator.normal(size=each) for size, each in ((20, (blocks, 1, 1)), (4, (blocks, 3, 1)), (1, shape))
    )
    labels = {
        name: [f"{name}{each}" for each in index.ravel()] for name, index in zip("bvn", np.indices(shape), strict=True)
    }
    data = eqjax.read(pd.DataFrame({**labels, "y": y.ravel()}), subject="b", value="y", covariates=["v", "n"])
    fit = eqjax.fit(data, eqjax.structures.components("b", "b:v"), mean="~ v * n", estimator="reml")

    def mean_square(*kept):
        effect, df = y, 1
        for axis in range(3):
            effect = effect - effect.mean(axis, keepdims=True) if axis in kept else effect.mean(axis, keepdims=True)
            df *= shape[axis] - 1 if axis in kept else 1
        return (effect**2).mean() * y.size / df

    whole, within = mean_square(0, 1), (mean_square(0, 2) + 2 * mean_square(0, 1, 2)) / 3
    expected = [
        [mean_square(1) / whole, 2, 2 * (blocks - 1)],
        [mean_square(2) / within, 3, 9 * (blocks - 1)],
        [mean_square(1, 2) / within, 6, 9 * (blocks - 1)],
    ]
    assert not fit.boundary
    assert_allclose(fit.anova(method)[["f", "df", "denominator_df"]], expected, rtol=1e-6)


def test_a_known_covariance_gives_the_normal_test():
    table = trial()
    known = eqjax.Model(eqjax.structures.spherical, fixed={"variance": 4.0})
    fit = eqjax.fit(read(table), known, mean="~ arm", estimator="reml")
    first, second = wide(table)
    z = (second.mean() - first.mean()) / np.sqrt(4 / first.size + 4 / second.size)
    for pvalue in fit.anova()["pvalue"], fit.anova("satterthwaite")["pvalue"], fit.differences("arm")["pvalue"]:
        assert_allclose(pvalue, 2 * stats.norm.sf(abs(z)), rtol=1e-6)
