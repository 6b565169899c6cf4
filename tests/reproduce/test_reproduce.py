"""The papers' tables: in short against the printed figures, and in full against the recomputed ones."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from eqjax.report.document import as_text
from eqjax.reproduce import gill, han, kallenberg, yokoyama


def assert_within_four_errors(found, expected, *replicates):
    variance = np.maximum(expected * (1 - expected), 1 / min(replicates)) * sum(1 / count for count in replicates)
    assert np.max(np.abs(found - expected) / np.sqrt(variance)) <= 4


def test_the_soap_example():
    frame = yokoyama.recompute()
    assert_allclose(frame["statistic"], frame["printed_statistic"], atol=1e-3)
    assert list(frame["asymptotic_pvalue"][1:3].round(4)) == [0.0174, 0.0162]
    assert list(frame["exact_pvalue"][1:3].round(3)) == [0.107, 0.123]
    assert "19.602" in as_text(yokoyama.document(frame))


@pytest.mark.slow
def test_gill_in_short():
    frame = gill.recompute(replicates=2_000)
    assert (len(frame), frame["failures"].max()) == (240, 0)
    larger = frame[frame["n"] == 20]  # some printed sizes at n = 5 are wrong
    assert_within_four_errors(larger["size_untied"], larger["printed_size"], 2_000, 100_000)
    assert "Table 3, equal_covariance: sizes" in as_text(gill.document(frame))


def test_han_in_short():
    frame = han.recompute(replicates=4_000)
    exact = frame[frame["test"] == "UI"]
    assert_within_four_errors(exact["power"], exact["theory"], 4_000)
    assert "7.8383" in as_text(han.document(frame))


@pytest.mark.slow
def test_kallenberg_in_short():
    frame = kallenberg.recompute(replicates=200)
    middling = frame[frame["printed_power"].between(20, 80) & (frame["test"] != "GLR")]
    assert (len(frame), frame["failures"].max()) == (540, 0)
    assert_within_four_errors(middling["power"] / 100, middling["printed_power"] / 100, 200, 5_000)
    assert "GLR" in as_text(kallenberg.document(frame))


@pytest.mark.shared
def test_gill_in_full(shared):
    both = gill.recompute().merge(pd.read_csv(shared / "tables/gill_tables.csv"), on=["table", "p", "n", "rho", "test"])
    assert (len(both), both["failures"].max()) == (240, 0)
    for column in ("size", "size_untied"):
        assert_within_four_errors(both[f"{column}_x"], both[f"{column}_y"], 100_000, 1_000_000)


@pytest.mark.shared
def test_han_in_full(shared):
    table = pd.read_csv(shared / "tables/han_power.csv").rename(columns={"N": "n"})
    both = han.recompute().merge(table, on=["design", "n", "level", "test"])
    assert len(both) == 24
    assert_within_four_errors(both["power"], both["recomputed_power"], 100_000, 1_000_000)


@pytest.mark.shared
def test_kallenberg_in_full(shared):
    both = kallenberg.recompute().merge(
        pd.read_csv(shared / "tables/kallenberg_table1.csv"), on=["n", "p", "tau2", "test"]
    )
    assert (len(both), both["failures"].max()) == (540, 0)
    plain, glr = both[both["test"] != "GLR"], both[both["test"] == "GLR"]
    assert_within_four_errors(plain["power"] / 100, plain["recomputed_power_pct"] / 100, 20_000, 200_000)
    # Both GLR figures have a simulated critical value; theirs rests on five times the replicates.
    error = np.maximum(glr["standard_error"], 100 / 20_000) * np.sqrt(1 + 1 / 5)
    assert np.max(np.abs(glr["power"] - glr["recomputed_power_pct"]) / error) <= 4


@pytest.mark.shared
def test_yokoyama_in_full(shared):
    expected = json.loads((shared / "tables/yokoyama_soap.json").read_text())["recomputed_from_unrounded_matrices"]
    frame = yokoyama.recompute()
    assert_allclose(frame["statistic"], [each["stat"] for each in expected.values()], rtol=1e-8)
    assert_allclose(
        frame["exact_pvalue"], [each.get("p_exact", each.get("p_F")) for each in expected.values()], rtol=1e-5
    )
