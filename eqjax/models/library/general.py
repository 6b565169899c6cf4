"""The unstructured matrix, its scale and its correlations set apart, and the nulls of sphericity within it."""

import numpy as np
from jax import Array

from eqjax.backend import linalg
from eqjax.backend.namespace import xp
from eqjax.design.rotations.rotation import Moments
from eqjax.models.domains import Domain
from eqjax.models.library.common import VARIANCE, VARIANCES, builtin, correlations
from eqjax.models.matrix_domains import CorrelationMatrix, CovarianceMatrix
from eqjax.models.structure import Params


@builtin(
    {"covariance": CovarianceMatrix(power=2)},
    starts=lambda moments, _: [{"covariance": moments.matrix}],
    least_freedom=lambda p: p,
    exact_start=True,
    saturated=True,
)
def unstructured(times: Array, covariance: Array) -> Array:
    """Return any positive definite `covariance`.

    Example:
        >>> import numpy as np
        >>> from eqjax import structures
        >>> structures.unstructured(np.arange(2), covariance=np.array([[2.0, 1.0], [1.0, 3.0]])).tolist()
        [[2.0, 1.0], [1.0, 3.0]]
    """
    return covariance


def _scaled_starts(moments: Moments, times: Array) -> list[Params]:
    return [{"scale": moments.matrix[0, 0], "shape": moments.matrix / moments.matrix[0, 0]}]


@builtin({"scale": VARIANCE, "shape": CovarianceMatrix(power=0, holds_first=True)}, starts=_scaled_starts)
def scaled_matrix(times: Array, scale: Array, shape: Array) -> Array:
    """Return any covariance, as the first occasion's variance times a matrix."""
    return scale * shape


@builtin(
    {"variance": VARIANCES, "correlation": CorrelationMatrix(power=0)},
    starts=lambda moments, _: [{"variance": linalg.diagonal(moments.matrix), "correlation": correlations(moments)}],
)
def variances_and_correlations(times: Array, variance: Array, correlation: Array) -> Array:
    """Return any covariance, from each occasion's variance and a matrix of correlations."""
    return linalg.outer(xp.sqrt(variance), xp.sqrt(variance)) * correlation


def _huynh_feldt_starts(moments: Moments, times: Array) -> list[Params]:
    p = len(moments.matrix)
    rotation = xp.asarray(_helmert(p))
    rotated = rotation @ moments.matrix @ rotation.T
    last = linalg.inverse_and_logdet(rotated)[0][0]
    contrast = linalg.diagonal(rotated)[1:].mean()
    return [{"contrast_variance": contrast, "level_variance": 1 / last[0], "slopes": -last[1:] / last[0]}]


def _helmert(p: int) -> np.ndarray:
    rows = np.tri(p, k=-1) - np.diag(np.arange(p))
    rows[0] = 1
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


@builtin(
    {"contrast_variance": VARIANCE, "level_variance": VARIANCE, "slopes": Domain(lambda p: p - 1, power=0)},
    starts=_huynh_feldt_starts,
    exact_start=True,
    least_freedom=lambda p: p,
)
def huynh_feldt(times: Array, contrast_variance: Array, level_variance: Array, slopes: Array) -> Array:
    """Return the matrix of spherical Helmert contrasts, and a subject's level regressed on them without restriction."""
    rotation = xp.asarray(_helmert(len(times)))
    level, contrasts = rotation[0], rotation[1:] + xp.outer(slopes, rotation[0])
    return level_variance * xp.outer(level, level) + contrast_variance * contrasts.T @ contrasts


def _difference_starts(moments: Moments, times: Array) -> list[Params]:
    p = len(moments.matrix)
    return [{"contrast_variance": (linalg.diagonal(moments.matrix).sum() - moments.matrix.sum() / (p + 1)) / p}]


@builtin({"contrast_variance": VARIANCE}, starts=_difference_starts, exact_start=True)
def spherical_differences(times: Array, contrast_variance: Array) -> Array:
    """Return the covariance of the differences from one occasion, where the contrasts are spherical."""
    return contrast_variance * (1 + xp.eye(len(times)))
