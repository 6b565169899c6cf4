"""How precise the mean's estimates are, and how well that is itself known. It is all that their tests need.

Let C = (X'V^-1 X)^-1, and let W be the covariance of the parameters of V. Estimating those makes the coefficients
vary more than C says, and makes the estimate of C too small by as much. Kenward and Roger (1997) mend both faults by

    C - sum over i and j of W[i, j] d2 C / di dj,

where V is taken as linear in its parameters. The result is then the same for any choice of parameters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from eqjax.backend import linalg
from eqjax.backend.aliases import SameKind, Tensor
from eqjax.backend.inverses import General
from eqjax.backend.programs import Program
from eqjax.core.analysis import Analysis
from eqjax.core.likelihood import Expansion, normal_equations
from eqjax.core.one_group import Merged
from eqjax.core.parameterization import Parameterization
from eqjax.core.ties import Point
from eqjax.design.sample import Sample
from eqjax.fitting.solution import Regression, coordinate_covariance, regression_at

Rows = Float[np.ndarray, "*replicates rows columns"]  # linear functions of the coefficients of the orthogonal columns


class Precision(NamedTuple):
    """Some estimates in a fit's unit. Any axes of replicates come first."""

    estimates: Float[SameKind, "*replicates size"]
    covariance: Float[SameKind, "*replicates size size"]  # C
    changes: Float[SameKind, "*replicates slots size size"]  # minus its derivative in each parameter of V
    parameter_covariance: Float[SameKind, "*replicates slots slots"]  # W, with 0 for a parameter on a boundary
    adjusted: Float[SameKind, "*replicates size size"] | None = None  # Kenward and Roger's C

    def of(self, rows: Tensor) -> "Precision":
        """Return that of some linear functions of the estimates."""
        adjusted = None if self.adjusted is None else rows @ self.adjusted @ rows.mT
        changes = rows[..., None, :, :] @ self.changes @ rows.mT[..., None, :, :]
        covariance = rows @ self.covariance @ rows.mT
        return Precision(linalg.matvec(rows, self.estimates), covariance, changes, self.parameter_covariance, adjusted)

    def degrees_of_freedom(self, rows: Rows) -> Float[np.ndarray, "*replicates rows"]:
        """Return Satterthwaite's for each row. A variance v with the gradient g has 2 v^2 / (g'W g)."""
        variances, each = (rows @ self.covariance * rows).sum(-1), rows[..., None, :, :]
        gradients = (each @ self.changes * each).sum(-1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return 2 * variances**2 / (gradients * (self.parameter_covariance @ gradients)).sum(-2)


def _of_covariance(model: Parameterization) -> tuple[np.ndarray, np.ndarray]:
    """Return the slots of the covariance's free parameters, and [those, groups, rows] with 1 at each one's entries."""
    slots = model.ties.slots[:, : model.covariance_rows]
    own = np.unique(slots[slots >= 0])
    return own, (slots == own[:, None, None]).astype(float)


def _information_changes(model: Parameterization, regression: Regression) -> Tensor:
    """Return the derivative of X'V^-1 X in each free parameter of the covariance."""
    (_, entries), (groups, size, _, rows) = _of_covariance(model), regression.change.shape
    by_entry = regression.change.transpose(0, 3, 1, 2).reshape(groups * rows, size * size)
    return (entries.reshape(len(entries), groups * rows) @ by_entry).reshape(-1, size, size)


def plain_precision(model: Parameterization, regression: Regression, covariance: Tensor, of_slots: Tensor) -> Precision:
    """Return that of the coefficients, given C and the covariance of all the free coordinates; in NumPy or JAX."""
    own, _ = _of_covariance(model)
    changes = covariance @ _information_changes(model, regression) @ covariance
    return Precision((covariance @ regression.pull.sum(0))[:, 0], covariance, changes, of_slots[own][:, own])


@Program
def _curvature_of_information(
    model: Parameterization, point: Point, sample: Sample, pairs: Float[Array, "pairs 2 groups rows"]
) -> Float[Array, "columns columns"]:
    """Return the second derivatives of X'V^-1 X for a linear V, summed over pairs of directions."""
    covariances, change_along = jax.linearize(lambda at: [covariance for _, covariance in model.normals(at)], point)

    inverses = [General(block).matrix for block in covariances]

    # Along the changes A and B of V, its inverse P has the second derivative P (A P B + B P A) P.
    def add_pair(totals: list[Array], pair: Array) -> tuple[list[Array], None]:
        by_block = zip(totals, change_along(pair[0]), inverses, change_along(pair[1]), strict=True)
        return [total + first @ inverse @ second for total, first, inverse, second in by_block], None

    totals, _ = lax.scan(add_pair, jax.tree.map(jnp.zeros_like, covariances), pairs)
    curvatures = [inverse @ (total + total.mT) @ inverse for inverse, total in zip(inverses, totals, strict=True)]
    information, _ = normal_equations(curvatures, model.blocks, sample)  # it is linear in V^-1
    return information.sum(0)


def _pairs_of_directions(model: Parameterization, covariance: SameKind) -> SameKind:
    """Return each coordinate's own direction, paired with its row of W."""
    _, entries = _of_covariance(model)
    _, groups, rows = entries.shape
    flat = entries.reshape(len(entries), groups * rows)
    by_entry = (flat.T @ covariance @ flat).reshape(groups, rows, groups, rows)
    if model.rotation.links_groups:
        own, paired = np.eye(groups * rows).reshape(-1, groups, rows), by_entry.reshape(-1, groups, rows)
    else:  # a block depends on its own group's coordinates alone, so all groups move at once
        own = np.broadcast_to(np.eye(rows)[:, None], (rows, groups, rows))
        paired = by_entry[np.arange(groups), :, np.arange(groups)].transpose(1, 0, 2)
    return paired.__array_namespace__().stack([own, paired], 1)


def with_adjustment(
    plain: Precision, model: Parameterization, point: Point, sample: Sample, regression: Regression
) -> Precision:
    """Return the precision of a REML fit's coefficients, with Kenward and Roger's covariance."""
    covariance, weights, changes = plain.covariance, plain.parameter_covariance, plain.changes
    curvature = _curvature_of_information(model.untied(), point, sample, _pairs_of_directions(model, weights))
    weighted = (weights @ changes.reshape(len(weights), covariance.size)).reshape(changes.shape)
    products = (changes @ regression.information.sum(0) @ weighted).sum(0)
    curvature = covariance.__array_namespace__().asarray(curvature)
    return plain._replace(adjusted=covariance + covariance @ curvature @ covariance - 2 * products)


@Program
def precision_at(merged: Merged, rows: Tensor, sample: Sample, fit: Analysis) -> Precision:
    """Return the precision of some rows at a replicate's `fit_alone` by REML, for data less their true mean."""
    model, sample = merged.model, merged.taking(sample)
    point, at_edge = fit.points[0][: len(model.origin)], fit.at_edge[0][: len(model.origin)]
    regression = regression_at(model.untied(), point, sample)
    covariance, _ = linalg.inverse_and_logdet(regression.information.sum(0))
    of_slots = coordinate_covariance(model, point, at_edge, Expansion(**fit.statistics))
    plain = plain_precision(model, regression, covariance, of_slots)
    return with_adjustment(plain, model, point, sample, regression).of(rows)
