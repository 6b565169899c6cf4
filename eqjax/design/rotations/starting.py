"""Repairs of rough moments, so that they can start a fit."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float

from eqjax.backend import lapack, linalg
from eqjax.backend.namespace import while_loop, xp

_SHRINKAGE = np.array([0.95, 0.8, 0.5, 0.0])
_ROUNDS = 7
_NEAR_ZERO = 1e-4  # a climb could not leave an eigenvalue of exactly 0

ByLevel = Float[Array, "groups levels"]


def made_definite(correlation: Float[Array, "groups p p"]) -> Float[Array, "groups p p"]:
    """Return each matrix shrunk towards the identity until it is positive definite."""

    def shrink(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, matrix, _ = state
        inverse, logdet = linalg.inverse_and_logdet(matrix)
        fine = xp.isfinite(logdet) & (linalg.diagonal(inverse).max(-1) < 1e13)
        shrunk = xp.asarray(_SHRINKAGE)[step] * correlation
        return step + 1, xp.where(fine[:, None, None] | linalg.eye(matrix), matrix, shrunk), fine.all()

    first = xp.int32(0), correlation, xp.bool_(False)
    return while_loop(lambda state: (state[0] < len(_SHRINKAGE)) & ~state[2], shrink, first)[1]


def errors_and_effects(
    of_means: Float[Array, "groups levels levels"],
    within: ByLevel,
    readings: ByLevel,
    tied: Callable[[ByLevel], ByLevel],
) -> tuple[ByLevel, Float[Array, "groups levels levels"]]:
    """Return the error variances and the effects' covariance near their maximum, if every subject is read alike.

    `of_means` is the covariance of a subject's means of these many `readings`, and `within` the variance about them.
    In units of the means' errors, the best effects have its eigenvalues less 1, or 0 if that is negative. What the
    effects then leave of the means is more evidence on the errors, so the two steps alternate.
    """
    repeats = xp.maximum(readings - 1, 1.0)

    def alternate(state: tuple[Array, ByLevel, Array]) -> tuple[Array, ByLevel, Array]:
        done, errors, _ = state
        unit = xp.sqrt(linalg.outer(errors / readings, errors / readings))
        values, vectors = lapack.on_stack(lambda stack: tuple(xp.linalg.eigh(stack)), of_means / unit)
        effects = unit * ((vectors * xp.maximum(values - 1, _NEAR_ZERO)[:, None]) @ vectors.mT)
        left = errors * linalg.matvec(vectors**2, xp.minimum(values, 1.0))
        return done + 1, tied((repeats * within + left) / (repeats + 1)), effects

    first = xp.int32(0), tied(within), of_means
    _, errors, effects = while_loop(lambda state: state[0] < _ROUNDS, alternate, first)
    return errors, effects
