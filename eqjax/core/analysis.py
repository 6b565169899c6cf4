"""`analyse`: from sufficient statistics to test statistics. Data, resamples, simulations and intervals all call it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, UInt8

from eqjax.backend.programs import Program
from eqjax.core.likelihood import expected_sample, loglik
from eqjax.core.parameterization import Parameterization
from eqjax.core.search import CAREFUL, EXHAUSTIVE, Effort, Maximum, closed_form, maximise, stationary
from eqjax.core.statistics import Scalar, further_statistics, likelihood_ratio, signed_roots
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


class _Attempt(NamedTuple):
    next_effort: Effort
    maxima: Maxima
    status: Status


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
    closed_forms: bool = False,
    persist: bool = False,
) -> Analysis:
    """Fit both models to a sample, and return the test statistics with a status.

    There is always w. `wanted` adds score, wald, log_delta or log_delta_untied, the last two with their w* and w**.
    With `closed_forms`, a model that has one is checked there and not searched, which saves a third of the time.
    With `persist`, the effort rises for as long as the fits are in doubt. A batch does better to gather the few
    replicates that need that, and call again.
    """
    search = _fit_until_settled if persist else partial(_fit, closed_forms=closed_forms)
    (tilde, hat, projected), status = search(null, alternative, effort, lax.stop_gradient(sample), hints)

    points: tuple[Point, ...] = stationary(null, sample, tilde), stationary(alternative, sample, hat)
    if projected is not None:
        points += (stationary(alternative, expected_sample(null, points[0]), projected),)
    statistics = statistics_at(null, alternative, sample, points, status, wanted=wanted)
    if not fits:
        return Analysis(statistics, status, points=(), at_edge=())
    return Analysis(statistics, status, points, at_edge=(tilde.at_edge, hat.at_edge))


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
    w, rounding = likelihood_ratio(null, tilde, alternative, hat, sample)
    further = further_statistics(null, tilde, alternative, hat, projection, sample, w, wanted) if wanted else {}
    statistics = _reported(w, further, rounding, status)
    if alternative.contrast is not None:
        tilde_entries = null.entries(tilde) if projection is None else alternative.entries(projection)
        excess = alternative.rise(alternative.entries(hat)) - alternative.rise(tilde_entries)
        statistics |= signed_roots(statistics, jnp.sign(excess))
    return statistics


@Program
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
    points = tilde.point, hat.point
    status = _status(null, tilde, alternative, hat, sample)
    statistics = statistics_at(null, alternative, sample, points, status, wanted=wanted)
    return Analysis(statistics, status, points, (tilde.at_edge, hat.at_edge))


@Program
def project(
    null: Parameterization, point: Point, alternative: Parameterization, effort: Effort, *, in_closed_form: bool = False
) -> tuple[Maximum, Bool[Array, ""]]:
    """Return the alternative fitted to the expected statistics of a null point, and whether it matches them."""
    tau = expected_sample(null, point)
    projected = closed_form(alternative, tau) if in_closed_form else maximise(alternative, tau, effort)
    ceiling = loglik(null, point, tau).sum()
    reached = loglik(alternative, projected.point, tau).sum()
    return projected, reached > ceiling - 1e-7 - 1e-11 * jnp.abs(ceiling)


def _fit(
    null: Parameterization,
    alternative: Parameterization,
    effort: Effort,
    sample: Sample,
    hints: Hints,
    closed_forms: bool = False,
) -> tuple[Maxima, Status]:
    null_hint, alternative_hint = hints
    null_is_closed = closed_forms and null.has_closed_form
    alternative_is_closed = closed_forms and alternative.has_closed_form
    tilde = closed_form(null, sample) if null_is_closed else maximise(null, sample, effort, null_hint)
    if null.has_rows_of(alternative):
        projected = None
        nested = jnp.bool_(True)
        inside = alternative.coordinates(null.entries(tilde.point))
    else:
        projected, nested = project(
            null, tilde.point, alternative, jnp.maximum(effort, CAREFUL), in_closed_form=alternative_is_closed
        )
        inside = projected.point
    if alternative_is_closed:
        hat = closed_form(alternative, sample)
    else:
        hat = maximise(alternative, sample, effort, alternative_hint, inside)

    unconfirmed = (null_is_closed & ~tilde.converged) | (alternative_is_closed & ~(hat.converged & nested))
    status = _status(null, tilde, alternative, hat, sample) | _bits({NOT_NESTED: ~nested, UNCONFIRMED: unconfirmed})
    return (tilde, hat, projected), status


def _bits(flags: dict[int, Array]) -> Status:
    return sum((jnp.where(flag, bit, 0) for bit, flag in flags.items()), jnp.zeros((), int)).astype(jnp.uint8)


def _status(
    null: Parameterization, tilde: Maximum, alternative: Parameterization, hat: Maximum, sample: Sample
) -> Status:
    w, rounding = likelihood_ratio(null, tilde.point, alternative, hat.point, sample)
    return _bits(
        {
            NULL_FAILED: ~tilde.converged,
            ALTERNATIVE_FAILED: ~hat.converged,
            REVERSED: ~(w >= -_NEGLIGIBLE_W - rounding),
            UNSETTLED: ~(tilde.settled & hat.settled),
            BOUNDARY: tilde.at_edge.any() | hat.at_edge.any(),
            SURPASSED: tilde.surpassed | hat.surpassed,
        }
    )


def _fit_until_settled(
    null: Parameterization, alternative: Parameterization, least: Effort, sample: Sample, hints: Hints
) -> tuple[Maxima, Status]:
    def attempt(last: _Attempt) -> _Attempt:
        effort = last.next_effort
        return _Attempt(effort + 1, *_fit(null, alternative, effort, sample, hints))

    def in_doubt(last: _Attempt) -> Array:
        return (last.next_effort <= EXHAUSTIVE) & (last.status & DOUBTFUL > 0)

    shapes, _ = jax.eval_shape(_fit, null, alternative, least, sample, hints)
    no_maxima = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    last = lax.while_loop(in_doubt, attempt, _Attempt(least, no_maxima, jnp.uint8(DOUBTFUL)))
    return last.maxima, last.status


def _reported(w: Scalar, further: dict[str, Scalar], rounding: Scalar, status: Status) -> dict[str, Scalar]:
    """Return the tests' statistics, with what is only rounding set to zero and what is not valid to NaN."""
    vanishes = w < rounding
    reported = {"w": jnp.where(status & FAILED > 0, jnp.nan, jnp.where(vanishes, 0.0, w))}

    def valid(value: Scalar) -> Scalar:
        return jnp.where(status & (FAILED | BOUNDARY) > 0, jnp.nan, jnp.where(vanishes, 0.0, value))

    for name, value in further.items():
        if not name.startswith("log_delta"):
            reported[name] = valid(value)
            continue
        log_delta = jnp.where(w < _NEGLIGIBLE_W + 1e4 * rounding, 0.0, value)
        suffix = name.removeprefix("log_delta")
        w_star = valid((w - log_delta) ** 2 / w)
        reported |= {
            name: valid(log_delta),
            f"w_star{suffix}": w_star,
            f"w_star_star{suffix}": valid(w - 2 * log_delta),
            f"w_star_or_w{suffix}": jnp.where(jnp.isfinite(w_star), w_star, reported["w"]),
        }
    return reported
