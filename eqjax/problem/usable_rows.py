"""The rows that some formulas and components can use, with notes on how they read their columns."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from eqjax.data.container import Data
from eqjax.data.phrases import DIFFERENT_IN_EACH_GROUP, counted, listed, quoted, written_name
from eqjax.design.formula import Formula
from eqjax.design.levels import Levels, columns_of_term
from eqjax.design.mean_kinds import is_formula
from eqjax.design.means.columns import columns_of
from eqjax.errors import DataError
from eqjax.models.structure import Structure


def usable_rows(data: Data, means: tuple[str, ...], structures: Iterable[Structure] = ()) -> Data:
    """Return the data without the rows in which a formula or a component lacks a value, and with notes on that."""
    terms = tuple(dict.fromkeys(term for structure in structures for term in structure.rotation.terms))
    if not (terms or any(map(is_formula, means))):
        return data
    if data.readings is None and terms:
        raise DataError("Variance components need the measurements, and these data are only summaries.")
    if data.readings is None:
        raise DataError("A formula needs the measurements, and these data are only summaries. Use a named mean.")
    formulas = [Formula(mean, data) for mean in dict.fromkeys(means) if is_formula(mean)]
    used = [*(formula.columns for formula in formulas), *(columns_of_term(data, term) for term in terms)]
    gaps = {name: np.isnan(column.values) for columns in used for name, column in columns.items()}
    if gaps := {name: gap for name, gap in gaps.items() if gap.any()}:
        data = _without(data, gaps)
    notes = [note for formula in formulas for note in _notes(data, formula)]
    if len(data.groups) > 1:
        notes += (levels := Levels(data, terms)).notes()
        if caution := levels.caution():  # it takes the place of the reader's note on those ids
            others = tuple(note for note in data.notes if not note.endswith(DIFFERENT_IN_EACH_GROUP))
            data = replace(data, notes=(*others, caution), cautions=tuple(dict.fromkeys([*data.cautions, caution])))
    return replace(data, notes=tuple(dict.fromkeys([*data.notes, *notes])))


def _notes(data: Data, formula: Formula) -> Iterator[str]:
    if aliased := columns_of(data, formula.text).aliased:
        yield (
            f"Dropped {counted(len(aliased), 'column')} of {quoted(formula.text)} that the others determine: "
            f"{', '.join(aliased)}."
        )
    if formula.expansion.raises_a_lone_factor:
        yield "In a formula, x^2 is x crossed with itself, which is just x. For its square, write I(x^2)."

    assert data.table is not None
    roles = data.table.roles
    labels: dict[str | None, str] = dict.fromkeys(roles.subject, "an id")
    labels |= {roles.group: "a group", roles.instrument: "an instrument"}
    times = data.times if data.factors is None or data.instruments else data.factors[1].times
    if roles.occasion is not None and not np.isin(data.table[roles.occasion].values, times).all():
        labels[roles.occasion] = "an occasion"  # its numbers are not the times, so they are rather codes
    for name, column in formula.columns.items():
        is_bare = name in formula.factors
        if column.note and (is_bare or column.levels is None):
            yield column.note
        if is_bare and column.levels is None and name in labels and len(np.unique(column.values)) > 2:
            yield (
                f"{quoted(name)} holds numbers, so it is a slope. "
                f"For a mean {labels[name]}, write C({written_name(name)})."
            )
        if is_bare and column.levels is not None and name == roles.time and not column.note:
            yield f"{quoted(name)} holds labels, so it is categories. For a slope, write number({written_name(name)})."


def _without(data: Data, gaps: dict[str, np.ndarray]) -> Data:
    readings, lacking = data.readings, np.any(list(gaps.values()), 0)
    assert readings is not None
    kept = np.bincount(readings.subject, ~lacking) > 0
    where = listed(f"{gap.sum():,} in {quoted(name)}" for name, gap in gaps.items())
    emptied = [data.groups[group] for group in np.flatnonzero(np.bincount(readings.group, kept) == 0)]
    if data.instruments and data.instrument_of is not None:
        left = np.bincount(data.instrument_of[readings.occasion], ~lacking, len(data.instruments))
        emptied += [data.instruments[instrument] for instrument in np.flatnonzero(left == 0)]
    if emptied:
        raise DataError(f"Every row of {emptied[0]!r} lacks a covariate (gaps: {where}). Leave one out.")
    note = f"Left out {counted(int(lacking.sum()), 'row')} with a missing covariate ({where})"
    if not kept.all():
        lost = listed(quoted(readings.names[int(index)]) for index in np.flatnonzero(~kept))
        note += f", and with them {counted(int((~kept).sum()), 'subject')}: {lost}"
    return data.keeping(~lacking, f"{note}.")
