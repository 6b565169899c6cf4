"""Nested and crossed random intercepts, against one dense matrix made from the raw table."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import eqjax
from eqjax import DataError, Hypothesis, Model, structures
from eqjax.backend.precision import float64
from eqjax.design.components import algebra, factorisation
from eqjax.models.specification import OneModel
from eqjax.problem.choice import design_for
from tests.helpers import FIVE, assert_rate, statistics
from tests.oracles.components import ComponentsReference, same

CROSSED, NESTED = structures.components("id", "rater"), structures.components("site", "site:id")


def ratings(seed, n=7, raters=3, groups=2, replicates=1, kept=1.0, shared=True, sites=1):
    """Subjects lie within groups and sites. Raters serve both groups if they are `shared`."""
    generator = np.random.default_rng(seed)
    cells = product(range(groups), range(n), range(raters), range(replicates))
    table = pd.DataFrame(cells, columns=["arm", "id", "rater", "trial"])
    table["site"] = table["arm"] * sites + table["id"] % sites
    table["id"] += n * table["arm"]
    table["rater"] += 0 if shared else raters * table["arm"]
    table["dose"], table["y"] = generator.normal(size=(2, len(table)))
    for term, deviation in (["id"], 1.5), (["rater"], 1.0), (["site"], 1.5), (["id", "rater"], 0.8 * (replicates > 1)):
        level = table.groupby(term).ngroup().to_numpy()
        table["y"] += deviation * generator.normal(size=level.max() + 1)[level]
    return table[generator.random(len(table)) < kept].sample(frac=1, random_state=seed).astype({"arm": str})


def read(table):
    in_order = table.assign(arm=pd.Categorical(table["arm"])).sort_values("arm", kind="stable")
    return eqjax.read(in_order, group="arm", subject="id", value="y", covariates=["rater", "site", "dose"])


def arms(table):
    return np.array([table["arm"] == arm for arm in sorted(set(table["arm"]))], float)


@pytest.mark.parametrize("largest_cluster", [256, 3])
@pytest.mark.parametrize("seed", range(12))
def test_the_blocks_are_the_covariance_of_the_rotated_readings(seed, largest_cluster, monkeypatch):
    """A small limit on the clusters sends the same designs through both stages."""
    monkeypatch.setattr(factorisation, "_LARGEST_CLUSTER", largest_cluster)
    generator = np.random.default_rng(seed)
    table = ratings(seed, replicates=1 + seed % 2, kept=(1, 0.75, 0.5)[seed % 3], shared=seed % 4 < 2, sites=3)
    terms = [("id", "rater"), ("id", "rater", "id:rater"), ("site", "id"), ("site", "id", "rater")][seed // 3]
    data, structure = read(table), structures.components(*terms)
    with float64():
        design = design_for(OneModel.of(Model(structure), "~ arm + dose", "ml"), data)
        params = {name: generator.uniform(0.5, 2, 2) for name in structure.domains}
        for name, members in design.linked_groups(structure.terms):
            params[name][members] = params[name][0]
        blocks = [np.asarray(block) for block in design.rotation.covariances(structure, params, design.patterns, None)]
    table = table.set_index("y").loc[data.readings.values]
    expected = np.diag(params["error_variance"] @ arms(table))
    expected += sum(same(table, *term.split(":")) * (params[term] @ arms(table)) for term in terms)
    reduction = design.means["~ arm + dose"].layout.reduction
    assert_allclose([reduction.transform(blocks, unit) for unit in np.eye(len(table))], expected, atol=1e-9)
    assert sum((stratum.copies[..., None] * stratum.observed).sum() for stratum in design.strata) == len(table)


def test_a_balanced_table_is_its_analysis_of_variance_at_any_size():
    for n in 10, 1_000:
        with float64():
            design = design_for(OneModel.of(Model(CROSSED), "constant", "reml"), read(ratings(0, n=n, groups=1)))
        assert {stratum.observed.shape[-1] for stratum in design.strata} == {1}
        copies = np.concatenate([stratum.copies.ravel() for stratum in design.strata])
        assert sorted(copies[copies > 0]) == [1, 2, n - 1, 2 * (n - 1)]


def reference_of_equal_errors(table, reml):
    """Each arm has its own subjects' variance, and the raters have one. The null ties the errors' variances."""
    of_ids, of_raters, in_arm = same(table, "id"), same(table, "rater"), arms(table)
    return ComponentsReference(
        table["y"],
        np.column_stack([*in_arm, table["dose"]]),
        lambda theta: of_ids * (theta[:2] @ in_arm) + theta[2] * of_raters + np.diag(theta[3:] @ in_arm),
        lambda x: np.array([*x, x[-1]]),
        [2, 2, 1, 1],
        reml=reml,
    )


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["reml", "ml"])
def test_every_statistic_with_gaps_and_raters_who_serve_both_groups(estimator):
    table = ratings(1, kept=0.85)
    expected = reference_of_equal_errors(table, reml=estimator == "reml")
    hypothesis = Hypothesis(Model(CROSSED, shared=["error_variance"]), Model(CROSSED))
    result = eqjax.hypotest(read(table), hypothesis, mean="~ arm + dose", estimator=estimator, tests=FIVE)
    assert statistics(result) == pytest.approx(expected.statistics(), abs=5e-5)
    assert result.alternative.loglik == pytest.approx(expected.loglik(expected.hat), abs=1e-7)
    assert "3 labels of 'rater' occur in several groups" in " ".join(result.data.notes)


@pytest.mark.slow
@pytest.mark.parametrize("shared", [True, False])
def test_a_block_that_is_diagonal_but_for_the_raters(shared, monkeypatch):
    """Small limits give a small table the form that large crossed designs have."""
    monkeypatch.setattr(factorisation, "_LARGEST_CLUSTER", 3)
    monkeypatch.setattr(algebra, "_SMALLEST_LOW_RANK", 13)
    table = ratings(2, n=26, raters=5, kept=0.6, shared=shared)
    expected = reference_of_equal_errors(table, reml=True)
    hypothesis = Hypothesis(Model(CROSSED, shared=["error_variance", "rater"]), Model(CROSSED, shared=["rater"]))
    result = eqjax.hypotest(read(table), hypothesis, mean="~ arm + dose", estimator="reml", tests=FIVE)
    assert any(block.low_rank for block in result.findings.problem.null.blocks)
    assert statistics(result) == pytest.approx(expected.statistics(), abs=5e-5)
    assert result.alternative.loglik == pytest.approx(expected.loglik(expected.hat), abs=1e-7)


@pytest.mark.slow
def test_raters_of_both_groups_can_be_fixed_at_zero():
    data, without = read(ratings(1)), Model(CROSSED, shared="all", fixed={"rater": 0})
    assert eqjax.fit(data, without).loglik == pytest.approx(eqjax.fit(data, "random_effects", mean="constant").loglik)


def nested(seed, groups=2, sites=6):
    return ratings(seed, n=3 * sites, raters=2, groups=groups, sites=sites)


@pytest.mark.slow
@pytest.mark.parametrize(
    "null",
    [Model(NESTED, fixed={"site": 0}), Model(structures.components("site:id")), Model(structures.random_effects)],
    ids=str,
)
def test_a_component_at_zero_has_half_the_chi_squares_tail(null):
    table = nested(0, groups=1)
    table["y"] += table["site"]
    by_subject = table.groupby(["site", "id"])["y"].mean()
    between, within = 6 * by_subject.groupby("site").mean().var(), 2 * by_subject.groupby("site").var().mean()
    w = 17 * np.log((5 * between + 12 * within) / 17) - 5 * np.log(between) - 12 * np.log(within)
    result = eqjax.hypotest(read(table), Hypothesis(null, Model(NESTED)), estimator="reml", tests="w")
    assert (result.statistic, result.pvalue) == pytest.approx((w, stats.chi2.sf(w, 1) / 2))


@pytest.mark.slow
def test_influence_and_the_robust_test_take_whole_sites():
    table = nested(2).iloc[1:]
    result = eqjax.hypotest(
        read(table), "equal_covariance", structure=NESTED, estimator="reml", tests="robust", resamples=199
    )
    influence = result.influence().set_index("subject")
    without = eqjax.hypotest(
        read(table[table["site"] != 7]), "equal_covariance", structure=NESTED, estimator="reml", tests="w"
    )
    assert (len(influence), influence["w"]["7"]) == (12, pytest.approx(without.statistic, abs=1e-6))
    assert result.tests["robust"].resamples == 199
    limits = eqjax.fit(read(table), NESTED).interval(lambda p: p["site"][0] + p["site:id"][0], normal=False).iloc[0]
    assert limits["lower"] < limits["estimate"] < limits["upper"]


@pytest.mark.slow
@pytest.mark.parametrize("spanning", [False, True])
def test_sizes_with_skewed_effects(spanning):
    table = nested(0, sites=10)
    data = read(table.assign(site=table["site"] % 10) if spanning else table)
    hypothesis = Hypothesis(Model(NESTED, shared="all"), Model(NESTED, shared=["site", "site:id"]))
    setting = {
        "design": data,
        "truth": {"site": 1, "site:id": 1, "error_variance": 1},
        "estimator": "reml",
        "replicates": 1_000,
    }
    normal = eqjax.simulate(hypothesis, tests="calibrated", resamples=39, **setting).rejection_rate()
    skewed = eqjax.simulate(
        hypothesis, tests=["w", "robust"], resamples=39, distribution="exponential", **setting
    ).rejection_rate()
    assert_rate(normal["calibrated"], 0.05, 1_000)
    assert skewed["w"] > 0.1 > skewed["robust"]


@pytest.mark.slow
def test_crossed_terms_leave_no_units_to_resample():
    result = eqjax.hypotest(read(ratings(0)), "equal_covariance", structure=CROSSED, resamples=19)
    assert "no independent units" in result.omitted["robust"]
    with pytest.raises(DataError, match="no independent units"):
        result.influence()


@pytest.mark.slow
def test_normalised_residuals_and_a_missing_label():
    table = ratings(3, groups=1, n=9).astype({"rater": float})
    table.iloc[0, table.columns.get_loc("rater")] = np.nan
    fitted, table = eqjax.fit(read(table), CROSSED, estimator="reml"), table.dropna()
    assert "Left out 1 row" in " ".join(fitted.data.notes)
    rows = fitted.residuals()
    table = table.set_index("y").loc[rows["value"]]
    errors = fitted.params["error_variance"] * np.eye(len(table))
    whole = errors + fitted.params["id"] * same(table, "id") + fitted.params["rater"] * same(table, "rater")
    assert_allclose(rows["subject_residual"], errors @ np.linalg.solve(whole, rows["residual"]), atol=1e-8)
    assert (rows["normalised"] ** 2).sum() == pytest.approx(len(table) - 1)


def test_what_cannot_be_fitted_is_refused():
    data = read(ratings(0))
    for terms, message in (
        ((), "1 to 12"),
        (("a:b", "b:a"), "twice"),
        (("mean",), "kept for a parameter"),
        (("ratr",), "'rater'"),
    ):
        with pytest.raises(DataError, match=message):
            eqjax.fit(data, structures.components(*terms))
    with pytest.raises(DataError, match="cannot be tested against ar1"):
        eqjax.hypotest(data, Hypothesis(Model(CROSSED), Model(structures.ar1)))
    with pytest.raises(DataError, match="one value for them all"):
        eqjax.simulate(
            "equal_covariance", structure=CROSSED, design=data, truth={"id": 1, "rater": [1, 2], "error_variance": 1}
        )


@pytest.mark.slow
def test_a_term_with_one_reading_a_level_is_not_identified():
    with pytest.raises(DataError, match="'id:rater' and 'error_variance' is not identified"):
        eqjax.fit(read(ratings(0)), structures.components("id", "id:rater"))


def test_over_a_thousand_joined_levels_make_a_design():
    first, second = np.random.default_rng(0).integers([[650], [450]], size=(2, 4_000))
    table = pd.DataFrame({"id": first, "rater": second, "y": np.arange(4_000.0)})
    data = eqjax.read(table, subject="id", value="y", covariates="rater")
    with float64():
        design = design_for(OneModel.of(Model(CROSSED), "constant", "reml"), data)
    assert 1_000 < design.patterns[-1].shape[-1] <= 1_100
