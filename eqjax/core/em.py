"""A start for an unstructured matrix with gaps or regressors, by the EM algorithm.

Newton's method crawls where a matrix is nearly singular and the start is not. An EM step does not depend on how well
the matrix is conditioned, and costs one gradient where a Newton step costs one for each parameter.
"""

from typing import NamedTuple

from jaxtyping import Array, Float, Int

from eqjax.backend import linalg
from eqjax.backend.aliases import Tensor
from eqjax.backend.inverses import General
from eqjax.backend.namespace import while_loop, xp
from eqjax.core.likelihood import least_squares, normal_equations
from eqjax.core.parameterization import Parameterization
from eqjax.core.ties import Ties
from eqjax.design.sample import Sample

_MOST_STEPS = 80
_SMALL_CHANGE = 1e-7  # of a matrix, in units of itself; from there one Newton step is enough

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


def reaches_maximum(model: Parameterization) -> bool:
    """Say whether enough of its steps would end at the maximum, which they do where nothing constrains the matrices."""
    return helps(model) and bool((model.ties.free & ~model.ties.tied).all()) and model.equations is None


def _spread(
    model: Parameterization, sample: Sample, inverse: General, coefficients: Coefficients
) -> tuple[Tensor, Coefficients]:
    """Return each term's scatter about its generalised least squares mean, and the coefficients if they are rows.

    REML adds what the mean's own errors take out of that scatter.
    """
    (design,), (block,) = model.blocks, sample
    if (regressors := design.regressors) is None or not (model.restricted or model.mean_rows):
        return block.spread(design.copies, 0.0), coefficients
    if not model.restricted:
        information, pull = normal_equations([inverse.matrix], model.blocks, sample)
        coefficients, _ = Ties(model.ties.slots[:, model.covariance_rows :]).solve(information, pull[..., 0])
        return block.spread(design.copies, linalg.matvec(regressors, coefficients[:, None])), coefficients
    if block.mean is None:  # expected statistics, from which no mean has taken anything
        return block.scatter, coefficients
    covariance, _, pull = least_squares([inverse], model.blocks, sample, model.ties.joined)
    loadings = regressors @ covariance[:, None]
    taken = design.copies[..., None, None] * (loadings @ regressors.mT)
    return block.spread(design.copies, (loadings @ pull[:, None])[..., 0]) + taken, coefficients


def improved(
    model: Parameterization, sample: Sample, matrices: Matrices, coefficients: Coefficients
) -> tuple[Matrices, Coefficients]:
    """Return each group's matrix and coefficients after some steps, each of which raises the likelihood."""
    (design,) = model.blocks
    seen = xp.ones(model.p, bool) if design.observed is None else design.observed
    copies = design.copies[..., None, None]

    def total(by_term: Array) -> Array:
        return by_term.sum((0, 1))[None] if model.pooled else by_term.sum(1)

    def advance(state: _State) -> _State:
        matrices = state.proposed
        inverse = General(linalg.keep(matrices[:, None], seen))
        spread, coefficients = _spread(model, sample, inverse, state.coefficients)
        precision = xp.where(linalg.outer(seen, seen), inverse.matrix, 0.0)
        excess = precision @ spread @ precision - copies * precision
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
