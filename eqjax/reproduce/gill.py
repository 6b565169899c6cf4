"""Gill, Banneheka and Swartz (2005), Tables 1 to 3: the sizes of four tests of three nulls."""

import pandas as pd

from eqjax.procedures.likelihood import with_untied_nuisance
from eqjax.report.document import Document, Table
from eqjax.report.progress import waiting
from eqjax.reproduce import printed
from eqjax.simulation.experiment import Experiment
from eqjax.simulation.running import Runner
from eqjax.simulation.simulate import Simulation

_HYPOTHESES = {1: "equal_correlation", 2: "equal_variance", 3: "equal_covariance"}
_GROUPS = 5


def recompute(replicates: int = 100_000, seed: int = 0) -> pd.DataFrame:
    """Return the printed figures beside ours, with a row for each setting and test.

    `size` and `cvm` use the full nuisance block, and their `_untied` twins the paper's.
    """
    settings = printed("gill").groupby(["table", "p", "n", "rho"], sort=False)
    rows = []
    with waiting("Gill's tables", len(settings) * replicates) as advance:
        for index, ((table, p, n, rho), cells) in enumerate(settings):
            truth = {"variance": 1.0, "correlation": rho}
            experiment = Experiment(_HYPOTHESES[table], n=[n] * _GROUPS, p=p, truth=truth, seed=seed * 100 + index)
            experiment.battery = experiment.battery.with_tests(with_untied_nuisance(experiment.battery.setting))
            simulation = Simulation({}, Runner(experiment, replicates).run(range(replicates), advance=advance), {})
            sizes = simulation.rejection_rate()
            errors = simulation.standard_error()
            distances = simulation.cramer_von_mises()
            for cell in cells.to_dict("records"):
                name = cell["test"]
                twin = f"{name}_untied" if f"{name}_untied" in sizes else name
                ours = {"size": sizes[name], "standard_error": errors[name], "cvm": distances[name]}
                untied = {"size_untied": sizes[twin], "cvm_untied": distances[twin]}
                rows.append(
                    {**cell, **ours, **untied, "replicates": replicates, "failures": simulation.undefined[twin]}
                )
    return pd.DataFrame(rows)


def document(frame: pd.DataFrame) -> Document:
    parts: list[str | Table] = [
        f"Gill, Banneheka and Swartz (2005): {_GROUPS} groups, level .05, {frame['replicates'].max():,} replicates a "
        "setting. Each cell gives the printed figure, then ours with the paper's nuisance block; the column 'full' "
        "is w_star with the default block."
    ]
    for table, cells in frame.groupby("table"):
        title = f"Table {table}, {_HYPOTHESES[table]}"
        parts.append(_comparison(f"{title}: sizes", cells, "size", printed_format=".3f", our_format=".4f"))
        parts.append(_comparison(f"{title}: Cramer-von Mises", cells, "cvm", printed_format="6.1f", our_format="6.1f"))
    failures = frame.groupby(["table", "p", "n", "rho"])["failures"].max().sum()
    return [
        *parts,
        f"Failed replicates: {failures:,}. The largest standard error is {frame['standard_error'].max():.4f}.",
    ]


def _comparison(title: str, cells: pd.DataFrame, measure: str, printed_format: str, our_format: str) -> Table:
    """Return a table that sets the printed `measure` beside ours, with a row for each setting."""
    rows = []
    for setting, tests in cells.groupby(["p", "n", "rho"]):
        pairs = zip(tests[f"printed_{measure}"], tests[f"{measure}_untied"], strict=True)
        compared = [f"  {theirs:{printed_format}} {ours:{our_format}}" for theirs, ours in pairs]
        full = tests.set_index("test")[measure]["w_star"]
        rows.append([*map(str, setting), *compared, f"{full:{our_format}}"])
    header = ["p", "n", "rho", *cells["test"].unique(), "full"]
    return Table(title, header, rows, text_columns=())
