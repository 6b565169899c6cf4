"""The likelihood's test statistics, line for line as in docs/mathematics.md.

A hat marks the alternative's fit and a tilde the null's. The formulas do not depend on the coordinates used at
either point, so a null that only ties or fixes parameters keeps its own. What a program does not use, it drops.
"""

from collections.abc import Collection
from typing import NamedTuple

from jaxtyping import Array, Float

from eqjax.backend.linalg import definite_inverse, dot, general_inverse, inv, logdet, matvec
from eqjax.backend.namespace import xp
from eqjax.core.derivatives import Matrix, Vector
from eqjax.core.likelihood import Expansion, entry_jacobian, expand, expect
from eqjax.core.parameterization import Parameterization
from eqjax.core.surface import Tangent
from eqjax.core.ties import Point
from eqjax.design.sample import Sample

Scalar = Float[Array, ""]


class Expanded(NamedTuple):
    """A model at its fit, with the log-likelihood there to second order."""

    model: Parameterization
    point: Point
    expansion: Expansion

    @classmethod
    def at(cls, model: Parameterization, point: Point, sample: Sample) -> "Expanded":
        return cls(model, point, expand(model, point, sample))


def rounding_of(loglik: Float[Array, "*parts"], model: Parameterization) -> Scalar:
    """Return the rounding to expect in a likelihood ratio."""
    return 1e-14 * (xp.abs(loglik).sum() + model.subjects.sum())


def signed_roots(statistics: dict[str, Scalar], sign: Scalar) -> dict[str, Scalar]:
    """Return each statistic's root, for a one-sided test of one constraint.

    That of w is r, and that of w* is r* = r - (log delta) / r.
    """
    roots = {
        name: sign * xp.sqrt(xp.maximum(value, 0.0))
        for name, value in statistics.items()
        if not name.startswith("log_delta")
    }
    for name in statistics.keys() - roots.keys():
        r = roots["w"]
        suffix = name.removeprefix("log_delta")
        r_star = r - statistics[name] / xp.where(r == 0, 1.0, r)
        roots |= {f"w_star{suffix}": r_star, f"w_star_or_w{suffix}": xp.where(xp.isfinite(r_star), r_star, r)}
    return {f"signed_{name}": root for name, root in roots.items()}


def further_statistics(
    of_null: Expanded,
    of_alternative: Expanded,
    projection: Point | None,
    sample: Sample,
    w: Scalar,
    wanted: Collection[str],
) -> dict[str, Scalar]:
    """Return those of score, wald, log_delta and log_delta_untied that are `wanted`.

    `projection` is the null's fit in the alternative's rows.
    """
    (null, at_null, (_, U_null, J_null)), (alternative, hat, (_, U_hat, J_hat)) = of_null, of_alternative
    ties = alternative.ties
    d = alternative.dimension - null.dimension
    at_hat = (alternative, hat)
    at_tilde = (null, at_null) if projection is None else (alternative, projection)
    # Where a model has equations, its vectors and matrices are taken within its tangent plane at each point.
    hat_plane, null_plane = Tangent(*at_hat), Tangent(null, at_null)
    tilde_plane = Tangent(at_tilde[0].constrained_as(alternative), at_tilde[1])

    # Without ties in the alternative every matrix is block diagonal, and is kept as its blocks.
    def matrix(blocks: Matrix) -> Matrix:
        return blocks if ties.unconstrained else ties.dense(blocks)

    def vector(blocks: Vector) -> Vector:
        return blocks if ties.unconstrained else ties.gather(blocks)

    def null_logdet(m: Matrix, own_only: bool) -> Scalar:
        """Return the log-determinant of a matrix in the null's parameters."""
        if ties.unconstrained or null.ties.size == 0:
            return null_plane.logdet(m, own_only=own_only)
        return logdet(null_plane.matrix(m)).sum()

    Q_tilde, Q_hat = expect(*at_tilde, *at_tilde), expect(*at_hat, *at_hat)
    tilde_blocks, hat_blocks = Q_tilde.score_covariance, Q_hat.score_covariance
    with_null = tilde_blocks if projection is None else expect(null, at_null, *at_tilde).score_covariance.mT
    U = tilde_plane.vector(vector(U_null if projection is None else expand(*at_tilde, sample).score))
    I_tilde, I_hat = tilde_plane.matrix(matrix(tilde_blocks)), hat_plane.matrix(matrix(hat_blocks))
    I_tilde_inverse, I_tilde_logdet = definite_inverse(I_tilde)
    I_hat_inverse, I_hat_logdet = definite_inverse(I_hat)
    B = None  # the null's directions at tilde; where they only tie rows, the null's `Ties` apply them
    if projection is not None or not ties.unconstrained:
        B = I_tilde_inverse @ tilde_plane.columns(with_null if ties.unconstrained else ties.dense(with_null, null.ties))
    statistics = {"score": dot(U, matvec(I_tilde_inverse, U)).sum()}

    if "log_delta" in wanted or "log_delta_untied" in wanted:
        Q_across = expect(*at_hat, *at_tilde)
        J = hat_plane.information(matrix(J_hat), vector(U_hat))
        S = hat_plane.matrix(matrix(Q_across.score_covariance), tilde_plane)
        q = hat_plane.vector(vector(Q_hat.slope - Q_across.slope))
        S_inverse, S_logdet, _ = general_inverse(S)
        M = I_tilde @ S_inverse @ J @ I_hat_inverse @ S
        J_inverse, J_logdet = definite_inverse(J)
        M_inverse_U = matvec(S_inverse, matvec(I_hat, matvec(J_inverse, matvec(S, matvec(I_tilde_inverse, U)))))
        means = Q_hat.absorbed_logdet - Q_tilde.absorbed_logdet

        def terms_in(A: Matrix, U_A_inverse_U: Scalar, untied: bool) -> Scalar:
            return d / 2 * xp.log(U_A_inverse_U / w) - null_logdet(A if B is None else B.mT @ A @ B, untied) / 2

        def terms_in_M(untied: bool) -> Scalar:
            if untied or d != 1:
                return terms_in(M, dot(U, M_inverse_U).sum(), untied)
            # With one constraint the two terms depend on M only through |M|, and exist even where |B'MB| < 0.
            return terms_in(I_tilde, statistics["score"], False) + (I_hat_logdet - J_logdet).sum() / 2

        # `untied` keeps only the groups' own parameters in the nuisance block, as Gill et al. do.
        for name, untied in (("log_delta", False), ("log_delta_untied", True)):
            if name in wanted:
                statistics[name] = (
                    (I_tilde_logdet / 2 + I_hat_logdet / 2 - S_logdet).sum()
                    + (means + null_plane.logdet(J_null, U_null, own_only=untied)) / 2
                    + terms_in_M(untied)
                    + xp.log(w / dot(U, matvec(S_inverse, q)).sum())
                )

    if "wald" in wanted:
        to_hat, theta_hat = entry_jacobian(*at_hat)
        to_tilde, theta_tilde = entry_jacobian(*at_tilde)
        from_hat = inv(to_hat)
        W = matrix(from_hat.mT @ hat_blocks @ from_hat)  # I_hat in the parameters as named
        uses = xp.maximum(vector(xp.ones_like(theta_hat)), 1.0)
        gap = vector(theta_hat - theta_tilde) / uses
        T = matrix(to_tilde) / uses[..., None]
        if null.ties.size:
            B = T if B is None else T @ B
            normal = B.mT @ W @ B
            pull = matvec(B.mT, matvec(W, gap))
            if ties.unconstrained:
                nearest = null_plane.solve(normal, pull)[0]
            else:
                inverse, _ = definite_inverse(null_plane.matrix(normal))
                nearest = matvec(inverse, null_plane.vector(pull))
            gap = gap - matvec(B, nearest)
        statistics["wald"] = dot(gap, matvec(W, gap)).sum()
    return {name: statistics[name] for name in wanted}
