"""The likelihood's test statistics, line for line as in docs/mathematics.md.

A hat marks the alternative's fit and a tilde the null's. The formulas do not depend on the coordinates used at
either point, so a null that only ties or fixes parameters keeps its own. What a program does not use, it drops.
"""

from collections.abc import Collection

import jax.numpy as jnp
from jaxtyping import Array, Float

from eqjax.backend.linalg import definite_inverse, dot, general_inverse, inv, logdet, matvec
from eqjax.core.derivatives import Matrix, Vector
from eqjax.core.likelihood import (
    absorbed_logdet,
    entry_jacobian,
    expand,
    fisher_information,
    likelihood_covariance,
    loglik,
    score,
    score_covariance,
)
from eqjax.core.parameterization import Parameterization
from eqjax.core.surface import Tangent
from eqjax.core.ties import Point, may_hold
from eqjax.design.sample import Sample

Scalar = Float[Array, ""]


def likelihood_ratio(
    null: Parameterization, at_null: Point, alternative: Parameterization, hat: Point, sample: Sample
) -> tuple[Scalar, Scalar]:
    """Return w, and the rounding to expect in it."""
    l_hat, l_tilde = loglik(alternative, hat, sample), loglik(null, at_null, sample)
    return 2 * (l_hat - l_tilde).sum(), 1e-14 * (jnp.abs(l_tilde).sum() + alternative.subjects.sum())


def signed_roots(statistics: dict[str, Scalar], sign: Scalar) -> dict[str, Scalar]:
    """Return each statistic's root, for a one-sided test of one constraint.

    That of w is r, and that of w* is r* = r - (log delta) / r.
    """
    roots = {
        name: sign * jnp.sqrt(jnp.maximum(value, 0.0))
        for name, value in statistics.items()
        if not name.startswith("log_delta")
    }
    for name in statistics.keys() - roots.keys():
        r = roots["w"]
        suffix = name.removeprefix("log_delta")
        r_star = r - statistics[name] / jnp.where(r == 0, 1.0, r)
        roots |= {f"w_star{suffix}": r_star, f"w_star_or_w{suffix}": jnp.where(jnp.isfinite(r_star), r_star, r)}
    return {f"signed_{name}": root for name, root in roots.items()}


def further_statistics(
    null: Parameterization,
    at_null: Point,
    alternative: Parameterization,
    hat: Point,
    projection: Point | None,
    sample: Sample,
    w: Scalar,
    wanted: Collection[str],
) -> dict[str, Scalar]:
    """Return those of score, wald, log_delta and log_delta_untied that are `wanted`.

    `projection` is the null's fit in the alternative's rows.
    """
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
        if ties.unconstrained or null.ties.room == 0:
            return null_plane.logdet(m, own_only=own_only)
        return logdet(null_plane.matrix(null.ties.filled(m))).sum()

    tilde_blocks, hat_blocks = fisher_information(*at_tilde), fisher_information(*at_hat)
    with_null = tilde_blocks if projection is None else score_covariance(null, at_null, *at_tilde).mT
    U = tilde_plane.vector(vector(score(*at_tilde, sample)[0]))
    I_tilde, I_hat = tilde_plane.matrix(matrix(tilde_blocks)), hat_plane.matrix(matrix(hat_blocks))
    I_tilde_inverse, I_tilde_logdet = definite_inverse(I_tilde)
    I_hat_inverse, I_hat_logdet = definite_inverse(I_hat)
    B = None  # the null's directions at tilde; where they only tie rows, the null's `Ties` apply them
    if projection is not None or not ties.unconstrained:
        B = I_tilde_inverse @ tilde_plane.columns(with_null if ties.unconstrained else ties.dense(with_null, null.ties))
    statistics = {"score": dot(U, matvec(I_tilde_inverse, U)).sum()}

    if "log_delta" in wanted or "log_delta_untied" in wanted:
        _, U_hat, J_hat = expand(*at_hat, sample)
        _, U_null, J_null = expand(null, at_null, sample)
        J = hat_plane.information(matrix(J_hat), vector(U_hat))
        S = hat_plane.matrix(matrix(score_covariance(*at_hat, *at_tilde)), tilde_plane)
        q = hat_plane.vector(vector(likelihood_covariance(*at_hat, *at_tilde)))
        M = I_tilde @ inv(S) @ J @ I_hat_inverse @ S
        J_inverse, J_logdet = definite_inverse(J)
        M_inverse_U = matvec(inv(S), matvec(I_hat, matvec(J_inverse, matvec(S, matvec(I_tilde_inverse, U)))))
        means = absorbed_logdet(*at_hat) - absorbed_logdet(*at_tilde)

        def terms_in(A: Matrix, U_A_inverse_U: Scalar, untied: bool) -> Scalar:
            return d / 2 * jnp.log(U_A_inverse_U / w) - null_logdet(A if B is None else B.mT @ A @ B, untied) / 2

        def terms_in_M(untied: bool) -> Scalar:
            general = terms_in(M, dot(U, M_inverse_U).sum(), untied)
            if untied or not may_hold(d == 1):
                return general
            # With one constraint the two terms depend on M only through |M|, and exist even where |B'MB| < 0.
            by_determinant = terms_in(I_tilde, statistics["score"], False) + (I_hat_logdet - J_logdet).sum() / 2
            return by_determinant if isinstance(d, int) else jnp.where(d == 1, by_determinant, general)

        # `untied` keeps only the groups' own parameters in the nuisance block, as Gill et al. do.
        for name, untied in (("log_delta", False), ("log_delta_untied", True)):
            if name in wanted:
                statistics[name] = (
                    (I_tilde_logdet / 2 + I_hat_logdet / 2 - general_inverse(S)[1]).sum()
                    + (means + null_plane.logdet(J_null, U_null, own_only=untied)) / 2
                    + terms_in_M(untied)
                    + jnp.log(w / dot(U, matvec(inv(S), q)).sum())
                )

    if "wald" in wanted:
        to_hat, theta_hat = entry_jacobian(*at_hat)
        to_tilde, theta_tilde = entry_jacobian(*at_tilde)
        W = matrix(inv(to_hat).mT @ hat_blocks @ inv(to_hat))  # I_hat in the parameters as named
        uses = jnp.maximum(vector(jnp.ones_like(theta_hat)), 1.0)
        gap = vector(theta_hat - theta_tilde) / uses
        T = matrix(to_tilde) / uses[..., None]
        if null.ties.room:
            B = T if B is None else T @ B
            normal = B.mT @ W @ B
            pull = matvec(B.mT, matvec(W, gap))
            if ties.unconstrained:
                nearest = null_plane.solve(normal, pull)[0]
            else:
                inverse, _ = definite_inverse(null_plane.matrix(null.ties.filled(normal)))
                nearest = matvec(inverse, null_plane.vector(pull))
            gap -= matvec(B, nearest)
        statistics["wald"] = dot(gap, matvec(W, gap)).sum()
    return {name: statistics[name] for name in wanted}
