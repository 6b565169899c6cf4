"""Bias, coverage and width from the simulation engine, against exact answers and against single fits."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import eqjax
from eqjax import DataError
from tests.helpers import assert_rate

ONE_GROUP = {"n": 8, "p": 3, "truth": {"variance": 2, "correlation": 0.6}}


def between(params):
    return params["variance"] * (1 + 2 * params["correlation"])


def test_ml_has_its_known_bias_and_intervals_cover():
    """Three times a subject's mean has the variance 4.4, whose ML estimate is 4.4 chi-square(7) / 8."""
    found = eqjax.simulate("zero_correlation", tests=[], estimates=["correlation", between], **ONE_GROUP)
    rows = found.performance().set_index("parameter")
    own, ratio = rows.loc["between"], found.estimates["between"][:, 0] / 4.4
    assert own["truth"] == pytest.approx(4.4)
    assert abs(own["bias"] + 4.4 / 8) < 4 * own["bias_standard_error"]
    assert abs(own["rmse"] - 4.4 * np.sqrt(15) / 8) < 4 * own["rmse_standard_error"]
    assert own["bias_standard_error"] == pytest.approx(4.4 * ratio.std(ddof=1) / 100)
    # r* is within 1e-3 of the chi-square's own pivot, so the two can differ on very few replicates.
    is_covered = np.abs(stats.chi2.cdf(8 * ratio, 7) - 0.5) < 0.475
    assert own["coverage"] == pytest.approx(is_covered.mean(), abs=1e-3)
    assert_rate(found.performance(0.8)["coverage"][0], 0.8, 10_000)
    assert "coverage" in str(found) and found.to_dict()["performance"][1]["bias"] == own["bias"]


def test_a_width_needs_about_bonetts_sample_size():
    """Bonett (2002, Statistics in Medicine 21, 1331-1335). His formula is within a few subjects of the exact size."""
    found = eqjax.sample_size("given_correlation", truth={"variance": 1, "correlation": 0.7}, p=3, width=0.2)
    assert found.n == pytest.approx(8 * 1.96**2 * 0.3**2 * 2.4**2 / (6 * 0.2**2) + 1, abs=2)
    df = found.n - 1, 2 * found.n
    ratios = 8 * stats.f.ppf((np.arange(2_000) + 0.5) / 2_000, *df) / stats.f.ppf([[0.975], [0.025]], *df)
    assert abs(found.width - np.diff((ratios - 1) / (ratios + 2), axis=0).mean()) < 4 * found.standard_error
    assert "average width" in str(found)


@pytest.mark.slow
@pytest.mark.parametrize("dropout", [None, [0, 0.2, 0.4]])
def test_each_replicate_has_the_estimate_and_the_limits_of_its_own_fit(dropout):
    drawn = []

    def keeping(groups):
        drawn.append([np.array(own) for own in groups])
        return 0.5

    def sem(params):
        return jnp.sqrt(params["variance"] * (1 - params["correlation"]))

    setting = {"n": [7, 9], "p": 3, "truth": {"variance": [900, 400], "correlation": 0.5}, "dropout": dropout}
    found = eqjax.simulate("equal_variance", tests=keeping, estimates=["correlation", sem], replicates=6, **setting)
    model, replicates = eqjax.Model(eqjax.structures.compound_symmetry), drawn[-6:]
    fits = [eqjax.fit(groups, model, mean="constant") for groups in replicates]
    assert_allclose(found.estimates["correlation"], [fit.params["correlation"] for fit in fits], atol=1e-6)
    limits = np.array([[fit.interval(of, 0.5)[["lower", "upper"]] for of in ("correlation", sem)] for fit in fits])
    limits, plain, searched = limits.reshape(6, 4, 2), found.performance(0.5), found.performance(0.5, limits=True)
    assert_allclose(searched["width"], np.diff(limits).mean(0)[:, 0], rtol=1e-5)
    covers = ((limits[..., 0] < plain["truth"].to_numpy()) & (plain["truth"].to_numpy() < limits[..., 1])).mean(0)
    assert_allclose([plain["coverage"], searched["coverage"]], [covers, covers])


@pytest.mark.slow
def test_the_width_of_agreement_is_that_of_the_report():
    truth = {"subject_variance": 3, "rater_variance": 0.2, "error_variance": 0.8}
    found = eqjax.sample_size("given_agreement", truth=truth, p=5, width=0.35, replicates=40)
    generator, n = np.random.default_rng(0), found.n
    scales = {(n, 1): np.sqrt(3), (1, 5): np.sqrt(0.2), (n, 5): np.sqrt(0.8)}
    tables = (sum(generator.normal(0, scale, shape) for shape, scale in scales.items()) for _ in range(25))
    widths = [np.diff(eqjax.reliability([table]).to_frame().iloc[1][["lower", "upper"]])[0] for table in tables]
    assert abs(found.width - np.mean(widths)) < 4 * np.hypot(found.standard_error, stats.sem(widths))


def test_a_study_keeps_its_estimates_in_a_checkpoint(tmp_path, monkeypatch):
    truths = {"weak": {"correlation": 0.2}, "strong": {"correlation": 0.6}}
    setting = {"p": 3, "tests": "w", "estimates": "correlation", "limits": True, "replicates": 300}
    grid = {"truth": truths, "n": [[8], [12]]}
    arguments = {"grid": grid, "truth": {"variance": 2}, "piece_size": 200, "checkpoint": tmp_path, **setting}
    table = eqjax.study("zero_correlation", **arguments)
    alone = eqjax.simulate("zero_correlation", **ONE_GROUP | setting).performance().iloc[0]
    (row,) = table.query("truth == 'strong' and n_1 == 8 and parameter == 'correlation'").to_dict("records")
    assert [row[name] for name in ("true_value", "bias", "coverage", "width")] == pytest.approx(
        alone[["truth", "bias", "coverage", "width"]].tolist()
    )
    monkeypatch.setattr("eqjax.simulation.running.Runner.run", None)
    assert eqjax.study("zero_correlation", **arguments).equals(table)

    ax = eqjax.plot.power(table)
    assert [text.get_text() for text in ax.get_legend().texts] == ["w", "weak", "strong"]
    lines = [container.lines[0] for container in ax.containers]
    assert [(line.get_linestyle(), list(line.get_xdata())) for line in lines] == [("-", [8, 12]), ("--", [8, 12])]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimates": "corelation"}, "correlation"),
        ({"estimates": lambda params: np.sqrt(params["variance"])}, "jax.numpy"),
        ({"limits": True}, "Name some"),
        ({"estimates": [lambda params: params["variance"], lambda params: params["correlation"]]}, "one name"),
    ],
)
def test_what_cannot_be_estimated_is_refused(options, message):
    with pytest.raises(DataError, match=message):
        eqjax.simulate("zero_correlation", **ONE_GROUP, **options)
