"""`Likelihood`: the engine's log-likelihood and its derivatives, in the parameters as they are named."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eqjax import limits
from eqjax.engine import likelihood
from eqjax.errors import DataError, require_choice
from eqjax.inference.estimates import loglik_constant
from eqjax.models.domains import CovarianceMatrix, Domain, SymmetricMatrix
from eqjax.models.model import Hypothesis, Model
from eqjax.models.named import question
from eqjax.models.structure import Structure
from eqjax.numerics import linalg
from eqjax.numerics.runtime import float64
from eqjax.problem.binding import Setting, bind
from eqjax.problem.observed import as_data, require_kind
from eqjax.problem.problem import request
from eqjax.problem.values import by_group, checked_params
from eqjax.sufficient.design import observed_design
from eqjax.sufficient.sample import Block, Sample, likelihood_blocks, observed_sample

Params = Mapping[str, Any]


@cache
def _unmapped(structure: Structure) -> Structure:
    """The same structure with its parameters as their own coordinates."""
    domains = structure.domains.items()
    plain = {
        name: SymmetricMatrix() if isinstance(kind, CovarianceMatrix) else Domain(kind.size) for name, kind in domains
    }
    return replace(structure, domains=plain, rebuild=None)


class Likelihood:
    """The log-likelihood of one structure on one data set, with every derivative by autodiff.

    Each method takes parameters like `result.alternative.params`. Under ML they may also hold "mean", each
    group's mean coefficients; left out, those take their best values for the given covariance. Skovgaard's
    delta belongs to a pair of fits: see `result.tests["w_star"].details["log_delta"]`.

    Attributes:
        names: The order of the score and the informations: parameter by parameter, and within it by group.
    """

    @float64()
    def __init__(self, data: Any, structure: Structure, *, mean: str = "constant", estimator: str = "ml") -> None:
        data, model = as_data(data), Model(structure)
        asked = request(question(Hypothesis(model, model)), mean, estimator)
        rotation = asked.rotation(aligned=False)
        require_kind(data, asked, rotation)
        design, members = observed_design(data, rotation)
        self._setting = Setting(design, data.groups, estimator == "reml", False, 1.0, np.ones(len(data.n)))
        self._bound = bound = bind(model, mean, self._setting)
        self._layout = layout = bound.spec.layout
        limits.require_parameters(str(model), 0, 0, layout.size)
        self._family = replace(bound.spec.family, structure=_unmapped(structure))
        self._frame = bound.frame._replace(origin=0 * bound.frame.origin, width=np.ones_like(bound.frame.width))
        self._blocks = likelihood_blocks(observed_sample(data, design, members, None)[0], rotation, mean, True)

        labels = bound.labels()
        labels = [name + f"[{row - labels.index(name)}]" * (labels.count(name) > 1) for row, name in enumerate(labels)]
        names = {
            slot: labels[row] + ("" if layout.tied[row, group] else f" ({data.groups[group]})")
            for (row, group), slot in np.ndenumerate(layout.slots)
        }
        self.names = tuple(names[slot] for slot in range(layout.size))

    def _point(self, params: Params) -> Array:
        family, setting = self._family, self._setting
        structure = self._bound.model.structure
        for name in params:
            require_choice("parameter", name, [*structure.domains, *["mean"] * (family.mean_rows > 0)])
        values = checked_params("the given", structure, params, setting.design, setting.groups)
        parts = [kind.pack(jnp.moveaxis(values[name], 0, -1), family.p) for name, kind, _ in family.parameters()]
        means = by_group("mean", params.get("mean", 0.0), (family.mean_rows,), len(setting.groups))
        point = jnp.concatenate([*parts, means.T])[..., None]
        if "mean" in params or not family.mean_rows:
            return point
        # The log-likelihood is quadratic in the mean, so one Newton step in it alone reaches the maximum.
        expansion = likelihood.expand(family, point, self._frame, self._blocks)
        moving = jnp.broadcast_to(linalg.lanewise(family.is_mean, 3), point.shape)
        return point + self._layout.solve(linalg.keep(expansion.information, moving), moving * expansion.score).step

    def _expansion(self, params: Params) -> likelihood.Expansion:
        return likelihood.expand(self._family, self._point(params), self._frame, self._blocks)

    @float64()
    def loglik(self, params: Params) -> float:
        """With the 2 pi constant; under REML, as nlme defines it."""
        return float(self._expansion(params).value.sum()) + loglik_constant(self._bound, self._setting)

    @float64()
    def score(self, params: Params) -> np.ndarray:
        """The gradient of the log-likelihood."""
        return np.array(self._layout.gather(self._expansion(params).score)[:, 0, 0])

    @float64()
    def observed_information(self, params: Params) -> np.ndarray:
        """Minus the Hessian of the log-likelihood."""
        return np.array(self._layout.dense(self._expansion(params).information)[..., 0, 0])

    @float64()
    def expected_information(self, params: Params) -> np.ndarray:
        """Fisher's information."""
        information = likelihood.fisher_information(self._family, self._point(params), self._frame)
        return np.array(self._layout.dense(information)[..., 0, 0])

    def _sums(self, blocks: Sample) -> list[Block]:
        """Sums, and sums of squares and products, in place of means and scatters."""
        return [
            block
            if block.mean is None
            else Block(term.count * block.mean, block.scatter + term.count * linalg.outer(block.mean, block.mean))
            for term, block in zip(self._frame.terms, blocks, strict=True)
        ]

    def _cells(self) -> list[Block]:
        """Which entries of the sums are statistics: the observed ones, and one triangle of each square."""
        if self._setting.reml:
            raise DataError("The canonical form is that of the full likelihood. Use estimator='ml'.")
        cells = []
        for term, block in zip(self._frame.terms, self._blocks, strict=True):
            seen = np.broadcast_to(
                (term.count > 0) & (True if term.observed is None else term.observed), block.scatter.shape[1:]
            )
            triangle = seen[:, None] & seen[None] & linalg.lanewise(np.tri(len(seen), dtype=bool), 5)
            cells.append(Block(None if block.mean is None else seen, triangle))
        return cells

    def _flat(self, sums: list[Block]) -> Array:
        return jnp.concatenate(jax.tree.leaves(jax.tree.map(lambda cells, values: values[cells], self._cells(), sums)))

    def _blocks_at(self, flat: Array) -> Sample:
        """The inverse of `_flat` and `_sums`."""
        masks, tree = jax.tree.flatten(self._cells())
        pieces = jnp.split(flat, np.cumsum([mask.sum() for mask in masks])[:-1])
        sums = jax.tree.unflatten(
            tree, [jnp.zeros(mask.shape).at[mask].set(piece) for mask, piece in zip(masks, pieces, strict=True)]
        )
        blocks = []
        for term, (total, lower) in zip(self._frame.terms, sums, strict=True):
            squares = jnp.where(linalg.identity_like(lower), lower, lower + linalg.transpose(lower))
            mean = None if total is None else total / np.maximum(term.count, 1)
            blocks.append(Block(mean, squares if mean is None else squares - term.count * linalg.outer(mean, mean)))
        return tuple(blocks)

    @float64()
    def sufficient_statistics(self) -> np.ndarray:
        """t: for each block of the rotated data, its sums, and then its sums of squares and products.

        For compound symmetry with a constant mean these are, each by group, the sums of sqrt(p) times the
        subject means, their sums of squares, and the sums of squares within subjects.
        """
        return np.array(self._flat(self._sums(self._blocks)))

    @float64()
    def canonical_parameter(self, params: Params) -> np.ndarray:
        """The derivative of the log-likelihood in t, in which it is linear."""
        point = self._point(params)
        slope = jax.grad(lambda t: likelihood.loglik(self._family, point, self._frame, self._blocks_at(t)).sum())
        return np.array(jax.jit(slope)(self.sufficient_statistics()))

    @float64()
    def tau(self, params: Params) -> np.ndarray:
        """The expectation of t."""
        return np.array(
            self._flat(self._sums(likelihood.expected_blocks(self._family, self._point(params), self._frame)))
        )

    @float64()
    def omega(self, params: Params) -> np.ndarray:
        """The covariance of t: the inverse of the canonical parameter's derivative in tau."""

        def saturated(t: Array, tau: Array) -> Array:
            value = jnp.zeros(())
            for term, data, truth in zip(self._frame.terms, self._blocks_at(t), self._blocks_at(tau), strict=True):
                seen = (term.count > 0) & (
                    np.ones((len(truth.scatter), 1, 1, 1), bool) if term.observed is None else term.observed
                )
                precision, logdet = linalg.inverse_and_logdet(
                    linalg.keep(truth.scatter / np.maximum(term.count, 1), seen)
                )
                residual = None if data.mean is None else data.mean - truth.mean
                value += likelihood.block_loglik(precision, logdet, term.count, residual, data.scatter).sum()
            return value

        tau = self.tau(params)
        limits.require_parameters("saturated in every pattern of gaps", 0, 0, len(tau))
        return np.linalg.inv(np.asarray(jax.jit(jax.jacfwd(jax.grad(saturated), argnums=1))(tau, tau)))
