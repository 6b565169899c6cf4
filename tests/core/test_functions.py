"""Constraints on functions of the parameters, against references that solve for one parameter by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import eqjax
from eqjax import DataError, Hypothesis, Model, structures
from tests.core.test_skovgaard_beyond_occasions import CASES, TESTS, assert_matches
from tests.helpers import FIVE, assert_rate, compilations, draw, statistics, with_gaps
from tests.oracles.dense import Reference, autoregressive, jacobian, symmetric
from tests.oracles.equicorrelation import Groups

SYMMETRIC = structures.compound_symmetry
TWO = draw(2, n=(6, 5), p=3, variance=(1, 2), correlation=(0.6, 0.3))


def heritability(p):
    return 2 * (p["correlation"][0] - p["correlation"][1])


def error_variance(p):
    return p["variance"] * (1 - p["correlation"])


def memory(p):
    return jnp.log(p["correlation"][1]) / jnp.log(p["correlation"][0])


def against_free(structure=SYMMETRIC, **constraints):
    return Hypothesis(Model(structure, **constraints), Model(structure))


def two_matrices(theta):
    return [symmetric(theta[g], theta[2 + g], 3) for g in range(2)]


@pytest.mark.parametrize(
    ("name", "hypothesis"),
    [
        ("heritability", against_free(fixed={heritability: 0.3})),
        pytest.param("equal_error", against_free(shared=[error_variance]), marks=pytest.mark.slow),
        pytest.param("memory", against_free(structures.ar1, fixed={memory: 1.5}), marks=pytest.mark.slow),
    ],
)
def test_the_reference_nulls(name, hypothesis):
    groups = [np.array(x, float) for x in CASES[name]["groups"]]
    assert_matches(eqjax.hypotest(groups, hypothesis, tests=TESTS), CASES[name])


@pytest.mark.parametrize(
    ("mean", "estimator"),
    [
        ("constant", "ml"),
        pytest.param("parallel", "ml", marks=pytest.mark.slow),
        pytest.param("parallel", "reml", marks=pytest.mark.slow),
    ],
)
def test_a_curved_null_with_gaps_has_the_dense_references_statistics(mean, estimator):
    groups = with_gaps(TWO, ((0, 0, 2), (1, 2, 0)))
    embed = lambda x: np.array([x[0] / (1 - x[1]), x[0] / (1 - x[2]), x[1], x[2]])  # noqa: E731
    expected = Reference(groups, two_matrices, embed, [1, 0.4, 0.4], mean, reml=estimator == "reml")
    result = eqjax.hypotest(groups, against_free(shared=[error_variance]), mean=mean, estimator=estimator, tests=FIVE)
    assert statistics(result) == pytest.approx(expected.statistics(), abs=2e-5)
    assert_allclose(np.ptp(error_variance(result.null.params)), 0, atol=1e-9)

    curvature = -jacobian(lambda at: jacobian(lambda x: expected.loglik(expected.embed(x)), at), expected.null)
    to_parameters = jacobian(expected.embed, expected.null)[-4:]
    errors = np.sqrt(np.diag(to_parameters @ np.linalg.inv(curvature) @ to_parameters.T))
    assert_allclose(np.concatenate(list(result.null.standard_errors.values())), errors, rtol=1e-4)


@pytest.mark.slow
def test_the_alternative_may_have_equations_too():
    """The reference takes the common error variance as a parameter, so its alternative has none."""
    null = Model(SYMMETRIC, shared=[error_variance], fixed={heritability: 0.2})
    result = eqjax.hypotest(TWO, Hypothesis(null, Model(SYMMETRIC, shared=[error_variance])), tests=FIVE)
    matrices = lambda theta: [symmetric(theta[0] / (1 - rho), rho, 3) for rho in theta[1:]]  # noqa: E731
    expected = Reference(TWO, matrices, lambda x: np.array([x[0], x[1] + 0.1, x[1]]), [1, 0.3], "constant").statistics()
    assert [result.tests[name].statistic for name in TESTS] == pytest.approx(
        [expected[name] for name in TESTS], abs=2e-5
    )
    assert result.tests["wald"].statistic == pytest.approx(expected["wald"], rel=0.3)  # it depends on the parameters


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "function"),
    [("equal_correlation", lambda p: jnp.exp(p["correlation"])), ("equal_variance", lambda p: 1 / p["variance"])],
)
def test_a_function_that_spells_a_tie_has_that_ties_statistics_even_with_rival_maxima(name, function):
    for seed in range(100):
        groups = draw(seed, n=(5, 5, 5), variance=(1, 4, 30), correlation=(0.1, 0.5, 0.3))
        spelled = eqjax.hypotest(groups, against_free(shared=[function]), tests=FIVE)
        assert statistics(spelled) == pytest.approx(
            statistics(eqjax.hypotest(groups, name, tests=FIVE)), rel=1e-5, nan_ok=True
        ), seed


@pytest.mark.slow
def test_a_tie_is_nested_in_the_function_that_spells_it():
    hypothesis = Hypothesis(Model(SYMMETRIC, shared="all"), Model(SYMMETRIC, shared=[lambda p: 3 * p["correlation"]]))
    plain = Hypothesis(hypothesis.null, Model(SYMMETRIC, shared=["correlation"]))
    spelled, expected = (statistics(eqjax.hypotest(TWO, one, tests=FIVE)) for one in (hypothesis, plain))
    assert spelled == pytest.approx(expected, rel=1e-6)
    with pytest.raises(DataError, match="not nested"):
        eqjax.hypotest(
            TWO, Hypothesis(Model(SYMMETRIC, fixed={"correlation": {"1": 0.1, "2": 0.3}}), hypothesis.alternative)
        )


def test_one_side_is_the_sign_of_the_gap_and_a_new_value_compiles_nothing():
    groups = [np.array(x, float) for x in CASES["heritability"]["groups"]]

    def pvalue(value, side):
        hypothesis = against_free(fixed={lambda p: heritability(p): value})
        return eqjax.hypotest(groups, hypothesis, alternative=side, tests="w").pvalue

    greater = pvalue(0.3, "greater")  # the estimate is 0.396
    assert greater == pytest.approx(stats.norm.sf(np.sqrt(CASES["heritability"]["w"])))
    with compilations() as compiled:
        assert pvalue(0.3, "less") == pytest.approx(1 - greater)
        assert pvalue(0.9, "greater") > 0.5
    assert compiled == []


@pytest.mark.slow
def test_a_function_is_in_the_datas_own_unit_and_on_its_clock():
    """The intercept's variance at time 0 lies far from these times."""
    times = np.arange(10.0, 14.0)
    line = np.column_stack([np.ones(4), times])
    matrix = lambda theta: line @ np.array([[theta[0], theta[1]], [theta[1], theta[2]]]) @ line.T + theta[3] * np.eye(4)  # noqa: E731
    group = np.random.default_rng(3).multivariate_normal(np.zeros(4), matrix([100, -8, 0.8, 0.5]), 25)
    expected = Reference(
        [group], lambda theta: [matrix(theta)], lambda x: np.array([120, *x]), [-9.5, 0.9, 0.5], "free"
    )
    hypothesis = against_free(structures.random_slope, fixed={lambda p: p["coefficient_covariance"][0, 0, 0]: 120e6})
    result = eqjax.hypotest(eqjax.Data.from_arrays([1e3 * group], occasions=times), hypothesis, mean="free", tests=FIVE)
    assert statistics(result) == pytest.approx(expected.statistics(), rel=1e-3)


@pytest.mark.slow
def test_fits_on_a_boundary_are_the_highest():
    """With one ratio of the components in all groups, the error variances have closed forms."""

    def share(p):
        return p["subject_variance"] / (p["subject_variance"] + p["error_variance"])

    on_boundary = 0
    for seed in range(40):
        groups = draw(seed, n=(6, 6, 6), correlation=(0.1, 0.0, -0.1))
        oracle = Groups(groups)

        def deviance(ratio, oracle=oracle):
            return (24 * np.log(oracle.A / (1 + 4 * ratio) + oracle.B) + 6 * np.log(1 + 4 * ratio)).sum()

        best = optimize.minimize_scalar(deviance, bounds=(0, 10), options={"xatol": 1e-10}).x
        fitted = eqjax.fit(groups, Model(structures.random_effects, shared=[share]), mean="constant")
        assert_allclose(share(fitted.params), best / (1 + best), atol=1e-6)
        assert (fitted.parameters, bool(fitted.boundary)) == (7, best < 1e-6)
        on_boundary += best < 1e-6
    assert 5 < on_boundary < 35


@pytest.mark.slow
def test_several_constraints_on_a_users_structure():
    @eqjax.structure(variance=eqjax.positive(), decay=eqjax.interval(0, 1))
    def own(times, variance, decay):
        return variance * decay ** jnp.abs(times[:, None] - times)

    def innovation(p):
        return p["variance"] * (1 - p["decay"] ** 2)

    groups = draw(1, n=(9, 9), variance=(1, 2), correlation=(0.6, 0.5), matrix=autoregressive)
    hypothesis = against_free(
        own, shared=[innovation], fixed={lambda p: jnp.log(0.5) / jnp.log(p["decay"]): {"1": 1.0}}
    )
    matrices = lambda theta: [autoregressive(theta[g], theta[2 + g], 4) for g in range(2)]  # noqa: E731
    embed = lambda x: np.array([x[0] / 0.75, x[0] / (1 - x[1] ** 2), 0.5, x[1]])  # noqa: E731
    expected = Reference(groups, matrices, embed, [1, 0.5], "constant").statistics()
    assert statistics(eqjax.hypotest(groups, hypothesis, tests=FIVE)) == pytest.approx(expected, abs=2e-5)


@pytest.mark.slow
def test_groups_that_share_everything_take_one_value_for_all():
    null = Model(SYMMETRIC, shared="all", fixed={error_variance: 1.0})
    result = eqjax.hypotest(TWO, Hypothesis(null, Model(SYMMETRIC, shared="all")), tests="w")
    oracle = Groups(TWO)
    ratio = oracle.B.sum() / oracle.m.sum()
    assert (result.tests["w"].df, result.statistic) == (1, pytest.approx(oracle.m.sum() * (ratio - 1 - np.log(ratio))))


@pytest.mark.slow
def test_statistics_fn_takes_a_function_and_can_be_differentiated():
    hypothesis, groups = against_free(fixed={lambda p: error_variance(p).sum(): 200.0}), [10 * x for x in TWO]
    of_arrays = eqjax.statistics_fn(hypothesis, n=[6, 5], p=3, tests=["w", "w_star"])
    embed = lambda x: np.array([x[0] / (1 - x[1]), (2 - x[0]) / (1 - x[2]), x[1], x[2]])  # noqa: E731
    expected = Reference(TWO, two_matrices, embed, [1, 0.4, 0.4], "constant").statistics()
    assert of_arrays(groups)["w_star"] == pytest.approx(expected["w_star"], abs=2e-5)

    def w_star(scale):
        return of_arrays([scale[0] * groups[0], groups[1]])["w_star"]

    with jax.enable_x64():
        assert_allclose(jax.grad(w_star)(jnp.ones(1)), jacobian(w_star, np.ones(1)), rtol=1e-5)


@pytest.mark.slow
def test_simulations_power_and_studies_take_a_function(tmp_path):
    setting = {"n": [10, 10], "p": 2, "truth": {"variance": 1, "correlation": [0.6, 0.35]}}
    hypotheses = [against_free(fixed={heritability: value}) for value in (0.5, -0.9)]
    found = eqjax.simulate(hypotheses[0], tests=["w_star", "calibrated"], resamples=59, replicates=2_000, **setting)
    assert found.failures == 0
    assert_rate(found.rejection_rate()["calibrated"], 0.05, 2_000)
    assert_rate(eqjax.power(hypotheses[0], replicates=4_000, **setting)["power"][0], 0.05, 4_000, 4_000)
    table = eqjax.study(
        grid={"hypothesis": hypotheses}, tests="w_star", replicates=2_000, checkpoint=tmp_path, **setting
    )
    assert table["rejection_rate"][0] == found.rejection_rate()["w_star"]
    assert table["rejection_rate"][1] > 0.2  # so the second value did not resume the first one's pieces


def difference(p):
    return p["correlation"][0] - p["correlation"][1]


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ({"fixed": {lambda p: np.log(p["variance"][0]): 0}}, "not differentiable.*jax.numpy"),
        ({"fixed": {lambda p: p["variance"][0] > 1: 1}}, "not differentiable.*bool"),
        ({"fixed": {lambda p: jnp.round(p["variance"][0]): 1}}, "not differentiable.*jumps"),
        ({"fixed": {lambda p: jnp.abs(difference(p)): 0}}, "not differentiable.*kink"),
        ({"fixed": {lambda p: difference(p) ** 2: 0}}, "no slope"),
        ({"fixed": {heritability: 0.2, difference: 0.1}}, "repeat each other"),
        ({"shared": ["correlation"], "fixed": {heritability: 0}}, "repeat each other"),
        ({"fixed": {heritability: 3.5}}, "No value of the parameters reaches"),
        ({"fixed": {lambda p: p["correlation"][0]: 1}}, "No value of the parameters reaches"),
        ({"fixed": {heritability: [0.1, 0.2]}}, "must be a finite number"),
        ({"fixed": {heritability: np.nan}}, "must be a finite number"),
        ({"shared": [heritability]}, "one value for each of the 2 groups"),
        ({"shared": [lambda p: p["corelation"]]}, "'correlation'"),
        ({"shared": [lambda variance, correlation: variance]}, "takes one dict"),
    ],
)
def test_a_constraint_that_cannot_be_used_is_refused_with_its_cause(constraints, message):
    with pytest.raises(DataError, match=message):
        eqjax.hypotest(TWO, against_free(**constraints), tests="w")


@pytest.mark.slow
def test_a_value_on_a_boundary_and_a_variance_of_published_correlations_are_refused():
    at_zero = against_free(structures.random_effects, fixed={lambda p: p["subject_variance"][0]: 0})
    with pytest.raises(DataError, match="fix the parameter itself"):
        eqjax.hypotest(TWO, at_zero, tests="w")
    with pytest.raises(DataError, match="say nothing of the variances"):
        eqjax.hypotest(eqjax.Data.from_icc([0.5, 0.6], n=[9, 9], p=3), against_free(shared=[error_variance]))
