"""`Likelihood` and `statistics_fn` under jit, grad and vmap; and debugging a structure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import eqjax
from eqjax import Data, Hypothesis, Model, structures
from tests.helpers import FIVE, compilations, draw, statistics, with_gaps
from tests.oracles.equicorrelation import Groups

POINT = {"variance": np.array([1.3, 0.8, 2.1]), "correlation": np.array([0.3, -0.2, 0.6])}


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


def flat(tree):
    return np.concatenate([np.ravel(tree[name]) for name in POINT])


@pytest.mark.parametrize(
    ("structure", "options"),
    [(structures.compound_symmetry, {}), (structures.ar1, {"mean": "parallel", "estimator": "reml"})],
)
@pytest.mark.slow
def test_the_gradient_of_the_loglik_is_the_score(structure, options, x64):
    likelihood = eqjax.Likelihood(with_gaps(draw(3)), structure, **options)
    assert_allclose(flat(jax.jit(jax.grad(likelihood.loglik))(POINT)), likelihood.score(POINT)[:6], rtol=1e-10)
    points = {name: np.array([value, value[::-1]]) for name, value in POINT.items()}
    each = [likelihood.loglik({name: value[i] for name, value in points.items()}) for i in range(2)]
    assert type(each[0]) is float
    assert_allclose(jax.vmap(likelihood.loglik)(points), each, rtol=1e-13)


@pytest.mark.slow
def test_the_hessian_of_the_loglik_allows_for_the_mean_that_was_left_out(x64):
    groups = draw(3)
    likelihood, oracle = eqjax.Likelihood(groups, structures.compound_symmetry), Groups(groups)
    hessian = jax.jit(jax.hessian(lambda x: likelihood.loglik({"variance": x[:3], "correlation": x[3:]})))(flat(POINT))
    assert_allclose(-hessian, oracle.derivatives(*POINT.values(), oracle.means)[1][:6, :6], atol=1e-9)


def test_a_traced_value_may_stand_for_every_group(x64):
    likelihood = eqjax.Likelihood(draw(3), structures.compound_symmetry)
    slope = jax.grad(lambda variance: likelihood.loglik({"variance": variance, "correlation": [0.1, 0.2, 0.3]}))(2.0)
    assert_allclose(slope, likelihood.score({"variance": 2, "correlation": [0.1, 0.2, 0.3]})[:3].sum(), rtol=1e-12)
    assert np.isnan(jax.jit(likelihood.loglik)({"variance": 1.0, "correlation": -0.9}))
    with pytest.raises(eqjax.DataError, match="one for each group"):
        jax.jit(likelihood.loglik)({"variance": np.ones(2), "correlation": 0.0})


def test_without_float64_a_transform_says_how_to_turn_it_on():
    likelihood = eqjax.Likelihood(draw(3), structures.compound_symmetry)
    f = eqjax.statistics_fn("equal_correlation", n=[6, 9, 7], p=4)
    for call in (lambda: jax.grad(likelihood.loglik)(POINT), lambda: jax.jit(f)(draw(3))):
        with jax.enable_x64(False), pytest.raises(eqjax.DataError, match="jax_enable_x64"):
            call()


def test_a_repeated_call_compiles_nothing():
    def work(seed):
        likelihood = eqjax.Likelihood(draw(seed), structures.compound_symmetry)
        for method in ("loglik", "score", "observed_information", "expected_information", "tau", "omega"):
            getattr(likelihood, method)({**POINT, "variance": seed + 1})
        likelihood.canonical_parameter(POINT)

    work(0)
    with compilations() as compiled:
        work(1)
    assert compiled == []


def agrees_with_hypotest(f, sets, hypothesis, as_data=list, **options):
    found = jax.jit(jax.vmap(f))([np.array(group) for group in zip(*sets, strict=True)])
    assert found.pop("converged").all()
    for i, groups in enumerate(sets):
        expected = statistics(eqjax.hypotest(as_data(groups), hypothesis, tests=FIVE, **options))
        for name, values in found.items():
            assert_allclose(values[i], np.nan if expected[name] is None else expected[name], rtol=1e-8, atol=1e-8)
    return found


@pytest.mark.slow
def test_statistics_fn_finds_the_global_maximum(x64):
    sets = [draw(seed, n=(10, 10, 4), p=5, variance=(1, 6, 15), correlation=0) for seed in range(60)]
    found = agrees_with_hypotest(eqjax.statistics_fn("equal_variance", n=[10, 10, 4], p=5), sets, "equal_variance")
    oracles = map(Groups, sets)
    exhaustive = [2 * (each.loglik(*each.unrestricted()) - each.loglik(*each.equal_variance())) for each in oracles]
    assert list(found) == sorted(FIVE)
    assert_allclose(found["w"], exhaustive, atol=1e-7)


@pytest.mark.slow
def test_statistics_fn_with_gaps_and_a_fixed_value_in_any_unit(x64):
    symmetric = structures.compound_symmetry
    hypothesis = Hypothesis(Model(symmetric, fixed={"variance": {"2": 2e12}}), Model(symmetric))
    sets = [with_gaps([1e6 * x + 1e9 for x in draw(seed)]) for seed in range(3)]
    f = eqjax.statistics_fn(hypothesis, design=Data.from_arrays(sets[0]), estimator="reml", tests=["w", "w_star"])
    agrees_with_hypotest(f, sets, hypothesis, estimator="reml")


@pytest.mark.slow
def test_statistics_fn_on_two_instruments(x64):
    generator = np.random.default_rng(0)
    sets = [[generator.normal(0, seed % 3, (8, 1)) + generator.normal(size=(8, 5))] for seed in range(12)]
    f = eqjax.statistics_fn("equal_precision", n=8, p=2, q=3)
    found = agrees_with_hypotest(f, sets, "equal_precision", lambda x: Data.from_instruments(x[0][:, :2], x[0][:, 2:]))
    assert 0 < np.isnan(found["w_star"]).sum() < 12  # on a boundary


@pytest.mark.slow
def test_the_gradient_of_a_statistic_follows_the_fits(x64):
    groups, direction = draw(0), draw(1)
    f = eqjax.statistics_fn("equal_correlation", n=[6, 9, 7], p=4, tests="w_star")
    slope = jax.jit(jax.grad(lambda arrays: f(arrays)["w_star"]))(groups)

    def by_oracle(step):
        moved = [x + step * d for x, d in zip(groups, direction, strict=True)]
        return Groups(moved).statistics("equal_correlation")["w_star"]

    along = sum((g * d).sum() for g, d in zip(slope, direction, strict=True))
    assert_allclose(along, (by_oracle(1e-5) - by_oracle(-1e-5)) / 2e-5, rtol=1e-6)


def test_statistics_fn_on_plain_arrays_and_bad_ones():
    groups = draw(0)
    f = eqjax.statistics_fn("equal_covariance", n=[6, 9, 7], p=4, tests="w")
    expected = pytest.approx(Groups(groups).statistics("equal_covariance")["w"], rel=1e-10)
    assert f(groups) == {"w": expected, "converged": True}
    with compilations() as compiled:
        for bad in (np.nan, 1.0):
            found = f([np.full((6, 4), bad), *groups[1:]])
            assert np.isnan(found["w"])
            assert not found["converged"]
    assert compiled == []
    with pytest.raises(eqjax.DataError, match=r"\(7, 4\).*use jax.vmap"):
        f(groups[:2])
    with pytest.raises(eqjax.DataError, match="Unknown likelihood test 'calibrated'"):
        eqjax.statistics_fn("equal_covariance", n=[6, 9], p=4, tests=["calibrated"])


def brownian(report):
    @eqjax.structure(variance=eqjax.positive())
    def structure(times, variance):
        report(variance)
        return variance * (1 + jnp.minimum(times[:, None], times))

    return Hypothesis(Model(structure, shared="all"), Model(structure))


def brownian_w(groups):
    precision = np.linalg.inv(1 + np.minimum.outer(*[np.arange(2.0)] * 2))
    squares, n = np.array([(np.trace(precision @ np.cov(x.T, ddof=0)) * len(x), len(x)) for x in groups]).T
    return 2 * (n @ np.log(squares.sum() / n.sum() * n / squares))


def test_a_structure_can_print(capfd):
    hypothesis, groups = brownian(lambda variance: jax.debug.print("variance {}", variance)), draw(0, p=2)
    result = eqjax.hypotest(groups, hypothesis, mean="free", tests=["w", "calibrated"], resamples=3)
    jax.effects_barrier()
    assert_allclose(result.tests["w"].statistic, brownian_w(groups), rtol=1e-9)
    assert capfd.readouterr().out.count("variance") > 100


@pytest.mark.slow
def test_with_jit_disabled_a_structure_runs_as_plain_python():
    seen, groups = [], draw(0, p=2)
    likelihood = eqjax.Likelihood(groups, brownian(seen.append).null.structure, mean="free", estimator="reml")
    expected = likelihood.loglik({"variance": 2})
    with jax.disable_jit():
        seen.clear()
        assert_allclose(likelihood.loglik({"variance": 2}), expected, rtol=1e-13)
        assert_allclose(likelihood.loglik({"variance": 2}), expected, rtol=1e-13)
        result = eqjax.hypotest(groups, "equal_covariance", tests="w")
    assert len(seen) == 2
    assert_allclose(result.statistic, Groups(groups).statistics("equal_covariance")["w"], rtol=1e-9)
