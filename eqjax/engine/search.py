"""The highest maximum of a model's likelihood: climbs from several starts, more of them with more effort.

Tying a variance while each group keeps a correlation gives rival maxima: a group whose own variance is below
the common one can give way in either of its eigenvalues, and the higher the common variance, the more groups
prefer the high correlation. So one climb starts below every maximum and one above. If they meet, that is the
only one. If not, the stretch between them is searched with each group on its better branch.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from eqjax.engine.newton import Peak, climb, unclimbed
from eqjax.engine.spec import Frame, Spec, constant
from eqjax.engine.starts import own_entries, tied_point
from eqjax.models.domains import Interval, Positive
from eqjax.numerics import linalg
from eqjax.sufficient.sample import Sample

QUICK, CAREFUL, EXHAUSTIVE = range(3)
_EVALUATIONS = (14, 80, 300)  # a batch waits for its slowest replicate, so the first pass leaves those behind
_BETWEEN = (0.0, 0.25, 0.5, 0.75, 1.0)
_SCATTERED = 6
_SAME_HEIGHT = 1e-7

_START, _HOLD_LOW, _HOLD_HIGH, _RELEASE = range(4)


class Fit(NamedTuple):
    """Flags are [replicates]."""

    peak: Peak
    converged: Array
    settled: Array  # more effort is not expected to find a higher maximum
    surpassed: Array  # a climb that did not converge went higher


class _Search(NamedTuple):
    best: Peak
    low: Array
    high: Array
    held: Array
    held_value: Array
    highest: Array
    lowest: Array


def has_rivals(spec: Spec) -> bool:
    layout = spec.layout
    scales = spec.family.flags(lambda domain: isinstance(domain, Positive))[:, None]
    shapes = spec.mask(lambda domain: isinstance(domain, Interval))
    return bool((scales & (layout.tied | ~layout.free)).any() and (shapes & ~layout.tied).any())


def _bracket(spec: Spec, frame: Frame, entries: Array) -> list[Array]:
    """Starts below and above every maximum."""
    scales = constant(spec.mask(lambda domain: isinstance(domain, Positive)) & spec.layout.tied)
    shapes = constant(spec.mask(lambda domain: isinstance(domain, Interval)) & ~spec.layout.tied)
    low = tied_point(spec, frame, jnp.where(scales, entries.min(1, keepdims=True), entries))
    high = tied_point(spec, frame, jnp.where(scales, entries.max(1, keepdims=True), entries))
    positive = linalg.lanewise(spec.family.flags(lambda domain: isinstance(domain, Positive)), 3)
    raised = jnp.where(positive, jnp.log(spec.family.entries(high, frame) / entries), 0.0).max(0)
    return [low, jnp.where(shapes, jnp.maximum(high, 0.0) + 0.5 + jnp.maximum(raised, 0.0), high)]


def _scatter(spec: Spec) -> np.ndarray:
    """Offsets from the first start, equal within ties. The means stay."""
    layout, family = spec.layout, spec.family
    noise = np.random.default_rng(0).normal(size=(_SCATTERED, layout.size + 1))[:, layout.slots]
    spread = np.where(family.flags(lambda domain: domain.logarithmic), 1.5, 0.3) * family.flags(lambda _: True)
    return (noise * spread[:, None] * layout.free)[..., None]


def fit(spec: Spec, frame: Frame, blocks: Sample, effort: Array, hint: Array, last_resort: Array | None = None) -> Fit:
    """`hint`, where finite, replaces the first start. `last_resort` is tried only at the greatest effort."""
    layout, rivals = spec.layout, has_rivals(spec)
    offered = own_entries(spec, frame, blocks)
    starts = [tied_point(spec, frame, entries) for entries in offered]
    if rivals:
        starts = _bracket(spec, frame, offered[0]) + starts[1:]
    starts[0] = jnp.where(jnp.isfinite(hint), hint, starts[0])
    quick = len(starts)

    # One loop over a table of stages, so that the climb is compiled once.
    stages = [(_START, index, 0.0) for index in range(quick)]
    if rivals and layout.tied.any():
        stages += [(kind, 0, at) for at in (*_BETWEEN, np.nan) for kind in (_HOLD_LOW, _HOLD_HIGH, _RELEASE)]
    careful = len(stages)
    offsets = np.concatenate([np.zeros((careful, *layout.slots.shape, 1)), _scatter(spec)])
    stages += [(_START, 0, 0.0)] * _SCATTERED
    if last_resort is not None:
        stages.append((_START, quick, 0.0))
        starts.append(last_resort)
        offsets = np.concatenate([offsets, offsets[:1]])
    kinds, indices, fractions = (jnp.array(column) for column in zip(*stages, strict=True))
    stacked, tied = jnp.stack(starts), constant(layout.tied)
    refines = careful > quick

    def stage(i: Array, state: _Search) -> _Search:
        kind, start = kinds[i], stacked[indices[i]] + jnp.asarray(offsets)[i]
        holding = None
        if refines:
            holding = (kind == _HOLD_LOW) | (kind == _HOLD_HIGH)
            between = state.low + fractions[i] * (state.high - state.low)
            common = jnp.where(jnp.isnan(fractions[i]), state.best.point, between)
            branch = jnp.where(tied, common, jnp.where(kind == _HOLD_LOW, state.low, state.high))
            start = jnp.where(kind == _START, start, jnp.where(holding, branch, state.held))
        peak = climb(spec, frame, blocks, start, jnp.array(_EVALUATIONS)[effort], holding)

        value = peak.expansion.value
        height, best_height = layout.by_unit(value), layout.by_unit(state.best.expansion.value)
        if holding is not None:
            take = (kind == _HOLD_LOW) | (value > state.held_value)
            state = state._replace(
                low=jnp.where(i == 0, peak.point, state.low),
                high=jnp.where(i == 1, peak.point, state.high),
                held=jnp.where(take, peak.point, state.held),
                held_value=jnp.where(take, value, state.held_value),
            )
            peak = peak._replace(converged=peak.converged & ~holding)
        better = (i == 0) | (peak.converged & (~state.best.converged | (height > best_height + 1e-9)))
        return state._replace(
            best=jax.tree.map(lambda new, old: jnp.where(better, new, old), peak, state.best),
            highest=jnp.fmax(state.highest, height),
            lowest=jnp.minimum(state.lowest, jnp.where(peak.converged, height, -jnp.inf)),
        )

    nowhere = unclimbed(spec, starts[0])
    depth = jnp.full(nowhere.converged.shape, -jnp.inf)
    first = _Search(nowhere, starts[0], starts[0], starts[0], nowhere.expansion.value, depth, -depth)
    last = lax.fori_loop(0, jnp.array([quick, careful, len(stages)])[effort], stage, first)

    best = last.best
    height = layout.by_unit(best.expansion.value)
    margin = _SAME_HEIGHT + 1e-12 * jnp.abs(height)
    converged = best.converged.all(0) & ~_saturated(spec, frame, best.point)
    surpassed = (last.highest > height + margin).any(0)
    agreed = (last.lowest > (height - margin if refines else -jnp.inf)).all(0)
    return Fit(best, converged, converged & ~surpassed & (agreed | (effort > QUICK)), surpassed)


def _saturated(spec: Spec, frame: Frame, point: Array) -> Array:
    """A parameter within rounding of an open bound. The score vanishes there even if the likelihood soars."""
    intervals = spec.mask(lambda domain: isinstance(domain, Interval))
    nearest = jnp.abs(jnp.where(point > 0, frame.origin + frame.width, frame.origin))
    lost = jnp.abs(point) > jnp.log(frame.width / (4e-15 * nearest))
    return (constant(intervals) & lost).any((0, 1))
