"""Finds the occasion that makes a sample covariance matrix singular, so that a refusal can name it."""

import numpy as np
from jaxtyping import Float

from eqjax.core.parameterization import Parameterization
from eqjax.data.container import Data
from eqjax.data.phrases import listed, quoted
from eqjax.design.counts import Counts
from eqjax.design.from_counts import design_of_counts, observed_counts
from eqjax.design.mean_kinds import FREE
from eqjax.design.rotations.dense import DENSE
from eqjax.design.sample import Block

_ROUNDING = 1e-13


def _constant(counts: Counts, block: Block, groups: list[int]) -> int | None:
    # The data are centred. With gaps a term may be one subject, who has no scatter of its own.
    spread = block.scatter if counts.aligned else block.spread(counts.subjects, 0.0)
    squares = np.einsum("gtii->i", np.asarray(spread)[groups])
    repeated = (counts.patterns * counts.subjects[..., None]).sum(1)[groups].max(0) > 1
    constant = (squares <= 1e-28 * squares.max()) & repeated
    return int(constant.argmax()) if constant.any() else None


def _first_relation(scatter: Float[np.ndarray, "p p"]) -> Float[np.ndarray, " p"] | None:
    """Return weights whose sum has no scatter, on as few of the first occasions as will do."""
    scale = np.sqrt(np.diag(scatter))
    correlation, sizes = scatter / scale / scale[:, None], range(2, len(scale) + 1)
    if np.linalg.eigvalsh(correlation)[0] >= _ROUNDING:
        return None
    size = next(size for size in sizes if np.linalg.eigvalsh(correlation[:size, :size])[0] < _ROUNDING)
    weights = np.pad(np.linalg.eigh(correlation[:size, :size])[1][:, 0], (0, len(scale) - size))
    return np.where(np.abs(weights) > 1e-6, weights / scale, 0.0)


def _related(counts: Counts, block: Block, groups: list[int]) -> np.ndarray | None:
    """Return occasions in a linear relation that holds for every subject who has them all."""
    patterns, subjects = counts.patterns[groups], counts.subjects[groups]
    scatter, means = np.asarray(block.scatter)[groups], np.asarray(block.mean)[groups]
    seen = patterns.max((0, 1)) > 0
    fullest = (patterns == seen).all(-1)
    matrix = scatter[fullest].sum(0)[np.ix_(seen, seen)]
    if (subjects[fullest] - 1).sum() < seen.sum() or not np.diag(matrix).all():
        return None
    if (relation := _first_relation(matrix)) is None:
        return None
    weights = np.zeros(counts.p)
    weights[seen] = relation
    has_all = np.min(patterns[..., weights != 0], -1) > 0
    gaps = [np.ptp(by_term[has] @ weights) for by_term, has in zip(means, has_all, strict=True) if has.any()]
    return np.flatnonzero(weights) if max(*gaps, weights @ scatter[has_all].sum(0) @ weights) < 1e-5 else None


def singularity(data: Data, model: Parameterization) -> str | None:
    """Name an occasion that makes one of a model's covariances singular in these data, if there is one."""
    slots = model.ties.slots[:, : model.covariance_rows]
    are_separate = len(np.unique(slots)) == slots.size
    if (
        data.has_repeats
        or data.exchangeable
        or not model.rotation.knows_occasions
        or not (model.pooled or are_separate)
    ):
        return None
    counts, occasions = observed_counts(DENSE, data), data.occasions
    sample, _ = design_of_counts(DENSE, counts, [FREE.name]).sample_of(data, FREE.name)
    places = {f"The covariance of group {label!r}": [group] for group, label in enumerate(data.groups)}
    if model.pooled:
        places = {"The pooled covariance": list(range(len(data.groups)))}
    for place, groups in places.items():
        if (constant := _constant(counts, sample[0], groups)) is not None:
            return f"{place} is singular: occasion {quoted(occasions[constant])} is constant."
        if (related := _related(counts, sample[0], groups)) is not None:
            *others, last = (quoted(occasions[i]) for i in related)
            return f"{place} is singular: occasion {last} is a linear function of {listed(others)}."
    return None


def with_cause(message: str, data: Data, model: Parameterization) -> str:
    """Return the message of a failed fit, with the occasion that may be its cause."""
    return " ".join(filter(None, [message, singularity(data, model)]))
