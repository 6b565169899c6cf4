"""`analyse`: from sufficient statistics to test statistics. Data, resamples, simulations and intervals all call it."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, UInt8

from eqjax.backend.namespace import stop_gradient, xp
from eqjax.backend.programs import Program
from eqjax.core import em
from eqjax.core.climbs import CAREFUL, Effort
from eqjax.core.gaps import rise
from eqjax.core.likelihood import expand, expect, expected_sample, height
from eqjax.core.one_group import Merged
from eqjax.core.parameterization import Parameterization
from eqjax.core.search import Maximum, maximise, start_as_maximum, stationary, with_rising_effort
from eqjax.core.statistics import Expanded, Scalar, further_statistics, rounding_of, signed_roots
from eqjax.core.ties import Point
from eqjax.design.sample import Sample

# Bits of a status. Failure is a status here, never an exception.
NULL_FAILED = 1 << 0
ALTERNATIVE_FAILED = 1 << 1
NOT_NESTED = 1 << 2  # the alternative cannot match the null's fit
REVERSED = 1 << 3  # the null's fit is the higher one
UNSETTLED = 1 << 4  # more effort may find a higher maximum
BOUNDARY = 1 << 5  # a fit is at the edge of its domain
SURPASSED = 1 << 6  # a climb that did not converge went higher
UNCONFIRMED = 1 << 7  # a closed form was not the maximum
FAILED = NULL_FAILED | ALTERNATIVE_FAILED | NOT_NESTED | REVERSED
DOUBTFUL = FAILED | UNSETTLED  # more effort may help

_NEGLIGIBLE_W = 1e-7  # below it delta is a ratio of rounding errors, and its limit is 1

Status = UInt8[Array, ""]
Hints = tuple[Point | None, Point | None]
Maxima = tuple[Maximum, Maximum, Maximum | None]  # tilde, hat, and tilde in the alternative's rows if those differ


class Analysis(NamedTuple):
    statistics: dict[str, Scalar]  # NaN where a fit failed, or a boundary makes the statistic invalid
    status: Status
    points: tuple[Point, ...]  # if asked for: the null's fit, the alternative's, and any projection of the first
    at_edge: tuple[Bool[Array, "groups rows"], ...]


@Program
def analyse(
    null: Parameterization,
    alternative: Parameterization,
    effort: Effort,
    sample: Sample,
    hints: Hints = (None, None),
    *,
    wanted: tuple[str, ...],
    fits: bool = True,
    trusting: bool = False,
    up_to: int | None = None,
) -> Analysis:
    """Fit both models to a sample, and return the test statistics with a status.

    There is always w. `wanted` adds score, wald, log_delta or log_delta_untied, the last two with their w* and w**.
    For `trusting`, see `maximise`. The effort rises for as long as the fits are in doubt, `up_to` some limit.
    A compiled batch does better to gather the few replicates that need that, and call again.
    """
    attempt = partial(_fit, null, alternative, stop_gradient(sample), hints, trusting)
    (tilde, hat, projected), status = (
        attempt(effort)
        if up_to is None
        else with_rising_effort(attempt, lambda fit: fit[1] & DOUBTFUL > 0, effort, up_to)
    )

    points: tuple[Point, ...] = stationary(null, sample, tilde), stationary(alternative, sample, hat)
    if projected is not None:
        points += (stationary(alternative, expected_sample(null, points[0]), projected),)
    statistics = statistics_at(null, alternative, sample, points, status, wanted=wanted)
    if not fits:
        return Analysis(statistics, status, points=(), at_edge=())
    return Analysis(statistics, status, points, at_edge=(tilde.at_edge, hat.at_edge))


@Program
def fit_alone(
    merged: Merged, effort: Effort, sample: Sample, *, trusting: bool = False, up_to: int | None = None
) -> Analysis:
    """Return the analysis of one model, which stands for both of `analyse`. Its statistics are the derivatives.

    A caller who is `trusting` takes a start that should be the maximum for a failure if it is not.
    """
    model, shape, sample = merged.model, (len(sample[0].scatter), merged.model.origin.shape[1]), merged.taking(sample)
    if trusts_start := trusting and (model.has_closed_form or em.reaches_maximum(model)):
        hat, there = start_as_maximum(model, sample)
    else:
        attempt = partial(maximise, model, sample)
        hat = attempt(effort) if up_to is None else with_rising_effort(attempt, lambda fit: ~fit.settled, effort, up_to)
        there = expand(model, hat.point, sample)
    status = _status(hat, hat, model) | _bits({UNCONFIRMED: trusts_start & ~hat.converged})
    points, at_edge = xp.broadcast_to(hat.point, shape), xp.broadcast_to(hat.at_edge, shape)
    return Analysis(there._asdict(), status, (points, points), (at_edge, at_edge))


@Program
def statistics_at(
    null: Parameterization,
    alternative: Parameterization,
    sample: Sample,
    points: tuple[Point, ...],
    status: Status,
    *,
    wanted: tuple[str, ...],
) -> dict[str, Scalar]:
    """Return the statistics at fits that are known already. This is the second half of `analyse`."""
    tilde, hat = points[:2]
    projection = points[2] if len(points) > 2 else None
    if wanted:
        fits = Expanded.at(null, tilde, sample), Expanded.at(alternative, hat, sample)
        l_tilde, l_hat = (fit.expansion.value for fit in fits)
    else:
        l_tilde, l_hat = height(null, tilde, sample), height(alternative, hat, sample)
    w, rounding = 2 * (l_hat - l_tilde).sum(), rounding_of(l_tilde, alternative)
    further = further_statistics(*fits, projection, sample, w, wanted) if wanted else {}
    statistics = _reported(w, further, rounding, status)
    if alternative.contrast is not None:
        at_tilde = (null, tilde) if projection is None else (alternative, projection)
        excess = rise(alternative, hat, alternative.contrast) - rise(*at_tilde, alternative.contrast)
        statistics |= signed_roots(statistics, xp.sign(excess))
    return statistics


def prepare(null: Parameterization, alternative: Parameterization, sample: Sample, wanted: tuple[str, ...]) -> None:
    """Start to compile what `analyse` needs most on the host. One program is then traced while another compiles."""
    at_null, at_alternative = ((model, np.zeros(model.origin.shape)) for model in (null, alternative))
    for at_model in (at_null, at_alternative):
        expand.prepare(*at_model, sample)
    for at_model in (at_alternative, at_null) if wanted else ():
        expect.prepare(*at_model, *at_alternative)


def analyse_maxima(
    null: Parameterization,
    alternative: Parameterization,
    sample: Sample,
    tilde: Maximum,
    hat: Maximum,
    *,
    wanted: tuple[str, ...],
) -> Analysis:
    """Return the analysis of two fits that were found apart, for a null that has the alternative's rows."""
    points, status = (tilde.point, hat.point), _status(tilde, hat, alternative)
    statistics = statistics_at(null, alternative, sample, points, status, wanted=wanted)
    return Analysis(statistics, status, points, (tilde.at_edge, hat.at_edge))


def project(
    null: Parameterization, point: Point, alternative: Parameterization, effort: Effort, *, trusting: bool = False
) -> tuple[Maximum, Bool[Array, ""]]:
    """Return the alternative fitted to the expected statistics of a null point, and whether it matches them."""
    tau = expected_sample(null, point)
    projected, ceiling = maximise(alternative, tau, effort, trusting=trusting), height(null, point, tau).sum()
    return projected, projected.loglik > ceiling - 1e-7 - 1e-11 * xp.abs(ceiling)


def _fit(
    null: Parameterization, alternative: Parameterization, sample: Sample, hints: Hints, trusting: bool, effort: Effort
) -> tuple[Maxima, Status]:
    null_hint, alternative_hint = hints
    tilde = maximise(null, sample, effort, null_hint, trusting=trusting)
    if null.has_rows_of(alternative):
        projected, nested = None, xp.bool_(True)
        inside = alternative.coordinates(null.entries(tilde.point))
    else:
        projected, nested = project(null, tilde.point, alternative, xp.maximum(effort, CAREFUL), trusting=trusting)
        inside = projected.point
    hat = maximise(alternative, sample, effort, alternative_hint, inside, trusting=trusting)

    unconfirmed = (null.has_closed_form & ~tilde.converged) | (alternative.has_closed_form & ~(hat.converged & nested))
    status = _status(tilde, hat, alternative) | _bits({NOT_NESTED: ~nested, UNCONFIRMED: trusting & unconfirmed})
    return (tilde, hat, projected), status


def _bits(flags: dict[int, Array]) -> Status:
    return sum((xp.where(flag, bit, 0) for bit, flag in flags.items()), xp.zeros((), int)).astype(xp.uint8)


def _status(tilde: Maximum, hat: Maximum, alternative: Parameterization) -> Status:
    return _bits(
        {
            NULL_FAILED: ~tilde.converged,
            ALTERNATIVE_FAILED: ~hat.converged,
            REVERSED: ~(2 * (hat.loglik - tilde.loglik) >= -_NEGLIGIBLE_W - rounding_of(tilde.loglik, alternative)),
            UNSETTLED: ~(tilde.settled & hat.settled),
            BOUNDARY: tilde.at_edge.any() | hat.at_edge.any(),
            SURPASSED: tilde.surpassed | hat.surpassed,
        }
    )


def _reported(w: Scalar, further: dict[str, Scalar], rounding: Scalar, status: Status) -> dict[str, Scalar]:
    """Return the tests' statistics, with what is only rounding set to zero and what is not valid to NaN."""
    vanishes = w < rounding
    reported = {"w": xp.where(status & FAILED > 0, xp.nan, xp.where(vanishes, 0.0, w))}

    def valid(value: Scalar) -> Scalar:
        return xp.where(status & (FAILED | BOUNDARY) > 0, xp.nan, xp.where(vanishes, 0.0, value))

    for name, value in further.items():
        if not name.startswith("log_delta"):
            reported[name] = valid(value)
            continue
        log_delta = xp.where(w < _NEGLIGIBLE_W + 1e4 * rounding, 0.0, value)
        suffix = name.removeprefix("log_delta")
        w_star = valid((w - log_delta) ** 2 / w)
        reported |= {
            name: valid(log_delta),
            f"w_star{suffix}": w_star,
            f"w_star_star{suffix}": valid(w - 2 * log_delta),
            f"w_star_or_w{suffix}": xp.where(xp.isfinite(w_star), w_star, reported["w"]),
        }
    return reported
