"""The check that the groups are independent."""

import numpy as np
from scipy import special

from eqjax.checks.fitted_data import FittedData, standardised
from eqjax.design.mean_kinds import usual_mean
from eqjax.design.sample import power_of_two
from eqjax.report.document import p_is

_SAME_SUBJECTS = 0.01  # repeated ids are a reason for doubt already


def shared_subjects(fitted: FittedData) -> str | None:
    """Analyse the variance of the subjects' standardised levels by id, among the ids that several groups have."""
    data = fitted.adjusted
    if (readings := data.readings) is None or readings.ids is None:
        return None
    shared = np.bincount(readings.ids)[readings.ids] > 1
    if not shared.any():
        return None
    values = usual_mean(data).residuals_of(data)
    values /= power_of_two(np.abs(values).max())
    levels = (np.add.reduceat(values, readings.starts[:-1]) / np.diff(readings.starts))[shared]
    group, ids = (np.unique(labels[shared], return_inverse=True)[1] for labels in (readings.group, readings.ids))
    scores = standardised(levels - (np.bincount(group, levels) / np.bincount(group))[group], group)
    sizes = np.bincount(ids)
    between = (np.bincount(ids, scores) ** 2 / sizes).sum()
    # Each group's scale is estimated too. With two groups this is the exact test of their correlation.
    df = np.array([len(sizes) - 1, len(ids) - len(sizes) - group.max()]) * (1 - 1 / max(len(sizes) - 1, 1))
    if df.min() <= 0 or between == 0:
        return None
    ratio = between / df[0] / max((scores @ scores - between) / df[1], 1e-300)
    pvalue = special.fdtrc(*df, ratio)
    if not pvalue < _SAME_SUBJECTS:
        return None
    advice = "To compare their means, leave group out, and list that column in covariates for a formula."
    if np.bincount(readings.group, readings.sizes > 1).all() and not data.instruments:
        advice = (
            "Read that column as `instrument` instead, and test equal_reliability or equal_repeatability; "
            "or name it in a formula, to compare their means."
        )
    return (
        f"{len(sizes):,} ids occur in several groups, and their values correlate across the groups "
        f"(r = {(ratio - 1) / (ratio + sizes.mean() - 1):.2f}, {p_is(pvalue)}), so they seem to be the same subjects. "
        f"Every model here takes the groups to be independent, and its p-values and intervals are then not valid. "
        f"{advice}"
    )
