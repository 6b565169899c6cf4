"""How far a root must go when the data need not be normal.

A root, such as r, has the variance 1 for normal data. Its value at the estimate without each subject shows what
variance it really has. That variance is itself uncertain, the more so the more it is due to a few subjects.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from eqjax.arguments import fraction, true_or_false
from eqjax.data.container import Data
from eqjax.errors import DataError
from eqjax.intervals.estimate import Confidence

_FEWEST_SUBJECTS = 3


def obstacle(data: Data) -> str | None:
    if data.readings is None:
        return "these data are only summaries"
    return f"that takes {_FEWEST_SUBJECTS} subjects in each group" if min(data.n) < _FEWEST_SUBJECTS else None


def confidence_for(data: Data, level: object, normal: object) -> Confidence:
    """Check these two arguments of an interval."""
    confidence = Confidence(fraction("level", level), true_or_false("normal", normal))
    if not confidence.normal and (why := obstacle(data)):
        raise DataError(f"normal=False leaves out each subject in turn, and {why}.")
    return confidence


def widened_quantile(roots: Float[np.ndarray, " subjects"], group: Int[np.ndarray, " subjects"], level: float) -> float:
    """Return the jackknife's standard deviation of a root, times Student's quantile on Satterthwaite's df."""
    _, group, sizes = np.unique(group, return_inverse=True, return_counts=True)
    squares = (roots - (np.bincount(group, roots) / sizes)[group]) ** 2 * (1 - 1 / sizes)[group]
    by_group = np.bincount(group, squares)
    if not (variance := by_group.sum()):
        return 0.0
    as_observed = ((squares - (by_group / sizes)[group]) ** 2).sum()
    if_roots_were_normal = (2 * by_group**2 / (sizes - 1)).sum()
    df = 2 * variance**2 / max(as_observed, if_roots_were_normal)
    return float(np.sqrt(variance) * special.stdtrit(df, (1 + level) / 2))
