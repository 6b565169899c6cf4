"""Effects on the mean as simulated hypotheses, and their calibrated tests on data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import eqjax
from eqjax import DataError, Effect
from tests.helpers import assert_rate

SYMMETRIC = {"variance": 4, "correlation": 0.5}
INTERACTION = Effect("compound_symmetry", mean="~ group * C(occasion)", contrast="group:C(occasion)")


@pytest.mark.slow
def test_an_interaction_has_the_power_of_its_f_test():
    means = np.array([[10, 10, 10], [10, 11, 12]])
    found = eqjax.simulate(INTERACTION, n=[8, 8], p=3, truth={**SYMMETRIC, "mean": means}, replicates=4_000)
    shift = 8 / 2 * 3 * np.var(means[1] - means[0]) / 2
    assert_rate(found.rejection_rate()["kenward_roger"], stats.ncf.sf(stats.f.ppf(0.95, 2, 28), 2, 28, shift), 4_000)
    assert_allclose(found.pvalues["satterthwaite"], stats.f.sf(found.statistics["kenward_roger"], 2, 28), rtol=1e-5)


@pytest.mark.slow
def test_a_sample_size_is_that_of_the_t_test():
    effect = Effect("compound_symmetry", mean="~ group", contrast={"group[2]": 1})
    truth = {**SYMMETRIC, "mean": {"group[2]": 1.5}}
    found = eqjax.sample_size(effect, p=3, truth=truth, alternative="greater", replicates=4_000)
    n = np.array([found.n - 1, found.n])
    below, at = stats.nct.sf(stats.t.ppf(0.95, 2 * n - 2), 2 * n - 2, 1.5 / np.sqrt(8 / 3 * 2 / n))
    assert_rate(found.power, at, 4_000)
    assert below < 0.8 + 4 * found.standard_error


@pytest.mark.slow
@pytest.mark.parametrize("shared", ["all", []])
def test_each_replicate_has_the_pvalues_of_its_own_fit(shared):
    drawn = []

    def keeping(groups):
        drawn.append([np.array(own) for own in groups])
        return 0.5

    model = eqjax.Model(eqjax.structures.unstructured, shared=shared)
    truth = {"variance": 9, "correlation": 0.5, "mean": [[5, 6, 7], [5, 8, 9]]}
    setting = {"n": [10, 14], "p": 3, "dropout": [0, 0.1, 0.25], "truth": truth, "replicates": 5}
    effect, methods = Effect(model, contrast="group:occasion"), ["kenward_roger", "satterthwaite"]
    found = eqjax.simulate(effect, tests=[*methods, keeping], **setting)
    assert [np.isnan(own).sum(0).tolist() for own in drawn[-1]] == [[0, 1, 3], [0, 1, 4]]
    fits = [eqjax.fit(groups, model, estimator="reml") for groups in drawn[-5:]]
    for method in methods:
        assert_allclose(found.pvalues[method], [fit.anova(method)["pvalue"].iloc[-1] for fit in fits], rtol=1e-4)


@pytest.mark.slow
def test_calibration_gives_an_exact_test_back():
    fit = eqjax.fit(eqjax.example(), "compound_symmetry", estimator="reml")
    exact, calibrated = fit.anova()["pvalue"], fit.anova("calibrated", resamples=9_999)
    assert_rate(calibrated["pvalue"]["group:occasion"], exact["group:occasion"], 9_999)
    assert calibrated["pvalue"]["occasion"] == 1e-4
    assert "9,999 resamples" in " ".join(calibrated.attrs["notes"])

    (row,) = fit.differences("group", method="calibrated").to_dict("records")
    reach = (row["upper"] - row["estimate"]) / row["standard_error"]
    assert_rate(2 * stats.t.sf(reach, 25), 0.05, 1_999)
    weights = {"group[Female]": 1, **{f"group[Female]:occasion[{age}]": 0.25 for age in (10, 12, 14)}}
    for beyond, expected in (0.999, 101 / 2_000), (1.001, 100 / 2_000):
        value = row["estimate"] + beyond * reach * row["standard_error"]
        assert (fit.contrast(weights, "calibrated", value)["pvalue"][0] > 0.05) == (expected > 0.05)


@pytest.mark.slow
def test_a_calibrated_effect_holds_its_level():
    found = eqjax.simulate(
        INTERACTION, n=[4, 4], p=3, truth=SYMMETRIC, tests="calibrated", resamples=19, replicates=4_000
    )
    assert_rate(found.rejection_rate()["calibrated"], 0.05, 4_000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(
            ({"dropout": bad}, "dropout")
            for bad in (0.1, [0, 0.1], [0.1, 0.1, 0.2], [0, 0.3, 0.2], [0, 0, 1], [0, 0, 0.99])
        ),
        ({"mean": "constant"}, "its own mean"),
        ({"margin": 0.1}, "no margin"),
        ({"alternative": "less"}, "one row"),
        ({"tests": "w_star"}, "kenward_roger"),
        ({"hypothesis": Effect("ar1", contrast="arm")}, "group:occasion"),
        ({"hypothesis": Effect("ar1", contrast={"group[3]": 1})}, "coefficient"),
    ],
)
def test_what_does_not_suit_an_effect_is_refused(options, message):
    with pytest.raises(DataError, match=message):
        eqjax.simulate(**{"hypothesis": INTERACTION, "n": [8, 8], "p": 3, "truth": SYMMETRIC} | options)
