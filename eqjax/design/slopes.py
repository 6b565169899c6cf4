"""The rotation onto each subject's own line, and the errors about it.

With Z = [1, times] = Q R, the line Q'y has the covariance R G R' + e I, and all else is errors of variance e.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from eqjax.backend import linalg
from eqjax.data.container import Data
from eqjax.data.readings import Readings
from eqjax.design.rotation import Basis, Moments, Ratio, Rotation, Tier
from eqjax.design.sample import Tensor


def _triangles(patterns: Tensor) -> Tensor:
    size, centre, spread = jnp.unstack(patterns, axis=-1)
    root = jnp.sqrt(size)
    return jnp.stack([jnp.stack([root, root * centre], -1), jnp.stack([0 * spread, spread], -1)], -2)


class Slopes(Rotation):
    """A pattern is a subject's number of readings, their mean time, and the root of the times' sum of squares."""

    knows_occasions = False

    def basis(self, data: Data, readings: Readings) -> Basis:
        times, subject, sizes = data.reading_times, readings.subject, readings.sizes
        first = times[readings.starts[:-1]]
        later = times - first[subject]  # exactly zero for a subject with one time
        offset = np.bincount(subject, later) / sizes
        centred = later - offset[subject]
        spread = np.sqrt(np.bincount(subject, centred**2))
        observed = np.column_stack([sizes > 0, spread > 0])
        tier = Tier(np.arange(len(sizes)), np.column_stack([sizes, first + offset, spread]), observed)
        weight = np.array([1 / np.sqrt(sizes)[subject], centred / np.where(spread > 0, spread, 1.0)[subject]])
        typical = times.mean() + (times.std() or 1.0) * np.array([-1.0, 1.0])
        return Basis((tier,), 2 * subject + np.arange(2)[:, None], weight, np.ones((1, len(times)), bool), typical)

    def since(self, time: float, patterns: Any) -> Any:
        return patterns - np.array([0.0, time, 0.0])

    def covariances(self, structure: Any, params: Mapping[str, Tensor], patterns: Any, times: Tensor) -> Any:
        params = {name: value[:, None] for name, value in params.items()}
        if structure.rotation == self:
            line, error = structure.blocks(_triangles(patterns[0]), **params)
        else:  # an exchangeable structure, to which the slope is one more contrast
            level, error = structure.blocks(patterns[0][..., 0], **params)
            line = jnp.stack(jnp.broadcast_arrays(level, error), -1)[..., None] * np.eye(2)
        return line, error[..., None, None]

    def moments(self, model: Any, ratio: Ratio, spreads: list[Tensor]) -> Moments:
        """The matrix is the covariance of the subjects' lines at the model's two times."""
        (lines, errors), times = model.blocks, model.times
        to_coefficients = linalg.inv(jnp.stack([jnp.ones(2), times], -1))
        design, copies = _triangles(model.patterns[0]) @ to_coefficients, lines.copies[..., None, None]
        inverse = linalg.positive_inverse(ratio(copies * (design.mT @ design), copies) + 1e-9 * np.eye(2))[0]
        matrix = inverse @ ratio(design.mT @ spreads[0] @ design, copies) @ inverse
        level = matrix.mean((-2, -1))
        error = ratio(spreads[1][..., 0, 0], errors.copies)
        error = jnp.where(error > 1e-20 * level, error, level / 2)
        covariance = jnp.maximum(level - error * inverse.mean((-2, -1)), 0.0)
        # The fitted lines vary by their errors too. Most of that is taken off, so long as the rest is definite.
        matrix += 0.01 * error[:, None, None] * inverse
        noise = error[:, None, None] * inverse
        share = linalg.trace_of_product(linalg.positive_inverse(matrix)[0], noise)
        return Moments(covariance + error, covariance, matrix - noise * jnp.minimum(1, 0.9 / share)[:, None, None])


SLOPES = Slopes()
