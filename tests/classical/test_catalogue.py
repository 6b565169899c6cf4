"""What every procedure promises, and the errors for input it cannot use."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from eqjax import theory
from eqjax.classical.catalogue import PROCEDURES
from eqjax.classical.records import Paired
from eqjax.errors import DataError
from tests.classical.draws import moments, paired, raw_groups, raw_instruments, run

EVERY_TEST = [(hypothesis, test) for hypothesis, tests in PROCEDURES.items() for test in tests]


def data_for(hypothesis, test, replicates):
    if PROCEDURES[hypothesis][test].summary is Paired:
        return list(raw_instruments(8, 2, 3, replicates=replicates)), lambda arrays: paired(*arrays)
    return raw_groups([8] * (1 if hypothesis == "given_correlation" else 3), 3, replicates=replicates), moments


@pytest.mark.parametrize(("hypothesis", "test"), EVERY_TEST)
def test_a_replicate_equals_the_single_data_set_in_any_unit(hypothesis, test):
    arrays, summarise = data_for(hypothesis, test, (2, 3))
    together = run(hypothesis, test, summarise(arrays))
    single = run(hypothesis, test, summarise([1e-6 * array[1, 2] for array in arrays]))
    assert together.statistic.shape == together.pvalue.shape == (2, 3)
    assert np.shape(single.statistic) == np.shape(single.pvalue) == ()
    assert_allclose([single.statistic, single.pvalue], [together.statistic[1, 2], together.pvalue[1, 2]])
    for name, pvalue in single.approximations.items():
        assert_allclose(pvalue, together.approximations[name][1, 2])
    assert single.df == together.df
    assert not together.details
    assert json.loads(json.dumps(single.details, allow_nan=False)) == single.details


@pytest.mark.parametrize(("hypothesis", "test"), EVERY_TEST)
def test_constant_data_are_an_error_alone_and_nan_among_replicates(hypothesis, test):
    arrays, summarise = data_for(hypothesis, test, (2,))
    for array in arrays:
        array[0] = 1
    outcome = run(hypothesis, test, summarise(arrays))
    assert np.isnan(outcome.pvalue).tolist() == np.isnan(outcome.statistic).tolist() == [True, False]
    with pytest.raises(DataError):
        run(hypothesis, test, summarise([array[0] for array in arrays]))


@pytest.mark.parametrize(
    ("hypothesis", "test"),
    [
        case
        for case in EVERY_TEST
        if case[0] in ("equal_correlation", "equal_covariance", "equal_matrices", "parallel_profiles")
    ],
)
def test_identical_groups_give_no_evidence(hypothesis, test):
    assert run(hypothesis, test, raw_groups([8], 3) * 3).pvalue == pytest.approx(1)


@pytest.mark.parametrize(
    ("hypothesis", "test"),
    [
        ("sphericity", "mauchly"),
        ("parallel_profiles", "wilks"),
        ("equal_matrices", "box_m"),
        ("random_effects", "modified"),
    ],
)
def test_a_derived_occasion_is_singular(hypothesis, test):
    groups = [np.column_stack([x, x @ [0.3, 0.7, 0]]) for x in raw_groups([9, 9], 3)]
    with pytest.raises(DataError, match="singular"):
        run(hypothesis, test, groups)


@pytest.mark.parametrize(
    ("hypothesis", "test", "n", "p", "options", "message"),
    [
        ("equal_correlation", "srivastava_qmax", [5, 5, 6], 3, {}, "equal size.*srivastava_chi2"),
        ("equal_correlation", "srivastava_control", [5, 6], 3, {}, "equal size"),
        ("equal_correlation", "srivastava_control", [5, 5], 3, {"control": 2}, "no group at index 2"),
        ("equal_covariance", "srivastava_range", [5, 6], 3, {}, "equal size.*srivastava_sum"),
        ("equal_covariance", "union_intersection", [5, 6], 3, {}, "equal size.*han"),
        ("equal_covariance", "han", [5], 3, {}, "two groups"),
        ("equal_covariance", "han", [5, 5], 1, {}, "2 readings"),
        ("equal_covariance", "han", [5, 1], 3, {"labels": ("a", "b")}, "group 'b' has 1"),
        ("equal_covariance", "han", [5, 5], 3, {"alternative": "less"}, "no one-sided"),
        ("zero_correlation", "srivastava_max_f", [5], 3, {"alternative": "grater"}, "Did you mean 'greater'"),
        ("sphericity", "mauchly", [5], 2, {}, "3 readings"),
        ("sphericity", "mauchly", [2, 2], 4, {}, "at least 5 subjects, not 4"),
        ("equal_matrices", "box_m", [9, 4], 4, {}, "at least 5 subjects in every group"),
        ("random_effects", "modified", [9], 3, {"mean": "instrument"}, "Unknown mean"),
    ],
)
def test_designs_that_rule_a_test_out(hypothesis, test, n, p, options, message):
    with pytest.raises(DataError, match=message):
        run(hypothesis, test, raw_groups(n, p), **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.han_critical_value(16, 3), "n must list"),
        (lambda: theory.han_critical_value([16, 2.5], 3), "whole number"),
        (lambda: theory.han_critical_value([16, 16], 3, 5), "level must lie"),
        (lambda: theory.han_critical_value([16, 16], 3, method="hill"), "Unknown method"),
        (lambda: theory.han_power([16, 16], 3, [1, 2, 3], 1), "each of the 2 groups"),
        (lambda: theory.han_power([16, 16], 3, [1, 0], 1), "above 0"),
        (lambda: theory.union_intersection_critical_values([5, 6], 3), "equal size"),
        (lambda: theory.srivastava_critical_value("qmax", [5, 5], 3), "Unknown test"),
        (lambda: theory.kallenberg_critical_values(10, 1, 2), "p must be"),
        (lambda: theory.pitman_efficiency("B3", "U", 2, 2), "Unknown test"),
        (lambda: theory.yokoyama_pvalue(np.nan, [6, 6], 4), "statistic must be"),
        (lambda: theory.yokoyama_pvalue(3, [2, 2], 4), "at least 6 subjects"),
    ],
)
def test_theory_refuses_bad_arguments(call, message):
    with pytest.raises(DataError, match=message):
        call()


def test_default_pvalues_load_no_slow_scipy_module():
    script = (
        "import sys; from tests.classical.draws import *\n"
        "for name, tests in PROCEDURES.items():\n"
        "    data = paired(*raw_instruments(8, 2, 2)) if 'T' in tests else raw_groups([8] * 3, 3)\n"
        "    data = data[:1] if name == 'given_correlation' else data\n"
        "    [run(name, test, data) for test in tests]\n"
        "print([m for m in ('stats', 'optimize', 'integrate', 'interpolate') if f'scipy.{m}' in sys.modules])"
    )
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", script], cwd=root, capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "[]"
