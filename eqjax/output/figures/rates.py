"""The figure of a study's rejection rates, or of a curve of power or width."""

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from eqjax.errors import DataError, require_choice
from eqjax.output.figures.labels import literal

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_STYLES = ("-", "o"), ("--", "s"), (":", "^"), ("-.", "D"), ((0, (6, 1, 1, 1, 1, 1)), "v"), ((0, (1, 3)), "P")
_FIGURES = {"power": "power", "rejection_rate": "rejection rate", "width": "average width"}


def _settings(table: "pd.DataFrame") -> list[str]:
    """Return the columns that tell the rows of one test apart, without those that follow from earlier ones."""
    columns = list(table.columns)
    last = min(columns.index(name) for name in ("test", "parameter", "width") if name in columns)
    chosen: list[str] = []
    for name in (*columns[:last], *{"level"} & set(columns)):
        if len(table[[*chosen, name]].drop_duplicates()) > (len(table[chosen].drop_duplicates()) if chosen else 1):
            chosen.append(name)
    return chosen


def _along(table: "pd.DataFrame", settings: list[str], x: str | None) -> tuple[str, str]:
    """Return the column of the horizontal axis, and its label."""
    if x is None and "n" not in settings and settings:
        x = next((name for name in settings if table[name].dtype.kind in "if"), settings[0])
    x = x or ("n" if "n" in table else "level")
    require_choice("column", x, table.columns)
    if x == "n" and "n_1" in table:  # a study shows its sizes as text
        sizes = table.filter(regex=r"^n_\d+$")
        return ("n_1", "subjects a group") if (sizes.nunique(axis=1) == 1).all() else ("subjects", "subjects")
    return x, "subjects a group" if x == "n" else literal(x)


def draw_rates(table: "pd.DataFrame", x: str | None, ax: "Axes", *, is_size: bool) -> "Axes":
    """Draw a line for each test and setting, with a colour for the test and a style for the setting."""
    from matplotlib.lines import Line2D

    if (y := next((name for name in _FIGURES if name in getattr(table, "columns", ())), None)) is None:
        raise DataError("This takes the table of eqjax.study or eqjax.power, with a rate of rejection or a power.")
    table = table[table[y].notna()]
    settings = _settings(table)
    x, label = _along(table, settings, x)
    others = [name for name in settings if table.groupby(x, dropna=False)[name].nunique(dropna=False).max() > 1]
    tests = table["test"] if "test" in table else np.full(len(table), "")
    lines = [", ".join(_named(name, row[name]) for name in others) for row in table.to_dict("records")]
    colours = {test: f"C{place}" for place, test in enumerate(dict.fromkeys(tests))}
    styles = dict(zip(dict.fromkeys(lines), cycle(_STYLES)))
    for (test, line), rows in table.groupby([tests, np.array(lines)], sort=False):
        rows = rows.sort_values(x) if rows[x].dtype.kind in "if" else rows.assign(**{x: rows[x].map(str).map(literal)})
        look: dict[str, Any] = dict(
            zip(("linestyle", "marker"), styles[str(line)], strict=True), color=colours[test], markersize=4
        )
        ax.errorbar(rows[x], rows[y], 2 * rows["standard_error"], label=literal(f"{test}, {line}".strip(", ")), **look)
    if x == "level":
        ax.axline((0, 0), slope=1, color="0.4", linewidth=1, linestyle="--")
    for level in table["level"].unique() if "level" in table and x != "level" else ():
        ax.axhline(level, color="0.4", linewidth=1, linestyle="--")
    ax.set(ylim=(0, None if is_size or y == "width" else 1.02), xlabel=label, ylabel=_FIGURES[y])
    keys = [Line2D([], [], color=colour, label=literal(test)) for test, colour in colours.items() if test]
    keys += [
        Line2D([], [], color="0.3", ls=own[0], marker=own[1], ms=4, label=literal(line))
        for line, own in styles.items()
        if line
    ]
    if keys:
        ax.legend(keys, [str(key.get_label()) for key in keys], fontsize="small")
    return ax


def _named(column: str, value: object) -> str:
    return str(value) if column in ("truth", "hypothesis") and isinstance(value, str) else f"{column} {value}"
