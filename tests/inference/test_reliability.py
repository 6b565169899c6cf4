"""Several instruments, one-sided tests, a given correlation, and intraclass correlations by their names."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import eqjax
from eqjax import Data, DataError, Hypothesis, Model, cli, structures
from tests.helpers import FIVE, assert_rate, draw, statistics
from tests.studies import read, trial

slow = pytest.mark.slow
INPUTS = Path(__file__).parents[1] / "faults/inputs"
RIGHT = json.loads((INPUTS / "right.json").read_text())
COLUMNS = {"subject": "subject", "occasion": "occasion", "value": "value"}
NULLS = ("equal_repeatability", "equal_reliability")


def instruments(name):
    return eqjax.read(INPUTS / f"{name}.csv", instrument="instrument", **COLUMNS)


def assert_right(data, right, hypothesis):
    result = eqjax.hypotest(data, hypothesis, tests="w")
    errors = dict(zip(data.instruments, result.alternative.params["error_variance"][0], strict=True))
    assert result.statistic == pytest.approx(right[hypothesis], abs=1e-5)
    assert_allclose([errors[name] for name in right["instruments"]], right["error_variance"], rtol=1e-5)


@pytest.mark.parametrize("hypothesis", NULLS)
@pytest.mark.parametrize("name", ["three_instruments", pytest.param("subject_by_instrument", marks=slow)])
def test_the_likelihood_ratios_of_dense_fits(name, hypothesis):
    assert_right(instruments(name), RIGHT[name], hypothesis)


@pytest.mark.shared
@pytest.mark.parametrize("hypothesis", NULLS)
@pytest.mark.parametrize("name", ["sbp", "pefr"])
def test_real_instruments(shared, name, hypothesis):
    table, right = pd.read_csv(shared / f"peer-cases/{name}.csv"), RIGHT[f"peer-cases/{name}"]
    data = eqjax.read(
        table[table["instrument"].isin(right["instruments"])], instrument="instrument", subject="subject", value="value"
    )
    assert_right(data, right, hypothesis)


def test_error_variances_have_exact_intervals_and_pairs():
    table = pd.read_csv(INPUTS / "three_instruments.csv")
    squares = 2 * table.groupby(["instrument", "subject"])["value"].var().groupby("instrument").sum()
    result = eqjax.hypotest(instruments("three_instruments"), "equal_repeatability", tests="w")
    rows = result.intervals().set_index("groups")[["lower", "upper"]]
    assert_allclose(rows.loc["C"], squares["C"] / stats.chi2.isf([0.025, 0.975], 60))
    assert_allclose(rows.loc["A / C"], squares["A"] / squares["C"] / stats.f.isf([0.025, 0.975], 60, 60))
    assert_allclose(rows.loc["common"], squares.sum() / stats.chi2.isf([0.025, 0.975], 180))
    bartlett = 60 * np.log((squares["B"] + squares["C"]) ** 2 / 4 / squares["B"] / squares["C"])
    assert result.pairwise().iloc[2][["first", "second", "statistic"]].tolist() == ["B", "C", pytest.approx(bartlett)]


@slow
def test_gaps_unequal_readings_and_a_singular_subject_covariance():
    generator = np.random.default_rng(0)
    levels = generator.normal(size=(12, 1))
    readings = [levels + generator.normal(size=(12, p)) for p in (2, 3, 2)]
    readings = [x - x.mean(1, keepdims=True) + levels * scale for x, scale in zip(readings, (2, 2, -1), strict=True)]
    readings[0][0], readings[1][1, 0] = np.nan, np.nan
    first, second = (eqjax.hypotest(Data.from_instruments(*readings), name, tests="w").alternative for name in NULLS)
    assert first.loglik == pytest.approx(second.loglik, abs=1e-7)  # two parameterizations of one model
    assert (first.boundary, second.boundary) == (("subject_covariance",), ("subject_correlation",))
    assert_allclose(second.params["subject_correlation"][0], [1, -1, -1], atol=1e-6)


@pytest.mark.slow
def test_an_instrument_that_hardly_sees_the_subjects_is_on_the_boundary():
    """The second's means vary less than its errors alone would make them, so no interior point is stationary."""
    one, other = np.linalg.qr(np.vander(np.arange(10.0), 3, increasing=True))[0].T[1:, :, None] * np.sqrt(10)
    errors = np.array([1.0, -1.0])
    # Unseen, the second's means count as errors: the mean squares are 2 for both errors, and 0.98 for those means.
    unseen = 10 * (3 * np.log(4.98 / 3) - np.log(2) - 2 * np.log(2.98 / 2))
    for seen in np.geomspace(1e-2, 1e-6, 100):
        data = Data.from_instruments(2 * one + errors, 0.7 * other + seen * one + errors)
        result = eqjax.hypotest(data, "equal_repeatability", tests="w", estimator="ml")
        assert result.statistic == pytest.approx(unseen, abs=1e-7 + seen**2)
        if seen > 1e-4:  # below, the likelihood cannot tell the boundary from its surroundings
            assert result.null.boundary == result.alternative.boundary == ("subject_covariance",), seen


def test_what_instruments_cannot_answer_is_refused_and_warned_of():
    with pytest.raises(DataError, match="Use equal_repeatability"):
        eqjax.hypotest(instruments("three_instruments"), "equal_precision")
    with pytest.raises(DataError, match="read no subject twice"):
        eqjax.hypotest(Data.from_instruments(*np.split(draw(0)[1], [1], axis=1)), "equal_reliability")
    (warning,) = eqjax.hypotest(instruments("subject_by_instrument"), "equal_precision", tests="w").warnings
    assert "subject-by-instrument effect" in warning and "equal_repeatability" in warning
    same = eqjax.read(INPUTS / "same_subjects.csv", group="group", **COLUMNS)
    assert "equal_reliability" in eqjax.hypotest(same, "equal_correlation", tests="w").warnings[0]


@pytest.mark.parametrize("side", ["greater", "less"])
def test_a_given_correlation_has_its_exact_p_value(side):
    data = eqjax.read(INPUTS / "one_sided.csv", group="group", **COLUMNS)
    result = eqjax.hypotest(
        data, "given_correlation", correlation=0.7, alternative=side, tests=["calibrated", "w", "w_star"]
    )
    assert result.pvalue == pytest.approx(RIGHT["one_sided"][side], rel=1e-9) and result.tests["calibrated"].exact
    assert result.tests["w_star"].pvalue == pytest.approx(result.pvalue, abs=1e-4)
    r = -np.sqrt(result.tests["w"].statistic)
    assert result.tests["w"].pvalue == pytest.approx(stats.norm.sf(r if side == "greater" else -r))
    assert f"the correlation is {side} than 0.7" in " ".join(str(result).split())
    own = Hypothesis(
        Model(structures.compound_symmetry, fixed={"correlation": 0.7}), Model(structures.compound_symmetry)
    )
    simulated = eqjax.hypotest(data, own, alternative=side, tests="calibrated")
    assert_rate(simulated.pvalue, RIGHT["one_sided"][side], 9_999)
    assert "fixed correlation = 0.7" in " ".join(str(simulated).split())


@slow
def test_a_direction_acts_on_every_test_of_two_groups():
    results = {
        side: eqjax.hypotest(eqjax.example(), "equal_correlation", mean="free", alternative=side)
        for side in ("two-sided", "greater", "less")
    }
    for name in ("calibrated", "robust", *FIVE):
        both, greater, less = (result.tests[name].pvalue for result in results.values())
        assert greater + less == pytest.approx(1, abs=2e-4) and less < 0.15
        assert name not in FIVE or less == pytest.approx(both / 2)
    assert "the correlation in 'Male' is less than the correlation in 'Female'" in " ".join(
        str(results["less"]).split()
    )


def test_several_constraints_stay_two_sided():
    one, two = (
        eqjax.hypotest(draw(0), "equal_correlation", tests=FIVE, alternative=side) for side in ("less", "two-sided")
    )
    assert one.tests == two.tests and "w, w_star, w_star_star, score, wald stayed two-sided" in one.warnings[0]


@slow
def test_one_coefficient_has_a_direction():
    models = (Model(structures.spherical, shared="all", mean=mean) for mean in ("~ arm", "~ arm + dose"))
    table = trial(n=(8, 8)).assign(dose=lambda rows: -rows["dose"])
    result = eqjax.hypotest(read(table), Hypothesis(*models), tests="w_star", alternative="less")
    x = np.column_stack([np.ones(64), table["arm"] == "B", table["dose"]])
    beta, (squares,), *_ = np.linalg.lstsq(x, table["score"])
    t = beta[2] / np.sqrt(squares / 61 * np.linalg.inv(x.T @ x)[2, 2])
    assert result.pvalue == pytest.approx(stats.t.cdf(t, 61), rel=0.01) and "coefficient dose is less" in " ".join(
        str(result).split()
    )


@slow
def test_one_sided_power_is_that_of_the_f_law():
    setting = {
        "n": 20,
        "p": 3,
        "correlation": 0.5,
        "alternative": "greater",
        "truth": {"variance": 1, "correlation": 0.7},
    }
    expected = stats.f.sf(stats.f.isf(0.05, 19, 40) * 4 / 8, 19, 40)
    rates = eqjax.simulate("given_correlation", **setting, tests=["calibrated", "w_star"]).rejection_rate()
    for rate in rates.values():
        assert_rate(rate, expected, 10_000)
    (row,) = eqjax.power("given_correlation", **setting).itertuples()
    assert abs(row.power - expected) < 4 * row.standard_error


# From pingouin 0.7.0, intraclass_corr: the boys' and then the girls' estimate and limits, for one reading and for four.
PINGOUIN = {
    "constant": [
        [0.19199975, -0.02051493, 0.49895355],
        [0.48730925, -0.08744129, 0.79932943],
        [0.64750090, 0.37355764, 0.86872894],
        [0.88020433, 0.70460208, 0.96359837],
    ],
    "free": [
        [0.47898681, 0.22846142, 0.7332859],
        [0.78620367, 0.542218, 0.91664814],
        [0.86839266, 0.71240701, 0.95731063],
        [0.96349491, 0.90832874, 0.98897466],
    ],
}


@pytest.mark.parametrize(
    ("mean", "forms"), [("constant", ["ICC(1,1)", "ICC(1,k)"]), ("free", ["ICC(3,1)", "ICC(3,k)"])]
)
def test_the_forms_and_alpha_are_pingouins(mean, forms):
    result = eqjax.hypotest(eqjax.example(), "equal_correlation", mean=mean, tests=FIVE)
    rows = result.reliability()
    assert rows["form"].tolist() == forms * 2 and forms[0] in str(result)
    assert_allclose(rows[["estimate", "lower", "upper"]], PINGOUIN[mean], atol=1e-7)


def test_published_correlations_give_the_tests_of_their_data(capsys):
    icc = [PINGOUIN["constant"][0][0], PINGOUIN["constant"][2][0]]
    published, raw = (
        eqjax.hypotest(data, "equal_correlation", tests=FIVE)
        for data in (Data.from_icc(icc, n=[16, 11], p=4), eqjax.example())
    )
    for name in ("w", "w_star", "score"):
        assert statistics(published)[name] == pytest.approx(statistics(raw)[name], abs=1e-6)
    assert "variance " not in str(published)
    assert not cli.app(
        ["test", "--icc", "0.6,0.8", "--n", "20", "--p", "2,5", "--tests", ",".join(FIVE), "--json"],
        standalone_mode=False,
    )
    assert_allclose([row["estimate"] for row in json.loads(capsys.readouterr().out)["reliability"][::2]], [0.6, 0.8])
    with pytest.raises(DataError, match="say nothing of the variances"):
        eqjax.hypotest(published.data, "equal_covariance")
    with pytest.raises(DataError, match="impossible"):
        Data.from_icc([0.5, -0.6], n=10, p=3)
