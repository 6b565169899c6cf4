"""Times hidden in labels, guessed, or unevenly spaced."""

import jax.numpy as jnp
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import eqjax
from eqjax import structures
from tests.faults.cases import COLUMNS, INPUTS, RIGHT, shared_correlation, study, warned

CONTINUOUS = shared_correlation(structures.continuous_ar1)


@pytest.mark.parametrize("name", ["text_visits", "elapsed", "skipped_visit"])
def test_the_right_times_give_the_right_fit(name):
    result = eqjax.hypotest(study(name), CONTINUOUS, tests="w")
    assert_allclose(result.statistic, RIGHT[name]["w"], atol=1e-6)
    if "correlation" in RIGHT[name]:
        assert_allclose(result.alternative.params["correlation"], RIGHT[name]["correlation"], atol=1e-6)
    assert "spaced" not in warned(result) and "guessed" not in warned(result)


def test_a_guess_is_shown_where_it_matters_and_can_be_replaced():
    frame = pd.read_csv(INPUTS / "text_visits.csv").replace("Week 0", "Baseline")
    guessed = eqjax.read(frame, **COLUMNS)
    text = warned(eqjax.hypotest(guessed, CONTINUOUS, tests="w"))
    assert "order and spacing" in text and "'Baseline' = 0, 'Week 12' = 1, 'Week 2' = 2" in text
    assert "guessed" not in warned(eqjax.hypotest(guessed, "equal_correlation", tests="w"))

    times = {"baseline": 0, **{f"Week {week}": week for week in (2, 4, 8, 12, 24)}}
    result = eqjax.hypotest(eqjax.read(frame, **COLUMNS, occasion_times=times), CONTINUOUS, tests="w")
    assert_allclose(result.statistic, RIGHT["text_visits"]["w"], atol=1e-6)
    assert "guessed" not in warned(result)


def test_a_users_structure_is_told_of_a_guess_too():
    @eqjax.structure(variance=eqjax.positive())
    def brownian(times, variance):
        return variance * (1 + jnp.minimum(times[:, None], times))

    frame = pd.read_csv(INPUTS / "text_visits.csv").replace("Week 0", "Baseline")
    hypothesis = eqjax.Hypothesis(eqjax.Model(brownian, shared="all"), eqjax.Model(brownian))
    result = eqjax.hypotest(eqjax.read(frame, **COLUMNS), hypothesis, mean="free", tests="w")
    assert "brownian depends on that" in warned(result)


def test_ar1_and_toeplitz_warn_of_uneven_steps():
    data = study("skipped_visit")
    for structure in (structures.ar1, structures.toeplitz):
        text = warned(eqjax.hypotest(data, shared_correlation(structure), mean="free", tests="w"))
        assert f"{structure.name} takes" in text and "continuous_ar1" in text
    months = dict(zip(data.occasions, (0, 31, 59, 90, 120, 151), strict=False))
    even = study("skipped_visit", occasion_times=months)
    assert "unevenly" not in warned(eqjax.hypotest(even, shared_correlation(structures.ar1), mean="free", tests="w"))
