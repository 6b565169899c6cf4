"""Optax's L-BFGS, for problems whose Hessian is costly and for those Newton's method fails on. It runs on the host.

It only supplies a start: Newton's method has the last word on whether a fit converged.
"""

from collections.abc import Callable

import jax
import numpy as np
import optax
from jax import Array

from eqjax.backend.host.control import on_host
from eqjax.backend.programs import Program, to_host
from eqjax.core.likelihood import Expansion, Slope
from eqjax.core.parameterization import Parameterization
from eqjax.core.starts import starting_points
from eqjax.core.ties import Point
from eqjax.design.sample import Sample

_ITERATIONS = 1_000
_HALVINGS = 40
_TOLERANCE = 1e-6
_ENOUGH = 1e-4  # of the gain that the slope promises
_PRECONDITIONER = optax.scale_by_lbfgs(memory_size=30)

Evaluate = Callable[[Parameterization, Point, Sample], Slope | Expansion]


@Program
def _uphill(slope: Array, offsets: Array, memory: optax.OptState) -> tuple[Array, optax.OptState]:
    downhill, memory = _PRECONDITIONER.update(-slope, memory, offsets)
    return -downhill, memory


def ascend(model: Parameterization, sample: Sample, evaluate: Evaluate) -> Point:
    """Return a point near a maximum."""
    with on_host():
        start = starting_points(model, sample)[0]

    @on_host()
    def climbed(offsets: np.ndarray) -> tuple[Point, np.ndarray, float]:
        """Return the point at these offsets from the start, and a subject's share of its slope and its height."""
        moves = model.ties.spread(offsets)
        root = np.sqrt(np.abs(start) + 0.01) + moves  # a closed coordinate is a square, and so cannot leave its domain
        point = np.where(model.closed, root**2, start + moves)
        value, slope = evaluate(model, point, sample)[:2]
        slope = model.ties.gather(slope.reshape(point.shape) * np.where(model.closed, 2 * root, 1.0))
        return point, slope / model.subjects.sum(), float(value.sum() / model.subjects.sum())

    offsets = np.zeros((1, model.ties.size))
    shapes = jax.eval_shape(_PRECONDITIONER.init, offsets)
    memory = no_memory = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    point, slope, height = climbed(offsets)
    for _ in range(_ITERATIONS):
        if not np.abs(slope).max(initial=0) > _TOLERANCE:
            break
        step, memory = _uphill(slope, offsets, memory)
        if not (to_host(step) * slope).sum() > 0:  # the memory has met a stretch that is not concave
            step, memory = _uphill(slope, offsets, no_memory)
        for trial in to_host(step) * 0.5 ** np.arange(_HALVINGS)[:, None, None]:
            if (there := climbed(offsets + trial))[2] > height + _ENOUGH * (trial * slope).sum():
                break
        else:
            break
        offsets, (point, slope, height) = offsets + trial, there
    return point
