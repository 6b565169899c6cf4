"""Apply the case weights that a file declares. A whole-number weight says how often a case occurred."""

import numpy as np
import pandas as pd
import pyarrow as pa

from eqjax.data import size_limits
from eqjax.data.labels import Labels, read_labels
from eqjax.data.long_table import Roles
from eqjax.data.options import Spelling
from eqjax.data.phrases import counted, listed, quoted
from eqjax.data.table import Column, SourceTable


def weighted(
    table: SourceTable, roles: Roles, is_wide: bool, spelling: Spelling, notes: list[str], cautions: list[str]
) -> tuple[SourceTable, Labels | None]:
    """Return the table with each case repeated, and the number of each row's copy, which tells its subject apart."""
    if table.weights is None:
        return table, None
    name = quoted(table.weights.name)
    weights = np.nan_to_num(table.weights.stored_numbers()).clip(0)
    if np.all(weights == 1):
        return table, None
    if obstacle := _obstacle(table, roles, is_wide, spelling, weights):
        cautions.append(
            f"The file weights its cases by {name}, but {obstacle}. eqjax takes weights only as counts of subjects, "
            "so here every case counts once, and the results differ from weighted ones."
        )
        return table, None

    size_limits.require_cells(int(min(weights.sum(), 2.0**62)), len(table.columns))
    counts = weights.astype(np.int64)
    rows = np.repeat(np.arange(len(counts)), counts)
    notes.append(
        f"The file weights its cases by {name}, so each counts that many times: its "
        f"{counted(len(counts), 'case')} stand for {len(rows):,}."
    )
    unweighted = np.flatnonzero(counts == 0)
    if unweighted.size:
        notes.append(
            f"Skipped {counted(len(unweighted), 'case')} without a positive weight: "
            f"{listed(map(table.place, unweighted))}."
        )
    copy = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
    copies = Column("copy", pa.chunked_array([copy + 1], pa.int64()))
    return table.take(rows), read_labels(copies, case_sensitive=True, notes=[])


def _obstacle(table: SourceTable, roles: Roles, is_wide: bool, spelling: Spelling, weights: np.ndarray) -> str | None:
    """Say why these weights are no counts of subjects, if they are not."""
    if np.any(weights != np.rint(weights)):
        return "the weights are not whole numbers"
    if not roles.subject:
        return None
    if not (is_wide or roles.occasion or roles.time or roles.instrument):
        return "a case could stand for several clusters, or for several members of one"
    names = roles.subject if roles.group is None else (roles.group, *roles.subject)
    keys = [read_labels(table.columns[name], spelling.case_sensitive, []).codes for name in names]
    if pd.Series(weights).groupby(keys).nunique().max() > 1:
        return "the weights differ within a subject"
    return None
