"""Small trials as raw tables."""

import numpy as np
import pandas as pd

import eqjax


def trial(n=(7, 9), visits=3, seed=0):
    """A complete table, whose arms have unlike covariances."""
    generator, tables = np.random.default_rng(seed), []
    for arm, size in enumerate(n):
        subject, visit = np.indices((size, visits)).reshape(2, -1)
        age, level = generator.normal(50, 10, size), generator.normal(size=size)
        values = (1 + arm / 2) * (level[subject] + generator.normal(size=len(visit))) + arm * visit + age[subject] / 10
        columns = {"arm": "ABC"[arm], "id": [f"{'abc'[arm]}{each}" for each in subject], "age": age[subject]}
        columns |= {
            "visit": [f"V{each + 1}" for each in visit],
            "week": 2.0 * visit,
            "sex": np.array(["F", "M"])[subject % 2],
        }
        tables.append(pd.DataFrame({**columns, "y": values}))
    return pd.concat(tables, ignore_index=True)


def with_dropout(table):
    last, before = sorted(table["visit"].unique())[:-3:-1]
    is_lost = table["id"].isin(["a0", "a1", "b2", "b3", "b4"]) & (table["visit"] == last)
    return table[~(is_lost | (table["id"].isin(["a0", "b2"]) & (table["visit"] == before)))].reset_index(drop=True)


def read(table, **roles):
    roles = {"group": "arm", "subject": "id", "occasion": "visit", "time": "week", "value": "y"} | roles
    return eqjax.read(table, **roles, covariates=[name for name in table if name not in roles.values()])


def cells(table, *columns):
    """One column of 0 and 1 for each combination of levels that occurs. The last column's levels vary fastest."""
    return pd.get_dummies(table[list(columns)].astype(str).agg(" ".join, axis=1), dtype=float)
