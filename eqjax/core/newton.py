"""Damped Newton ascent from one starting point. A model with equations returns to their surface after each step."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from eqjax.backend import linalg
from eqjax.backend.namespace import while_loop, xp
from eqjax.core.likelihood import Expansion, expand
from eqjax.core.parameterization import Parameterization
from eqjax.core.surface import Tangent, onto_surface
from eqjax.core.ties import Point
from eqjax.design.sample import Sample

# The decrement g' J^-1 g is twice the log-likelihood still to gain, whatever the parameters' units.
# A fit has converged when it is this small and J is positive definite; one more step then squares the error.
DECREMENT = 1e-10
LONGEST_STEP = 2.0  # in logarithmic coordinates; far from zero, a quarter of the coordinate
UNDERFLOW = -300.0  # a little beyond this logarithm, second derivatives leave the range of a float
DRIFT = 1e-3  # a step this long that gains nothing is heading for the open end of a domain
SINGULAR = 1e-5  # a standard deviation this small, beside the data's, is zero


class Climb(NamedTuple):
    """The end of a climb. A unit is a set of groups that have to be fitted together."""

    point: Point
    value: Float[Array, " parts"]  # the log-likelihood before the last step
    converged: Bool[Array, " units"]
    at_edge: Bool[Array, "groups rows"]  # on a closed boundary, or drifting to an open end


class _State(NamedTuple):
    point: Point
    value: Float[Array, " parts"]
    step: Point
    length: Float[Array, " units"]  # of the next trial step; 0 once the climb is over
    converged: Bool[Array, " units"]
    evaluations: Int[Array, ""]


def _direction(model: Parameterization, point: Point, at: Expansion, held: Array) -> tuple[Point, Array, Array]:
    """Return the step, its decrement, and whether the information is positive definite."""
    ties = model.ties
    score, information = at.score, at.information
    plane = face = Tangent(model, point)
    has_rivals, has_bounds = model.has_rivals, model.closed.any()
    frozen = held & ties.tied if has_rivals else np.zeros(point.shape, bool)
    blocked = np.zeros(point.shape, bool)
    if has_bounds:
        # Bertsekas's rule: a coordinate that would cross its boundary goes straight to it.
        reach = plane.pool(score) / xp.abs(ties.pool(linalg.diagonal(information)))
        blocked = model.closed & (point + reach <= 0) & ~frozen
        if not plane.is_flat:  # such a jump may leave the surface for good, so the step is cut short instead
            blocked = blocked & (point == 0)
    if has_bounds or has_rivals:
        face = plane.restricted_to(~(frozen | blocked))
        moving = ~(frozen | blocked).reshape(score.shape)
        information = linalg.keep(information, moving)
        score = xp.where(moving, score, 0.0)

    def damping(step: Point) -> Array:
        longest = xp.maximum(xp.abs(point) / 4, LONGEST_STEP)
        return 1 / xp.maximum(xp.where(model.logarithmic, xp.abs(step) / longest, 0.0).max(-1), 1.0)

    step, definite = face.solve(information, score, score, damping)
    step = xp.where(blocked, -point, step)
    decrement = plane.slope_along(step, at.score)
    if has_bounds and not plane.is_flat:
        step = _up_to_a_boundary(model, point, step)
    return step, decrement, definite


def _up_to_a_boundary(model: Parameterization, point: Point, step: Point) -> Point:
    """Return the step, or the part of it that just takes the first coordinate onto its boundary."""
    crosses = model.closed & (point > 0) & (point + step < 0)
    return step * xp.where(crosses, (1 + 1e-9) * point / xp.where(crosses, -step, 1.0), 1.0).min()


def climb(model: Parameterization, sample: Sample, start: Point, limit: Array | int, held: Array) -> Climb:
    """Climb from `start`, for at most `limit` evaluations.

    While `held`, a model with rival maxima keeps its tied parameters still.
    """
    ties = model.ties

    def any_in_unit(flags: Array) -> Array:
        return flags.any(-1) if ties.separable else flags.any()

    def advance(state: _State) -> _State:
        trial = onto_surface(model, model.moved(state.point, state.length[:, None] * state.step))
        expansion = expand(model, trial, sample)
        step, decrement, definite = _direction(model, trial, expansion, held)
        height = ties.by_unit(expansion.value)
        before = ties.by_unit(state.value)
        climbing = state.length > 0
        accepted = climbing & (height >= before - 1e-8 - 1e-13 * xp.abs(height)) & xp.isfinite(height + decrement)
        converged = accepted & definite & (decrement < DECREMENT)
        shorter = xp.where((state.length > 1e-9) & (before > -xp.inf), 0.3 * state.length, 0.0)
        point = xp.where(accepted[:, None], trial, state.point)
        value = xp.where(accepted, expansion.value, state.value)
        step = xp.where(accepted[:, None], step, state.step)
        finished = converged | (accepted & any_in_unit(underflows(model, trial)))
        length = xp.where(finished, 0.0, xp.where(accepted, 1.0, shorter))
        return _State(point, value, step, length, state.converged | converged, state.evaluations + 1)

    value = xp.full(1 if ties.joined else len(start), -xp.inf)
    units = ties.by_unit(value).shape
    first = _State(
        point=start,
        value=value,
        step=xp.zeros_like(start),
        length=xp.ones(units),
        converged=xp.zeros(units, bool),
        evaluations=xp.zeros((), int),
    )
    last = while_loop(lambda state: (state.evaluations < limit) & (state.length > 0).any(), advance, first)

    # Near a singular matrix the ridge is flat and curved, so a long last step would fall off it.
    on_ridge = model.folded & (xp.abs(last.step) > DRIFT * xp.maximum(xp.abs(last.point), 1.0))
    takes_last_step = last.converged & ~any_in_unit(on_ridge)
    point = model.moved(last.point, xp.where(takes_last_step[:, None], last.step, 0.0))
    drifting = model.logarithmic & ties.free & (xp.abs(last.step) > DRIFT)
    singular = on_ridge | (model.folded & (model.clearance(point) < SINGULAR))
    converged = last.converged & ~any_in_unit(_saturated(model, last.point))
    at_edge = drifting | (model.closed & (point == 0)) | singular
    return Climb(point, last.value, converged, at_edge)


def is_maximum(model: Parameterization, point: Point, there: Expansion, *, is_exact: bool = True) -> Bool[Array, ""]:
    """Return whether this point is as near a maximum as a climb ends; if it `is_exact`, after its last step."""
    _, decrement, definite = _direction(model, point, there, xp.bool_(False))
    is_near = decrement < (1e4 * DECREMENT**2 if is_exact else DECREMENT)
    return (definite & is_near).all() & ~_saturated(model, point).any()


def underflows(model: Parameterization, point: Point) -> Bool[Array, "groups rows"]:
    return model.bounded & (point < UNDERFLOW)


def _saturated(model: Parameterization, point: Point) -> Bool[Array, "groups rows"]:
    """Flag each parameter within rounding of an open bound. The score vanishes there even if the likelihood soars."""
    low, high = (xp.log(model.width / (4e-15 * xp.abs(end))) for end in (model.origin, model.origin + model.width))
    return model.bounded & ((point < -low) | (point > high))
