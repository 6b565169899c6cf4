import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import eqjax
from tests import studies
from tests.fitting import trials
from tests.helpers import draw

matplotlib.use("Agg")


@pytest.fixture(scope="module")
def result():
    return eqjax.hypotest(
        dict(zip([r"$\notmath$", "b"], draw(0, n=(9, 9), variance=1, correlation=0.5), strict=True)),
        "equal_correlation",
    )


@pytest.fixture
def ax():
    return Figure().subplots()


def test_estimates_with_labels_as_text(result, ax):
    assert eqjax.plot.estimates(result, ax=ax) is ax
    ax.figure.draw_without_rendering()  # this would raise if the label were read as mathematics
    assert_allclose(ax.lines[-1].get_ydata(), result.reliability()["estimate"][::2])
    limits = result.intervals(contrasts=False).query("parameter == 'correlation'")[["lower", "upper"]][:2]
    assert_allclose([segment[:, 1] for segment in ax.collections[0].get_segments()], limits)


@pytest.mark.parametrize(("roles", "label"), [({}, "visit"), ({"time": "day"}, "day")])
def test_the_readings_stand_on_the_axis_that_is_named(roles, label, ax):
    table = studies.trial(jitter=0.3)
    eqjax.plot.data(studies.read(table, occasion="visit", **roles), ax=ax)
    x, y = np.hstack([line.get_data() for line in ax.lines])
    assert_allclose(y[np.isfinite(y)], table["score"])
    assert_allclose(x[np.isfinite(x)], table["day"] if roles else table["visit"].str[1].astype(int))
    assert (ax.get_xlabel(), "V1" in [tick.get_text() for tick in ax.get_xticklabels()]) == (label, not roles)


def test_the_simulated_null(result):
    ax = eqjax.plot.null_distribution(result)
    heights, edges, _ = ax.patches[0].get_data()
    assert 0.99 < heights @ np.diff(edges) <= 1
    assert ax.lines[-1].get_xdata()[0] == result.statistic


def test_a_profile_crosses_its_limit_at_the_interval(result, ax):
    x, y = eqjax.plot.profile(result, "correlation", ax=ax).lines[1].get_data()
    inside = x[y > ax.lines[2].get_ydata()[0]]
    assert_allclose(
        inside[[0, -1]],
        result.intervals(contrasts=False).iloc[-1][["lower", "upper"]].astype(float),
        atol=x[1] - x[0],
    )


def test_size(ax):
    found = eqjax.simulate(
        "equal_correlation", n=[5, 5], p=4, truth={"variance": 1, "correlation": 0}, replicates=1_000
    )
    line = next(line for line in eqjax.plot.size(found, ax=ax).lines if line.get_label() == "w")
    assert dict(zip(*line.get_data(), strict=True))[0.05] == found.rejection_rate()["w"]


def test_power(ax):
    curve = pd.DataFrame(
        {"truth": 0, "n": [20, 10], "test": "w", "level": 0.05, "power": [0.8, 0.4], "standard_error": 0.01}
    )
    assert eqjax.plot.power(curve, ax=ax).lines[0].get_xydata().tolist() == [[10, 0.4], [20, 0.8]]


@pytest.mark.slow
def test_a_group_that_starts_with_an_underscore_is_in_the_legends():
    from matplotlib.figure import Figure

    data = eqjax.Data.from_arrays(dict(zip(["_a", "b", "c"], draw(0), strict=True)))
    result = eqjax.hypotest(data, "equal_correlation", tests="w")
    for plot, drawn in (("data", data), ("influence", result), ("covariances", eqjax.fit(data, "compound_symmetry"))):
        legend = getattr(eqjax.plot, plot)(drawn, ax=Figure().subplots()).get_legend()
        assert legend.get_texts()[0].get_text().startswith("_a")


@pytest.mark.parametrize("kind", ["means", "differences"])
@pytest.mark.parametrize("by", [None, "visit", ["week", "sex"]])
@pytest.mark.slow
def test_means_and_differences_stand_with_their_intervals(kind, by, ax):
    table = trials.trial((4, 4, 4)).replace({"arm": {"A": r"$\notmath$"}})
    mean = "~ arm * visit" if by == "visit" else "~ arm * week + sex"
    rows = getattr(eqjax.fit(trials.read(table), "spherical", mean=mean, estimator="reml"), kind)("arm", by=by)
    getattr(eqjax.plot, kind)(rows, ax=ax).figure.draw_without_rendering()
    points = np.concatenate([line.get_ydata() for line in ax.lines if line.get_marker() == "o"])
    bars = [line.get_ydata() for line in ax.lines if line.get_linewidth() == 2]
    assert_allclose(
        np.column_stack([points, bars])[points.argsort()], rows.sort_values("estimate")[["estimate", "lower", "upper"]]
    )
