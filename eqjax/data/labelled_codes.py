"""Find codes among the measurements that a file labels as something else, such as -1 for "Don't know"."""

import re
from collections import Counter
from collections.abc import Mapping

import numpy as np

from eqjax.data.arrays import Floats, number_label
from eqjax.data.phrases import counted, listed, quoted
from eqjax.data.table import SourceTable

_NO_ANSWER = re.compile(
    r"\b(missing|refus\w*|unknown|skipped|declined|inapplicable|dk|n/?a|(do not|don.?t|can.?t|cannot) (know|say|tell)"
    r"|no (answer|response|data)|not (applicable|answered|asked|assessed|available|done|measured|recorded|stated)"
    r"|prefer not|wei(ß|ss) nicht|keine angabe|ne sait pas|no sabe)\b",
    re.IGNORECASE,
)


def doubtful_codes(table: SourceTable, numbers: Mapping[str, Floats]) -> list[str]:
    """Return a warning if any of these columns, which were read as numbers, has such a code."""
    counts: Counter[tuple[float, str]] = Counter()  # the uses of each doubtful code and its label
    names = []
    for name, column in numbers.items():
        labels = table.columns[name].value_labels
        values = column[~np.isnan(column)]
        if not labels or not values.size:
            continue
        low, high = _scale(values, np.array(list(labels)))
        for code, label in labels.items():
            count = int(np.count_nonzero(values == code))
            if count and (_NO_ANSWER.search(label) or not low <= code <= high):
                counts[code, label] += count
                names.append(name)
    if not counts:
        return []
    described = ", ".join(
        f"{number_label(code)} for {quoted(label)} ({counted(count, 'time')})"
        for (code, label), count in sorted(counts.items())
    )
    codes = list(map(number_label, sorted({code for code, _ in counts})))
    flags = " ".join(f"--missing={code}" for code in codes)
    return [
        f"In {listed(map(quoted, dict.fromkeys(names)))}, codes that the file labels count as measurements: "
        f"{described}. If they mark gaps, set missing=[{', '.join(codes)}] ({flags})."
    ]


def _scale(values: Floats, codes: Floats) -> tuple[float, float]:
    """Return the ends of the unbroken run of values and codes about the median. It holds every unlabelled value."""
    points = np.union1d(values, codes)
    unlabelled = values[~np.isin(values, codes)]
    core = unlabelled if unlabelled.size else np.quantile(values, [0.5], method="lower")
    steps = np.diff(points)
    widest = max(1.5 * np.median(steps), np.ptp(core) / 2) if steps.size else 0.0
    run = np.append(0, np.cumsum(steps > widest))
    first, last = run[np.searchsorted(points, [core.min(), core.max()])]
    inside = points[(first <= run) & (run <= last)]
    return inside[0], inside[-1]
