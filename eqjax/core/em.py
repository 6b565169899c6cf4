"""A start for an unstructured matrix with gaps or regressors, by the EM algorithm.

Newton's method crawls where a matrix is nearly singular and the start is not. An EM step does not depend on how well
the matrix is conditioned, and costs one gradient where a Newton step costs one for each parameter.
"""

from typing import NamedTuple

from jaxtyping import Array, Float, Int

from eqjax.backend import linalg
from eqjax.backend.inverses import General
from eqjax.backend.namespace import while_loop, xp
from eqjax.core.likelihood import normal_equations, restriction
from eqjax.core.parameterization import Parameterization
from eqjax.core.ties import Ties
from eqjax.design.sample import Sample

_MOST_STEPS = 40
_SMALL_CHANGE = 1e-3  # of a matrix, in units of itself

Matrices = Float[Array, "groups p p"]
Coefficients = Float[Array, "groups mean_rows"]


class _State(NamedTuple):
    matrices: Matrices  # the last that were found valid
    coefficients: Coefficients
    proposed: Matrices
    change: Float[Array, ""]
    steps: Int[Array, ""]


def helps(model: Parameterization) -> bool:
    """Say whether the model is unstructured, and the rough moments are not its maximum already."""
    first = model.blocks[0]
    return model.structure.saturated and not (first.observed is None and first.regressors is None)


def _least_squares(
    model: Parameterization, sample: Sample, inverse: General, coefficients: Coefficients
) -> tuple[Array | float, Coefficients]:
    """Return each term's generalised least squares mean, and its coefficients if the model has rows for them."""
    if model.restricted:
        (mean,), _ = restriction([inverse], model.blocks, sample, model.ties.joined)
        return (0.0 if mean is None else mean), coefficients
    if not model.mean_rows or (regressors := model.blocks[0].regressors) is None:
        return 0.0, coefficients
    information, pull = normal_equations([inverse.matrix], model.blocks, sample)
    coefficients, _ = Ties(model.ties.slots[:, model.covariance_rows :]).solve(information, pull[..., 0])
    return linalg.matvec(regressors, coefficients[:, None]), coefficients


def improved(
    model: Parameterization, sample: Sample, matrices: Matrices, coefficients: Coefficients
) -> tuple[Matrices, Coefficients]:
    """Return each group's matrix and coefficients after some steps, each of which raises the ML likelihood."""
    (design,), (block,) = model.blocks, sample
    seen = xp.ones(model.p, bool) if design.observed is None else design.observed
    copies = design.copies[..., None, None]

    def total(by_term: Array) -> Array:
        return by_term.sum((0, 1))[None] if model.pooled else by_term.sum(1)

    def advance(state: _State) -> _State:
        matrices = state.proposed
        inverse = General(linalg.keep(matrices[:, None], seen))
        mean, coefficients = _least_squares(model, sample, inverse, state.coefficients)
        precision = xp.where(linalg.outer(seen, seen), inverse.matrix, 0.0)
        excess = precision @ block.spread(design.copies, mean) @ precision - copies * precision
        relative = matrices @ total(excess) / total(xp.asarray(copies))
        step = relative @ matrices
        change = xp.sqrt(xp.abs((relative * relative.mT).sum()))
        is_valid = xp.isfinite(inverse.logdet.sum() + change)
        return _State(
            xp.where(is_valid, matrices, state.matrices),
            xp.where(is_valid, coefficients, state.coefficients),
            matrices + (step + step.mT) / 2,
            xp.where(is_valid, change, 0.0),
            state.steps + 1,
        )

    first = _State(matrices, coefficients, matrices, xp.ones(()), xp.zeros((), int))
    last = while_loop(lambda state: (state.change > _SMALL_CHANGE) & (state.steps < _MOST_STEPS), advance, first)
    return last.matrices, last.coefficients
