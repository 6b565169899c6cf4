"""The surface on which a model's equations hold: the way onto it, and the directions along it.

Vectors and matrices keep a row for every free parameter. A vector is projected onto the tangent plane. A matrix is
too, and gets the identity across the plane, so its inverse and determinant are those that it has within the plane.
A model without equations has no direction across, and nothing changes.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from eqjax.backend import linalg
from eqjax.backend.aliases import SameKind, Tensor
from eqjax.backend.namespace import stop_gradient, while_loop, xp
from eqjax.core.compiled import CompiledOnce
from eqjax.core.derivatives import Matrix, Vector
from eqjax.core.equations import Equations
from eqjax.core.gaps import Gaps, bend_of, gaps_and_slopes
from eqjax.core.parameterization import Parameterization
from eqjax.core.ties import Point, Ties

_CLOSE = 1e-7  # from this distance, one more step reaches the surface to within rounding
_LONGEST_STEP = 2.0
_EVALUATIONS = 100
_OFF_BOUNDARY = 0.05
_AT_BOUNDARY = 1e-4
_RIDGE = 1e-11  # on a boundary, equations may lose their hold on the parameters that still move

Slopes = Float[SameKind, "equations slots"]


def slopes_and_gaps(model: Parameterization, point: Point) -> tuple[Slopes, Gaps]:
    assert model.equations is not None
    gaps, by_entry = gaps_and_slopes(model, point, model.equations)
    return model.ties.gather_rows(by_entry), gaps


def _lengths(slopes: Slopes) -> Gaps:
    largest = stop_gradient(xp.abs(slopes).max(-1)) + 1e-290
    return largest * xp.sqrt(((slopes / largest[:, None]) ** 2).sum(-1) + 1e-30)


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
    mobility = ties.gather(xp.where(model.closed, xp.minimum(point, 1.0), 1.0))[0]
    lengths = _lengths(slopes * mobility)
    rows = slopes * mobility / lengths[:, None]
    pull = linalg.matvec(_inverse_of_products(rows)[0], gaps / lengths)
    step = -ties.spread((mobility * linalg.matvec(rows.T, pull))[None])

    longest = xp.where(model.logarithmic, _LONGEST_STEP, xp.maximum(xp.abs(point), _LONGEST_STEP))
    longest = xp.where(model.closed & (step < 0), xp.minimum(0.9 * point + _AT_BOUNDARY, longest), longest)
    return step / xp.maximum((xp.abs(step) / longest).max(), 1.0)


def onto_surface(model: Parameterization, start: Point) -> Point:
    """Return a point near `start` at which the equations hold, by Gauss and Newton's method; NaN if it finds none."""
    return start if model.equations is None else _descent(model.without_design, start, model.equations, model.ties)


@CompiledOnce
def _descent(untied: Parameterization, start: Point, equations: Equations, ties: Ties) -> Point:
    """It takes many steps within each of a climb's, and needs no likelihood, so the host has it compiled whole."""
    model = replace(untied, ties=ties, equations=equations)

    def advance(state: _Descent) -> _Descent:
        trial = model.moved(state.point, state.length * state.step)
        slopes, gaps = slopes_and_gaps(model, trial)
        lengths, step = _lengths(slopes), _step_to_surface(model, trial, slopes, gaps)
        largest = xp.where(state.evaluations == 0, lengths + xp.abs(equations.targets), state.largest_scales)
        scales = xp.minimum(lengths, largest)
        distance = xp.abs(gaps / scales).sum()
        accepted = (xp.abs(gaps / state.scales).sum() < state.distance) & xp.isfinite(step).all()
        length = xp.where(distance < _CLOSE, 0.0, 1.0)
        moved_on = _Descent(trial, step, length, scales, largest, distance, state.evaluations)
        can_shorten = (state.length > 1e-4) & (state.evaluations > 0)
        shortened = state._replace(length=xp.where(can_shorten, 0.3 * state.length, 0.0))
        after = jax.tree.map(lambda new, old: xp.where(accepted, new, old), moved_on, shortened)
        return after._replace(evaluations=state.evaluations + 1)

    first = _Descent(
        point=start,
        step=xp.zeros_like(start),
        length=xp.ones(()),
        scales=xp.ones(len(equations)),
        largest_scales=xp.ones(len(equations)),
        distance=xp.full((), xp.inf),
        evaluations=xp.zeros((), int),
    )
    last = while_loop(lambda state: (state.evaluations < _EVALUATIONS) & (state.length > 0), advance, first)
    return xp.where(last.distance < _CLOSE, model.moved(last.point, last.step), xp.nan)


def usable_start(model: Parameterization, start: Point) -> Point:
    """Return a start from which the surface can be reached: off the boundaries, and where the functions are defined."""
    if model.equations is None:
        return start
    start = xp.where(model.mask(lambda domain: domain.takes_data_size), xp.maximum(start, _OFF_BOUNDARY), start)
    is_defined = xp.isfinite(gaps_and_slopes(model, start, model.equations)[0]).all()
    return xp.where(is_defined | model.is_mean | ~model.ties.free, start, model.equations.anchor)


class Tangent:
    """A model's tangent plane at a point."""

    def __init__(
        self,
        model: Parameterization,
        point: Point,
        moving: Bool[Tensor, "groups rows"] | None = None,
        slopes: Slopes | None = None,
    ) -> None:
        self.model, self.ties, self.point = model, model.ties, point
        self.is_flat = model.equations is None
        self._moving = moving
        self._slopes = slopes_and_gaps(model, point)[0] if slopes is None and not self.is_flat else slopes

    def restricted_to(self, moving: Bool[Tensor, "groups rows"]) -> "Tangent":
        """Return the part of the plane in which only these entries move."""
        return Tangent(self.model, self.point, moving, self._slopes)

    @cached_property
    def _moving_slots(self) -> Bool[Tensor, " slots"]:
        if self._moving is None:
            return np.ones(self.ties.size, bool)
        return self.ties.gather(xp.where(self._moving, 1.0, 0.0))[0] > 0

    @cached_property
    def _normals(self) -> tuple[Slopes, Gaps]:
        """The equations' slopes as unit vectors, and their lengths."""
        assert self._slopes is not None
        slopes = xp.where(self._moving_slots, self._slopes, 0.0)
        lengths = _lengths(slopes)
        return slopes / lengths[:, None], lengths

    @cached_property
    def _duals(self) -> tuple[Slopes, Array]:
        """The rows that give a vector's coefficients on the normals, and the logarithm of the normals' volume."""
        inverse, logdet = _inverse_of_products(self._normals[0])
        return inverse @ self._normals[0], logdet / 2

    @cached_property
    def _across(self) -> Float[Array, "slots slots"]:
        return self._normals[0].T @ self._duals[0]

    @cached_property
    def _projector(self) -> Float[Array, "slots slots"]:
        return xp.eye(self.ties.size) - self._across

    def vector(self, vector: Vector) -> Vector:
        return vector if self.is_flat else linalg.matvec(self._projector, vector)

    def columns(self, matrix: Matrix) -> Matrix:
        return matrix if self.is_flat else self._projector @ matrix

    def matrix(self, matrix: Matrix, of_columns: "Tangent | None" = None) -> Matrix:
        """Return a matrix within the plane. Its columns may belong to the same model's plane at another point."""
        if self.is_flat:
            return matrix
        if of_columns is None:
            return self._projector @ matrix @ self._projector + self._across
        (duals, volume), (normals, _) = self._duals, of_columns._normals
        to_unit_volume = xp.exp((volume - of_columns._duals[1]) / len(normals))
        return self._projector @ matrix @ of_columns._projector + to_unit_volume * duals.T @ normals

    def information(self, information: Matrix, score: Vector) -> Matrix:
        """Return the observed information along the surface, to which the surface's own bend contributes."""
        if self.is_flat:
            return information
        multipliers = linalg.matvec(self._duals[0], score[0]) / self._normals[1]
        bend = bend_of(self.model, self.point, multipliers)
        # An entry that the equations do not use may have an infinite slope, and 0 times that is NaN.
        bend = self.ties.dense(xp.where(xp.isfinite(bend), bend, 0.0)[None])
        return self.matrix(linalg.keep(information + bend, self._moving_slots))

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
        by_slot = self.ties.gather(step) / xp.maximum(self.ties.gather(xp.ones_like(step)), 1.0)
        return linalg.dot(by_slot, self.vector(self.ties.gather(score)))

    def logdet(self, matrix: Matrix, score: Vector | None = None, *, own_only: bool = False) -> Float[Array, ""]:
        """Return the log-determinant along the surface. An observed information comes with its `score`."""
        if self.is_flat:
            return self.ties.logdet(matrix, own_only=own_only)
        return linalg.logdet(self._whole(matrix, score))[0]

    def trace_of_ratio(self, matrix: Matrix, numerator: Matrix) -> Float[Array, ""]:
        """Return tr(matrix^-1 numerator) along the surface."""
        if self.is_flat:
            return self.ties.trace_of_ratio(matrix, numerator)
        within_plane = self.columns(self.columns(self.ties.dense(numerator)).mT)
        return linalg.trace_of_product(linalg.inv(self._whole(matrix, None)), within_plane)[0]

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

    def covariance(self, information: Matrix, score: Vector) -> Matrix:
        """Return the inverse of the observed information along the surface, with no variance across it."""
        return self.columns(self.columns(linalg.inv(self._whole(information, score))).mT)[0]
