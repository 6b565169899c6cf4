"""A fitted model in the data's own units, with standard errors."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Array

from eqjax.backend.precision import float64
from eqjax.backend.programs import Program, to_host
from eqjax.core import likelihood
from eqjax.core.derivatives import Matrix, Vector
from eqjax.core.parameterization import Parameterization
from eqjax.core.ties import Point, Ties, dense_matrix
from eqjax.design.dense import DENSE
from eqjax.design.design import Design
from eqjax.design.sample import Sample, times_power
from eqjax.inference.observed import Observed
from eqjax.models.domains import Interval, Positive

_AT_THE_END = 16.0  # a logarithmic coordinate this far out is within 1e-7 of the end it drifts to


@dataclass(frozen=True)
class Fit:
    """A model fitted to the data.

    Attributes:
        model: The model, in words.
        params: Each parameter's estimate, one entry a group, ordered as `data.groups`.
        standard_errors: From the observed information. They are 0 where fixed and NaN on a boundary.
        loglik: With the 2 pi constant; under REML, as nlme defines it.
        boundary: The parameters that are estimated at an end of their range.
    """

    model: str
    params: dict[str, np.ndarray]
    standard_errors: dict[str, np.ndarray]
    loglik: float
    boundary: tuple[str, ...]


def loglik_constant(model: Parameterization, design: Design, mean: str, estimator: str, unit: float) -> float:
    """What the core leaves out: 2 pi, the data's unit, and REML's term for the absorbed means."""
    observations, constant = float((design.subjects * design.sizes).sum()), 0.0
    regressors = model.blocks[0].regressors
    if estimator == "reml" and regressors is not None:
        observations -= int(regressors.any(axis=(0, 1, 2) if model.ties.joined else (1, 2)).sum())
    elif estimator == "reml" and mean == "free":
        observations -= design.sizes.sum()
        constant = -0.5 * (design.sizes[:, 0] * np.log(design.n)).sum()
    elif estimator == "reml":
        observations -= design.patterns.size
        constant = -0.5 * np.log(design.patterns[:, 0] * design.n[:, None]).sum()
    return float(constant - observations * (math.log(2 * math.pi) / 2 + math.log(unit)))


@Program
def _curvature(model: Parameterization, point: Point, sample: Sample) -> tuple[Matrix, Vector, Matrix, Array]:
    """The makings of the standard errors, the parameters, and the log-likelihood."""
    expansion = likelihood.expand(model, point, sample)
    return *likelihood.entry_jacobian(model, point), expansion.information, expansion.value.sum()


def _coordinate_covariance(ties: Ties, information: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """[groups, rows, rows]: each group's block of the inverse information, the other entries held still."""
    (groups, rows), mask = ties.slots.shape, moving.reshape(len(information), -1)
    blocks = np.where(mask[:, :, None] & mask[:, None], information, np.eye(mask.shape[1]))
    if not ties.arrow:
        inverse = np.pad(np.linalg.inv(to_host(dense_matrix(blocks, ties=ties))), (0, 1))
        return inverse[ties.slots[:, :, None], ties.slots[:, None]]
    own, common = ties.own, ties.common
    alone = np.linalg.inv(blocks[:, own[:, None], own])
    coupling = alone @ blocks[:, own[:, None], common]
    corner = np.linalg.inv((blocks[:, common[:, None], common] - blocks[:, common[:, None], own] @ coupling).sum(0))
    loading = np.zeros((groups, rows, len(common)))
    loading[:, own], loading[:, common] = -coupling, np.eye(len(common))
    covariance = loading @ corner @ loading.mT
    covariance[:, own[:, None], own] += alone
    return covariance


def _snapped(model: Parameterization, point: Any, at_edge: Any, entries: np.ndarray) -> np.ndarray:
    """The entries, with those that drift to an open end put on it, and the fixed ones as they were given."""
    low = at_edge & model.mask(lambda domain: isinstance(domain, Interval | Positive)) & (point < -_AT_THE_END)
    high = at_edge & model.mask(lambda domain: isinstance(domain, Interval)) & (point > _AT_THE_END)
    entries = np.where(low, model.origin, np.where(high, model.origin + model.width, entries))
    return np.where(model.ties.free, entries, model.fixed)


@Program
def _matrices(model: Parameterization, point: Point, times: Array) -> Array:
    entries = model.entries(point)
    params = {name: domain.unpack(entries[:, rows], model.p) for name, domain, rows in model.parameters()}
    return DENSE.covariances(model.structure, params, model.patterns, times)[0][:, 0]


def fitted_matrices(observed: Observed, which: int) -> np.ndarray:
    """[groups, p, p], in the problem's unit."""
    problem = observed.problem
    return to_host(
        _matrices(problem.pair[which].untied(), observed.analysis.points[which], problem.design.structure_times)
    )


@float64()
def fitted(observed: Observed, which: int) -> Fit:
    """The null (0) or the alternative (1)."""
    problem, point, at_edge = observed.problem, observed.analysis.points[which], observed.analysis.at_edge[which]
    model, question = problem.pair[which], problem.question
    jacobian, entries, information, loglik = to_host(_curvature(model.untied(), point, problem.fitted(observed.sample)))
    if model.ties.joined:
        jacobian = np.einsum("gigj->gij", jacobian.reshape(point.shape * 2))
    covariance = _coordinate_covariance(model.ties, information, model.ties.free & ~at_edge)
    with np.errstate(invalid="ignore"):
        errors = np.sqrt(((jacobian @ covariance) * jacobian).sum(-1))

    def by_parameter(values: np.ndarray) -> dict[str, np.ndarray]:
        values = times_power(values, problem.unit, model.powers)
        return {name: domain.unpack(values[:, rows], model.p) for name, domain, rows in model.parameters()}

    constant = loglik_constant(model, problem.design, question.means[which], question.estimator, problem.unit)
    return Fit(
        model=str(question.models[which]),
        params=by_parameter(_snapped(model, point, at_edge, entries.reshape(point.shape))),
        standard_errors=by_parameter(np.where(at_edge, np.nan, errors)),
        loglik=float(loglik) + constant,
        boundary=tuple(name for name, _, rows in model.parameters() if at_edge[:, rows].any()),
    )
