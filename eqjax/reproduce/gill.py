"""Gill, Banneheka and Swartz (2005), Tables 1 to 3: the sizes of four tests of three nulls."""

import pandas as pd

from eqjax.report.document import Document, Table
from eqjax.report.progress import waiting
from eqjax.reproduce import printed
from eqjax.simulation.experiment import Experiment
from eqjax.simulation.simulate import Simulation

_HYPOTHESES = {1: "equal_correlation", 2: "equal_variance", 3: "equal_covariance"}
_GROUPS = 5


def recompute(replicates: int = 100_000, seed: int = 0) -> pd.DataFrame:
    """`size` and `cvm` use the full nuisance block, and their `_untied` twins the paper's."""
    figures, rows = printed("gill"), []
    settings = figures.groupby(["table", "p", "n", "rho"], sort=False)
    with waiting("Gill's tables", len(settings) * replicates) as advance:
        for index, ((table, p, n, rho), cells) in enumerate(settings):
            truth = {"variance": 1.0, "correlation": rho}
            experiment = Experiment(_HYPOTHESES[table], n=[n] * _GROUPS, p=p, truth=truth, seed=seed * 100 + index)
            experiment.add_untied()
            found = Simulation({}, experiment.run(range(replicates), advance=advance), {})
            sizes, errors, distances = (
                found.rejection_rate(),
                found.standard_error(),
                found.cramer_von_mises(),
            )
            for cell in cells.to_dict("records"):
                name = cell["test"]
                twin = f"{name}_untied" if f"{name}_untied" in sizes else name
                ours = {"size": sizes[name], "standard_error": errors[name], "cvm": distances[name]}
                untied = {"size_untied": sizes[twin], "cvm_untied": distances[twin]}
                rows.append({**cell, **ours, **untied, "replicates": replicates, "failures": found.undefined[twin]})
    return pd.DataFrame(rows)


def document(frame: pd.DataFrame) -> Document:
    parts: list[str | Table] = [
        f"Gill, Banneheka and Swartz (2005): {_GROUPS} groups, level .05, {frame['replicates'].max():,} replicates a "
        "setting. Each cell gives the printed figure, then ours with the paper's nuisance block; the column 'full' "
        "is w_star with the default block."
    ]
    for table, cells in frame.groupby("table"):
        for measure, title, digits in (
            ("size", "sizes", (".3f", ".4f")),
            ("cvm", "Cramer-von Mises", ("6.1f", "6.1f")),
        ):
            rows = []
            for setting, tests in cells.groupby(["p", "n", "rho"]):
                pairs = zip(tests[f"printed_{measure}"], tests[f"{measure}_untied"], strict=True)
                full = tests.set_index("test")[measure]["w_star"]
                rows.append(
                    [
                        *map(str, setting),
                        *(f"  {old:{digits[0]}} {new:{digits[1]}}" for old, new in pairs),
                        f"{full:{digits[1]}}",
                    ]
                )
            header = ["p", "n", "rho", *cells["test"].unique(), "full"]
            parts.append(Table(f"Table {table}, {_HYPOTHESES[table]}: {title}", header, rows, ()))
    failures = frame.groupby(["table", "p", "n", "rho"])["failures"].max().sum()
    return [
        *parts,
        f"Failed replicates: {failures:,}. The largest standard error is {frame['standard_error'].max():.4f}.",
    ]
