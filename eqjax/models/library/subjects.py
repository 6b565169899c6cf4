"""The structures of random effects of a subject, and independent errors."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from eqjax.design.levels import EXCHANGEABLE
from eqjax.design.rotation import Moments
from eqjax.design.slopes import SLOPES
from eqjax.models.domains import Interval, LineCovariance
from eqjax.models.library.common import COMPONENT, VARIANCE, builtin, heterogeneous
from eqjax.models.structure import Params

EQUICORRELATION = Interval(power=0, lower=lambda p: -1 / max(p - 1, 1), upper=1.0)


@builtin(
    {"variance": VARIANCE},
    starts=lambda moments, _: [{"variance": moments.variance}],
    rotation=EXCHANGEABLE,
    pointwise=True,
    exact_start=True,
    blocks=lambda size, variance: (variance, variance),
)
def spherical(times: Array, variance: Array) -> Array:
    """Independent measurements with one `variance`."""
    return variance * jnp.eye(len(times))


@builtin(
    {"variance": VARIANCE, "correlation": EQUICORRELATION},
    starts=lambda moments, _: [{"variance": moments.variance, "correlation": moments.covariance / moments.variance}],
    rotation=EXCHANGEABLE,
    pointwise=True,
    exact_start=True,
    blocks=lambda size, variance, correlation: (
        variance * (1 + (size - 1) * correlation),
        variance * (1 - correlation),
    ),
)
def compound_symmetry(times: Array, variance: Array, correlation: Array) -> Array:
    """One `variance`, and one `correlation` between any two occasions, from -1/(p-1) to 1."""
    return variance * jnp.where(jnp.eye(len(times), dtype=bool), 1.0, correlation)


def _random_effects_starts(moments: Moments, times: Array) -> list[Params]:
    subject = jnp.maximum(moments.covariance, 0.0)
    return [{"subject_variance": subject, "error_variance": moments.variance - subject}]


@builtin(
    {"subject_variance": COMPONENT, "error_variance": VARIANCE},
    starts=_random_effects_starts,
    rotation=EXCHANGEABLE,
    pointwise=True,
    blocks=lambda size, subject_variance, error_variance: (
        error_variance + size * subject_variance,
        error_variance,
    ),
)
def random_effects(times: Array, subject_variance: Array, error_variance: Array) -> Array:
    """A random intercept with `subject_variance` >= 0, plus independent errors with `error_variance`."""
    return subject_variance + error_variance * jnp.eye(len(times))


heterogeneous_compound_symmetry = heterogeneous(compound_symmetry)


def _random_slope_starts(moments: Moments, times: Array) -> list[Params]:
    centred = times - times.mean()
    slope = centred / jnp.maximum(centred @ centred, 1e-300)
    to_line = jnp.stack([1 / len(times) - times.mean() * slope, slope])
    error = jnp.maximum(moments.variance - moments.covariance, 1e-6 * moments.variance)
    return [{"coefficient_covariance": to_line @ moments.matrix @ to_line.T, "error_variance": error}]


def _line_blocks(triangles: Array, coefficient_covariance: Array, error_variance: Array) -> tuple[Array, Array]:
    lines = triangles @ coefficient_covariance @ triangles.mT
    return lines + error_variance[..., None, None] * np.eye(2), error_variance


@builtin(
    {"coefficient_covariance": LineCovariance(power=2), "error_variance": VARIANCE},
    starts=_random_slope_starts,
    rotation=SLOPES,
    pointwise=True,
    blocks=_line_blocks,
    least_occasions=3,
    reads="times",
)
def random_slope(times: Array, coefficient_covariance: Array, error_variance: Array) -> Array:
    """A random intercept and slope in time, with a 2 x 2 `coefficient_covariance`; errors with `error_variance`."""
    design = jnp.stack([jnp.ones(len(times)), jnp.asarray(times, float)], -1)
    return design @ jnp.asarray(coefficient_covariance) @ design.T + error_variance * jnp.eye(len(times))
