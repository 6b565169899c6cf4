"""Kallenberg, Mudholkar and Subbaiah (1993), Table 1: the power of fifteen tests of equal precision."""

from typing import Any

import numpy as np
import pandas as pd

from eqjax.report.document import Document, Table
from eqjax.report.progress import waiting
from eqjax.reproduce import printed
from eqjax.simulation.power import power
from eqjax.simulation.simulate import simulate

_SETTING = ["n", "p", "tau2"]


def recompute(replicates: int = 20_000, seed: int = 0) -> pd.DataFrame:
    """In percent. The GLR's critical value is simulated at each tau^2, with both error variances 1."""
    figures, rows = printed("kallenberg").set_index(_SETTING), []
    names = {test: test.replace("prime", "_prime") for test in figures.columns if test != "GLR"}
    with waiting("Kallenberg's table", len(figures)) as advance:
        for index, ((n, p, tau2), cells) in enumerate(figures.iterrows()):
            truth = {"subject_variance": tau2, "error_variance": [2, 1]}
            setting: dict[str, Any] = {
                "n": n,
                "p": p,
                "truth": truth,
                "replicates": replicates,
                "seed": seed * 100 + index,
                "progress": False,
            }
            found = simulate("equal_precision", tests=names.values(), **setting)
            rates, errors = found.rejection_rate(), found.standard_error()
            ours = {test: (rates[name], errors[name]) for test, name in names.items()}
            glr = power("equal_precision", tests="w", null={**truth, "error_variance": 1}, **setting).iloc[0]
            ours["GLR"] = glr["power"], glr["standard_error"]
            for test, old in cells.items():
                figures_here = dict(zip(("power", "standard_error"), 100 * np.array(ours[test]), strict=True))
                failures = glr["undefined"] if test == "GLR" else found.undefined[names[test]]
                rows.append(
                    {
                        "n": n,
                        "p": p,
                        "tau2": tau2,
                        "test": test,
                        "printed_power": old,
                        **figures_here,
                        "failures": failures,
                    }
                )
            advance(1)
    return pd.DataFrame(rows)


def document(frame: pd.DataFrame) -> Document:
    parts: list[str | Table] = [
        "Kallenberg, Mudholkar and Subbaiah (1993), Table 1: power in percent at level .05, with error variances 2 "
        "and 1 and q = p. Each cell gives the printed figure, then ours."
    ]
    tests = list(frame["test"].unique())
    for shown in (tests[:8], tests[8:]):
        rows = [
            [
                *map(str, setting),
                *(f" {old:3d} {new:5.1f}" for old, new in zip(cells["printed_power"], cells["power"], strict=True)),
            ]
            for setting, cells in frame[frame["test"].isin(shown)].groupby(_SETTING)
        ]
        parts.append(Table(f"{shown[0]} to {shown[-1]}", [*_SETTING, *shown], rows, ()))
    return [
        *parts,
        f"Failed replicates: {frame['failures'].sum():,}. "
        f"The largest standard error is {frame['standard_error'].max():.2f}.",
    ]
