"""The structures of random effects of a subject, and independent errors."""

from jax import Array

from eqjax.backend.namespace import xp
from eqjax.design.rotations.levels import EXCHANGEABLE
from eqjax.design.rotations.rotation import Moments
from eqjax.design.rotations.slopes import SLOPES
from eqjax.models.domains import Interval
from eqjax.models.library.common import COMPONENT, VARIANCE, builtin, heterogeneous
from eqjax.models.matrix_domains import LineCovariance
from eqjax.models.structure import Params

EQUICORRELATION = Interval(power=0, lower=lambda p: -1 / max(p - 1, 1), upper=1.0)


def _intercept(subject_variance: Array, error_variance: Array) -> tuple[Array, Array]:
    """Return the effects of a random intercept. Under compound symmetry its variance may be negative."""
    return subject_variance[..., None, None], error_variance[..., None]


@builtin(
    {"variance": VARIANCE},
    starts=lambda moments, _: [{"variance": moments.variance}],
    rotation=EXCHANGEABLE,
    pointwise=True,
    exact_start=True,
    effects=lambda variance: _intercept(xp.zeros_like(variance), variance),
)
def spherical(times: Array, variance: Array) -> Array:
    """Return the matrix of independent measurements with one `variance`.

    Example:
        >>> import numpy as np
        >>> from eqjax import structures
        >>> structures.spherical(np.arange(2), variance=3.0).tolist()
        [[3.0, 0.0], [0.0, 3.0]]
    """
    return variance * xp.eye(len(times))


@builtin(
    {"variance": VARIANCE, "correlation": EQUICORRELATION},
    starts=lambda moments, _: [{"variance": moments.variance, "correlation": moments.covariance / moments.variance}],
    rotation=EXCHANGEABLE,
    pointwise=True,
    exact_start=True,
    effects=lambda variance, correlation: _intercept(variance * correlation, variance * (1 - correlation)),
)
def compound_symmetry(times: Array, variance: Array, correlation: Array) -> Array:
    """Return a matrix with one `variance`, and one `correlation` between any two occasions, from -1/(p-1) to 1.

    Example:
        >>> import numpy as np
        >>> from eqjax import structures
        >>> structures.compound_symmetry(np.arange(3), variance=4.0, correlation=0.5)[0].tolist()
        [4.0, 2.0, 2.0]
    """
    return variance * xp.where(xp.eye(len(times), dtype=bool), 1.0, correlation)


def _random_effects_starts(moments: Moments, times: Array) -> list[Params]:
    subject = xp.maximum(moments.covariance, 0.0)
    return [{"subject_variance": subject, "error_variance": moments.variance - subject}]


@builtin(
    {"subject_variance": COMPONENT, "error_variance": VARIANCE},
    starts=_random_effects_starts,
    rotation=EXCHANGEABLE,
    pointwise=True,
    effects=_intercept,
)
def random_effects(times: Array, subject_variance: Array, error_variance: Array) -> Array:
    """Return the matrix of a random intercept with `subject_variance` >= 0, plus errors with `error_variance`.

    Example:
        >>> import numpy as np
        >>> from eqjax import structures
        >>> structures.random_effects(np.arange(2), subject_variance=3.0, error_variance=1.0).tolist()
        [[4.0, 3.0], [3.0, 4.0]]
    """
    return subject_variance + error_variance * xp.eye(len(times))


heterogeneous_compound_symmetry = heterogeneous(compound_symmetry, example="0.5")


def _random_slope_starts(moments: Moments, times: Array) -> list[Params]:
    centred = times - times.mean()
    slope = centred / xp.maximum(centred @ centred, 1e-300)
    to_line = xp.stack([1 / len(times) - times.mean() * slope, slope])
    error = xp.maximum(moments.variance - moments.covariance, 1e-6 * moments.variance)
    return [{"coefficient_covariance": to_line @ moments.matrix @ to_line.T, "error_variance": error}]


@builtin(
    {"coefficient_covariance": LineCovariance(power=2), "error_variance": VARIANCE},
    starts=_random_slope_starts,
    rotation=SLOPES,
    pointwise=True,
    effects=lambda coefficient_covariance, error_variance: (coefficient_covariance, error_variance[..., None]),
    least_occasions=3,
    reads="times",
)
def random_slope(times: Array, coefficient_covariance: Array, error_variance: Array) -> Array:
    """Return the matrix of a random intercept and slope in time, plus errors with `error_variance`.

    The 2 x 2 `coefficient_covariance` is that of the intercept and the slope.

    Example:
        >>> import numpy as np
        >>> from eqjax import structures
        >>> structures.random_slope(np.arange(2), coefficient_covariance=np.eye(2), error_variance=1.0).tolist()
        [[2.0, 1.0], [1.0, 3.0]]
    """
    design = xp.stack([xp.ones(len(times)), xp.asarray(times, float)], -1)
    return design @ xp.asarray(coefficient_covariance) @ design.T + error_variance * xp.eye(len(times))
