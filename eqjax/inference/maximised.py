"""One model at the maximum of its likelihood, and what its estimates, coefficients and residuals are made from."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from eqjax.backend import linalg
from eqjax.backend.precision import float64
from eqjax.backend.programs import Program, to_host
from eqjax.core import likelihood
from eqjax.core.derivatives import jacobian
from eqjax.core.parameterization import Mask, Parameterization
from eqjax.core.ties import Point
from eqjax.design.dense import DENSE
from eqjax.design.design import Design
from eqjax.design.sample import Sample, Tensor
from eqjax.models.model import Model

_ENTRIES_AT_ONCE = 2**22


class Curvature(NamedTuple):
    jacobian: Float[Tensor, "parts rows rows"]  # d parameter / d coordinate
    entries: Float[Tensor, "parts rows"]
    information: Float[Tensor, "parts rows rows"]
    loglik: Float[Tensor, ""]


class Regression(NamedTuple):
    """Generalised least squares at the fitted covariance, by group."""

    covariances: tuple[Float[Tensor, "groups _ size size"], ...]
    information: Float[Tensor, "groups columns columns"]  # X'V^-1 X
    pull: Float[Tensor, "groups columns 1"]  # X'V^-1 y
    change: Float[Tensor, "groups columns columns rows"]  # of the information, in each coordinate of the covariance


@Program
def _curvature(model: Parameterization, point: Point, sample: Sample) -> Curvature:
    expansion = likelihood.expand(model, point, sample)
    return Curvature(*likelihood.entry_jacobian(model, point), expansion.information, expansion.value.sum())


@Program
def _regression(model: Parameterization, point: Point, sample: Sample) -> Regression:
    own, means = jnp.split(point, [model.covariance_rows], -1)

    def equations(own: Array) -> Any:
        return likelihood.normal_equations(model.inverses(jnp.hstack([own, means])), model.blocks, sample)

    entries = sum(np.size(block.regressors) * np.shape(block.regressors)[-1] for block in model.blocks)  # type: ignore[arg-type]
    change = jacobian(lambda at: equations(at)[0], own, max(_ENTRIES_AT_ONCE // entries, 1))[0]
    return Regression(tuple(covariance for _, covariance in model.normals(point)), *equations(own), change)  # type: ignore[call-arg]


@Program
def _matrices(model: Parameterization, point: Point, times: Array) -> Array:
    return DENSE.covariances(model.structure, model.params(point), None, times)[0][:, 0]


def loglik_constant(model: Parameterization, design: Design, mean: str, estimator: str, unit: float) -> float:
    """What the core leaves out: 2 pi, the data's unit, and part of REML's determinant."""
    coefficients, logdet = design.profiled(mean, model.blocks) if estimator == "reml" else (0, 0.0)
    return -logdet / 2 - (design.observations - coefficients) * (math.log(2 * math.pi) / 2 + math.log(unit))


@dataclass(frozen=True, eq=False)
class Maximised:
    """Its arrays are those of the data divided by `unit`."""

    model: Model
    mean: str
    estimator: str
    design: Design
    unit: float
    parameterization: Parameterization
    sample: Sample  # as the likelihood takes it
    point: Any
    at_edge: Bool[Tensor, "groups rows"]
    held: Mask | None = None  # the coordinates that the data do not identify, which have arbitrary values

    @property
    def constant(self) -> float:
        return loglik_constant(self.parameterization, self.design, self.mean, self.estimator, self.unit)

    @property
    def boundary(self) -> tuple[str, ...]:
        return tuple(name for name, _, rows in self.parameterization.parameters() if self.at_edge[:, rows].any())

    @property
    def unidentified(self) -> tuple[str, ...]:
        """The parameters of which the data leave some entry open."""
        held = np.zeros(self.at_edge.shape, bool) if self.held is None else self.held
        return tuple(name for name, _, rows in self.parameterization.parameters() if held[:, rows].any())

    @cached_property
    def twin(self) -> "Maximised | None":
        """Another maximum that is just as high, if the data leave some coordinates open."""
        if self.held is None:
            return None
        shifts = 0.3 + 0.4 * np.sin(np.arange(self.held.shape[1])) ** 2
        return replace(self, point=self.point + self.held * shifts)

    @float64()
    def _run(self, program: Program, last: Any) -> Any:
        return to_host(program(self.parameterization.untied(), self.point, last))

    @cached_property
    def curvature(self) -> Curvature:
        return self._run(_curvature, self.sample)

    @cached_property
    def regression(self) -> Regression:
        """Only on a design with a design matrix."""
        return self._run(_regression, self.sample)

    @cached_property
    def matrices(self) -> Float[np.ndarray, "groups p p"]:
        """At the design's `structure_times`."""
        return self._run(_matrices, self.design.structure_times - (self.parameterization.time_zero or 0.0))

    @property
    def information(self) -> Float[np.ndarray, "parts rows rows"]:
        """The observed one, with the identity's for the coordinates that are fixed or on a boundary."""
        information = np.asarray(self.curvature.information)
        moving = (self.parameterization.ties.free & ~self.at_edge).reshape(len(information), -1)
        return np.where(linalg.outer(moving, moving), information, np.eye(moving.shape[1]))
