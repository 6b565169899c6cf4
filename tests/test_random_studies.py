"""Roles, formats, column types, gaps, repeats, row order and formulas in random combination, against a dense fit.

EQJAX_STUDIES=2000 runs that many.
"""

import os
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import eqjax
from tests.random_studies import BY_OCCASION, BY_TIME, DenseModel, random_study

STUDIES = int(os.environ.get("EQJAX_STUDIES", 60))
QUICK = 6


def causes_of_refusal(study):
    """Patterns for the refusals that this study has given cause for."""
    roles, structure = study.roles, study.structure
    if study.has_repeats and "occasion" in roles and "time" not in roles:
        return ["has two values at occasion"]
    causes = []
    if len(study.terms) > 1 and {"arm:x", "x %in% device"} & set(study.terms):  # a product of numbers spans no slope
        causes.append("R would leave out a level")
    if structure in (*BY_OCCASION, *BY_TIME) and not roles.keys() & {"occasion", "time"}:
        causes.append("These data have no occasions")
    if structure in BY_OCCASION and "occasion" not in roles:
        causes.append("no occasions in common")
    if structure in BY_OCCASION and study.has_repeats:
        causes.append("has two readings at occasion")
    if structure == "unstructured" and (study.by_group or "occasion" not in roles):  # few subjects for a matrix
        causes.append("Too few subjects|is not identified|did not converge")
    if structure == "compound_symmetry" and study.estimator == "ml":  # unbounded with unequal clusters
        causes.append("did not converge")
    return causes


def nearby(params, generator):
    """Other valid parameters: variances and correlations rescaled a little, matrices in both of their bases."""
    moved = {}
    for name, value in params.items():
        change = 1e-3 * generator.normal(size=np.shape(value))
        root = np.eye(len(value)) + change if np.ndim(value) == 2 else None
        moved[name] = value * (1 + change) if root is None else root @ value @ root.T
    return moved


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] if seed >= QUICK else []) for seed in range(STUDIES)]
)
def test_a_study_agrees_with_the_dense_likelihood_or_is_refused_with_its_cause(seed, record_property):
    study = random_study(seed)
    model = eqjax.Model(getattr(eqjax.structures, study.structure), shared=() if study.by_group else "all")
    try:
        fit = eqjax.fit(eqjax.read(study.source, **study.roles), model, mean=study.formula, estimator=study.estimator)
    except (eqjax.DataError, eqjax.FitError) as error:
        causes = [found[0] for cause in causes_of_refusal(study) if (found := re.search(cause, str(error)))]
        assert causes, error
        record_property("refused", causes[0])
        return

    dense = DenseModel(study)
    params = {
        group: {name: np.nan_to_num(each[index]) for name, each in fit.params.items()}
        for index, group in enumerate(fit.data.groups)
    }
    assert not fit.unidentified
    loglik, fitted = dense.evaluate(params)
    assert fit.loglik == pytest.approx(loglik, abs=1e-6)
    assert len(fit.coefficients) == dense.basis.shape[1]
    assert sum(fit.data.n) == dense.frame["who"].nunique()
    rows = fit.residuals()
    assert_allclose(np.sort(rows["value"]), np.sort(dense.frame["y"]), rtol=1e-12)
    assert_allclose(np.sort(rows["fitted"]), np.sort(fitted), atol=1e-6)
    for trial in range(4):
        moved = {
            group: nearby(each, np.random.default_rng([trial, index * study.by_group]))
            for index, (group, each) in enumerate(params.items())
        }
        assert dense.evaluate(moved)[0] <= loglik + 1e-7
