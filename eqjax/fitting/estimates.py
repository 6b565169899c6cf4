"""A fitted model in the data's own units, with standard errors."""

from dataclasses import dataclass

import numpy as np

from eqjax.design.sample import times_power
from eqjax.fitting.solution import Solution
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


def _coordinate_covariance(solution: Solution) -> np.ndarray:
    """Return [groups, rows, rows]: each group's block of the inverse information."""
    ties, blocks = solution.parameterization.ties, solution.information
    groups, rows = ties.slots.shape
    if not ties.arrow:
        inverse = np.pad(solution.inverse_information, (0, 1))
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


def _snapped(solution: Solution, entries: np.ndarray) -> np.ndarray:
    """Return the entries, with those that drift to an open end put on it, and the fixed ones as they were given."""
    model, point, at_edge = solution.parameterization, solution.point, solution.at_edge
    low = at_edge & model.mask(lambda domain: isinstance(domain, Interval | Positive)) & (point < -_AT_THE_END)
    high = at_edge & model.bounded & (point > _AT_THE_END)
    entries = np.where(low, model.origin, np.where(high, model.origin + model.width, entries))
    return np.where(model.ties.free, entries, model.fixed)


def estimates_of(solution: Solution) -> Fit:
    model, point, (jacobian, entries, *_, loglik) = solution.parameterization, solution.point, solution.curvature
    if model.ties.joined:
        jacobian = np.einsum("gigj->gij", jacobian.reshape(point.shape * 2))
    entries = _snapped(solution, np.reshape(entries, point.shape))
    if model.time_zero is not None:
        entries = model.at_time(entries, -model.time_zero)
        jacobian = model.at_time(np.asarray(jacobian).mT, -model.time_zero).mT
    variances = ((jacobian @ _coordinate_covariance(solution)) * jacobian).sum(-1)
    if model.equations is not None:  # an entry that they settle is left with a variance of rounding errors
        variances = np.where(np.abs(variances) < 1e-15 * (jacobian**2).sum(-1), 0.0, variances)
    with np.errstate(invalid="ignore"):
        errors = np.sqrt(variances)
    undefined = np.array(solution.at_edge)
    for _, domain, rows in model.parameters():
        if np.any(domain.folds()):  # a singular matrix is on the boundary as a whole
            undefined[:, rows] = undefined[:, rows].any(1, keepdims=True)
    if solution.arbitrary is not None:
        is_open = (np.abs(jacobian) * solution.arbitrary[:, None]).max(-1) > 1e-12
        entries, undefined = np.where(is_open, np.nan, entries), undefined | is_open

    def by_parameter(values: np.ndarray) -> dict[str, np.ndarray]:
        values = times_power(values, solution.unit, model.powers)
        return {name: domain.unpack(values[:, rows], model.p) for name, domain, rows in model.parameters()}

    return Fit(
        model=str(solution.model),
        params=by_parameter(entries),
        standard_errors=by_parameter(np.where(undefined, np.nan, errors)),
        loglik=float(loglik) + solution.constant,
        boundary=solution.boundary,
    )
