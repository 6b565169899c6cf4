"""What each kind of first call compiles, and that a later question about the same model compiles no likelihood."""

from collections import Counter
from contextlib import contextmanager

import numpy as np
import pytest
from numpy.testing import assert_allclose

import eqjax
from benchmarks.kinds_of_study import KINDS, ratings
from eqjax import Hypothesis, Model, structures
from eqjax.backend.precision import float64
from eqjax.backend.programs import Program
from eqjax.procedures import battery
from eqjax.solving import data_set
from tests.helpers import draw, with_gaps

OF_THE_LIKELIHOOD = "loglik", "slope", "expand", "expect"
SEARCHES = "analyse", "statistics_at", "_examine"


@contextmanager
def programs_needed(monkeypatch):
    """The names of the programs that a new process would compile meanwhile, whatever this one has compiled."""
    needed, started = {}, Program._started

    def record(program, call):
        needed[program, call] = program.__name__
        return started(program, call)

    with monkeypatch.context() as patch:
        patch.setattr(Program, "_started", record)
        yield needed.values()


def of_the_likelihood(names):
    return Counter(name for name in names if name in OF_THE_LIKELIHOOD)


@pytest.mark.parametrize(
    ("kind", "most", "most_of_the_likelihood"),
    [
        ("equal_correlation", 6, 2),
        ("the same with dropouts", 6, 2),
        pytest.param("a user's", 12, 6, marks=pytest.mark.slow),
        pytest.param("reliability, 30", 7, 4, marks=pytest.mark.slow),
        pytest.param("reliability, two", 12, 6, marks=pytest.mark.slow),
        pytest.param("reliability, a crowd", 5, 2, marks=pytest.mark.slow),
        pytest.param("equal_repeatability", 6, 2, marks=pytest.mark.slow),
        pytest.param("compare", 20, 18, marks=pytest.mark.slow),
    ],
)
def test_a_first_call_compiles_few_programs(kind, most, most_of_the_likelihood, tmp_path, monkeypatch):
    (study,) = (study for name, study in KINDS.items() if name.startswith(kind))
    study.table(np.random.default_rng(0)).to_csv(tmp_path / "table.csv", index=False)
    with programs_needed(monkeypatch) as names:
        exec(study.program(tmp_path / "table.csv"), {})
    assert 0 < of_the_likelihood(names).total() <= most_of_the_likelihood
    assert len(names) <= most and not set(names) & set(SEARCHES)


@pytest.mark.slow
def test_ties_values_hints_intervals_and_left_out_fits_share_two_programs(monkeypatch):
    groups, free = draw(0), Model(structures.compound_symmetry)

    def error_variance(params):
        return params["variance"] * (1 - params["correlation"])

    with programs_needed(monkeypatch) as names:
        for null in ({"shared": "variance"}, {"fixed": {"correlation": 0.3}}, {"shared": [error_variance]}):
            hypothesis = Hypothesis(Model(structures.compound_symmetry, **null), free)
            result = eqjax.hypotest(groups, hypothesis, tests=["w_star", "calibrated"], resamples=19)
        result.intervals(normal=False), result.influence()
        problem = result.findings.problem
        with float64():
            data_set._ascent(problem.null, problem.fitted(result.findings.observed.sample))
    assert of_the_likelihood(names) == {"expand": 1, "expect": 1}


@pytest.mark.slow
def test_the_fits_without_each_rated_subject_share_the_whole_tables_programs(monkeypatch):
    data = eqjax.read(ratings(np.random.default_rng(0), 1, 30), subject="id", instrument="rater", value="y")
    with programs_needed(monkeypatch) as names:
        eqjax.reliability(data, normal=False)
    assert of_the_likelihood(names) == {"expand": 2, "expect": 2}  # with the raters, and without them


@pytest.mark.parametrize(
    ("groups", "hypothesis"),
    [
        (draw(0), "equal_correlation"),
        pytest.param(draw(0), "equal_variance", marks=pytest.mark.slow),
        pytest.param(with_gaps(draw(1)), "parallel_profiles", marks=pytest.mark.slow),
        pytest.param(with_gaps(draw(2, n=(22, 24, 23))), "compound_symmetry", marks=pytest.mark.slow),
    ],
)
def test_a_seed_gives_the_same_resamples_on_the_host_and_in_one_program(groups, hypothesis, monkeypatch):
    options = {"tests": ["calibrated", "robust"], "resamples": 99, "seed": 5}
    on_host = eqjax.hypotest(groups, hypothesis, **options).tests
    monkeypatch.setattr(battery, "MOST_ON_HOST", 0)
    with programs_needed(monkeypatch) as names:
        compiled = eqjax.hypotest(groups, hypothesis, **options).tests
    assert "analyse" in names
    for name, test in on_host.items():
        assert_allclose(test.null_distribution, compiled[name].null_distribution, rtol=1e-6, atol=1e-8)
        assert test.pvalue == compiled[name].pvalue
