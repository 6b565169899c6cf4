"""Han (1975), Tables 1 and 2: the power of the modified likelihood ratio and union-intersection tests."""

import numpy as np
import pandas as pd

from eqjax import theory
from eqjax.report.document import Document, Table, frame_table
from eqjax.reproduce import printed
from eqjax.simulation.simulate import simulate

_P = 3
_TESTS = {"MLR": "han", "UI": "union_intersection"}
_POINTS = {(3, 16): 7.8424, (3, 31): 7.8429, (5, 16): 13.4422, (5, 31): 13.4426}  # the end of Section 4


def recompute(replicates: int = 100_000, seed: int = 0) -> pd.DataFrame:
    """`theory` is exact for the union-intersection test, and the noncentral chi-square for the other."""
    rows = []
    for (first, second, n), cells in printed("han").groupby(["between", "within", "n"], sort=False):
        between, within = (np.array(values.split(), float) for values in (first, second))
        sizes, variance = [n] * len(between), (between + (_P - 1) * within) / _P
        truth = {"variance": variance, "correlation": 1 - within / variance}
        found = simulate(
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
            name, level = _TESTS[cell["test"]], cell["level"]
            formula = theory.han_power if name == "han" else theory.union_intersection_power
            ours = {
                "power": found.rejection_rate(level)[name],
                "standard_error": found.standard_error(level)[name],
            }
            rows.append({**cell, **ours, "theory": formula(sizes, _P, between, within, level)})
    return pd.DataFrame(rows)


def document(frame: pd.DataFrame) -> Document:
    points = [
        [
            str(k),
            str(n),
            f"{old:.4f}",
            *(
                f"{theory.han_critical_value([n] * k, _P, 0.0975, method=method):.4f}"
                for method in ("hill_davis", "exact")
            ),
        ]
        for (k, n), old in _POINTS.items()
    ]
    return [
        "Han (1975). The printed powers rest on 200 replicates, a standard error of up to .035. 'theory' is exact "
        "for UI, and the noncentral chi-square approximation for MLR.",
        frame_table("Tables 1 and 2: power", frame.round(4)),
        Table("The 90.25% points of cM", ["groups", "n", "printed", "Hill-Davis", "exact"], points, ()),
    ]
