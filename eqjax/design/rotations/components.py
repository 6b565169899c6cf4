"""The rotation of variance components. Each block's covariance is a sum of the variances times known matrices."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Array, Float

from eqjax.backend import linalg
from eqjax.backend.aliases import Tensor
from eqjax.backend.inverses import DiagonalPlusLowRank, Inverse
from eqjax.backend.namespace import while_loop, xp
from eqjax.design.rotations.rotation import (
    SUBJECT,
    Covariance,
    Covariances,
    Moments,
    Params,
    Ratio,
    RotatedModel,
    Rotation,
    Term,
)
from eqjax.design.sample import LowRank

_REWEIGHTINGS = 3


@dataclass(frozen=True)
class Components(Rotation):
    """A pattern holds one matrix for each term's variance, and then one for that of the errors.

    If a block joins groups whose variances may differ, it has those matrices for every group in turn.
    """

    random_terms: tuple[Term, ...]
    joins_groups: bool = False

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.random_terms

    @property
    def links_groups(self) -> bool:
        return self.joins_groups

    def holds(self, other: Rotation) -> bool:
        needed = (SUBJECT,) if other.is_exchangeable else other.terms
        return bool(needed) and set(needed) <= set(self.terms)

    def _variances(self, structure: Covariance, params: Params) -> Float[Array, "groups variances"]:
        if structure.by_term is not None:
            by_term, errors = structure.by_term(**params), xp.asarray(params["error_variance"])
        else:
            assert structure.effects is not None
            effects, error_variances = structure.effects(**params)
            by_term, errors = {SUBJECT: effects[:, 0, 0]}, error_variances[:, 0]
        return xp.stack([*(by_term.get(term, xp.zeros_like(errors)) for term in self.terms), errors], -1)

    def _weights(self, variances: Array) -> Float[Array, "#groups 1 variances"]:
        """Return the weight of each matrix in a pattern."""
        return (variances.reshape(1, -1) if self.links_groups else variances)[:, None]

    def covariances(
        self, structure: Covariance, params: Params, patterns: Sequence[Tensor], times: Tensor | None
    ) -> Covariances:
        variances = self._variances(structure, params)
        tiers = ((self._weights(variances)[..., None, None] * matrices).sum(2) for matrices in patterns)
        return *tiers, variances[:, -1, None, None, None]

    def inverses(self, model: RotatedModel, params: Params) -> Sequence[Inverse | None]:
        def of_low_rank(form: LowRank, observed: Tensor | None) -> Inverse:
            weights = self._weights(self._variances(model.structure, params))
            is_seen = np.ones(1, bool) if observed is None else observed
            diagonal = xp.where(is_seen, (weights[..., None] * form.diagonals).sum(2), 1.0)
            core = (weights[..., None, None] * form.cores).sum(2) * is_seen[..., :1, None]  # a term may only pad
            return DiagonalPlusLowRank(diagonal, form.directions * is_seen[..., None], core)

        return [of_low_rank(block.low_rank, block.observed) if block.low_rank else None for block in model.blocks]

    def _rows(self, model: RotatedModel, spreads: list[Tensor]) -> tuple[Array, Array, Array]:
        """Return, for each row of each block: its loadings on the variances, its squares, and their df."""
        groups, count = len(spreads[0]), model.patterns[0].shape[2]
        first_variance = np.arange(groups) * (len(self.terms) + 1) if self.links_groups else np.zeros(groups, int)
        own_errors = first_variance + len(self.terms)
        of_errors = xp.broadcast_to(np.eye(count)[own_errors, None, :, None], (*spreads[-1].shape[:2], count, 1))
        loadings = [*(linalg.diagonal(xp.asarray(matrices)) for matrices in model.patterns), of_errors]
        copies, fitted = [], []
        for block, spread in zip(model.blocks, spreads, strict=True):
            is_seen = np.ones(spread.shape[:-1]) if block.observed is None else block.observed
            copies.append(block.copies[..., None] * is_seen)
            fitted.append(copies[-1] * (0.0 if block.regressors is None else (block.regressors**2).sum(-1)))

        def in_a_row(by_block: Sequence[Tensor]) -> Array:
            return xp.concatenate([part.reshape(groups, -1, *part.shape[3:]) for part in by_block], 1)

        # The mean's columns are orthogonal with a mean square of 1, so these are the leverages.
        freedom = xp.maximum(in_a_row(copies) - in_a_row(fitted) / in_a_row(copies).sum(), 0.0)
        squares = in_a_row([linalg.diagonal(xp.asarray(spread)) for spread in spreads])
        return in_a_row([part.mT for part in loadings]), squares, freedom

    def moments(self, model: RotatedModel, ratio: Ratio, spreads: list[Tensor]) -> Moments:
        """Regress the rows' mean squares on their loadings. In a balanced design that is the analysis of variance."""
        loadings, squares, freedom = self._rows(model, spreads)
        groups, _, count = loadings.shape
        takes_all = self.links_groups | (freedom.sum(1) == 0)  # a group's rows may all be filed under another's

        def total(by_row: Array) -> Array:
            own = by_row.sum(1, keepdims=True)
            own = xp.where(takes_all.reshape(-1, *[1] * (own.ndim - 1)), own.sum(0), own)
            return ratio(own, xp.ones_like(own))

        even = (total(squares) / total(freedom * loadings.sum(-1)))[:, None] * np.ones(count)

        def reweighted(state: tuple[Array, Array]) -> tuple[Array, Array]:
            done, variances = state
            expected = linalg.matvec(loadings, xp.maximum(variances, 1e-6 * even))
            weighted = loadings / xp.where(expected > 0, expected, 1.0)[..., None] ** 2
            normal = total(linalg.outer(freedom[..., None] * weighted, loadings))
            ridge = 1e-9 * linalg.diagonal(normal) + 1e-9 / even**2  # it settles what the rows leave open
            inverse, _ = linalg.inverse_and_logdet(normal + ridge[..., None] * np.eye(count))
            return done + 1, linalg.matvec(inverse, total(squares[..., None] * weighted) + ridge * even)

        _, variances = while_loop(lambda state: state[0] < _REWEIGHTINGS, reweighted, (xp.int32(0), even))
        variances = (variances[0] if self.links_groups else variances).reshape(groups, -1)
        if any(matrices.shape[-1] > 1 for matrices in model.patterns):  # a negative estimate is then only rough
            variances = xp.maximum(variances, variances / 2)
        errors = xp.maximum(variances[:, -1], 1e-6 * even[:, -1])
        by_term = dict(zip(self.terms, variances.T, strict=False))
        of_subjects = xp.maximum(by_term.get(SUBJECT, 0 * errors), 0.0)
        return Moments(errors + of_subjects, of_subjects, errors[:, None, None], by_term)
