"""Readings that share a subject and an occasion: a retest, or a sign that two subjects have one id."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from eqjax.data.labels import Labels
from eqjax.data.layout import ColumnRoles
from eqjax.data.long_table import LongTable
from eqjax.data.phrases import counted, listed, quoted
from eqjax.data.readings import Readings
from eqjax.data.table import SourceTable
from eqjax.errors import DataError

MANY = 0.2  # a share of the readings; retests are rarer than this


def share_repeated(*keys: np.ndarray) -> float:
    """Return the share of the readings that have all the keys of an earlier one."""
    return float(pd.DataFrame(dict(enumerate(keys)), copy=False).duplicated().mean())


def two_values(
    table: SourceTable,
    ids: Labels | None,
    groups: Labels | None,
    first: int,
    second: int,
    occasion: str,
    layout: ColumnRoles,
) -> DataError:
    """Return the refusal of two rows that give one subject two values on one occasion."""
    if first == second or ids is None:
        return DataError(f"Two value columns both stand for occasion {quoted(occasion)}. Use one of them.")
    subject = ids.at(first) if groups is None else f"{ids.at(first)} of group {groups.at(first)}"
    remedy = "Correct the id or the occasion, or keep one of the two."
    if groups is None:
        remedy = "Keep one of the two, or set group if ids restart in each group."
    remedy += " If ids restart in each site, list both columns in subject."
    if not layout.is_wide:
        remedy += " To keep a retest, name the column of dates or times with time."
    elif layout.roles.occasion is None and layout.roles.instrument is None:
        remedy = f"If the columns are raters and the rows their replicates, name those with occasion. {remedy}"
    return DataError(
        f"Subject {subject} has two values at occasion {quoted(occasion)}: "
        f"in {table.place(first)} and {table.place(second)}. {remedy}"
    )


def note_repeated_visits(readings: Readings, occasions: Sequence[str], notes: list[str]) -> None:
    rows = readings.repeated_rows
    if rows.size:
        cells = dict.fromkeys(zip(readings.subject[rows].tolist(), readings.occasion[rows].tolist(), strict=True))
        examples = listed(
            f"{quoted(readings.names[subject])} at {quoted(occasions[occasion])}" for subject, occasion in cells
        )
        notes.append(f"Kept {counted(len(rows), 'reading')} at an occasion that the subject already had: {examples}.")


def many_repeats(readings: Readings, table: LongTable, is_positional: bool) -> list[str]:
    """Return a warning if so many readings repeat an occasion, or a time, that ids seem to restart."""
    if readings.times is None:
        return []
    subject = readings.subject
    moment = readings.times if is_positional else readings.occasion
    share = share_repeated(subject, moment)
    if share <= MANY:
        return []

    def could_be_site(name: str) -> bool:
        """Return whether a covariate has few values, and tells most of the repeated readings apart."""
        values = table[name].values
        has_few_values = len(pd.unique(values)) <= len(subject) * MANY
        return has_few_values and share_repeated(subject, moment, values) <= share * MANY

    site = next(filter(could_be_site, table.roles.covariates), "site")
    columns = [site, *table.roles.subject]
    return [
        f"{share:.0%} of the readings repeat {'a time' if is_positional else 'an occasion'} of their subject, so the "
        f"ids may restart, as they often do in each site. Several subjects then count as one, and there are more "
        f"than {len(readings.group):,}. If so, list every column that names a subject, as in subject={columns!r} "
        f"(--subject {','.join(columns)})."
    ]
