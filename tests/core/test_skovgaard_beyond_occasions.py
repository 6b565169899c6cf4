"""w* for random slopes, instruments and own times.

`function_cases.json` has made-up data, with the values of a dense reference.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import eqjax
from eqjax import Hypothesis, Model, structures
from tests.helpers import FIVE, statistics
from tests.oracles.dense import Reference
from tests.studies import read, trial

CASES = json.loads(Path(__file__).with_name("function_cases.json").read_text())
TESTS = ("w", "w_star", "w_star_star", "score")


def assert_matches(result, case):
    assert statistics(result) == pytest.approx({name: case[name] for name in TESTS}, abs=1e-5)
    assert result.tests["w"].df == case["df"]


def test_random_slopes():
    case, slopes = CASES["slopes"], structures.random_slope
    hypothesis = Hypothesis(Model(slopes, shared=["error_variance"]), Model(slopes))
    assert_matches(
        eqjax.hypotest([np.array(x, float) for x in case["groups"]], hypothesis, mean="free", tests=TESTS), case
    )


def test_instruments():
    case = CASES["repeatability"]
    data = eqjax.Data.from_instruments(*np.split(np.array(case["groups"][0], float), [2], axis=1))
    assert_matches(eqjax.hypotest(data, "equal_repeatability", tests=TESTS), case)


@pytest.mark.slow
def test_own_times():
    """To the dense reference, every reading of a group is an occasion of its own."""
    table = trial(2, n=(7, 7), p=3, jitter=0.4)
    groups, lags = [], []
    for _, rows in table.groupby("arm"):
        owner = np.arange(7)[:, None] == np.repeat(np.arange(7), 3)
        groups.append(np.where(owner, rows["score"].to_numpy(), np.nan))
        lags.append(np.abs(np.subtract.outer(*[rows["day"].to_numpy()] * 2)))
    expected = Reference(
        groups,
        lambda theta: [theta[g] * np.abs(theta[2 + g]) ** lags[g] for g in range(2)],
        lambda x: np.array([*x[:3], x[2]]),
        [2, 2, 0.5],
        "constant",
    )
    result = eqjax.hypotest(read(table, time="day"), "equal_correlation", structure="continuous_ar1", tests=FIVE)
    assert statistics(result) == pytest.approx(expected.statistics(), abs=2e-5)
