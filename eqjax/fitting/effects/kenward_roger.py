"""Kenward and Roger's (1997) covariance of the coefficients, and their F law.

Let C = (X'V^-1 X)^-1, and let W be the covariance of the parameters of V. Estimating those makes the coefficients
vary more than C says, and makes the estimate of C too small by as much. Both faults are mended by

    C - sum over i and j of W[i, j] d2 C / di dj,

where V is taken as linear in its parameters. The result is then the same for any choice of parameters.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from eqjax.backend.inverses import General
from eqjax.backend.precision import float64
from eqjax.backend.programs import Program, to_host
from eqjax.core.likelihood import normal_equations
from eqjax.core.parameterization import Parameterization
from eqjax.core.ties import Point
from eqjax.design.sample import Sample
from eqjax.fitting.coefficients import Coefficients, Rows

_ROUNDING = 1e-7  # of the sums A1 and A2, which come from a numerical maximum
_NUDGE = 1e-3


@Program
def _curvature_of_information(
    model: Parameterization, point: Point, sample: Sample, pairs: Float[Array, "pairs 2 groups rows"]
) -> Float[Array, "columns columns"]:
    """Return the second derivatives of X'V^-1 X for a linear V, summed over pairs of directions."""
    covariances, change_along = jax.linearize(lambda at: [covariance for _, covariance in model.normals(at)], point)

    def precisions(blocks: list[Array]) -> list[Array]:
        return [General(block).matrix for block in blocks]

    def add_pair(totals: list[Array], pair: Array) -> tuple[list[Array], None]:
        first, second = change_along(pair[0]), change_along(pair[1])
        _, curvatures = jax.jvp(lambda blocks: jax.jvp(precisions, (blocks,), (first,))[1], (covariances,), (second,))
        return jax.tree.map(jnp.add, totals, curvatures), None

    totals, _ = lax.scan(add_pair, jax.tree.map(jnp.zeros_like, covariances), pairs)
    information, _ = normal_equations(totals, model.blocks, sample)  # it is linear in V^-1
    return information.sum(0)


def _pairs_of_directions(coefficients: Coefficients) -> Float[np.ndarray, "pairs 2 groups rows"]:
    """Return each coordinate's own direction, paired with its row of W."""
    parameter_of, covariance = coefficients.parameter_of, np.pad(coefficients.parameter_covariance, (0, 1))
    groups, rows = parameter_of.shape
    if coefficients.solution.parameterization.rotation.links_groups:
        own = np.eye(groups * rows).reshape(-1, groups, rows)
        return np.stack([own, covariance[parameter_of.reshape(-1, 1, 1), parameter_of]], 1)
    # A block depends on its own group's coordinates alone, so all groups move at once.
    own = np.broadcast_to(np.eye(rows)[:, None], (rows, groups, rows))
    return np.stack([own, covariance[parameter_of.T[:, :, None], parameter_of]], 1)


@float64()
def adjusted_covariance(coefficients: Coefficients) -> Float[np.ndarray, "columns columns"]:
    solution, plain, changes = coefficients.solution, coefficients.covariance, coefficients.changes
    model, pairs = solution.parameterization.untied(), _pairs_of_directions(coefficients)
    curvature = to_host(_curvature_of_information(model, solution.point, solution.sample, pairs))
    weighted = np.tensordot(coefficients.parameter_covariance, changes, 1)
    products = (changes @ plain @ weighted).sum(0)
    return plain + plain @ (curvature - 2 * products) @ plain


class FLaw(NamedTuple):
    """The Wald statistic over its number of rows, times `scale`, is taken to follow F with this denominator df."""

    df: float
    scale: float = 1.0
    is_rough: bool = False  # it matches moments that an F with so few df does not have


def f_law(coefficients: Coefficients, rows: Rows) -> FLaw:
    """Return the law that matches the mean and the variance of the statistic. It is NaN if none does."""
    count, plain, weights = len(rows), coefficients.covariance, coefficients.parameter_covariance
    loadings = np.linalg.solve(np.linalg.cholesky(rows @ plain @ rows.T), rows) @ plain
    changes = loadings @ coefficients.changes @ loadings.T  # of the rows' covariance, once that is the identity
    traces = np.trace(changes, axis1=1, axis2=2)
    a1 = float(traces @ weights @ traces)
    a2 = float((changes * np.tensordot(weights, changes, 1)).sum())

    if math.isclose(a1, count * a2, rel_tol=_ROUNDING):  # one variance scales all the rows, as in a balanced design
        return FLaw(2 * count / a2 if a2 > 0 else math.inf)
    if math.isclose(a2, count, rel_tol=_ROUNDING):  # with exactly 2 df the formulas give 0 / 0, so take their limit
        below, above = (_matching_moments(factor * a1, factor * a2, count) for factor in (1 - _NUDGE, 1 + _NUDGE))
        df, scale = (below[0] + above[0]) / 2, (below[1] + above[1]) / 2
    else:
        df, scale = _matching_moments(a1, a2, count)
    if not (df > 0 and 0 < scale < math.inf):
        return FLaw(math.nan, math.nan)
    is_hotellings = math.isclose(2 * a2, (count + 1) * a1, rel_tol=_ROUNDING)  # which is exact
    return FLaw(df, scale, is_rough=df <= 4 and not is_hotellings)


def _matching_moments(a1: float, a2: float, count: int) -> tuple[float, float]:
    """Return the denominator df and the scale. The letters are the usual ones."""
    with np.errstate(divide="ignore", invalid="ignore"):
        b = np.float64(a1 + 6 * a2) / (2 * count)
        g = ((count + 1) * a1 - (count + 4) * a2) / ((count + 2) * a2)
        c1, c2, c3 = np.array([g, count - g, count + 2 - g]) / (3 * count + 2 * (1 - g))
        mean = 1 / np.float64(1 - a2 / count)
        variance = 2 / count * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b))
        df = 4 + (count + 2) / (count * variance / (2 * mean**2) - 1)
        return float(df), float(df / (mean * (df - 2)))
