"""A check of the covariance structure that needs no common occasions."""

import numpy as np
from scipy import special

from eqjax.data.container import Data
from eqjax.inference.maximised import Maximised
from eqjax.inference.residuals import Residuals
from eqjax.report.document import p_is

_STRONG = 0.001
_MATTERS = 0.05
_FEWEST_SUBJECTS = 10


def leftover_dependence(data: Data, found: Maximised) -> str | None:
    """Normalised residuals should be uncorrelated, with one variance at all times. Each subject is one observation."""
    readings, structure = data._readings, found.parameterization.structure
    assert readings is not None
    if structure.saturated or len(readings.group) < _FEWEST_SUBJECTS or data.instruments:
        return None
    z, subject, times = Residuals(data, found).normalised, readings.subject, data._reading_times
    sums, squares = np.bincount(subject, z), np.bincount(subject, z * z)
    signs = {
        "of one subject are still correlated": (
            (sums**2 - squares) / readings.sizes,
            (readings.sizes - 1).sum() / readings.sizes.mean(),
        )
    }
    if data._has_own_times or not data.exchangeable:
        neighbours, trend = np.diff(subject) == 0, (times - times.mean()) / (times.std() or 1.0)
        products = np.bincount(subject[1:], z[1:] * z[:-1] * neighbours, len(sums))
        signs["at neighbouring times are still correlated"] = products, neighbours.sum()
        signs["grow or shrink with time"] = np.bincount(subject, (z * z - 1) * trend), 2 * len(z)

    for words, (each, count) in signs.items():
        if count and abs(each.sum()) > _MATTERS * count and each.any():
            pvalue = len(signs) * special.chdtrc(1, each.sum() ** 2 / (each @ each))
            if pvalue < _STRONG:
                return (
                    f"The covariance is far from {structure.name}: the normalised residuals {words} ({p_is(pvalue)}), "
                    "so the p-values may mislead. eqjax.compare ranks other structures."
                )
    return None
