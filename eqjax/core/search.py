"""The highest maximum of a model's likelihood: in closed form, from a neighbour, or by a search of rising effort."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
from jaxtyping import Array, Bool, Float

from eqjax.backend import linalg
from eqjax.backend.aliases import PyTree
from eqjax.backend.namespace import is_on_host, unless, while_loop, xp
from eqjax.core import climbs
from eqjax.core.climbs import EXHAUSTIVE, QUICK, Climbs, Effort
from eqjax.core.likelihood import Expansion, expand, slope
from eqjax.core.newton import climb, is_maximum
from eqjax.core.parameterization import Parameterization
from eqjax.core.starts import starting_points
from eqjax.core.surface import Tangent
from eqjax.core.ties import Point
from eqjax.design.sample import Sample

_SAME_HEIGHT = 1e-7

Outcome = TypeVar("Outcome")


class Maximum(NamedTuple):
    point: Point
    loglik: Float[Array, ""]
    at_edge: Bool[Array, "groups rows"]
    converged: Bool[Array, ""]
    settled: Bool[Array, ""]  # more effort is not expected to find a higher maximum
    surpassed: Bool[Array, ""]  # a climb that did not converge went higher


def _search(model: Parameterization, sample: Sample, effort: Effort, hint: Point | None, last: Point | None) -> Maximum:
    """Return the highest maximum that the climbs reach."""
    search = Climbs(model, sample, effort, hint, last)
    found = search.found()
    height = model.ties.by_unit(found.best.value)
    margin = _SAME_HEIGHT + 1e-12 * xp.abs(height)
    converged = found.best.converged.all()
    surpassed = (found.highest > height + margin).any()
    agree = found.all_converged & ~(search.is_bracketed & (found.lowest < height - margin).any())
    settled = converged & ~surpassed & (agree | (effort > QUICK))
    return Maximum(found.best.point, height.sum(), found.best.at_edge, converged, settled, surpassed)


def start_as_maximum(model: Parameterization, sample: Sample) -> tuple[Maximum, Expansion]:
    """Return a start that should be the maximum, and the derivatives there. It has converged if those confirm it."""
    point = starting_points(model, sample)[0]
    there = expand(model, point, sample)
    confirmed = is_maximum(model, point, there, is_exact=model.has_closed_form)
    return Maximum(point, there.value.sum(), xp.zeros(point.shape, bool), confirmed, confirmed, xp.bool_(False)), there


def maximise(
    model: Parameterization,
    sample: Sample,
    effort: Effort,
    hint: Point | None = None,
    last: Point | None = None,
    *,
    trusting: bool = False,
) -> Maximum:
    """Return the model's closed form if that is the maximum, and else the highest that a search finds.

    A caller who is `trusting` takes a closed form that is not the maximum for a failure, and is spared the search.
    """
    if not model.has_closed_form:
        return _search(model, sample, effort, hint, last)
    found, _ = start_as_maximum(model, sample)
    return found if trusting else unless(found.converged, found, lambda: _search(model, sample, effort, hint, last))


def nearest_maximum(model: Parameterization, sample: Sample, start: Point) -> Maximum:
    """Return the maximum that one climb reaches from a neighbouring problem's. No other is looked for."""
    point, value, converged, at_edge = climb(model, sample, start, climbs.EVALUATIONS[QUICK], xp.bool_(False))
    return Maximum(point, value.sum(), at_edge, converged.all(), converged.all(), xp.bool_(False))


def with_rising_effort(
    attempt: Callable[[Effort], Outcome], is_in_doubt: Callable[[Outcome], Array], least: Effort, most: int
) -> Outcome:
    """Return the first attempt that is not in doubt, or else that with the most effort."""

    def advance(state: tuple[Effort, Array, Any]) -> tuple[Effort, Array, Outcome]:
        outcome = attempt(state[0])
        return state[0] + 1, is_in_doubt(outcome) & (state[0] < most), outcome

    # The state of a program's loop has its shapes from the beginning.
    shapes = None if is_on_host() else jax.eval_shape(attempt, least)
    nothing_yet = jax.tree.map(lambda leaf: xp.zeros(leaf.shape, leaf.dtype), shapes)
    return while_loop(lambda state: state[1], advance, (least, xp.bool_(True), nothing_yet))[2]


def settled_maximum(model: Parameterization, sample: Sample, least: Effort) -> Maximum:
    """Maximise one model, with more effort for as long as that may find a higher maximum."""
    return with_rising_effort(partial(maximise, model, sample), lambda found: ~found.settled, least, EXHAUSTIVE)


def stationary(model: Parameterization, sample: Sample, maximum: Maximum) -> Point:
    """Return a maximum as a function of the sample. The score stays zero there, which gives its derivative."""
    return maximum.point if is_on_host() else _stationary(model, sample, maximum)


@jax.custom_jvp
def _stationary(model: Parameterization, sample: Sample, maximum: Maximum) -> Point:
    return maximum.point


@_stationary.defjvp
def _stationary_jvp(primals: tuple[Parameterization, Sample, Maximum], tangents: PyTree) -> tuple[Point, Point]:
    model, sample, maximum = primals
    _, sample_change, _ = tangents
    point = _stationary(*primals)
    _, pull = jax.jvp(lambda moved: slope(model, point, moved).score, (sample,), (sample_change,))
    moving = ~maximum.at_edge.reshape(pull.shape)
    there, face = expand(model, point, sample), Tangent(model, point, ~maximum.at_edge)
    return point, face.solve(linalg.keep(there.information, moving), xp.where(moving, pull, 0.0), there.score)[0]
