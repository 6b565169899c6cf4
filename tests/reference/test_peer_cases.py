"""Real data against nlme, lavaan and published values."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import eqjax
from eqjax import Hypothesis, Model, structures
from tests.helpers import EQUICORRELATION

pytestmark = pytest.mark.shared

GROUPED = ["orthodont", "bodyweight", "chickweight", "obrienkaiser", "phosphate", "ratpupweight", "zeamays"]
NESTED = [
    "compound_symmetry|unstructured",
    "ar1|unstructured",
    "toeplitz|unstructured",
    "compound_symmetry|heterogeneous_compound_symmetry",
    "spherical|compound_symmetry",
]


@pytest.fixture(scope="module")
def folder(shared):
    return shared / "peer-cases"


def load(folder, name):
    return json.loads((folder / f"{name}.json").read_text())


def grouped(folder, name):
    occasion = None if name == "ratpupweight" else "occasion"
    return eqjax.read(folder / f"{name}.csv", group="group", subject="subject", occasion=occasion, value="value")


def check(result, case):
    refined = case["refined"]
    assert result.tests["w"].df == case["df"]
    assert_allclose(result.tests["w"].statistic, refined["lr"], atol=1e-6, rtol=0)
    assert_allclose(
        [result.null.loglik, result.alternative.loglik],
        [refined["loglik_null"], refined["loglik_alt"]],
        atol=1e-6,
        rtol=0,
    )


@pytest.mark.parametrize("name", GROUPED)
def test_every_case_is_one_that_is_tested(folder, name):
    kinds = {case["hypothesis"] for case in load(folder, name)["cases"]}
    assert kinds <= {*EQUICORRELATION, *NESTED, "lavaan_score", "box_m", "mauchly"}


@pytest.mark.parametrize("name", GROUPED)
def test_equicorrelation(folder, name):
    data, cases = grouped(folder, name), load(folder, name)["cases"]
    scores = {
        (case["null_hypothesis"], case["mean"], "ml"): case for case in cases if case["hypothesis"] == "lavaan_score"
    }
    for case in (case for case in cases if case["hypothesis"] in EQUICORRELATION):
        score = scores.get((case["hypothesis"], case["mean"], case["estimator"]))
        result = eqjax.hypotest(
            data,
            case["hypothesis"],
            mean=case["mean"],
            estimator=case["estimator"],
            tests=["w", "score"] if score else "w",
        )
        check(result, case)
        for role in ("null", "alternative"):
            for parameter, values in case["refined"][role].items():
                assert_allclose(
                    getattr(result, role).params[parameter],
                    [values[label] for label in data.groups],
                    rtol=1e-5,
                    atol=1e-7,
                )
        if score:
            assert_allclose(result.tests["score"].statistic, score["refined"]["chi2"], atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", [name for name in GROUPED if name != "ratpupweight"])
def test_nested_structures(folder, name):
    data = grouped(folder, name)
    for case in (case for case in load(folder, name)["cases"] if case["hypothesis"] in NESTED):
        models = (Model(getattr(structures, each), shared="all") for each in case["hypothesis"].split("|"))
        check(
            eqjax.hypotest(data, Hypothesis(*models), mean=case["mean"], estimator=case["estimator"], tests="w"),
            case,
        )


@pytest.mark.parametrize("name", ["orthodont", "obrienkaiser", "phosphate", "bodyweight", "zeamays"])
def test_box_and_mauchly(folder, name):
    for case in load(folder, name)["cases"]:
        if case["hypothesis"] in ("box_m", "mauchly"):
            hypothesis = "equal_matrices" if case["hypothesis"] == "box_m" else "sphericity"
            result = eqjax.hypotest(grouped(folder, name), hypothesis, tests=case["hypothesis"])
            assert_allclose(result.statistic, case["refined"]["chi2"], rtol=1e-8)


@pytest.mark.parametrize("name", ["orthodont", "chickweight"])
def test_skovgaard(folder, name):
    names = ["w", "w_star", "w_star_star", "score"]
    for case in load(folder, "skovgaard")[name]:
        result = eqjax.hypotest(grouped(folder, name), case["hypothesis"], mean=case["mean"], tests=names)
        assert_allclose(
            [result.tests[each].statistic for each in names],
            [case[each] for each in names],
            atol=1e-6,
            rtol=0,
        )


def test_several_maxima(folder):
    for case in load(folder, "several_maxima"):
        assert_allclose(
            eqjax.hypotest(list(map(np.array, case["groups"])), "equal_variance", tests="w").statistic,
            case["w"],
            atol=1e-6,
            rtol=0,
        )


def test_calves(folder):
    hypothesis = Hypothesis(Model(structures.antedependence(1)), Model(structures.antedependence(3)))
    names = ["w", "w_star", "w_star_star"]
    for case in load(folder, "calves")["cases"]:
        result = eqjax.hypotest(
            grouped(folder, "calves").select([case["group"]]),
            hypothesis,
            mean="free",
            estimator="reml",
            tests=names,
        )
        assert result.tests["w"].df == case["df"]
        assert_allclose(
            [result.tests[each].statistic for each in names],
            [case[each] for each in names],
            atol=5e-5,
            rtol=0,
        )


@pytest.mark.parametrize("name", ["pefr", "sbp", "oximetry"])
def test_instruments(folder, name):
    data = eqjax.read(
        folder / f"{name}.csv",
        subject="subject",
        instrument="instrument",
        occasion="replicate",
        value="value",
    )
    result, (case,) = eqjax.hypotest(data, "equal_precision", tests="w"), load(folder, name)["cases"]
    check(result, case)
    expected = case["refined"]["alternative"]
    assert_allclose(
        result.alternative.params["error_variance"][0],
        [expected["error_variance"][each] for each in data.instruments],
        rtol=1e-5,
    )
    assert_allclose(result.alternative.params["subject_variance"], expected["subject_variance"], rtol=1e-5)
