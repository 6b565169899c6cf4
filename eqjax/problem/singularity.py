"""Finds the occasion that makes a sample covariance matrix singular, so that a refusal can name it."""

import numpy as np
from jaxtyping import Float

from eqjax.data.phrases import listed, quoted
from eqjax.design.sample import Sample
from eqjax.problem.problem import Problem

_ROUNDING = 1e-13


def _dependence(scatter: Float[np.ndarray, "p p"], labels: list[str]) -> str | None:
    """The first occasion that those before it determine."""
    scale = np.sqrt(np.diag(scatter))
    correlation = scatter / scale / scale[:, None]

    def is_singular(size: int) -> bool:
        return bool(np.linalg.eigvalsh(correlation[:size, :size])[0] < _ROUNDING)

    if not is_singular(len(labels)):
        return None
    size = next(size for size in range(2, len(labels) + 1) if is_singular(size))
    weights = np.abs(np.linalg.eigh(correlation[:size, :size])[1][:-1, 0])
    others = listed(quoted(labels[i]) for i in np.flatnonzero(weights > 1e-6 * weights.max()))
    return f"occasion {quoted(labels[size - 1])} is a linear function of {others}"


def singularity(problem: Problem, sample: Sample, occasions: tuple[str, ...]) -> str | None:
    """In words, for the first of the alternative's covariances whose sample has such an occasion."""
    design, model = problem.design, problem.alternative
    if not design.rotation.knows_occasions:
        return None
    places = {f"The covariance of group {label!r}": [group] for group, label in enumerate(problem.groups)}
    if model.pooled:
        places = {"The pooled covariance": list(range(len(problem.groups)))}
    for place, groups in places.items():
        scatter, patterns = np.asarray(sample[0].scatter)[groups], design.patterns[groups]
        freedom = np.maximum(design.subjects[groups] - 1, 0)
        squares = np.einsum("gtii->i", scatter)
        spread = np.einsum("gtii->i", np.asarray(sample[0].spread(design.subjects, 0.0))[groups])
        squares = squares if design.aligned else spread  # the data are centred, and a term may be one subject
        observations = (patterns * design.subjects[groups, :, None]).sum(1)
        constant = (squares <= 1e-28 * squares.max()) & (observations > 1).any(0)
        if constant.any():
            return f"{place} is singular: occasion {quoted(occasions[constant.argmax()])} is constant."
        seen = patterns.max((0, 1)) > 0
        fullest = (patterns == seen).all(-1)
        matrix = scatter[fullest].sum(0)[np.ix_(seen, seen)]
        labels = [label for label, kept in zip(occasions, seen, strict=True) if kept]
        if freedom[fullest].sum() >= seen.sum() and np.diag(matrix).all() and (found := _dependence(matrix, labels)):
            return f"{place} is singular: {found}."
    return None
