"""The highest maximum of a model's likelihood: climbs from several starts, more of them with more effort.

Tying a variance while each group keeps a correlation gives rival maxima: a group whose own variance is below
the common one can give way in either of its eigenvalues, and the higher the common variance, the more groups
prefer the high correlation. So one climb starts below every maximum and one above. If they meet, that is taken
for the only one. If not, the stretch between them is searched with each group on its better branch.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from eqjax.backend import linalg
from eqjax.backend.aliases import PyTree, Tensor
from eqjax.backend.programs import Program
from eqjax.core.likelihood import expand, loglik, score
from eqjax.core.newton import Climb, climb, is_maximum
from eqjax.core.parameterization import Parameterization
from eqjax.core.starts import starting_points
from eqjax.core.surface import Tangent
from eqjax.core.ties import Point, may_hold
from eqjax.design.sample import Sample

QUICK, CAREFUL, EXHAUSTIVE = range(3)
EVALUATIONS = (20, 80, 300)  # replicates wait for the slowest of their batch, so the first pass leaves those behind
_STOPS = 5  # from the low maximum to the high one; the best maximum so far is one more
_SCATTERED = 6
_NEAR_BOUND = -6.0  # a logit
_SAME_HEIGHT = 1e-7

Effort = Int[Array, ""]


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
    done: Int[Array, ""]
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
        chosen = jnp.where(index == position, option, chosen)
    return chosen


def _scatter(model: Parameterization) -> Float[Tensor, "starts groups rows"]:
    """Return random moves from the first start, beginning with none. Ties hold, and the means stay."""
    spread = np.where(model.flags(lambda domain: domain.logarithmic), 1.5, 0.3) * ~model.is_mean * model.ties.free
    noise = np.random.default_rng(0).normal(size=(_SCATTERED, model.ties.room + 1))
    after_no_move = spread.__array_namespace__().pad(noise, ((1, 0), (0, 0)))
    return after_no_move[:, model.ties.slots] * spread


@Program
def maximise(
    model: Parameterization, sample: Sample, effort: Effort, hint: Point | None = None, last: Point | None = None
) -> Maximum:
    """Return the highest maximum that the climbs reach.

    The climbs are one loop: from each start; three at each stop; from a singular matrix near the best so far;
    from each scattered start, of which REML's first may lie near a bound; and from `last`.

    `hint` replaces the first start. Effort decides how far down that list the loop goes.
    """
    ties = model.ties
    starts = starting_points(model, sample)
    bracketed = (model.has_rivals & ties.tied.any()) if may_hold(model.has_rivals) else False
    folds = model.folded.any()
    # These count the climbs up to the end of each stage. `bracketed` and `folds` may be traced, and count as 0 or 1.
    stopping = len(starts) + 3 * (_STOPS + 1) * bracketed
    careful = stopping + folds
    from_last = 0 if last is None else 1
    climbs = _choose(effort, [len(starts), careful, careful + _SCATTERED + from_last])

    def next_climb(state: _Search) -> _Search:
        done, best = state.done, state.best
        held = jnp.bool_(False)
        start = _choose(done, [starts[0] if hint is None else hint, *starts[1:], starts[0]])
        start += lax.dynamic_index_in_dim(_scatter(model), jnp.maximum(done + 1 - careful, 0), keepdims=False)
        if may_hold(folds):  # the way back from there is slow, so a maximum that was reached only repeats itself
            singular = jnp.where(best.converged[:, None], best.point, model.onto_boundary(best.point))
            start = jnp.where(folds & (done == stopping), singular, start)
        if model.restricted and model.rotation.is_exchangeable:
            # As the correlation falls to its bound, the largest cluster alone sets the mean, and REML can rise again.
            start = jnp.where((done == careful) & model.bounded, _NEAR_BOUND, start)
        if last is not None:
            start = jnp.where(done == careful + _SCATTERED, last, start)
        if state.branch is not None:
            # Hold the tied parameters at a stop, climb from either end, and go on from the better branches.
            low, high = state.ends
            stop, phase = jnp.divmod(done - len(starts), 3)
            common = jnp.where(stop < _STOPS, low + stop / (_STOPS - 1) * (high - low), best.point)
            from_ends = [jnp.where(ties.tied, common, end) for end in state.ends]
            at_stop = _choose(phase, [*from_ends, state.branch.point])
            between = (done >= len(starts)) & (done < stopping)
            start = jnp.where(between, at_stop, start)
            held = between & (phase < 2)

        latest = climb(model, sample, start, _choose(effort, EVALUATIONS), held)

        if state.branch is not None:
            taken = (phase == 0) | (latest.value > state.branch.value)
            state = state._replace(
                ends=tuple(jnp.where(done == i, latest.point, end) for i, end in enumerate(state.ends)),
                branch=_Branch(jnp.where(taken[:, None], latest.point, state.branch.point), latest.value),
            )
        height = ties.by_unit(latest.value)
        higher = latest.converged & ~held & (~best.converged | (height > ties.by_unit(best.value) + 1e-9))
        better = higher | (done == 0)
        return state._replace(
            done=done + 1,
            best=jax.tree.map(lambda new, old: jnp.where(better, new.T, old.T).T, latest, best),
            highest=jnp.where(held, state.highest, jnp.maximum(state.highest, height)),
            lowest=jnp.minimum(state.lowest, height),
            all_converged=state.all_converged & latest.converged.all(),
        )

    point = jnp.zeros(ties.slots.shape)
    value = jnp.full(1 if ties.joined else len(ties.slots), -jnp.inf)
    height = ties.by_unit(value)
    no_climb = Climb(point, value, converged=jnp.zeros(height.shape, bool), at_edge=jnp.zeros(point.shape, bool))
    first = _Search(
        done=jnp.zeros((), int),
        best=no_climb,
        highest=height,
        lowest=-height,
        all_converged=jnp.bool_(True),
        ends=(),
        branch=None,
    )
    if may_hold(bracketed):
        first = first._replace(ends=(point, point), branch=_Branch(point, value))
    state = lax.while_loop(lambda state: state.done < climbs, next_climb, first)

    height = ties.by_unit(state.best.value)
    margin = _SAME_HEIGHT + 1e-12 * jnp.abs(height)
    converged = state.best.converged.all()
    surpassed = (state.highest > height + margin).any()
    agree = state.all_converged & ~(bracketed & (state.lowest < height - margin).any())
    settled = converged & ~surpassed & (agree | (effort > QUICK))
    return Maximum(state.best.point, height.sum(), state.best.at_edge, converged, settled, surpassed)


def closed_form(model: Parameterization, sample: Sample) -> Maximum:
    """Return the maximum of a model that has a closed form. It has converged only if autodiff confirms it."""
    point = starting_points(model, sample)[0]
    confirmed = is_maximum(model, sample, point)
    return Maximum(
        point,
        loglik(model, point, sample).sum(),
        at_edge=jnp.zeros(point.shape, bool),
        converged=confirmed,
        settled=confirmed,
        surpassed=jnp.bool_(False),
    )


@jax.custom_jvp
def stationary(model: Parameterization, sample: Sample, maximum: Maximum) -> Point:
    """Return a maximum as a function of the sample. The score stays zero there, which gives its derivative."""
    return maximum.point


@stationary.defjvp
def _stationary_jvp(primals: tuple[Parameterization, Sample, Maximum], tangents: PyTree) -> tuple[Point, Point]:
    model, sample, maximum = primals
    _, sample_change, _ = tangents
    point = stationary(*primals)
    _, pull = jax.jvp(lambda moved: score(model, point, moved)[0], (sample,), (sample_change,))
    moving = ~maximum.at_edge.reshape(pull.shape)
    there, face = expand(model, point, sample), Tangent(model, point, ~maximum.at_edge)
    return point, face.solve(linalg.keep(there.information, moving), jnp.where(moving, pull, 0.0), there.score)[0]
