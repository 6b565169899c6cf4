"""The likelihood subject by subject: residuals, scores, and how much more the scores vary than normal ones would."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from eqjax.backend import linalg
from eqjax.backend.aliases import SameKind, Tensor
from eqjax.backend.namespace import is_on_host, xp
from eqjax.backend.sums import sum_by
from eqjax.core.compiled import CompiledOnce
from eqjax.core.derivatives import Matrix, jacobian
from eqjax.core.likelihood import fisher_information, fitted_means, normals
from eqjax.core.parameterization import Parameterization
from eqjax.core.surface import Tangent
from eqjax.core.ties import Point, Ties
from eqjax.design.reduction import Reduction, Vectors
from eqjax.design.sample import Block, Sample

_ENTRIES_AT_ONCE = 2**21
_INWARD = 1e-6


class Subjects(NamedTuple):
    """How the readings are split into blocks, and whose they are."""

    reduction: Reduction
    in_group: Float[Tensor, "groups subjects"]


def sample_of(model: Parameterization, reduction: Reduction, parts: list[Vectors]) -> Sample:
    """Return the sample of some split values, as the likelihood takes it."""
    pairs = zip(model.blocks, reduction.sample(parts), strict=True)
    return tuple(Block(None, block.scatter) if design.regressors is None else block for design, block in pairs)


def residuals(model: Parameterization, point: Point, reduction: Reduction, parts: list[Vectors]) -> list[Vectors]:
    return reduction.less(parts, fitted_means(model, point, sample_of(model, reduction, parts)))


def roots(model: Parameterization, point: Point) -> list[Array]:
    return [linalg.cholesky(covariance) for _, covariance in normals(model, point)]


def of_covariance(model: Parameterization) -> Parameterization:
    """Return the same model with a mean of zero, which is that of its residuals."""
    own = slice(model.covariance_rows)
    rows = {name: getattr(model, name)[:, own] for name in ("origin", "width", "fixed")}
    blocks = tuple(block._replace(regressors=None) for block in model.blocks)
    ties, equations = (
        Ties(model.ties.slots[:, own], joined=model.rotation.links_groups, coupled=model.ties.coupled),
        model.equations,
    )
    if equations is not None:
        equations = replace(equations, units=equations.units[own], anchor=equations.anchor[:, own])
    return replace(model, mean_rows=0, restricted=False, ties=ties, equations=equations, blocks=blocks, **rows)


def subject_logliks(
    model: Parameterization, point: Point, reduction: Reduction, parts: list[Vectors], subjects: int
) -> Float[Array, " subjects"]:
    value: SameKind = 0.0
    blocks = zip(reduction.members, reduction.copies, parts, model.means(point), model.inverses(point), strict=True)
    for members, copies, part, mean, inverse in blocks:
        part = part if mean is None else members.less(part, mean)
        distances = linalg.trace_of_product(xp.asarray(members.by_member(inverse.matrix)), linalg.outer(part, part))
        value += sum_by(-0.5 * (copies * members.by_member(inverse.logdet) + distances), members.subject, subjects)
    return value


@CompiledOnce
def _score_squares(model: Parameterization, point: Point, subjects: Subjects, parts: list[Vectors]) -> Matrix:
    reduction, in_group = subjects
    at_once = max(_ENTRIES_AT_ONCE // sum(part.size * part.shape[-1] for part in parts), 1)

    def logliks(at: Array) -> Array:
        return subject_logliks(model, at.reshape(point.shape), reduction, parts, in_group.shape[1])

    if model.ties.joined:
        scores, _ = jacobian(logliks, point.reshape(1, -1), at_once)
        return scores.T[None] @ scores
    scores, _ = jacobian(logliks, point, at_once)
    return (in_group[..., None] * scores).mT @ scores


def _off_singular(model: Parameterization, point: Point) -> Point:
    """Return the point, or one just inside if a matrix is singular. There I and K are 0 in some coordinates.

    Their ratio has a limit, which rounding errors would hide.
    """
    if not model.has_semidefinite_matrix:
        return point
    entries, interior = model.entries(point), model.entries(xp.where(model.folded, 1.0, 0.0))
    is_matrix = model.flags(lambda domain: np.any(domain.folds()))
    inside = model.coordinates(xp.where(is_matrix, entries + _INWARD * (interior - entries), entries))
    return xp.where((model.folded & (model.clearance(point) ** 2 < _INWARD)).any(), inside, point)


def _information_on_covariance(model: Parameterization, point: Point) -> Matrix:
    """Return the Fisher information of `of_covariance`. Under ML the host has a program that holds it."""
    rows = model.covariance_rows
    if is_on_host() and not (model.restricted or model.ties.joined):
        return fisher_information(model, point)[:, :rows, :rows]
    return fisher_information(of_covariance(model), point[:, :rows])


def score_spreads(
    models: list[Parameterization], point: Point, subjects: Subjects, parts: list[Vectors], *, with_means: bool
) -> list[Float[Array, ""]]:
    """Return tr I^-1 K for some models that differ only in their ties and equations.

    K sums the squares of the subjects' scores. Normal data give about one a parameter. Unless they are `with_means`,
    the parts are residuals, and only the covariance's parameters count.
    """
    point = _off_singular(models[0], point)
    if with_means:
        information = fisher_information(models[0], point)
    else:
        information = _information_on_covariance(models[0], point)
        point, models = point[:, : models[0].covariance_rows], list(map(of_covariance, models))
    squares = _score_squares(models[0], point, subjects, parts)
    information = xp.where(linalg.eye(information), information * (1 + 1e-10) + 1e-100, information)  # on a boundary
    return [Tangent(model, point).trace_of_ratio(information, squares) for model in models]
