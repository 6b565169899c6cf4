"""Skovgaard's correction and the score and Wald statistics, from derivatives of the one likelihood.

A hat marks the alternative's fit and a tilde the null's. The formulas (docs/mathematics.md) do not depend on
the coordinates used at either point, so a null that only ties or fixes parameters keeps its own.
"""

from functools import cached_property

import jax.numpy as jnp
from jax import Array

from eqjax.engine import likelihood
from eqjax.engine.layout import signed_logdet
from eqjax.engine.newton import is_peak
from eqjax.engine.spec import Frame, Spec
from eqjax.numerics.linalg import dot, general_inverse, matmul, matvec, transpose
from eqjax.numerics.runtime import stored
from eqjax.sufficient.sample import Sample


def _inverse(matrix: Array) -> Array:
    return general_inverse(matrix)[0]


def _inner(left: Array, right: Array) -> Array:
    return stored(dot(left, right)).sum(0)


class Comparison:
    """Two fits of one sample. Each piece is computed when a statistic first asks for it."""

    def __init__(
        self,
        specs: tuple[Spec, Spec],
        frames: tuple[Frame, Frame],
        blocks: Sample,
        points: tuple[Array, Array],
        projection: Array | None,
    ) -> None:
        """The null comes first. `projection` is its fit in the alternative's coordinates, if those differ."""
        (self.null, self.alternative), (self.null_frame, self.frame) = specs, frames
        self.family, (self.null_point, self.hat) = self.alternative.family, points
        self.projected, self.blocks = projection is not None, blocks
        self.tilde = self.null_point if projection is None else projection
        self.tilde_frame = self.frame if self.projected else self.null_frame
        # Without ties in the alternative every matrix is block diagonal, and the groups stay lanes.
        self.blockwise = self.alternative.layout.unconstrained

    def statistics(self, quantities: tuple[str, ...], df: int) -> dict[str, Array]:
        at_null = likelihood.loglik(self.null.family, self.null_point, self.null_frame, self.blocks)
        at_null, at_hat = stored((at_null, likelihood.loglik(self.family, self.hat, self.frame, self.blocks)))
        w = stored(2 * (at_hat - at_null).sum(0))
        found = {"w": w, "rounding": 1e-14 * (jnp.abs(at_null) + self.frame.terms[0].count.sum(0)).sum(0)}
        if self.null.starts_at_peak:
            found["null_at_peak"] = is_peak(self.null, self._at_null)
        if self.alternative.starts_at_peak:
            found["alternative_at_peak"] = is_peak(self.alternative, self._at_hat)
        for name in quantities:
            is_delta = name.startswith("log_delta")
            found[name] = self.log_delta(w, df, untied=name != "log_delta") if is_delta else getattr(self, name)()
        return found

    @cached_property
    def _at_null(self) -> likelihood.Expansion:
        return stored(likelihood.expand(self.null.family, self.null_point, self.null_frame, self.blocks))

    @cached_property
    def _at_hat(self) -> likelihood.Expansion:
        return stored(likelihood.expand(self.family, self.hat, self.frame, self.blocks))

    def _matrix(self, matrix: Array) -> Array:
        return matrix if self.blockwise else self.alternative.layout.dense(matrix)

    def _vector(self, vector: Array) -> Array:
        return vector if self.blockwise else self.alternative.layout.gather(vector)

    def _null_directions(self, information: Array, across: Array) -> Array:
        """B, from the information at tilde and its covariance with the null's own score."""
        if not self.blockwise:
            across = self.alternative.layout.dense(across, self.null.layout)
        return matmul(_inverse(self._matrix(information)), across)

    @cached_property
    def _tilde_information(self) -> Array:
        return stored(likelihood.fisher_information(self.family, self.tilde, self.tilde_frame))

    @cached_property
    def _hat_information(self) -> Array:
        return stored(likelihood.fisher_information(self.family, self.hat, self.frame))

    @cached_property
    def _across(self) -> Array:
        if not self.projected:
            return self._tilde_information
        null = self.null.family, self.null_point, self.null_frame
        return transpose(likelihood.score_covariance(*null, self.family, self.tilde, self.frame))

    @cached_property
    def _score(self) -> Array:
        if not self.projected:
            return self._vector(self._at_null.score)
        return self._vector(likelihood.expand(self.family, self.tilde, self.frame, self.blocks).score)

    @cached_property
    def _scoring_step(self) -> Array:
        return matvec(_inverse(self._matrix(self._tilde_information)), self._score)

    def score(self) -> Array:
        return _inner(self._score, self._scoring_step)

    @cached_property
    def _skovgaard_parts(self) -> tuple[Array, Array, Array, Array]:
        """The terms of log delta that no nuisance block enters, with U' M^-1 U, U' S^-1 q and B' M B."""
        at_hat, at_tilde = (self.family, self.hat, self.frame), (self.family, self.tilde, self.tilde_frame)
        s = self._matrix(stored(likelihood.score_covariance(*at_hat, *at_tilde)))
        q = self._vector(stored(likelihood.likelihood_covariance(*at_hat, *at_tilde[1:])))
        i_hat, i_tilde = self._matrix(self._hat_information), self._matrix(self._tilde_information)
        j_hat = self._matrix(self._at_hat.information)
        s_inverse, _, s_logdet = general_inverse(s)

        means = likelihood.absorbed_logdet(*at_hat) - likelihood.absorbed_logdet(*at_tilde)
        determinants = (signed_logdet(i_tilde) + signed_logdet(i_hat) + means) / 2 - s_logdet.sum(0)
        pulled = matvec(transpose(s_inverse), self._score)
        quadratic = _inner(matvec(i_hat, pulled), matvec(_inverse(j_hat), matvec(s, self._scoring_step)))
        m = matmul(i_tilde, s_inverse, j_hat, _inverse(i_hat), s)
        if self.projected or not self.blockwise:
            b = self._null_directions(self._tilde_information, self._across)
            m = matmul(transpose(b), m, b)
        return determinants, quadratic, _inner(pulled, q), stored(m)

    def log_delta(self, w: Array, df: int, *, untied: bool) -> Array:
        """`untied` keeps only the groups' own parameters in the nuisance block, as Gill et al. do."""
        determinants, quadratic, linear, m = self._skovgaard_parts
        layout = self.null.layout
        nuisance = layout.logdet(self._at_null.information, own_only=untied)
        if self.blockwise:
            nuisance -= layout.logdet(m, own_only=untied)
        elif layout.size:
            nuisance -= signed_logdet(m)
        return determinants + nuisance / 2 + df / 2 * jnp.log(quadratic / w) + jnp.log(w / linear)

    def wald(self) -> Array:
        """The squared distance from hat to the null, in the parameters as named, weighted by I(hat)."""
        to_hat, at_hat = likelihood.entry_jacobian(self.family, self.hat, self.frame)
        to_tilde, at_tilde = likelihood.entry_jacobian(self.family, self.tilde, self.tilde_frame)
        from_hat, from_tilde = _inverse(to_hat), _inverse(to_tilde)
        weight = self._matrix(matmul(transpose(from_hat), self._hat_information, from_hat))
        gap = at_hat - at_tilde
        if not self.blockwise:
            gap = self._vector(gap) / self._vector(jnp.ones_like(gap))
        if self.null.layout.size == 0:
            return _inner(gap, matvec(weight, gap))

        information = matmul(transpose(from_tilde), self._tilde_information, from_tilde)
        b = self._null_directions(information, matmul(transpose(from_tilde), self._across))
        normal, pull = matmul(transpose(b), weight, b), matvec(transpose(b), matvec(weight, gap))
        along = self.null.layout.solve(normal, pull).step if self.blockwise else matvec(_inverse(normal), pull)
        gap = gap - matvec(b, along)
        return _inner(gap, matvec(weight, gap))
