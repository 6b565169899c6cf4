"""Kallenberg, Mudholkar and Subbaiah (1993), Table 1: the power of fifteen tests of equal precision."""

from typing import TypedDict

import pandas as pd

from eqjax.report.document import Document, Table
from eqjax.report.progress import waiting
from eqjax.reproduce import printed
from eqjax.simulation.power import power
from eqjax.simulation.simulate import simulate

_SETTING = ["n", "p", "tau2"]


class _Study(TypedDict):
    """The arguments that `simulate` and `power` share at one setting."""

    n: int
    p: int
    truth: dict[str, object]
    replicates: int
    seed: int
    progress: bool


def recompute(replicates: int = 20_000, seed: int = 0) -> pd.DataFrame:
    """Return the printed powers beside ours, in percent, with a row for each setting and test.

    The GLR's critical value is simulated at each tau^2, with both error variances 1.
    """
    figures = printed("kallenberg").set_index(_SETTING)
    names = {test: test.replace("prime", "_prime") for test in figures.columns if test != "GLR"}
    rows = []
    with waiting("Kallenberg's table", len(figures)) as advance:
        for index, ((n, p, tau2), cells) in enumerate(figures.iterrows()):
            truth = {"subject_variance": tau2, "error_variance": [2, 1]}
            study: _Study = {
                "n": n,
                "p": p,
                "truth": truth,
                "replicates": replicates,
                "seed": seed * 100 + index,
                "progress": False,
            }
            simulation = simulate("equal_precision", tests=names.values(), **study)
            rates = simulation.rejection_rate()
            errors = simulation.standard_error()
            ours = {test: (rates[name], errors[name], simulation.undefined[name]) for test, name in names.items()}
            glr = power("equal_precision", tests="w", null={**truth, "error_variance": 1}, **study).iloc[0]
            ours["GLR"] = glr["power"], glr["standard_error"], glr["undefined"]
            for test, printed_power in cells.items():
                rate, error, failures = ours[test]
                rows.append(
                    {
                        "n": n,
                        "p": p,
                        "tau2": tau2,
                        "test": test,
                        "printed_power": printed_power,
                        "power": 100 * rate,
                        "standard_error": 100 * error,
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
        rows = []
        for setting, cells in frame[frame["test"].isin(shown)].groupby(_SETTING):
            pairs = zip(cells["printed_power"], cells["power"], strict=True)
            compared = [f" {theirs:3d} {ours:5.1f}" for theirs, ours in pairs]
            rows.append([*map(str, setting), *compared])
        parts.append(Table(f"{shown[0]} to {shown[-1]}", [*_SETTING, *shown], rows, text_columns=()))
    return [
        *parts,
        f"Failed replicates: {frame['failures'].sum():,}. "
        f"The largest standard error is {frame['standard_error'].max():.2f}.",
    ]
