"""Rows of totals, means and the like, which a spreadsheet often has below its subjects."""

import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from eqjax.data.arrays import Floats
from eqjax.data.labels import Labels
from eqjax.data.long_table import Roles
from eqjax.data.phrases import counted, listed, quoted
from eqjax.data.table import SourceTable, flags

# The labels that announce each of pandas's statistics, in English and a few other languages.
_WORDS = {
    "sum": "(sub|grand |overall )?totals?|sums?|summe|gesamt|somme|suma|somma|totale|totaal",
    "mean": "(grand |overall )?(means?|averages?)|avg|overall|mittelwert|moyenne|media|promedio|gemiddelde",
    "median": "medians?",
    "std": "sd|s\\.d|std|stdev|st\\.? ?dev|std\\.? ?dev|standard deviation",
    "var": "var|variance",
    "min": "min|minimum",
    "max": "max|maximum",
    "count": "n|count",
}
_ANY_WORD = rf"(?i)^(?:{'|'.join(_WORDS.values())})[.:]?$"
_NO_SUBJECTS_NAME = r"(sub|grand |overall )?(total|mean|average)s?[.:]?"
_MOST_DECIMALS = 8
_MOST_AT_THE_FOOT = 3
_FEWEST_ABOVE = 4
_BY_CHANCE = 1e-5


def _rounding(values: Floats) -> Floats:
    """Return how far each number may be from that which was rounded to give it."""
    allowance = np.zeros(values.shape)
    for decimals in range(_MOST_DECIMALS, -1, -1):
        allowance = np.where(np.round(values, decimals) == values, 0.5 * 10.0**-decimals, allowance)
    return 1.000001 * allowance + 1e-9 * np.abs(values)


def _match(values: Floats, statistic: Floats) -> bool:
    is_given = ~np.isnan(values)
    return bool(is_given.any() and np.all(np.abs(values - statistic)[is_given] <= _rounding(values)[is_given]))


def _statistics(matrix: Floats, keys: list[np.ndarray], peers: np.ndarray, rows: np.ndarray, statistic: str) -> Floats:
    """Return for each of some rows the statistic of the peers that have its keys."""
    cell = pd.MultiIndex.from_arrays([np.zeros(len(matrix), int), *keys]).factorize()[0]
    return pd.DataFrame(matrix[peers]).groupby(cell[peers]).agg(statistic).reindex(cell[rows]).to_numpy(float)


def _by_label(matrix: Floats, labels: Mapping[str, Labels], roles: Roles) -> Iterator[tuple[np.ndarray, str]]:
    """Yield each telling label with its rows, if they hold what it announces or no subject would be called so."""
    telling = {
        name: np.flatnonzero(flags(pc.match_substring_regex(own.names, _ANY_WORD)))
        for name, own in labels.items()
        if not own.column.is_numeric
    }
    if not any(codes.size for codes in telling.values()):
        return
    peers = ~np.any([np.isin(labels[name].codes, codes) for name, codes in telling.items()], 0)
    for name, codes in telling.items():
        for code in codes:
            rows, label = (labels[name].codes == code) & ~np.isnan(matrix).all(1), labels[name].names[code].as_py()
            # A summary may be of its own group, or of all; and its other labels may be blank, or telling too.
            others = [
                key for key, own in labels.items() if key != name and np.isin(own.codes[rows], own.codes[peers]).all()
            ]
            choices = others, [key for key in others if key != roles.group]
            announced = next(key for key, words in _WORDS.items() if re.fullmatch(f"({words})[.:]?", label, re.I))
            holds_it = any(
                _match(matrix[rows], _statistics(matrix, [labels[key].codes for key in keys], peers, rows, statistic))
                for keys in choices
                for statistic in (("sum", "mean") if announced == "sum" else (announced,))
            )
            if rows.any() and (holds_it or (name in roles.subject and re.fullmatch(_NO_SUBJECTS_NAME, label, re.I))):
                yield np.flatnonzero(rows), label


def _at_the_foot(matrix: Floats) -> np.ndarray:
    """Return the last rows of a wide table, if chance cannot explain how well they sum up those above."""
    rows = np.flatnonzero(~np.isnan(matrix).all(1))
    for count in range(min(_MOST_AT_THE_FOOT, len(rows) - _FEWEST_ABOVE), 0, -1):
        above, foot = pd.DataFrame(matrix[rows[:-count]], copy=False), matrix[rows[-count:]]
        with np.errstate(all="ignore"):
            statistics = [above.agg(name).to_numpy() for name in ("sum", "mean", "std")]
            spread = np.maximum(statistics[2], np.abs(foot - statistics[1]))
            chance = np.nanprod(np.minimum(_rounding(foot) / spread, 1), 1)
        is_unlikely = (chance < _BY_CHANCE) & ((~np.isnan(foot)).sum(1) > 1)  # a single number proves nothing
        if is_unlikely.any() and all(any(_match(row, each) for each in statistics) for row in foot):
            return rows[-count:]
    return rows[:0]


def summary_rows(
    table: SourceTable, matrix: Floats, labels: Mapping[str, Labels], roles: Roles, cautions: list[str]
) -> np.ndarray:
    """Return which rows only sum up others, with a caution that says so. `matrix` holds the value columns."""
    is_summary = np.zeros(len(matrix), bool)
    for rows, label in _by_label(matrix, labels, roles):
        is_summary[rows] = True
        cautions.append(
            f"Left out {counted(len(rows), 'row')} labelled {quoted(label)}, as a summary of the others: "
            f"{listed(map(table.place, rows))}. If it is no summary, give it another label."
        )
    if matrix.shape[1] > 1 and not is_summary.any() and (rows := _at_the_foot(matrix)).size:
        is_summary[rows] = True
        cautions.append(
            f"Left out {counted(len(rows), 'row')} at the foot, for holding the sum, mean or SD of those above: "
            f"{listed(map(table.place, rows))}."
        )
    return is_summary
