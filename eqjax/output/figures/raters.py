"""The figures of a study of raters."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from eqjax.output.figures.labels import literal
from eqjax.raters.doubts import strong_trend
from eqjax.raters.figures import Row
from eqjax.raters.pairs import Pairs
from eqjax.raters.study import RaterStudy

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_agreement(study: RaterStudy, label: str, pairs: Pairs, ax: "Axes") -> None:
    """Draw Bland and Altman's plot of two raters in one group."""
    first, second = map(literal, pairs.labels)
    ax.plot(pairs.means, pairs.differences, "o", markersize=4, alpha=0.7)
    for form, (estimate, lower, upper, *_) in pairs.limits(study.confidence.level).items():
        ax.axhspan(lower, upper, color="C1" if form == "bias" else "0.5", alpha=0.18, linewidth=0, zorder=0)
        ax.axhline(estimate, color="0.3", linewidth=1, linestyle="-" if form == "bias" else "--")
        place = ax.get_yaxis_transform()
        ax.text(0.99, estimate, f"{form} {estimate:.3g}", transform=place, ha="right", va="bottom", size="small")
    if (trend := strong_trend(pairs)) is not None:
        ends = np.sort(pairs.means)[[0, -1]]
        line = trend.intercept + trend.slope * ends
        ax.plot(ends, line, color="C3", label=f"trend, with limits {trend.half_width:.3g} either way")
        ax.plot(ends, np.add.outer(line, [-trend.half_width, trend.half_width]), ":", color="C3")
        ax.legend(fontsize="small", loc="upper left" if trend.slope > 0 else "lower left")
    title = f"Agreement{literal(study.where(label))}, with {study.confidence.level:.0%} intervals"
    points = "\nPoints are averages of replicates; the limits are for single readings" if pairs.are_averages else ""
    ax.set(xlabel=f"mean of {first} and {second}{points}", ylabel=f"{first} - {second}", title=title)


def draw_correlations(study: RaterStudy, ax: "Axes") -> None:
    """Draw each group's ICC forms with their intervals."""
    rows = {label: [row for row in own if row.form.startswith("ICC")] for label, own in study.rows.items()}
    _draw_intervals(rows, f"Estimates and {study.confidence.level:.0%} intervals", ax)


def draw_outcomes(studies: Mapping[str, RaterStudy], ax: "Axes") -> None:
    """Draw each outcome's ICC of one rating, with its interval."""
    rows: dict[str, list[Row]] = {}
    for name, study in studies.items():
        for label, figures in study.groups.items():
            rows.setdefault(label, []).append(figures.agreement._replace(form=literal(name)))
    forms = dict.fromkeys(own.agreement.form for study in studies.values() for own in study.groups.values())
    _draw_intervals(rows, f"{' or '.join(forms)}, with {study.confidence.level:.0%} intervals", ax)


def _draw_intervals(by_group: Mapping[str, list[Row]], title: str, ax: "Axes") -> None:
    forms = list(dict.fromkeys(row.form for rows in by_group.values() for row in rows))
    offsets = np.linspace(-0.3, 0.3, len(by_group) + 2)[1:-1]
    lines, least = [], 0.0
    for offset, own in zip(offsets, by_group.values(), strict=True):
        places = np.array([forms.index(row.form) for row in own]) + offset
        lower, upper = np.clip(np.transpose([row.estimate[1:3] for row in own]), -1, 1)
        lines += ax.plot([row.estimate.value for row in own], places, "o")
        ax.hlines(places, lower, upper, color=lines[-1].get_color(), linewidth=2)
        least = min(least, np.nan_to_num(lower).min())
    ax.set_yticks(range(len(forms)), forms)
    ax.set(xlim=(least - 0.02, 1.02), ylim=(len(forms) - 0.4, -0.6), title=title)
    if len(lines) > 1:
        ax.legend(lines, list(map(literal, by_group)), fontsize="small", loc="lower left")
