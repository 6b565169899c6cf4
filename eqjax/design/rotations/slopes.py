"""The random effects that are a line: each subject's own intercept and slope, with Z = [1, times]."""

import numpy as np

from eqjax.backend import linalg
from eqjax.backend.aliases import Tensor
from eqjax.backend.namespace import xp
from eqjax.design.rotations.random_effects import Factorisation, RandomEffects
from eqjax.design.rotations.rotation import Moments, Ratio, RotatedModel, Rotation
from eqjax.design.timetable import Timetable


def _triangles(patterns: Tensor) -> Tensor:
    """Return R."""
    size, centre, spread = xp.unstack(patterns, axis=-1)
    root = xp.sqrt(size)
    return xp.stack([xp.stack([root, root * centre], -1), xp.stack([0 * spread, spread], -1)], -2)


class Slopes(RandomEffects):
    """A pattern is a subject's number of readings, their mean time, and the root of the times' sum of squares."""

    def holds(self, other: Rotation) -> bool:
        return other == self or other.is_exchangeable

    def factorise(self, timetable: Timetable) -> Factorisation:
        readings, times = timetable.readings, timetable.reading_times
        subject, sizes = readings.subject, readings.sizes
        first = times[readings.starts[:-1]]
        later = times - first[subject]  # exactly zero for a subject with one time
        offset = np.bincount(subject, later) / sizes
        centred = later - offset[subject]
        spread = np.sqrt(np.bincount(subject, centred**2))
        return Factorisation(
            owner=subject,
            column=np.arange(2)[:, None],
            weight=np.array([1 / np.sqrt(sizes)[subject], centred / np.where(spread > 0, spread, 1.0)[subject]]),
            patterns=np.column_stack([sizes, first + offset, spread]),
            observed=np.column_stack([sizes > 0, spread > 0]),
            errors=np.ones((1, len(times)), bool),
            times=times.mean() + (times.std() or 1.0) * np.array([-1.0, 1.0]),
        )

    def loaded(self, patterns: Tensor, effects: Tensor) -> Tensor:
        triangles = _triangles(patterns)[..., : effects.shape[-1]]  # an exchangeable structure has the intercept alone
        return triangles @ effects @ triangles.mT

    def since(self, time: float, patterns: Tensor) -> Tensor:
        return patterns - np.array([0.0, time, 0.0])

    def moments(self, model: RotatedModel, ratio: Ratio, spreads: list[Tensor]) -> Moments:
        """Return as the matrix the covariance of the subjects' lines at the model's two times."""
        (lines, errors), times = model.blocks, model.times
        to_coefficients = linalg.inv(xp.stack([xp.ones(2), times], -1))
        design, copies = _triangles(model.patterns[0]) @ to_coefficients, lines.copies[..., None, None]
        inverse = linalg.positive_inverse(ratio(copies * (design.mT @ design), copies) + 1e-9 * np.eye(2))[0]
        matrix = inverse @ ratio(design.mT @ spreads[0] @ design, copies) @ inverse
        level = matrix.mean((-2, -1))
        error = ratio(spreads[1][..., 0, 0], errors.copies)
        error = xp.where(error > 1e-20 * level, error, level / 2)
        covariance = xp.maximum(level - error * inverse.mean((-2, -1)), 0.0)
        # The fitted lines vary by their errors too. Most of that is taken off, so long as the rest is definite.
        matrix = matrix + 0.01 * error[:, None, None] * inverse
        noise = error[:, None, None] * inverse
        share = linalg.trace_of_product(linalg.positive_inverse(matrix)[0], noise)
        return Moments(covariance + error, covariance, matrix - noise * xp.minimum(1, 0.9 / share)[:, None, None])


SLOPES = Slopes()
