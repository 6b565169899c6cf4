"""Bartlett's test of the instruments' errors, and verdicts where a chi-square law does not hold."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import eqjax
from eqjax import DataError, FitError
from tests.classical.draws import assert_uniform
from tests.helpers import assert_rate

ROLES = {"subject": "id", "instrument": "rater", "occasion": "trial", "value": "y"}


def ratings(seed, subjects=8, raters=3, trials=3, groups=1):
    generator = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product(
        map(range, (groups, subjects, raters, trials)), names=["arm", "id", "rater", "trial"]
    )
    effects = 3 * generator.normal(size=(groups, subjects, 1, 1)) + generator.normal(size=(groups, subjects, raters, 1))
    values = effects + generator.normal(size=(groups, subjects, raters, trials))
    return pd.DataFrame({"y": values.ravel(), "x": generator.normal(size=values.size)}, index).reset_index()


def errors(rows, *terms):
    """Each rater's residual sum of squares and degrees of freedom, by least squares with a mean for each subject."""
    for _, own in rows.groupby("rater"):
        x = np.column_stack([pd.get_dummies(own["id"]).astype(float), *(term(own) for term in terms)])
        coefficients, _, rank, _ = np.linalg.lstsq(x, own["y"])
        yield ((own["y"] - x @ coefficients) ** 2).sum(), len(own) - rank


@pytest.mark.parametrize(
    ("mean", "terms"),
    [
        (None, []),
        ("free", [lambda own: pd.get_dummies(own["trial"]).astype(float)]),
        ("~ C(rater) + x", [lambda own: own["x"]]),
    ],
)
@pytest.mark.slow
def test_the_statistic_with_gaps_under_every_mean(mean, terms):
    rows = ratings(0).sample(frac=0.85, random_state=0)
    test = eqjax.hypotest(eqjax.read(rows, **ROLES, covariates="x"), "equal_repeatability", mean=mean, tests="bartlett")
    squares, df = np.array(list(errors(rows, *terms))).T
    ratio = df.sum() * np.log(squares.sum() / df.sum()) - df @ np.log(squares / df)
    assert test.statistic == pytest.approx(ratio / (1 + ((1 / df).sum() - 1 / df.sum()) / 6))
    variances = np.random.default_rng(0).chisquare(df, (200_000, 3))
    simulated = df.sum() * np.log(variances.sum(1) / df.sum()) - np.log(variances / df) @ df
    assert_rate(np.mean(simulated >= ratio), test.pvalue, 200_000)


def test_two_raters_have_the_f_test_on_one_side():
    rows = ratings(1, raters=2)
    (first, df), (second, _) = errors(rows)
    for side, tail in (("greater", stats.f.sf), ("less", stats.f.cdf)):
        result = eqjax.hypotest(eqjax.read(rows, **ROLES), "equal_repeatability", tests="bartlett", alternative=side)
        assert result.pvalue == pytest.approx(tail(first / second, df, df))


@pytest.mark.slow
@pytest.mark.parametrize("mean", [None, "free"])
def test_it_is_exact_in_a_simulation_of_two_groups(mean):
    truth = {"subject_covariance": np.eye(3) + 2, "error_variance": [[1.0] * 3, [9.0] * 3]}
    found = eqjax.simulate(
        "equal_repeatability",
        n=[3, 4],
        p=[2, 2, 3],
        truth=truth,
        mean=mean,
        tests="bartlett",
        replicates=4_000,
        keep=True,
    )
    assert_uniform(found.pvalues["bartlett"])


@pytest.mark.slow
def test_raters_who_share_only_some_subjects_get_that_test_alone():
    rows = ratings(2).query("(rater != 0 or id < 4) and (rater != 2 or id >= 4)")
    data = eqjax.read(rows, **ROLES)
    result = eqjax.hypotest(data, "equal_repeatability")
    assert list(result.tests) == ["bartlett"] and "errors alone" in result.omitted["calibrated"]
    squares, df = np.array(list(errors(rows))).T
    limits = result.intervals().query("parameter.str.contains('error_variance')").iloc[0][["lower", "upper"]]
    np.testing.assert_allclose(limits.to_numpy(float), squares[0] / stats.chi2.ppf([0.975, 0.025], df[0]))
    with pytest.raises(DataError, match="errors alone"):
        eqjax.hypotest(data, "equal_repeatability", tests="w")


def test_it_answers_where_the_whole_model_has_no_maximum(monkeypatch):
    from eqjax.procedures import observed

    def failing(problem, *arguments):
        if not problem.alternative.structure.errors_alone:
            raise FitError("no maximum")
        return solve(problem, *arguments)

    solve, data = observed.solve_observed, eqjax.read(ratings(3, raters=2), **ROLES)
    monkeypatch.setattr(observed, "solve_observed", failing)
    assert eqjax.hypotest(data, "equal_repeatability").recommended == "bartlett"


def test_no_verdict_rejects_on_a_chi_square_law_at_a_boundary():
    rows = ratings(4, subjects=12, raters=2)
    errors = rows["y"] - rows.groupby(["id", "rater"])["y"].transform("mean")
    rows["y"] = rows["id"] + errors * (1 + 3 * rows["rater"])  # the raters agree on every subject's mean
    result = eqjax.hypotest(eqjax.read(rows, **ROLES), "equal_repeatability", tests="w")
    text = " ".join(str(result).split())
    assert result.pvalue < 1e-4 and result.alternative.boundary == ("subject_covariance",)
    assert text.startswith("No verdict") and "reject" not in text and "tests='calibrated'" in text
    assert not result.pairwise()["differ"].any()


@pytest.mark.slow
def test_the_checks_of_instruments_are_silent_on_clean_data():
    alarms = 0
    for seed in range(200):
        result = eqjax.hypotest(eqjax.read(ratings(seed), **ROLES), "equal_repeatability", tests="bartlett")
        alarms += any("replicate" in warning for warning in result.warnings)
    assert alarms <= 4  # two checks at .002 expect 0.8, and give five or more once in 700 runs
