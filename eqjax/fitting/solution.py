"""One model at the maximum of its likelihood, and what its estimates, coefficients and residuals are made from."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from eqjax.backend import linalg
from eqjax.backend.aliases import PyTree, Tensor
from eqjax.backend.host.control import on_host
from eqjax.backend.namespace import is_on_host, xp
from eqjax.backend.precision import float64
from eqjax.backend.programs import Program, to_host
from eqjax.core import likelihood
from eqjax.core.derivatives import jacobian
from eqjax.core.parameterization import Mask, Parameterization
from eqjax.core.surface import Tangent
from eqjax.core.ties import Point
from eqjax.design.design import Design
from eqjax.design.means.columns import Columns
from eqjax.design.rotations.dense import DENSE
from eqjax.design.sample import Sample
from eqjax.models.model import Model

_ENTRIES_AT_ONCE = 2**22


class Curvature(NamedTuple):
    jacobian: Float[Tensor, "parts rows rows"]  # d parameter / d coordinate
    entries: Float[Tensor, "parts rows"]
    score: Float[Tensor, "parts rows"]
    information: Float[Tensor, "parts rows rows"]
    loglik: Float[Tensor, ""]


class Regression(NamedTuple):
    """Generalised least squares at the fitted covariance, by group."""

    covariances: tuple[Float[Tensor, "groups _ size size"], ...]
    errors: tuple[Float[Tensor, "groups _ 1 1"], ...]  # their variances, even where a block of them is empty
    information: Float[Tensor, "groups columns columns"]  # X'V^-1 X
    pull: Float[Tensor, "groups columns 1"]  # X'V^-1 y
    change: Float[Tensor, "groups columns columns rows"]  # of the information, in each coordinate of the covariance


@Program
def regression_at(model: Parameterization, point: Point, sample: Sample) -> Regression:
    of_covariance, of_mean = jnp.split(point, [model.covariance_rows], -1)

    def equations(at: Array) -> tuple[Array, Array]:
        precisions = [inverse.matrix for inverse in model.inverses(jnp.hstack([at, of_mean]))]
        return likelihood.normal_equations(precisions, model.blocks, sample)

    regressors = [block.regressors for block in model.blocks if block.regressors is not None]
    entries = sum(matrix.size * matrix.shape[-1] for matrix in regressors)
    at_once = max(_ENTRIES_AT_ONCE // entries, 1)
    if model.rotation.links_groups:  # one group's parameters then change the others' information too
        shape = of_covariance.shape
        change, _ = jacobian(lambda at: equations(at.reshape(shape))[0].sum(0), of_covariance.ravel(), at_once)
        change = jnp.moveaxis(change.reshape(*change.shape[:2], *shape), 2, 0)
    else:
        change, _ = jacobian(lambda at: equations(at)[0], of_covariance, at_once)
    information, pull = equations(of_covariance)
    covariances = tuple(covariance for _, covariance in model.normals(point))
    unmasked = model.rotation.covariances(model.structure, model.params(point), model.patterns, model.times)
    return Regression(covariances, unmasked[len(model.patterns) :], information, pull, change)


@Program
def _matrices(model: Parameterization, point: Point, times: Array) -> Array:
    (matrices,) = DENSE.covariances(model.structure, model.params(point), (), times)
    return jnp.asarray(matrices)[:, 0]


def moving_information(model: Parameterization, at_edge: Tensor, information: Tensor) -> Array:
    """Return the observed information, with the identity's for the coordinates that are fixed or on a boundary."""
    return linalg.keep(information, (model.ties.free & ~at_edge).reshape(len(information), -1))


def coordinate_covariance(
    model: Parameterization, point: Point, at_edge: Tensor, there: "Curvature | likelihood.Expansion"
) -> Float[Array, "slots slots"]:
    """Return the covariance of the free coordinates at a maximum. One on a boundary is taken as known."""
    ties = model.ties
    if model.equations is not None:
        inverse = Tangent(model, point, ~at_edge).covariance(there.information, there.score)
    elif ties.size:
        whole = ties.dense(moving_information(model, at_edge, there.information))[0]
        inverse = np.linalg.inv(whole) if is_on_host() else linalg.inverse_and_logdet(whole)[0]
    else:
        return xp.zeros((0, 0))
    slots, first = np.unique(ties.slots, return_index=True)
    moves = ~at_edge.ravel()[first[slots >= 0]]
    return xp.where(linalg.outer(moves, moves), inverse, 0.0)


def loglik_constant(model: Parameterization, design: Design, mean: str, estimator: str, unit: float) -> float:
    """Return what the core leaves out: 2 pi, the data's unit, and part of REML's determinant."""
    coefficients, logdet = design.means[mean].profiled(model.blocks) if estimator == "reml" else (0, 0.0)
    return -logdet / 2 - (design.observations - coefficients) * (math.log(2 * math.pi) / 2 + math.log(unit))


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """A model at its maximum. The arrays are those of the data divided by `unit`."""

    model: Model
    mean: str
    estimator: str
    design: Design
    unit: float
    parameterization: Parameterization
    sample: Sample  # as the likelihood takes it
    point: Float[Tensor, "groups rows"]
    at_edge: Bool[Tensor, "groups rows"]
    arbitrary: Mask | None = None  # the coordinates that the data do not identify

    @property
    def constant(self) -> float:
        return loglik_constant(self.parameterization, self.design, self.mean, self.estimator, self.unit)

    @property
    def columns(self) -> Columns | None:
        """The mean's design matrix, if it was fitted by one. Coefficients and residuals need that."""
        return self.design.means[self.mean].columns

    def _parameters_in(self, entries: Bool[Tensor, "groups rows"]) -> tuple[str, ...]:
        return tuple(name for name, _, rows in self.parameterization.parameters() if entries[:, rows].any())

    @property
    def boundary(self) -> tuple[str, ...]:
        """The parameters that are estimated at an end of their range."""
        return self._parameters_in(self.at_edge)

    @property
    def shared(self) -> tuple[str, ...]:
        """The parameters that are tied across all of several groups."""
        slots, is_held = self.parameterization.ties.slots, self.parameterization.always_one
        differs = self._parameters_in((slots != slots[0]) | ((slots < 0) & ~is_held) | (len(slots) == 1))
        return tuple(name for name in self.parameterization.structure.domains if name not in differs)

    @property
    def is_singular(self) -> bool:
        """Whether a matrix among the parameters is estimated as singular."""
        return bool((self.at_edge & self.parameterization.folded).any())

    @property
    def unidentified(self) -> tuple[str, ...]:
        """The parameters of which the data leave some entry open."""
        return () if self.arbitrary is None else self._parameters_in(self.arbitrary)

    @cached_property
    def twin(self) -> "Solution | None":
        """Another maximum that is just as high, if the data leave some coordinates open."""
        if self.arbitrary is None:
            return None
        shifts = 0.3 + 0.4 * np.sin(np.arange(self.arbitrary.shape[1])) ** 2
        return replace(self, point=self.point + self.arbitrary * shifts)

    @float64()
    def _run(self, program: Program, argument: PyTree) -> PyTree:
        return to_host(program(self.parameterization.untied(), self.point, argument))

    @cached_property
    @float64()
    @on_host()
    def curvature(self) -> Curvature:
        value, score, information = likelihood.expand(self.parameterization, self.point, self.sample)
        return Curvature(*likelihood.entry_jacobian(self.parameterization, self.point), score, information, value.sum())

    @cached_property
    def regression(self) -> Regression:
        """The generalised least squares at the fit, which exists only where there are `columns`."""
        return self._run(regression_at, self.sample)

    @cached_property
    def matrices(self) -> Float[np.ndarray, "groups p p"]:
        """Each group's covariance matrix at the design's `structure_times`."""
        return self._run(_matrices, self.design.structure_times - (self.parameterization.time_zero or 0.0))

    @property
    @on_host()
    def information(self) -> Float[np.ndarray, "parts rows rows"]:
        return np.asarray(moving_information(self.parameterization, self.at_edge, self.curvature.information))

    @cached_property
    @float64()
    @on_host()
    def inverse_information(self) -> Float[np.ndarray, "slots slots"]:
        return np.asarray(coordinate_covariance(self.parameterization, self.point, self.at_edge, self.curvature))
