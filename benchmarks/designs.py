"""Designs whose values do not matter, for simulations."""

import numpy as np
import pandas as pd

import eqjax


def with_covariates(n: int, p: int = 4, groups: int = 3) -> eqjax.Data:
    """One covariate a subject, and one a reading."""
    generator, subject = np.random.default_rng(0), np.repeat(np.arange(groups * n), p)
    columns = {"arm": [f"arm {each}" for each in subject // n], "id": subject, "visit": np.arange(len(subject)) % p}
    covariates = {"baseline": generator.normal(size=groups * n)[subject], "dose": generator.normal(size=len(subject))}
    table = pd.DataFrame({**columns, **covariates, "y": 0.0})
    return eqjax.read(table, group="arm", subject="id", occasion="visit", value="y", covariates=covariates)


def with_dropout(n: int, p: int = 4, groups: int = 3) -> eqjax.Data:
    """Three subjects in ten leave early, which at p = 4 loses 15% of the values."""
    last = np.where(np.arange(n) < 0.3 * n, 1 + np.arange(n) % (p - 1), p)
    return eqjax.Data.from_arrays([np.where(np.arange(p) < last[:, None], 0.0, np.nan)] * groups)
