"""The climbs of one search, from several starts and more of them with more effort, and what they find.

Tying a variance while each group keeps a correlation gives rival maxima: a group whose own variance is below
the common one can give way in either of its eigenvalues, and the higher the common variance, the more groups
prefer the high correlation. So one climb starts below every maximum and one above. If they meet, that is taken
for the only one. If not, the stretch between them is searched with each group on its better branch.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from eqjax.backend.aliases import PyTree, Tensor
from eqjax.backend.namespace import at, in_rounds, xp
from eqjax.core.newton import Climb, climb
from eqjax.core.parameterization import Parameterization
from eqjax.core.starts import starting_points
from eqjax.core.surface import usable_start
from eqjax.core.ties import Point
from eqjax.design.sample import Sample

QUICK, CAREFUL, EXHAUSTIVE = range(3)
EVALUATIONS = (20, 80, 300)  # replicates wait for the slowest of their batch, so the first pass leaves those behind
_STOPS = 5  # from the low maximum to the high one; the best maximum so far is one more
_SCATTERED = 6
_NEAR_BOUND = -6.0  # a logit

Effort = Int[Tensor, ""] | np.int64


class _Branch(NamedTuple):
    """Each group's better branch at the present stop, and the log-likelihood of the last climb."""

    point: Point
    value: Float[Array, " parts"]


class Found(NamedTuple):
    best: Climb  # unit by unit, the first of the highest climbs that converged
    highest: Float[Array, " units"]  # over all the climbs
    lowest: Float[Array, " units"]
    all_converged: Bool[Array, ""]
    ends: tuple[Point, ...]  # with rival maxima: the low and the high one
    branch: _Branch | None  # None without rival maxima


class _Order(NamedTuple):
    """What `climb` is given for one climb."""

    start: Point
    limit: Int[Array, ""]
    held: Bool[Array, ""]


def _choose(index: Effort, options: Sequence[PyTree]) -> PyTree:
    """Return the option at a traced index, or the last one for any other index."""
    chosen = options[-1]
    for position, option in enumerate(options[:-1]):
        chosen = xp.where(index == position, option, chosen)
    return chosen


def _scatter(model: Parameterization) -> Float[np.ndarray, "starts groups rows"]:
    """Return random moves from the first start, beginning with none. Ties hold, and the means stay."""
    spread = np.where(model.logarithmic, 1.5, 0.3) * ~model.is_mean * model.ties.free
    noise = np.random.default_rng(0).normal(size=(_SCATTERED, model.ties.size + 1))
    return np.pad(noise, ((1, 0), (0, 0)))[:, model.ties.slots] * spread


class Climbs:
    """The climbs are, in order: from each start; three at each stop; from a singular matrix near the best so far;
    from each scattered start, of which REML's first may lie near a bound; and from `last`.

    `hint` replaces the first start. Effort decides how far down that list the search goes.
    """

    def __init__(
        self, model: Parameterization, sample: Sample, effort: Effort, hint: Point | None, last: Point | None
    ) -> None:
        self.model, self.sample, self.effort, self.hint, self.last = model, sample, effort, hint, last
        self.starts, self.moves = starting_points(model, sample), _scatter(model)
        self.is_bracketed = model.has_rivals and bool(model.ties.tied.any())
        # These count the climbs up to the end of each stage.
        self.stopping = len(self.starts) + (3 * (_STOPS + 1) if self.is_bracketed else 0)
        self.careful = self.stopping + (1 if model.folded.any() else 0)
        self.exhaustive = self.careful + _SCATTERED + (0 if last is None else 1)
        self.count = _choose(effort, [len(self.starts), self.careful, self.exhaustive])

    def found(self) -> Found:
        return in_rounds(self._rounds(), self.count, self._order, self._climb, self._recorded, self._nothing_yet())

    def _rounds(self) -> list[list[int]]:
        """Most climbs need no other's result. Before the last stop, those that hold need only the two ends."""
        own = len(self.starts)
        holding = [index for index in range(own, self.stopping - 3) if (index - own) % 3 < 2]
        one_by_one = ([index] for index in range(own, self.careful) if index not in holding)
        return [[*range(own), *range(self.careful, self.exhaustive)], holding, *one_by_one]

    def _nothing_yet(self) -> Found:
        ties = self.model.ties
        point, value = xp.zeros(ties.slots.shape), xp.full(1 if ties.joined else len(ties.slots), -xp.inf)
        height = ties.by_unit(value)
        no_climb = Climb(point, value, converged=xp.zeros(height.shape, bool), at_edge=xp.zeros(point.shape, bool))
        ends, branch = ((point, point), _Branch(point, value)) if self.is_bracketed else ((), None)
        return Found(no_climb, height, -height, xp.bool_(True), ends, branch)

    def _stage(self, index: Array) -> tuple[Array, Array, Array]:
        """Return a climb's stop, its place there, and whether it holds the tied parameters."""
        stop, phase = divmod(index - len(self.starts), 3)
        return stop, phase, (index >= len(self.starts)) & (index < self.stopping) & (phase < 2)

    def _order(self, so_far: Found, index: Array) -> _Order:
        model, best, (first, *others) = self.model, so_far.best, self.starts
        limit = xp.where(index < self.count, _choose(self.effort, EVALUATIONS), 0)
        start = _choose(index, [first if self.hint is None else self.hint, *others, first])
        start = start + at(self.moves, xp.clip(index + 1 - self.careful, 0, _SCATTERED))
        if model.folded.any():
            # One climb starts at a singular matrix. It is slow, so it starts at the best point if that has converged.
            singular = xp.where(best.converged[:, None], best.point, model.onto_boundary(best.point))
            start = xp.where(index == self.stopping, singular, start)
        if model.restricted and model.rotation.is_exchangeable:
            # As the correlation falls to its bound, the largest cluster alone sets the mean, and REML can rise again.
            start = xp.where((index == self.careful) & model.bounded, _NEAR_BOUND, start)
        if self.last is not None:
            start = xp.where(index == self.careful + _SCATTERED, self.last, start)
        if so_far.branch is None:
            return _Order(start, limit, xp.bool_(False))
        # At a stop, the tied parameters are held for a climb from either end. A third goes on from the better branches.
        (low, high), (stop, phase, held) = so_far.ends, self._stage(index)
        common = xp.where(stop < _STOPS, low + stop / (_STOPS - 1) * (high - low), best.point)
        from_ends = [xp.where(model.ties.tied, common, end) for end in so_far.ends]
        is_at_stop = (index >= len(self.starts)) & (index < self.stopping)
        return _Order(xp.where(is_at_stop, _choose(phase, [*from_ends, so_far.branch.point]), start), limit, held)

    def _climb(self, order: _Order) -> Climb:
        return climb(self.model, self.sample, usable_start(self.model, order.start), order.limit, order.held)

    def _recorded(self, so_far: Found, index: Array, latest: Climb) -> Found:
        ties, best, held = self.model.ties, so_far.best, xp.bool_(False)
        if so_far.branch is not None:
            _, phase, held = self._stage(index)
            taken = (phase == 0) | (latest.value > so_far.branch.value)
            so_far = so_far._replace(
                ends=tuple(xp.where(index == which, latest.point, end) for which, end in enumerate(so_far.ends)),
                branch=_Branch(xp.where(taken[:, None], latest.point, so_far.branch.point), latest.value),
            )
        height = ties.by_unit(latest.value)
        higher = latest.converged & ~held & (~best.converged | (height > ties.by_unit(best.value) + 1e-9))
        better = higher | (index == 0)
        return so_far._replace(
            best=jax.tree.map(lambda new, old: xp.where(better, new.T, old.T).T, latest, best),
            highest=xp.where(held, so_far.highest, xp.maximum(so_far.highest, height)),
            lowest=xp.minimum(so_far.lowest, height),
            all_converged=so_far.all_converged & latest.converged.all(),
        )
