"""The highest maximum of a model's likelihood: climbs from several starts, more of them with more effort.

Tying a variance while each group keeps a correlation gives rival maxima: a group whose own variance is below
the common one can give way in either of its eigenvalues, and the higher the common variance, the more groups
prefer the high correlation. So one climb starts below every maximum and one above. If they meet, that is taken
for the only one. If not, the stretch between them is searched with each group on its better branch.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from eqjax.backend import linalg
from eqjax.backend.aliases import PyTree, Tensor
from eqjax.backend.namespace import at, in_rounds, is_on_host, unless, while_loop, xp
from eqjax.core.likelihood import expand, slope
from eqjax.core.newton import Climb, climb, is_maximum
from eqjax.core.parameterization import Parameterization
from eqjax.core.starts import starting_points
from eqjax.core.surface import Tangent, usable_start
from eqjax.core.ties import Point
from eqjax.design.sample import Sample

QUICK, CAREFUL, EXHAUSTIVE = range(3)
EVALUATIONS = (20, 80, 300)  # replicates wait for the slowest of their batch, so the first pass leaves those behind
_STOPS = 5  # from the low maximum to the high one; the best maximum so far is one more
_SCATTERED = 6
_NEAR_BOUND = -6.0  # a logit
_SAME_HEIGHT = 1e-7

Effort = Int[Tensor, ""] | np.int64
Outcome = TypeVar("Outcome")


class Maximum(NamedTuple):
    point: Point
    loglik: Float[Array, ""]
    at_edge: Bool[Array, "groups rows"]
    converged: Bool[Array, ""]
    settled: Bool[Array, ""]  # more effort is not expected to find a higher maximum
    surpassed: Bool[Array, ""]  # a climb that did not converge went higher


class _Branch(NamedTuple):
    """Each group's better branch at the present stop, and the log-likelihood of the last climb."""

    point: Point
    value: Float[Array, " parts"]


class _Search(NamedTuple):
    best: Climb  # unit by unit, the first of the highest climbs that converged
    highest: Float[Array, " units"]  # over all the climbs
    lowest: Float[Array, " units"]
    all_converged: Bool[Array, ""]
    ends: tuple[Point, ...]  # with rival maxima: the low and the high one
    branch: _Branch | None  # None without rival maxima


def _choose(index: Array, options: Sequence[PyTree]) -> PyTree:
    """Return the option at a traced index, or the last one for any other index."""
    chosen = options[-1]
    for position, option in enumerate(options[:-1]):
        chosen = xp.where(index == position, option, chosen)
    return chosen


def _scatter(model: Parameterization) -> Float[Tensor, "starts groups rows"]:
    """Return random moves from the first start, beginning with none. Ties hold, and the means stay."""
    spread = np.where(model.logarithmic, 1.5, 0.3) * ~model.is_mean * model.ties.free
    noise = np.random.default_rng(0).normal(size=(_SCATTERED, model.ties.size + 1))
    return np.pad(noise, ((1, 0), (0, 0)))[:, model.ties.slots] * spread


def _search(model: Parameterization, sample: Sample, effort: Effort, hint: Point | None, last: Point | None) -> Maximum:
    """Return the highest maximum that the climbs reach.

    The climbs are, in order: from each start; three at each stop; from a singular matrix near the best so far;
    and from each scattered start, of which REML's first may lie near a bound, and from `last`.

    `hint` replaces the first start. Effort decides how far down that list the search goes.
    """
    ties, starts, moves = model.ties, starting_points(model, sample), _scatter(model)
    bracketed, folds = model.has_rivals and bool(ties.tied.any()), bool(model.folded.any())
    # These count the climbs up to the end of each stage.
    stopping = len(starts) + 3 * (_STOPS + 1) * bracketed
    careful = stopping + folds
    exhaustive = careful + _SCATTERED + (last is not None)

    def stage(done: Array) -> tuple[Array, Array, Array]:
        """Return a climb's stop, its place there, and whether it holds the tied parameters."""
        stop, phase = divmod(done - len(starts), 3)
        return stop, phase, (done >= len(starts)) & (done < stopping) & (phase < 2)

    def next_start(state: _Search, done: Array) -> tuple[Point, Array]:
        best = state.best
        start = _choose(done, [starts[0] if hint is None else hint, *starts[1:], starts[0]])
        start = start + at(moves, xp.clip(done + 1 - careful, 0, _SCATTERED))
        if folds:  # the way back from there is slow, so a maximum that was reached only repeats itself
            singular = xp.where(best.converged[:, None], best.point, model.onto_boundary(best.point))
            start = xp.where(done == stopping, singular, start)
        if model.restricted and model.rotation.is_exchangeable:
            # As the correlation falls to its bound, the largest cluster alone sets the mean, and REML can rise again.
            start = xp.where((done == careful) & model.bounded, _NEAR_BOUND, start)
        if last is not None:
            start = xp.where(done == careful + _SCATTERED, last, start)
        if state.branch is None:
            return start, xp.bool_(False)
        # At a stop the tied parameters are held for a climb from either end. The third goes on from the better branches.
        (low, high), (stop, phase, held) = state.ends, stage(done)
        common = xp.where(stop < _STOPS, low + stop / (_STOPS - 1) * (high - low), best.point)
        at_stop = _choose(phase, [*(xp.where(ties.tied, common, end) for end in state.ends), state.branch.point])
        return xp.where((done >= len(starts)) & (done < stopping), at_stop, start), held

    def climb_from(task: tuple[Point, Array]) -> Climb:
        start, held = task
        return climb(model, sample, usable_start(model, start), _choose(effort, EVALUATIONS), held)

    def record(state: _Search, done: Array, latest: Climb) -> _Search:
        best, held = state.best, xp.bool_(False)
        if state.branch is not None:
            _, phase, held = stage(done)
            taken = (phase == 0) | (latest.value > state.branch.value)
            state = state._replace(
                ends=tuple(xp.where(done == i, latest.point, end) for i, end in enumerate(state.ends)),
                branch=_Branch(xp.where(taken[:, None], latest.point, state.branch.point), latest.value),
            )
        height = ties.by_unit(latest.value)
        higher = latest.converged & ~held & (~best.converged | (height > ties.by_unit(best.value) + 1e-9))
        better = higher | (done == 0)
        return state._replace(
            best=jax.tree.map(lambda new, old: xp.where(better, new.T, old.T).T, latest, best),
            highest=xp.where(held, state.highest, xp.maximum(state.highest, height)),
            lowest=xp.minimum(state.lowest, height),
            all_converged=state.all_converged & latest.converged.all(),
        )

    point = xp.zeros(ties.slots.shape)
    value = xp.full(1 if ties.joined else len(ties.slots), -xp.inf)
    height = ties.by_unit(value)
    no_climb = Climb(point, value, converged=xp.zeros(height.shape, bool), at_edge=xp.zeros(point.shape, bool))
    first = _Search(
        best=no_climb,
        highest=height,
        lowest=-height,
        all_converged=xp.bool_(True),
        ends=(),
        branch=None,
    )
    if bracketed:
        first = first._replace(ends=(point, point), branch=_Branch(point, value))
    # Most climbs need no other's result. Those that hold the tied parameters need only the two ends, but for the last.
    holding = [done for done in range(len(starts), stopping - 3) if (done - len(starts)) % 3 < 2]
    rounds = [[*range(len(starts)), *range(careful, exhaustive)], holding]
    rounds += [[done] for done in range(careful) if not any(done in indices for indices in rounds)]
    climbs = _choose(effort, [len(starts), careful, exhaustive])
    state = in_rounds(rounds, climbs, next_start, climb_from, record, first)

    height = ties.by_unit(state.best.value)
    margin = _SAME_HEIGHT + 1e-12 * xp.abs(height)
    converged = state.best.converged.all()
    surpassed = (state.highest > height + margin).any()
    agree = state.all_converged & ~(bracketed & (state.lowest < height - margin).any())
    settled = converged & ~surpassed & (agree | (effort > QUICK))
    return Maximum(state.best.point, height.sum(), state.best.at_edge, converged, settled, surpassed)


def _closed_form(model: Parameterization, sample: Sample) -> Maximum:
    """Return the maximum of a model that has a closed form. It has converged only if autodiff confirms it."""
    point = starting_points(model, sample)[0]
    there = expand(model, point, sample)
    confirmed = is_maximum(model, point, there)
    return Maximum(point, there.value.sum(), xp.zeros(point.shape, bool), confirmed, confirmed, xp.bool_(False))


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
    found = _closed_form(model, sample)
    return found if trusting else unless(found.converged, found, lambda: _search(model, sample, effort, hint, last))


def nearest_maximum(model: Parameterization, sample: Sample, start: Point) -> Maximum:
    """Return the maximum that one climb reaches from a neighbouring problem's. No other is looked for."""
    point, value, converged, at_edge = climb(model, sample, start, EVALUATIONS[QUICK], xp.bool_(False))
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
