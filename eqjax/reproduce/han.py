"""Han (1975), Tables 1 and 2: the power of the modified likelihood ratio and union-intersection tests."""

import numpy as np
import pandas as pd

from eqjax import theory
from eqjax.report.document import Document, Table, frame_table
from eqjax.reproduce import printed
from eqjax.simulation.simulate import simulate

_P = 3
_TESTS = {"MLR": "han", "UI": "union_intersection"}
_POINTS = {(3, 16): 7.8424, (3, 31): 7.8429, (5, 16): 13.4422, (5, 31): 13.4426}
"""The upper points of cM printed at the end of Section 4, by the number of groups and their size."""


def recompute(replicates: int = 100_000, seed: int = 0) -> pd.DataFrame:
    """Return the printed powers beside our simulated ones and those of `theory`.

    The column `theory` is exact for the union-intersection test, and the noncentral chi-square for the other.
    """
    rows = []
    for (between_text, within_text, n), cells in printed("han").groupby(["between", "within", "n"], sort=False):
        between = np.array(between_text.split(), float)
        within = np.array(within_text.split(), float)
        sizes = [n] * len(between)
        variance = (between + (_P - 1) * within) / _P
        truth = {"variance": variance, "correlation": 1 - within / variance}
        simulation = simulate(
            "equal_covariance",
            n=sizes,
            p=_P,
            truth=truth,
            mean="free",
            tests=_TESTS.values(),
            replicates=replicates,
            seed=seed,
        )
        for cell in cells.drop(columns=["between", "within"]).to_dict("records"):
            name = _TESTS[cell["test"]]
            level = cell["level"]
            formula = theory.han_power if name == "han" else theory.union_intersection_power
            ours = {
                "power": simulation.rejection_rate(level)[name],
                "standard_error": simulation.standard_error(level)[name],
            }
            rows.append({**cell, **ours, "theory": formula(sizes, _P, between, within, level)})
    return pd.DataFrame(rows)


def document(frame: pd.DataFrame) -> Document:
    points = []
    for (groups, n), printed_point in _POINTS.items():
        hill_davis = theory.han_critical_value([n] * groups, _P, 0.0975, method="hill_davis")
        exact = theory.han_critical_value([n] * groups, _P, 0.0975, method="exact")
        points.append([str(groups), str(n), f"{printed_point:.4f}", f"{hill_davis:.4f}", f"{exact:.4f}"])
    return [
        "Han (1975). The printed powers rest on 200 replicates, a standard error of up to .035. 'theory' is exact "
        "for UI, and the noncentral chi-square approximation for MLR.",
        frame_table("Tables 1 and 2: power", frame.round(4)),
        Table("The 90.25% points of cM", ["groups", "n", "printed", "Hill-Davis", "exact"], points, text_columns=()),
    ]
