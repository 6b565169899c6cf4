"""The built-in structures: each a covariance function, its domains, and starting values from moments."""

from collections.abc import Callable
from functools import cache
from numbers import Integral
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from eqjax.backend import linalg
from eqjax.design.levels import EXCHANGEABLE, INSTRUMENTS
from eqjax.design.rotation import Moments
from eqjax.errors import DataError
from eqjax.models.domains import Autocorrelations, CovarianceMatrix, Domain, Interval, Nonnegative, Positive
from eqjax.models.structure import Params, Structure

VARIANCE = Positive(power=2)
VARIANCES = Positive(lambda p: p, power=2)
COMPONENT = Nonnegative(power=2)
EQUICORRELATION = Interval(power=0, lower=lambda p: -1 / max(p - 1, 1), upper=1.0)


def _by_name(name: str) -> Structure:
    return globals()[name]


def _builtin(domains: dict[str, Domain], **known: Any) -> Callable[[Callable[..., Array]], Structure]:
    def decorate(function: Callable[..., Array]) -> Structure:
        name = function.__name__
        made = Structure(name, function, domains, False, name, rebuild=(_by_name, (name,)), **known)
        object.__setattr__(made, "__doc__", function.__doc__)
        return made

    return decorate


def _lags(p: int) -> np.ndarray:
    return np.abs(np.subtract.outer(np.arange(p), np.arange(p)))


def _equicorrelated(times: Array, correlation: Array) -> Array:
    return jnp.where(jnp.eye(len(times), dtype=bool), 1.0, correlation)


def _correlations(moments: Moments) -> Array:
    deviations = jnp.sqrt(linalg.diagonal(moments.matrix))
    return moments.matrix / linalg.outer(deviations, deviations)


def _at_lag(matrix: Array, lag: int) -> Array:
    return jnp.where(np.eye(len(matrix), k=lag, dtype=bool), matrix, 0.0).sum() / max(len(matrix) - lag, 1)


@_builtin(
    {"variance": VARIANCE},
    starts=lambda moments, _: [{"variance": moments.variance}],
    rotation=EXCHANGEABLE,
    exact_start=True,
    blocks=lambda size, variance: (variance, variance),
)
def spherical(times: Array, variance: Array) -> Array:
    """Independent measurements with one `variance`."""
    return variance * jnp.eye(len(times))


@_builtin(
    {"variance": VARIANCE, "correlation": EQUICORRELATION},
    starts=lambda moments, _: [{"variance": moments.variance, "correlation": moments.covariance / moments.variance}],
    rotation=EXCHANGEABLE,
    exact_start=True,
    blocks=lambda size, variance, correlation: (
        variance * (1 + (size - 1) * correlation),
        variance * (1 - correlation),
    ),
)
def compound_symmetry(times: Array, variance: Array, correlation: Array) -> Array:
    """One `variance`, and one `correlation` between any two occasions, from -1/(p-1) to 1."""
    return variance * _equicorrelated(times, correlation)


def _random_effects_starts(moments: Moments, times: Array) -> list[Params]:
    subject = jnp.maximum(moments.covariance, 0.0)
    return [{"subject_variance": subject, "error_variance": moments.variance - subject}]


@_builtin(
    {"subject_variance": COMPONENT, "error_variance": VARIANCE},
    starts=_random_effects_starts,
    rotation=EXCHANGEABLE,
    blocks=lambda size, subject_variance, error_variance: (
        error_variance + size * subject_variance,
        error_variance,
    ),
)
def random_effects(times: Array, subject_variance: Array, error_variance: Array) -> Array:
    """A random intercept with `subject_variance` >= 0, plus independent errors with `error_variance`."""
    return subject_variance + error_variance * jnp.eye(len(times))


def _heterogeneous_starts(moments: Moments, times: Array) -> list[Params]:
    p = len(moments.matrix)
    average = (_correlations(moments).sum() - p) / max(p * (p - 1), 1)
    return [{"variance": linalg.diagonal(moments.matrix), "correlation": average}]


@_builtin({"variance": VARIANCES, "correlation": EQUICORRELATION}, starts=_heterogeneous_starts)
def heterogeneous_compound_symmetry(times: Array, variance: Array, correlation: Array) -> Array:
    """A `variance` for each occasion, and one `correlation`."""
    return jnp.outer(jnp.sqrt(variance), jnp.sqrt(variance)) * _equicorrelated(times, correlation)


def _ar1_starts(moments: Moments, times: Array) -> list[Params]:
    return [{"variance": moments.variance, "correlation": _at_lag(_correlations(moments), 1)}]


@_builtin({"variance": VARIANCE, "correlation": Interval(power=0, lower=-1.0)}, starts=_ar1_starts, reads="steps")
def ar1(times: Array, variance: Array, correlation: Array) -> Array:
    """One `variance`; `correlation` to the power of the distance in the list of occasions, not in time."""
    lags = _lags(len(times))
    matrix, square = variance * jnp.ones(lags.shape), correlation
    for bit in range(int(lags.max()).bit_length()):  # repeated squaring is smooth at 0, unlike a power
        matrix, square = matrix * jnp.where(lags >> bit & 1, square, 1.0), square * square
    return matrix


def _continuous_ar1_starts(moments: Moments, times: Array) -> list[Params]:
    neighbours = jnp.clip(_at_lag(_correlations(moments), 1), 0.05, 1.0)
    spacing = jnp.abs(jnp.diff(times)).mean()
    return [{"variance": moments.variance, "correlation": neighbours ** (1 / spacing)}]


@_builtin({"variance": VARIANCE, "correlation": Interval(power=0)}, starts=_continuous_ar1_starts, reads="times")
def continuous_ar1(times: Array, variance: Array, correlation: Array) -> Array:
    """One `variance`; `correlation`, between 0 and 1, to the power of the distance in time."""
    return variance * jnp.exp(jnp.log(correlation) * jnp.abs(times[:, None] - times[None, :]))


def _toeplitz_starts(moments: Moments, times: Array) -> list[Params]:
    first = _at_lag(_correlations(moments), 1)
    lags = np.arange(1, len(moments.matrix))
    average = jnp.full(len(lags), moments.covariance / moments.variance)
    return [{"variance": moments.variance, "correlation": guess} for guess in (first**lags, average)]


@_builtin(
    {"variance": VARIANCE, "correlation": Autocorrelations(lambda p: p - 1, power=0)},
    starts=_toeplitz_starts,
    reads="steps",
)
def toeplitz(times: Array, variance: Array, correlation: Array) -> Array:
    """One `variance`, and a `correlation` for each of the p - 1 lags."""
    return variance * jnp.append(1.0, correlation)[_lags(len(times))]


@_builtin(
    {"covariance": CovarianceMatrix(power=2)},
    starts=lambda moments, _: [{"covariance": moments.matrix}],
    least_freedom=lambda p: p,
    exact_start=True,
    saturated=True,
)
def unstructured(times: Array, covariance: Array) -> Array:
    """Any positive definite `covariance`."""
    return covariance


def antedependence(order: int) -> Structure:
    """Each occasion regressed on the `order` before it: a banded precision matrix.

    The parameters are each occasion's `innovation_variance`, and the `coefficients` of the regressions,
    listed occasion by occasion with the earliest predictor first.
    """
    if not isinstance(order, Integral) or order < 1:
        raise DataError(f"The order of antedependence must be a whole number from 1 up, not {order!r}.")
    return _antedependence(int(order))


@cache  # one object an order, so that its compiled fits are found again
def _antedependence(order: int) -> Structure:
    def band(p: int) -> np.ndarray:
        return np.tri(p, k=-1, dtype=bool) & (_lags(p) <= order)

    def covariance(times: Array, innovation_variance: Array, coefficients: Array) -> Array:
        p = len(times)
        power, effects = jnp.zeros((p, p)).at[band(p).nonzero()].set(coefficients), jnp.eye(p)
        for _ in range((p - 1).bit_length()):  # (I - B)^-1 = (I + B)(I + B^2)(I + B^4)..., since B^p = 0
            power, effects = power @ power, effects + power @ effects
        return (effects * innovation_variance) @ effects.T

    def starts(moments: Moments, times: Array) -> list[Params]:
        matrix, p = moments.matrix, len(moments.matrix)
        # Occasion j's regression is a row of the inverse of the window that ends at j.
        windows = np.arange(p)[:, None] + np.arange(-min(order, p - 1), 1)
        blocks = linalg.keep(matrix[windows[:, :, None], windows[:, None]], windows >= 0)
        last = linalg.inverse_and_logdet(blocks)[0][:, -1]
        occasion, predictor = band(p).nonzero()
        slopes = -(last / last[:, -1:])[occasion, predictor - occasion - 1]
        return [{"innovation_variance": 1 / last[:, -1], "coefficients": slopes}]

    domains = {"innovation_variance": VARIANCES, "coefficients": Domain(lambda p: band(p).sum(), power=0)}
    name = f"antedependence({order})"
    return Structure(
        name,
        covariance,
        domains,
        user_defined=False,
        fingerprint=name,
        starts=starts,
        least_freedom=lambda p: min(order + 1, p),
        exact_start=True,
        reads="order",
        rebuild=(antedependence, (order,)),
    )


def _huynh_feldt_starts(moments: Moments, times: Array) -> list[Params]:
    p = len(moments.matrix)
    rotation = jnp.asarray(_helmert(p))
    rotated = rotation @ moments.matrix @ rotation.T
    last = linalg.inverse_and_logdet(rotated)[0][0]
    contrast = linalg.diagonal(rotated)[1:].mean()
    return [{"contrast_variance": contrast, "level_variance": 1 / last[0], "slopes": -last[1:] / last[0]}]


def _helmert(p: int) -> np.ndarray:
    rows = np.tri(p, k=-1) - np.diag(np.arange(p))
    rows[0] = 1
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


@_builtin(
    {"contrast_variance": VARIANCE, "level_variance": VARIANCE, "slopes": Domain(lambda p: p - 1, power=0)},
    starts=_huynh_feldt_starts,
    exact_start=True,
    least_freedom=lambda p: p,
)
def huynh_feldt(times: Array, contrast_variance: Array, level_variance: Array, slopes: Array) -> Array:
    """Spherical Helmert contrasts, and a subject's level regressed on them without restriction."""
    rotation = jnp.asarray(_helmert(len(times)))
    level, contrasts = rotation[0], rotation[1:] + jnp.outer(slopes, rotation[0])
    return level_variance * jnp.outer(level, level) + contrast_variance * contrasts.T @ contrasts


def _difference_starts(moments: Moments, times: Array) -> list[Params]:
    p = len(moments.matrix)
    return [{"contrast_variance": (linalg.diagonal(moments.matrix).sum() - moments.matrix.sum() / (p + 1)) / p}]


@_builtin({"contrast_variance": VARIANCE}, starts=_difference_starts, exact_start=True)
def spherical_differences(times: Array, contrast_variance: Array) -> Array:
    """Of the differences from one occasion, where the contrasts are spherical."""
    return contrast_variance * (1 + jnp.eye(len(times)))


def _instrument_blocks(sizes: Array, subject_variance: Array, error_variance: Array) -> tuple[Array, ...]:
    shared = jnp.sqrt(linalg.outer(sizes, sizes)) * subject_variance[..., None, None]
    return shared + error_variance[..., None] * np.eye(2), error_variance


def _instrument_starts(moments: Moments, times: Array) -> list[Params]:
    # The likelihood can peak with the subjects' variation credited to either instrument, or to neither.
    errors, subject = linalg.diagonal(moments.matrix), jnp.maximum(moments.covariance, 0.0)
    shares = np.array([0.2, 2.0])
    tilted = [
        {"subject_variance": subject + errors[i] / 2, "error_variance": errors * share}
        for i, share in enumerate((shares, shares[::-1]))
    ]
    return [{"subject_variance": subject, "error_variance": errors}, *tilted]


@_builtin(
    {"subject_variance": COMPONENT, "error_variance": Nonnegative(2, power=2)},
    starts=_instrument_starts,
    rotation=INSTRUMENTS,
    blocks=_instrument_blocks,
)
def instruments(times: Array, subject_variance: Array, error_variance: Array) -> Array:
    """Two instruments reading one subject. Here `times` says which instrument (0 or 1) took each reading."""
    return subject_variance + jnp.diag(jnp.where(times == 0, error_variance[0], error_variance[1]))
