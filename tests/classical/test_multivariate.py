import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import helmert

from eqjax import theory
from eqjax.classical.catalogue import EXACT_LAWS
from eqjax.classical.records import OccasionSums
from tests.classical import oracles
from tests.classical.draws import assert_rate, assert_uniform, moments, raw_groups, run, scatter

# Yokoyama (1995), section 4, with the printed rounding undone.
SOAP_MEANS = np.array([[38, 55, 57, 77], [72, 80, 102, 116]]) / 120
SOAP_WITHIN = np.array([[524, 364, 492, 200], [364, 613, 393, 513], [492, 393, 729, 429], [200, 513, 429, 709]])
SOAP = OccasionSums(np.array([6, 6]), SOAP_MEANS, np.stack([SOAP_WITHIN / 4800] * 2))
MEANS = ["constant", "parallel", "free"]


def log_det(matrices):
    return np.linalg.slogdet(matrices).logabsdet


def pooled_ratios(groups, mean, estimator):
    """The three likelihood ratios, from the contrasts' marginal law and the subject mean's regression."""
    n, p = np.concatenate(groups, axis=-2).shape[-2:]
    rotated = [group @ helmert(p, full=True).T for group in groups]
    within, stacked = sum(map(scatter, rotated)), np.concatenate(rotated, axis=-2)
    fitted = {
        "free": (within, len(groups)),
        "parallel": (scatter(stacked), 1),
        "constant": (stacked.mT @ stacked, 0),
    }
    contrasts, rank = fitted[mean][0][..., 1:, 1:], fitted[mean][1]
    a, b = (n - len(groups), n - rank) if estimator == "reml" else (n, n)
    between, error = within[..., 0, 0], np.trace(contrasts, axis1=-2, axis2=-1)
    regression = -a * np.log(a * np.linalg.inv(within)[..., 0, 0])
    full, c = regression + b * log_det(contrasts / b), b * (p - 1)
    interior = a * np.log(between / a) + c * np.log(error / c)
    boundary = (a + c) * np.log((between + error) / (a + c))
    return {
        "sphericity": regression + c * np.log(error / c) - full,
        "compound_symmetry": interior - full,
        "random_effects": np.where(between / a < error / c, boundary, interior) - full,
    }


@pytest.mark.parametrize("estimator", ["ml", "reml"])
@pytest.mark.parametrize("mean", MEANS)
def test_pooled_laws_by_simulation(mean, estimator):
    n, p = np.array([2, 3, 3]), 4
    for hypothesis, w in pooled_ratios(raw_groups(n, p, 0, (20_000,)), mean, estimator).items():
        assert_uniform(EXACT_LAWS[hypothesis](n, p, mean, estimator)(w))


@pytest.mark.parametrize("hypothesis", ["compound_symmetry", "random_effects"])
def test_smallest_pooled_design(hypothesis):
    w = pooled_ratios(raw_groups([3], 2, 0, (20_000,)), "free", "ml")[hypothesis]
    assert_uniform(EXACT_LAWS[hypothesis](np.array([3]), 2, "free", "ml")(w))


@pytest.mark.parametrize("mean", ["parallel", "free"])
@pytest.mark.parametrize("correlation", [-0.3, 0.6])
def test_simulated_ratio_is_yokoyamas(mean, correlation):
    groups = raw_groups([7, 9], 4, correlation)
    assert pooled_ratios(groups, mean, "ml")["random_effects"] == pytest.approx(oracles.yokoyama(groups, mean)[0])


def test_exact_pvalue_away_from_the_boundary():
    w = pooled_ratios(raw_groups([4, 5], 3, 0.1, (100_000,)), "parallel", "ml")["random_effects"]
    assert_rate(w > 8, theory.yokoyama_pvalue(8, [4, 5], 3, mean="parallel", variance_ratio=1 / 9))


@pytest.mark.parametrize("mean", MEANS)
def test_modified_criterion_is_the_reml_ratio_in_any_unit(mean):
    groups = raw_groups([4, 5], 3, 0, (20_000,))
    outcome = run("random_effects", "modified", [100 * group for group in groups], mean)
    assert_allclose(outcome.statistic, pooled_ratios(groups, mean, "reml")["random_effects"], atol=1e-8)
    assert_uniform(outcome.pvalue)


@pytest.mark.parametrize(
    ("hypothesis", "test", "n", "p"),
    [
        ("sphericity", "mauchly", [3, 3], 5),
        ("parallel_profiles", "wilks", [2, 2, 3, 2], 5),
        ("equal_matrices", "box_m", [4, 4, 9], 3),
        ("equal_matrices", "box_m", [2, 3], 1),
    ],
)
def test_exact_laws_by_simulation(hypothesis, test, n, p):
    groups = [group + i + np.arange(p) for i, group in enumerate(raw_groups(n, p, 0.5, (20_000,)))]
    assert_uniform(run(hypothesis, test, groups).pvalue)


def test_statistics_from_raw_data():
    n, p = np.array([7, 9, 12]), 4
    groups = [group * [1, 2, 3, 5] for group in raw_groups(n, p)]
    df, covariances = n - 1, [np.cov(group.T) for group in groups]
    total, pooled = df.sum(), np.average(covariances, axis=0, weights=df)

    m = total * log_det(pooled) - df @ log_det(covariances)
    factor = 1 - (np.sum(1 / df) - 1 / total) * (2 * p * p + 3 * p - 1) / (6 * (p + 1) * 2)
    box = run("equal_matrices", "box_m", groups)
    assert_allclose([box.details["M"], box.statistic, box.df], [m, factor * m, 20])
    assert EXACT_LAWS["equal_matrices"](n, p, "free", "reml")(m) == pytest.approx(box.pvalue)

    roots = np.linalg.eigvalsh(helmert(p) @ pooled @ helmert(p).T)
    epsilon = roots.sum() ** 2 / (3 * np.sum(roots**2))
    expected = [
        np.prod(roots / roots.mean()),
        epsilon,
        ((total + 1) * 3 * epsilon - 2) / (3 * (total - 3 * epsilon)),
    ]
    details = run("sphericity", "mauchly", groups).details
    assert_allclose([details[key] for key in ("W", "greenhouse_geisser", "huynh_feldt")], expected)

    wilks, ratio = run("parallel_profiles", "wilks", groups), oracles.wilks_lambda(groups)
    rao = (ratio**-0.5 - 1) * (total - 2) / 3  # exact for three groups
    assert_allclose([wilks.details["Lambda"], wilks.pvalue], [ratio, stats.f.sf(rao, 6, 2 * (total - 2))])
    law = EXACT_LAWS["parallel_profiles"](n, p, "parallel", "ml")
    assert law(-n.sum() * np.log(ratio)) == pytest.approx(wilks.pvalue)


@pytest.mark.parametrize(
    ("hypothesis", "test"),
    [
        ("sphericity", "mauchly"),
        ("parallel_profiles", "wilks"),
        ("equal_matrices", "box_m"),
        ("random_effects", "modified"),
    ],
)
def test_approximations_at_large_n(hypothesis, test):
    n, rng = 10**6, np.random.default_rng(0)
    scatters = stats.wishart.rvs(n - 1, np.eye(4), (5, 2), rng)
    summary = OccasionSums(np.full(2, n), rng.normal(size=(5, 2, 4)) / np.sqrt(n), scatters)
    outcome = run(hypothesis, test, summary)
    for approximation in outcome.approximations.values():
        assert_allclose(approximation, outcome.pvalue, 1e-3 if test == "modified" else 1e-8)


def test_soap_profiles_and_sphericity():
    wilks, mauchly = run("parallel_profiles", "wilks", SOAP), run("sphericity", "mauchly", SOAP)
    assert_allclose([wilks.details["Lambda"], wilks.statistic, wilks.df], [0.65343, 3.6169, 3], 1e-5)
    assert_allclose([mauchly.details["W"], mauchly.statistic, mauchly.df], [0.26378, 11.623, 5], 5e-5)
    assert_allclose([mauchly.approximations["chi2"], mauchly.pvalue], [0.0403, 0.0416], atol=5e-5)


@pytest.mark.parametrize(
    ("mean", "w", "mixture", "exact", "interior", "modified"),
    [("parallel", 19.3997, 0.0174, 0.107, 0.082, 17.48), ("free", 19.6018, 0.0162, 0.123, 0.101, 16.33)],
)
def test_soap_random_effects(mean, w, mixture, exact, interior, modified):
    def pvalue(**options):
        return theory.yokoyama_pvalue(w, [6, 6], 4, mean=mean, **options)

    assert round(pvalue(asymptotic=True), 4) == mixture
    assert pvalue(asymptotic=True, variance_ratio=1) == pytest.approx(stats.chi2.sf(w, 8))
    assert [round(pvalue(variance_ratio=r), 3) for r in (0, 1e6, np.inf)] == [exact, interior, interior]
    assert round(float(run("random_effects", "modified", SOAP, mean).statistic), 2) == modified


def test_sizes_of_the_mixture_test():
    critical = theory.yokoyama_critical_value(4)
    assert round(critical, 3) == 16.274
    sizes = [theory.yokoyama_pvalue(critical, [n, n], 4, mean="parallel") for n in (6, 12, 25, 50, 10**6)]
    assert sizes == pytest.approx([0.203, 0.104, 0.073, 0.061, 0.05], abs=1e-3)
    for mean in ("parallel", "free"):
        assert round(theory.yokoyama_pvalue(critical, [6, 6], 4, mean=mean, modified=True), 2) == 0.12


def test_laws_that_do_not_exist():
    n = np.array([5, 5])
    assert EXACT_LAWS["equal_matrices"](n, 3, "free", "ml") is None
    assert EXACT_LAWS["equal_matrices"](n, 5, "free", "reml") is None
    assert EXACT_LAWS["parallel_profiles"](n, 3, "free", "reml") is None
    assert EXACT_LAWS["sphericity"](n, 2, "free", "ml") is None
    assert EXACT_LAWS["random_effects"](n, 9, "free", "ml") is None


@pytest.mark.shared
@pytest.mark.parametrize(("mean", "key"), [("parallel", "parallel"), ("free", "manova")])
def test_soap_table(shared, mean, key):
    table = json.loads((shared / "tables/yokoyama_soap.json").read_text())["recomputed_from_unrounded_matrices"]
    row, outcome = table[key], run("random_effects", "modified", SOAP, mean)
    found = [outcome.statistic, outcome.approximations["mixture"], *outcome.variances.values()]
    assert_allclose(found, [row[k] for k in ("modified", "p_modified", "lambda2_unbiased", "sigma2_unbiased")], 1e-9)
    assert EXACT_LAWS["random_effects"](SOAP.n, 4, mean, "ml")(row["stat"]) == pytest.approx(row["p_exact"])
    assert run("sphericity", "mauchly", SOAP).pvalue == pytest.approx(table["huynh_feldt"]["p_exact"])
    assert run("parallel_profiles", "wilks", SOAP).pvalue == pytest.approx(table["parallelism"]["p_F"])


@pytest.mark.shared
@pytest.mark.parametrize("name", ["bodyweight", "obrienkaiser", "orthodont", "phosphate", "zeamays"])
def test_peer_cases(shared, name):
    wide = pd.read_csv(shared / f"peer-cases/{name}.csv").pivot(index=["group", "subject"], columns="occasion")
    summary = moments([rows.to_numpy(float) for _, rows in wide.groupby("group")])
    cases = json.loads((shared / f"peer-cases/{name}.json").read_text())["cases"]
    hypotheses = {"box_m": "equal_matrices", "mauchly": "sphericity"}
    cases = [case for case in cases if case["hypothesis"] in hypotheses]
    assert cases
    for case in cases:
        outcome = run(hypotheses[case["hypothesis"]], case["hypothesis"], summary)
        first, second = outcome.approximations.values()
        found = {"chi2": outcome.statistic, "pvalue_first_order": first, "pvalue_second_order": second}
        for key, value in case["refined"].items():
            assert (found | outcome.details)[key] == pytest.approx(value, 1e-8, 0)
        assert outcome.df == case["df"]
