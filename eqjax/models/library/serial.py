"""The structures in which a correlation depends on how far apart two occasions are."""

from functools import cache
from numbers import Integral

import numpy as np
from jax import Array

from eqjax.backend import linalg
from eqjax.backend.namespace import xp
from eqjax.design.rotations.rotation import Moments
from eqjax.errors import DataError
from eqjax.models.domains import Domain, Interval
from eqjax.models.library.common import VARIANCE, VARIANCES, at_lag, builtin, correlations, heterogeneous, lags_of
from eqjax.models.matrix_domains import Autocorrelations
from eqjax.models.structure import Params, Structure


def _powers(base: Array, exponents: np.ndarray) -> Array:
    """Return the powers by repeated squaring, which unlike a power is smooth at 0."""
    result = xp.ones(exponents.shape)
    for bit in range(int(exponents.max()).bit_length()):
        result, base = result * xp.where(exponents >> bit & 1, base, 1.0), base * base
    return result


def _ar1_starts(moments: Moments, times: Array) -> list[Params]:
    return [{"variance": moments.variance, "correlation": at_lag(correlations(moments), 1)}]


@builtin(
    {"variance": VARIANCE, "correlation": Interval(power=0, lower=-1.0)},
    starts=_ar1_starts,
    reads="steps",
    chain=lambda times, variance, correlation: (
        variance * xp.ones(len(times)),
        correlation * xp.ones(len(times) - 1),
    ),
)
def ar1(times: Array, variance: Array, correlation: Array) -> Array:
    """Return a matrix with one `variance`, whose `correlation` is raised to the number of steps between occasions.

    A step is a place in the list of occasions, however long it takes.

    Example:
        >>> import numpy as np
        >>> from eqjax import structures
        >>> structures.ar1(np.arange(3), variance=4.0, correlation=0.5)[0].tolist()
        [4.0, 2.0, 1.0]
    """
    return variance * _powers(correlation, lags_of(len(times)))


def _continuous_ar1_starts(moments: Moments, times: Array) -> list[Params]:
    neighbours = xp.clip(at_lag(correlations(moments), 1), 0.05, 1.0)
    spacing = xp.abs(xp.diff(times)).mean()
    return [{"variance": moments.variance, "correlation": neighbours ** (1 / spacing)}]


@builtin(
    {"variance": VARIANCE, "correlation": Interval(power=0)},
    starts=_continuous_ar1_starts,
    reads="times",
    pointwise=True,
    chain=lambda times, variance, correlation: (
        variance * xp.ones(len(times)),
        xp.exp(xp.log(correlation) * xp.diff(times)),
    ),
)
def continuous_ar1(times: Array, variance: Array, correlation: Array) -> Array:
    """Return a matrix with one `variance`, whose `correlation`, from 0 to 1, is raised to the distance in time.

    Example:
        >>> import numpy as np
        >>> from eqjax import structures
        >>> structures.continuous_ar1(np.array([0.0, 1.0, 3.0]), variance=8.0, correlation=0.5)[0].round().tolist()
        [8.0, 4.0, 1.0]
    """
    return variance * xp.exp(xp.log(correlation) * xp.abs(times[:, None] - times[None, :]))


def _toeplitz_starts(moments: Moments, times: Array) -> list[Params]:
    first = at_lag(correlations(moments), 1)
    lags = np.arange(1, len(moments.matrix))
    average = xp.broadcast_to(moments.covariance / moments.variance, lags.shape)
    return [{"variance": moments.variance, "correlation": guess} for guess in (first**lags, average)]


@builtin(
    {"variance": VARIANCE, "correlation": Autocorrelations(lambda p: p - 1, power=0)},
    starts=_toeplitz_starts,
    reads="steps",
)
def toeplitz(times: Array, variance: Array, correlation: Array) -> Array:
    """Return a matrix with one `variance`, and a `correlation` for each of the p - 1 lags.

    Example:
        >>> import numpy as np
        >>> from eqjax import structures
        >>> structures.toeplitz(np.arange(3), variance=4.0, correlation=np.array([0.25, 0.5]))[0].tolist()
        [4.0, 1.0, 2.0]
    """
    return variance * xp.append(1.0, correlation)[lags_of(len(times))]


heterogeneous_ar1 = heterogeneous(ar1, example="0.5")
heterogeneous_toeplitz = heterogeneous(toeplitz, example="np.array([0.5])")


def _arma11_starts(moments: Moments, times: Array) -> list[Params]:
    first = xp.clip(at_lag(correlations(moments), 1), -0.95, 0.95)
    guesses = (first, first), (xp.abs(first), (3 + xp.abs(first)) / 4)  # AR(1), and nearly compound symmetry
    return [{"variance": moments.variance, "correlation": lag_one, "decay": decay} for lag_one, decay in guesses]


@builtin(
    {"variance": VARIANCE, "correlation": Interval(power=0, lower=-1.0), "decay": Interval(power=0, lower=-1.0)},
    starts=_arma11_starts,
    reads="steps",
    least_occasions=3,
)
def arma11(times: Array, variance: Array, correlation: Array, decay: Array) -> Array:
    """Return a matrix with one `variance`. Neighbours have `correlation`, and each further step multiplies by `decay`.

    Example:
        >>> import numpy as np
        >>> from eqjax import structures
        >>> structures.arma11(np.arange(3), variance=8.0, correlation=0.25, decay=0.5)[0].tolist()
        [8.0, 2.0, 1.0]
    """
    lags = lags_of(len(times))
    return variance * xp.where(lags == 0, 1.0, correlation * _powers(decay, np.maximum(lags - 1, 0)))


def antedependence(order: int) -> Structure:
    """Return the structure in which each occasion is regressed on the `order` before it: a banded precision matrix.

    The parameters are each occasion's `innovation_variance`, and the `coefficients` of the regressions,
    listed occasion by occasion with the earliest predictor first.

    Example:
        >>> import numpy as np
        >>> from eqjax import structures
        >>> first_order = structures.antedependence(1)
        >>> first_order(np.arange(2), innovation_variance=np.ones(2), coefficients=np.array([2.0])).tolist()
        [[1.0, 2.0], [2.0, 5.0]]
    """
    if not isinstance(order, Integral) or order < 1:
        raise DataError(f"The order of antedependence must be a whole number from 1 up, not {order!r}.")
    return _antedependence(int(order))


@cache  # one object an order, so that its compiled fits are found again
def _antedependence(order: int) -> Structure:
    def band(p: int) -> np.ndarray:
        return np.tri(p, k=-1, dtype=bool) & (lags_of(p) <= order)

    def covariance(times: Array, innovation_variance: Array, coefficients: Array) -> Array:
        p = len(times)
        power, effects = xp.zeros((p, p)).at[band(p).nonzero()].set(coefficients), xp.eye(p)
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
