"""The figure of a study's readings."""

from typing import TYPE_CHECKING

import numpy as np

from eqjax.data.container import Data
from eqjax.output.figures.labels import add_legend, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SUBJECTS = 200  # of a group
_MOST_TICKS = 12
_MOST_GROUPS_NAMED = 10


def draw_readings(data: Data, ax: "Axes") -> None:
    readings, table = data.readings, data.table
    assert readings is not None and table is not None
    has_order = data.has_own_times or not data.exchangeable
    x, lines = data.reading_times if has_order else readings.subject + 1.0, []
    for group, label in enumerate(data.groups):
        subjects = np.flatnonzero(readings.group == group)
        subjects = subjects[:: -(-len(subjects) // _MOST_SUBJECTS)]
        # A NaN after each subject breaks the group's one line.
        rows = np.concatenate([[*range(*readings.starts[subject : subject + 2]), -1] for subject in subjects])
        points = (np.where(rows < 0, np.nan, coordinate[rows]) for coordinate in (x, readings.values))
        opacity = min(0.7, 4 / np.sqrt(len(subjects)))
        lines += ax.plot(*points, "o-", label=literal(label), linewidth=0.8, markersize=3, alpha=opacity)
    if not data.exchangeable and not data.has_own_times and data.p <= _MOST_TICKS:
        labels = list(map(literal, data.occasions))
        ax.set_xticks(data.times, labels, rotation=30 if sum(map(len, labels)) > 45 else 0)

    along = table.roles.time if data.has_own_times else table.roles.occasion or table.roles.time or "occasion"
    if data.instruments:
        along = "reading"
    elif not has_order:
        along = "subject"
    ax.set(xlabel=literal(along), ylabel=literal(table.roles.value))
    if 1 < len(data.groups) <= _MOST_GROUPS_NAMED:
        add_legend(ax, lines)
