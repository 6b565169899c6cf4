"""The check of normality."""

import numpy as np

from eqjax.checks.fitted_data import standardised
from eqjax.data.container import Data
from eqjax.design.mean_kinds import usual_mean
from eqjax.design.sample import power_of_two


def heavy_tails_of(data: Data, advice: str) -> str | None:
    """Measure the kurtosis of the subjects' levels, and of the deviations within subjects."""
    if (readings := data.readings) is None:
        return None
    values = usual_mean(data).residuals_of(data)
    values /= power_of_two(np.abs(values).max())
    sizes = np.diff(readings.starts)
    levels, size = np.add.reduceat(values, readings.starts[:-1]) / sizes, np.repeat(sizes, sizes)
    kept = size > 1
    within = (values - np.repeat(levels, sizes))[kept] / np.sqrt(1 - 1 / size[kept])
    classes = [np.repeat(readings.group, sizes)[kept]]
    if usual_mean(data).by_occasion and len(sizes) >= 20:
        classes.append(readings.occasion[kept])
    for where, scores, free in (
        ("within subjects", standardised(within, *classes), kept.sum() - (sizes > 1).sum()),
        ("between subjects", standardised(levels, readings.group), len(levels)),
    ):
        if free < 20 or not scores.any():
            continue
        excess = np.mean(scores**4) / np.mean(scores**2) ** 2 - 3
        if excess > max(1.0, 4 * np.sqrt(24 / free)):
            return (
                f"The variation {where} has heavy tails or outliers (excess kurtosis {excess:.1f}, against 0). "
                "Tests for normal data, the calibrated one too, then reject too often, and intervals are too short. "
                f"{advice}, and look for outliers."
            )
    return None
