"""The figure of marginal means, or of their differences, with their intervals."""

from typing import TYPE_CHECKING

import numpy as np

from eqjax.errors import DataError
from eqjax.output.figures.labels import add_legend, literal

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_MOST_LINES_NAMED = 12
_MOST_TICKS = 15


def draw_estimates(table: "pd.DataFrame", ax: "Axes") -> None:
    """Draw the first `by` column across, with a line for each level of the others; or, without one, the factor."""
    names = list(getattr(table, "columns", ()))
    if not {"estimate", "lower", "upper"} <= set(names) or names[0] == "estimate":
        raise DataError("This figure needs a table of fit.means or fit.differences, with its columns.")
    factor, *by = [name for name in names[: names.index("estimate")] if name != "minus"]
    of_factor = _as_text(table[factor])
    if "minus" in names:
        of_factor += " - " + _as_text(table["minus"])
        ax.axhline(0, color="0.35", linestyle="--", linewidth=1)
    across = table[by[0]] if by else of_factor if "minus" in names else table[factor]
    line_of = of_factor if by else of_factor.map(lambda _: "")
    for name in by[1:]:
        line_of = line_of + f", {name} " + _as_text(table[name])

    is_numeric = across.dtype.kind in "fiu"
    places, ticks = (across.to_numpy(float), None) if is_numeric else across.factorize()
    distinct, labels = np.unique(places), line_of.unique()
    shifts = np.linspace(-0.25, 0.25, len(labels) + 2)[1:-1] * min(np.diff(distinct), default=1.0)
    lines = []
    for shift, label in zip(shifts, labels, strict=True):
        is_own = (line_of == label).to_numpy()
        x, own = places[is_own] + shift, table[is_own]
        lines += ax.plot(x, own["estimate"], "o-" if by or is_numeric else "o", label=literal(label), linewidth=1)
        # The legend keeps clear of lines, but not of `vlines`.
        ax.plot([x, x], own[["lower", "upper"]].to_numpy().T, color=lines[-1].get_color(), linewidth=2)
    ax.margins(y=0.12)
    if ticks is not None:
        ax.set_xticks(distinct, list(map(literal, ticks)), rotation=45 if sum(map(len, ticks)) > 45 else 0)
        ax.set_xlim(-0.5, len(ticks) - 0.5)
    elif len(distinct) <= _MOST_TICKS:
        ax.set_xticks(distinct)
    ax.set(xlabel=literal(by[0] if by else factor), ylabel="difference" if "minus" in names else "marginal mean")
    ax.set_title(literal(table.attrs.get("title", "")), fontsize="medium")
    if by and len(lines) <= _MOST_LINES_NAMED:
        add_legend(ax, lines)


def _as_text(column: "pd.Series") -> "pd.Series":
    return column.map(lambda value: f"{value:g}" if isinstance(value, float) else str(value)).astype(object)
