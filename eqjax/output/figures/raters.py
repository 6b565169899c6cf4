"""The figures of a study of raters."""

from typing import TYPE_CHECKING

import numpy as np

from eqjax.errors import DataError
from eqjax.output.figures.labels import literal
from eqjax.raters.study import RaterStudy

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_agreement(study: RaterStudy, label: str, ax: "Axes") -> None:
    """Draw Bland and Altman's plot of one group."""
    figures = study.groups[label]
    if figures.pairs is None:
        raise DataError("The plot of agreement needs exactly two raters or instruments, with three subjects in common.")
    first, second = map(literal, figures.ratings.rater_labels)
    ax.plot(figures.pairs.means, figures.pairs.differences, "o", markersize=4, alpha=0.7)
    for row in study.rows[label][-3:]:
        estimate, lower, upper = row.estimate[:3]
        ax.axhspan(lower, upper, color="C1" if row.form == "bias" else "0.5", alpha=0.18, linewidth=0, zorder=0)
        ax.axhline(estimate, color="0.3", linewidth=1, linestyle="-" if row.form == "bias" else "--")
        place = ax.get_yaxis_transform()
        ax.text(0.99, estimate, f"{row.form} {estimate:.3g}", transform=place, ha="right", va="bottom", size="small")
    where = f" in {literal(label)}" if len(study.groups) > 1 else ""
    title = f"Agreement{where}, with {study.confidence.level:.0%} intervals"
    ax.set(xlabel=f"mean of {first} and {second}", ylabel=f"{first} - {second}", title=title)


def draw_correlations(study: RaterStudy, ax: "Axes") -> None:
    """Draw each group's ICC forms with their intervals."""
    forms = list(dict.fromkeys(row.form for rows in study.rows.values() for row in rows if row.form.startswith("ICC")))
    offsets = np.linspace(-0.3, 0.3, len(study.rows) + 2)[1:-1]
    lines, least = [], 0.0
    for offset, rows in zip(offsets, study.rows.values(), strict=True):
        own = [row for row in rows if row.form in forms]
        places = np.array([forms.index(row.form) for row in own]) + offset
        lower, upper = np.clip(np.transpose([row.estimate[1:3] for row in own]), -1, 1)
        lines += ax.plot([row.estimate.value for row in own], places, "o")
        ax.hlines(places, lower, upper, color=lines[-1].get_color(), linewidth=2)
        least = min(least, np.nan_to_num(lower).min())
    ax.set_yticks(range(len(forms)), forms)
    ax.set(
        xlim=(least - 0.02, 1.02),
        ylim=(len(forms) - 0.4, -0.6),
        title=f"Estimates and {study.confidence.level:.0%} intervals",
    )
    if len(lines) > 1:
        ax.legend(lines, list(map(literal, study.rows)), fontsize="small", loc="lower left")
