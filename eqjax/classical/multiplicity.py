"""Holm's (1979) adjustment of p-values for their number."""

import numpy as np


def holm(pvalues: np.ndarray) -> np.ndarray:
    """Return the adjusted p-values. One that is NaN stays so, and is not counted."""
    order = np.argsort(pvalues)[: np.count_nonzero(~np.isnan(pvalues))]
    adjusted = np.full(len(pvalues), np.nan)
    adjusted[order] = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1.0)
