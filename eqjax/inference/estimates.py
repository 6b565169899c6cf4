"""A fitted model in the data's own units, with standard errors."""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from eqjax.engine import programs
from eqjax.engine.layout import Layout
from eqjax.inference.evidence import Evidence
from eqjax.models.domains import Interval, Positive
from eqjax.numerics.runtime import float64
from eqjax.numerics.tiles import take
from eqjax.problem.binding import Bound, Setting
from eqjax.problem.problem import Problem
from eqjax.sufficient.sample import Sample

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


def loglik_constant(bound: Bound, setting: Setting) -> float:
    """What the engine leaves out: 2 pi, the data's unit, and REML's term for the absorbed means."""
    design = setting.design
    observations, constant = float((design.subjects * design.sizes).sum()), 0.0
    regressors = bound.frame.terms[0].regressors
    if setting.reml and regressors is not None:
        observations -= regressors.any(axis=(0, 2, 3) if bound.spec.family.joined else (0, 2)).sum()
    elif setting.reml and bound.mean == "free":
        observations -= design.sizes.sum()
        constant = -0.5 * (design.sizes * np.log(design.n)).sum()
    elif setting.reml:
        observations -= design.shapes.size
        constant = -0.5 * np.log(design.shapes * design.n).sum()
    return float(constant - observations * (math.log(2 * math.pi) / 2 + math.log(setting.unit)))


def _coordinate_covariance(layout: Layout, information: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """[groups, rows, rows]: each group's block of the inverse information, the other entries held still."""
    rows, groups = layout.slots.shape
    mask = moving.reshape(len(information), -1)
    information = np.where(mask[:, None] & mask[None], information, np.eye(len(information))[..., None])
    if not layout.arrow:
        inverse = np.pad(
            np.linalg.inv(np.asarray(layout.dense(jnp.asarray(information[..., None])))[..., 0, 0]), (0, 1)
        )
        return inverse[layout.slots.T[:, :, None], layout.slots.T[:, None]]
    blocks, (own, common) = np.moveaxis(information, -1, 0), (layout.own, layout.common)
    alone = np.linalg.inv(blocks[:, own[:, None], own])
    coupling = alone @ blocks[:, own[:, None], common]
    corner = np.linalg.inv((blocks[:, common[:, None], common] - blocks[:, common[:, None], own] @ coupling).sum(0))
    loading = np.zeros((groups, rows, len(common)))
    loading[:, own], loading[:, common] = -coupling, np.eye(len(common))
    covariance = loading @ corner @ loading.mT
    covariance[:, own[:, None], own] += alone
    return covariance


def _snapped(bound: Bound, point: np.ndarray, at_edge: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """The entries, with those that drift to an open end put on it, and the fixed ones as they were given."""
    spec, origin, width = bound.spec, bound.frame.origin[..., 0], bound.frame.width[..., 0]
    low = at_edge & spec.mask(lambda domain: isinstance(domain, Interval | Positive)) & (point < -_AT_THE_END)
    high = at_edge & spec.mask(lambda domain: isinstance(domain, Interval)) & (point > _AT_THE_END)
    entries = np.where(low, origin, np.where(high, origin + width, entries))
    return np.where(spec.layout.free, entries, bound.frame.fixed[..., 0])


def compile_estimates(problem: Problem, sample: Sample) -> None:
    """Ahead of their use, while other programs are compiling."""
    bound = problem.alternative
    programs.curvature(bound.spec.family, bound.frame, problem.blocks(sample), np.zeros(bound.frame.origin.shape))


@float64()
def fitted(evidence: Evidence, which: int) -> Fit:
    """The null (0) or the alternative (1)."""
    problem, peak = evidence.problem, evidence.analysis.peaks[which]
    bound = problem.bounds[which]
    family, layout = bound.spec.family, bound.spec.layout
    curvature = take(programs.curvature(family, bound.frame, evidence.blocks, peak.point[..., None]), 0)
    rows, groups = layout.slots.shape
    jacobian = np.moveaxis(curvature.jacobian, -1, 0)
    if family.joined:
        jacobian = np.einsum("igjg->gij", jacobian.reshape(rows, groups, rows, groups))
    covariance = _coordinate_covariance(layout, curvature.information, layout.free & ~peak.at_edge)
    with np.errstate(invalid="ignore"):
        errors = np.sqrt(((jacobian @ covariance) * jacobian).sum(-1)).T
    units = bound.units(problem.setting.unit)[:, None]

    def by_parameter(entries: Any) -> dict[str, np.ndarray]:
        entries = entries * units
        return {
            name: np.moveaxis(np.asarray(kind.unpack(entries[at], family.p)), -1, 0)
            for name, kind, at in family.parameters()
        }

    return Fit(
        model=str(bound.model),
        params=by_parameter(_snapped(bound, peak.point, peak.at_edge, curvature.entries)),
        standard_errors=by_parameter(np.where(peak.at_edge, np.nan, errors)),
        loglik=float(curvature.loglik) + loglik_constant(bound, problem.setting),
        boundary=tuple(name for name, _, at in family.parameters() if peak.at_edge[at].any()),
    )
