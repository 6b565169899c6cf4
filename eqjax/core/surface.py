"""The surface on which a model's equations hold: the way onto it, and the directions along it.

Vectors and matrices keep a row for every free parameter. A vector is projected onto the tangent plane. A matrix is
too, and gets the identity across the plane, so its inverse and determinant are those that it has within the plane.
A model without equations has no direction across, and nothing changes.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from eqjax.backend import linalg
from eqjax.backend.aliases import Tensor
from eqjax.core.derivatives import Matrix, Vector, jacobian
from eqjax.core.parameterization import Parameterization
from eqjax.core.ties import Point

_CLOSE = 1e-7  # from this distance, one more step reaches the surface to within rounding
_LONGEST_STEP = 2.0
_EVALUATIONS = 100
_OFF_BOUNDARY = 0.05
_AT_BOUNDARY = 1e-4
_RIDGE = 1e-11  # on a boundary, equations may lose their hold on the parameters that still move

Gaps = Float[Array, " equations"]
Slopes = Float[Array, "equations slots"]


def _gaps_near(model: Parameterization, point: Point) -> Callable[[Array], Gaps]:
    return lambda move: model.gaps(model.entries(point + model.ties.spread(move[None])))


def slopes_and_gaps(model: Parameterization, point: Point) -> tuple[Slopes, Gaps]:
    return jacobian(_gaps_near(model, point), jnp.zeros(model.ties.room), model.ties.room)


def _lengths(slopes: Slopes) -> Gaps:
    largest = lax.stop_gradient(jnp.abs(slopes).max(-1)) + 1e-290
    return largest * jnp.sqrt(((slopes / largest[:, None]) ** 2).sum(-1) + 1e-30)


def _inverse_of_products(unit_rows: Slopes) -> tuple[Array, Array]:
    return linalg.inverse_and_logdet(unit_rows @ unit_rows.T + _RIDGE * np.eye(len(unit_rows)))


class _Descent(NamedTuple):
    point: Point
    step: Point
    length: Float[Array, ""]  # of the next trial step; 0 once the descent is over
    scales: Gaps  # the slopes' lengths at the point, which make the gaps comparable
    largest_scales: Gaps  # where a slope soars, a wide gap would otherwise pass for a short distance
    distance: Float[Array, ""]
    evaluations: Int[Array, ""]


def _step_to_surface(model: Parameterization, point: Point, slopes: Slopes, gaps: Gaps) -> Point:
    """Return the shortest step that closes the gaps to first order. The nearer a boundary, the less an entry moves."""
    ties = model.ties
    mobility = ties.gather(jnp.where(model.closed, jnp.minimum(point, 1.0), 1.0))[0]
    lengths = _lengths(slopes * mobility)
    rows = slopes * mobility / lengths[:, None]
    pull = linalg.matvec(_inverse_of_products(rows)[0], gaps / lengths)
    step = -ties.spread((mobility * linalg.matvec(rows.T, pull))[None])

    logarithmic = model.flags(lambda domain: domain.logarithmic)
    longest = jnp.where(logarithmic, _LONGEST_STEP, jnp.maximum(jnp.abs(point), _LONGEST_STEP))
    longest = jnp.where(model.closed & (step < 0), jnp.minimum(0.9 * point + _AT_BOUNDARY, longest), longest)
    return step / jnp.maximum((jnp.abs(step) / longest).max(), 1.0)


def onto_surface(model: Parameterization, start: Point) -> Point:
    """Return a point near `start` at which the equations hold, by Gauss and Newton's method; NaN if it finds none."""
    if (equations := model.equations) is None:
        return start

    def advance(state: _Descent) -> _Descent:
        trial = model.moved(state.point, state.length * state.step)
        slopes, gaps = slopes_and_gaps(model, trial)
        lengths, step = _lengths(slopes), _step_to_surface(model, trial, slopes, gaps)
        largest = jnp.where(state.evaluations == 0, lengths + jnp.abs(equations.targets), state.largest_scales)
        scales = jnp.minimum(lengths, largest)
        distance = jnp.abs(gaps / scales).sum()
        accepted = (jnp.abs(gaps / state.scales).sum() < state.distance) & jnp.isfinite(step).all()
        length = jnp.where(distance < _CLOSE, 0.0, 1.0)
        moved_on = _Descent(trial, step, length, scales, largest, distance, state.evaluations)
        can_shorten = (state.length > 1e-4) & (state.evaluations > 0)
        shortened = state._replace(length=jnp.where(can_shorten, 0.3 * state.length, 0.0))
        after = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), moved_on, shortened)
        return after._replace(evaluations=state.evaluations + 1)

    first = _Descent(
        point=start,
        step=jnp.zeros_like(start),
        length=jnp.ones(()),
        scales=jnp.ones(len(equations)),
        largest_scales=jnp.ones(len(equations)),
        distance=jnp.full((), jnp.inf),
        evaluations=jnp.zeros((), int),
    )
    last = lax.while_loop(lambda state: (state.evaluations < _EVALUATIONS) & (state.length > 0), advance, first)
    return jnp.where(last.distance < _CLOSE, model.moved(last.point, last.step), jnp.nan)


def usable_start(model: Parameterization, start: Point) -> Point:
    """Return a start from which the surface can be reached: off the boundaries, and where the functions are defined."""
    if model.equations is None:
        return start
    start = jnp.where(model.mask(lambda domain: domain.takes_data_size), jnp.maximum(start, _OFF_BOUNDARY), start)
    is_defined = jnp.isfinite(model.gaps(model.entries(start))).all()
    return jnp.where(is_defined | model.is_mean | ~model.ties.free, start, model.equations.anchor)


class Tangent:
    """A model's tangent plane at a point. Only the `moving` entries, if they are given, have a part in it."""

    def __init__(
        self, model: Parameterization, point: Point, moving: Bool[Tensor, "groups rows"] | None = None
    ) -> None:
        self.model, self.ties, self.point = model, model.ties, point
        self.is_flat = model.equations is None
        self._moving = moving

    @cached_property
    def _moving_slots(self) -> Bool[Tensor, " slots"]:
        if self._moving is None:
            return np.ones(self.ties.room, bool)
        return self.ties.gather(jnp.where(self._moving, 1.0, 0.0))[0] > 0

    @cached_property
    def _normals(self) -> tuple[Slopes, Gaps]:
        """The equations' slopes as unit vectors, and their lengths."""
        slopes = jnp.where(self._moving_slots, slopes_and_gaps(self.model, self.point)[0], 0.0)
        lengths = _lengths(slopes)
        return slopes / lengths[:, None], lengths

    @cached_property
    def _duals(self) -> tuple[Slopes, Array]:
        """The rows that give a vector's coefficients on the normals, and the logarithm of the normals' volume."""
        inverse, logdet = _inverse_of_products(self._normals[0])
        return inverse @ self._normals[0], logdet / 2

    @cached_property
    def _projector(self) -> Float[Array, "slots slots"]:
        return jnp.eye(self.ties.room) - self._normals[0].T @ self._duals[0]

    def vector(self, vector: Vector) -> Vector:
        return vector if self.is_flat else linalg.matvec(self._projector, vector)

    def columns(self, matrix: Matrix) -> Matrix:
        return matrix if self.is_flat else self._projector @ matrix

    def matrix(self, matrix: Matrix, of_columns: "Tangent | None" = None) -> Matrix:
        """Return a matrix within the plane. Its columns may belong to the same model's plane at another point."""
        if self.is_flat:
            return matrix
        other = of_columns or self
        (duals, volume), (normals, _) = self._duals, other._normals
        to_unit_volume = jnp.exp((volume - other._duals[1]) / len(normals))
        return self._projector @ matrix @ other._projector + to_unit_volume * duals.T @ normals

    def information(self, information: Matrix, score: Vector) -> Matrix:
        """Return the observed information along the surface, to which the surface's own bend contributes."""
        if self.is_flat:
            return information
        multipliers = linalg.matvec(self._duals[0], score[0]) / self._normals[1]
        gaps = _gaps_near(self.model, self.point)
        slope = jax.grad(lambda move: linalg.dot(multipliers, gaps(move)))
        bend, _ = jacobian(slope, jnp.zeros(self.ties.room), self.ties.room)
        # An entry that the equations do not use may have an infinite slope, and 0 times that is NaN.
        return self.matrix(linalg.keep(information + jnp.where(jnp.isfinite(bend), bend, 0.0), self._moving_slots))

    # The rest take vectors and matrices as one block a group, as `Ties` does.

    def _whole(self, blocks: Matrix, score: Vector | None) -> Matrix:
        whole = self.ties.dense(blocks)
        return self.matrix(whole) if score is None else self.information(whole, self.ties.gather(score))

    def pool(self, vector: Vector) -> Point:
        """Return the vector's part along the surface, by group and row."""
        return self.ties.pool(vector) if self.is_flat else self.ties.spread(self.vector(self.ties.gather(vector)))

    def slope_along(self, step: Point, score: Vector) -> Float[Array, " units"]:
        """Return what a step gains to first order, once it has returned to the surface."""
        if self.is_flat:
            return self.ties.by_unit(linalg.dot(step.reshape(score.shape), score))
        by_slot = self.ties.gather(step) / jnp.maximum(self.ties.gather(jnp.ones_like(step)), 1.0)
        return linalg.dot(by_slot, self.vector(self.ties.gather(score)))

    def logdet(self, matrix: Matrix, score: Vector | None = None, *, own_only: bool = False) -> Float[Array, ""]:
        """Return the log-determinant along the surface. An observed information comes with its `score`."""
        if self.is_flat:
            return self.ties.logdet(matrix, own_only=own_only)
        return linalg.logdet(self._whole(matrix, score))[0]

    def solve(
        self,
        matrix: Matrix,
        vector: Vector,
        score: Vector | None = None,
        damping: Callable[[Point], Float[Array, " groups"]] | None = None,
    ) -> tuple[Point, Bool[Array, " units"]]:
        """Solve a symmetric system along the surface, as `Ties.solve` does. An observed information has a `score`."""
        if self.is_flat:
            return self.ties.solve(matrix, vector, damping)
        inverse, _, definite = linalg.positive_inverse(self._whole(matrix, score))
        step = self.ties.spread(self.vector(linalg.matvec(inverse, self.vector(self.ties.gather(vector)))))
        return (step if damping is None else step * damping(step).min()), definite

    def covariance(self, information: Matrix, score: Vector) -> Float[Array, "slots slots"]:
        """Return the inverse of the observed information along the surface, with no variance across it."""
        return self.columns(self.columns(linalg.inv(self._whole(information, score))).mT)[0]
