"""Starting points: a built-in structure's own from rough moments, or the best of a spread of guesses."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from eqjax.backend import linalg
from eqjax.backend.aliases import Tensor
from eqjax.backend.namespace import at, vmap, while_loop, xp
from eqjax.core import em
from eqjax.core.likelihood import loglik
from eqjax.core.parameterization import Parameterization
from eqjax.core.ties import Point
from eqjax.design.rotations.rotation import Moments
from eqjax.design.sample import Sample
from eqjax.models.domains import Interval, Positive
from eqjax.models.matrix_domains import CorrelationMatrix, CovarianceMatrix, SymmetricMatrix

GUESSES = 24
_FAR_ABOVE = 2.5  # in logarithmic coordinates


class _Guessing(NamedTuple):
    tried: Array | int
    best: Point
    highest: Float[Array, " units"]


def _rough_mean(model: Parameterization, sample: Sample) -> Float[Array, "groups columns"]:
    """Return the coefficients by least squares, column by column.

    The columns are orthogonal, or else the data are centred.
    """
    sums = squares = xp.zeros(model.origin.shape)
    for design, block in zip(model.blocks, sample, strict=True):
        if model.mean_rows and design.regressors is not None:
            assert block.mean is not None  # a block with regressors keeps its mean
            weighted = design.copies[..., None, None] * design.regressors.mT
            before = (0, 0), (model.covariance_rows, 0)
            sums = sums + xp.pad(linalg.matvec(weighted, block.mean).sum(1), before)
            squares = squares + xp.pad((weighted * design.regressors.mT).sum((1, 3)), before)
    if model.mean_rows:
        sums = model.ties.pool(sums) / xp.maximum(model.ties.pool(squares), 1e-30)
    return sums[:, model.covariance_rows :]


def _rough_moments(model: Parameterization, sample: Sample, coefficients: Array) -> Moments:
    def total(by_term: Tensor) -> Array:
        own = by_term.sum(1)
        return xp.where(model.pooled, own.sum(0, keepdims=True), own)

    def ratio(sums: Tensor, counts: Tensor) -> Array:
        return total(sums) / xp.maximum(total(counts), 1e-30)

    spreads = []
    for design, block in zip(model.blocks, sample, strict=True):
        centre: Array | float = 0.0
        if model.mean_rows and design.regressors is not None:
            centre = linalg.matvec(design.regressors, coefficients[:, None])
        spreads.append(block.spread(design.copies, centre))
    return model.rotation.moments(model, ratio, spreads)


def _own_entries(model: Parameterization, sample: Sample) -> list[Point]:
    """Return starting values for each group, before any tie."""
    coefficients = _rough_mean(model, sample)
    moments = _rough_moments(model, sample, coefficients)
    groups = len(coefficients)
    if em.helps(model):
        matrices, coefficients = em.improved(model, sample, moments.matrix, coefficients)
        moments = moments._replace(matrix=matrices)

    def with_means(entries: Array) -> Point:
        return xp.concatenate([xp.broadcast_to(entries, (groups, model.covariance_rows)), coefficients], -1)

    def packed(params: Mapping[str, Array]) -> Array:
        return xp.concatenate([domain.pack(params[name], model.p) for name, domain, _ in model.parameters()], -1)

    if (own_starts := model.structure.starts) is not None:
        starts = vmap(lambda of_group: own_starts(of_group, xp.asarray(model.times)), moments)
        return [with_means(packed(start)) for start in starts]

    def keep_best(state: _Guessing) -> _Guessing:
        entries = with_means(guess(model, moments.variance, state.tried))
        height = model.ties.by_unit(loglik(model, model.coordinates(entries), sample))
        return _Guessing(
            tried=state.tried + 1,
            best=xp.where((height > state.highest)[:, None], entries, state.best),
            highest=xp.fmax(height, state.highest),
        )

    units = groups if model.ties.separable else 1
    first = _Guessing(tried=0, best=xp.zeros(model.origin.shape), highest=xp.full(units, -xp.inf))
    return [while_loop(lambda state: state.tried < GUESSES, keep_best, first).best]


def _with_one_component_large(model: Parameterization, start: Point) -> list[Point]:
    """Return a start for each variance component in the equations, far above the others.

    A component with few levels can grow at little cost to meet an equation, and that is a maximum of its own.
    """
    is_component = model.flags(lambda domain: domain.closed)
    large = xp.where(is_component, start, 0.0).max() + _FAR_ABOVE
    rows = np.flatnonzero(is_component & model.in_equations)
    return [xp.where(model.ties.free & (np.arange(len(is_component)) == row), large, start) for row in rows]


def starting_points(model: Parameterization, sample: Sample) -> list[Point]:
    """Return the starts of the climbs. Where there are rival maxima, the first two lie below and above them all."""
    first, *others = _own_entries(model, sample)
    rest = list(map(model.coordinates, others))
    if model.equations is not None and model.structure.terms:
        rest += _with_one_component_large(model, model.coordinates(first))
    if not model.has_rivals:
        return [model.coordinates(first), *rest]
    scales = model.flags(lambda domain: isinstance(domain, Positive))
    tied = model.ties.tied
    correlations = model.bounded & ~tied
    linked = scales & (tied | model.in_equations)
    low, high = (model.coordinates(xp.where(linked, end, first)) for end in (first.min(0), first.max(0)))
    raised = xp.where(scales, model.entries(high) / first, 1.0).max(-1, keepdims=True)
    high_correlations = xp.maximum(high, 0.0) + 0.5 + xp.log(xp.maximum(raised, 1.0))
    return [low, xp.where(correlations, high_correlations, high), *rest]


def guess(
    model: Parameterization, variance: Float[Tensor, " #groups"], index: Array | int
) -> Float[Array, "groups entries"]:
    """Return one of GUESSES values of a structure's entries, sized by the data's variance and the times' spacing."""

    def chosen(table: np.ndarray) -> Array:
        return at(table.astype(float), index)

    generator = np.random.default_rng(0)
    log_variance = xp.log(variance)[:, None]
    spacing = xp.log(xp.abs(xp.diff(model.times)).mean()) if model.p > 1 else 0.0
    parts = []
    for _, domain, rows in model.parameters():
        spread = generator.normal(size=(GUESSES, 1)) + 0.3 * generator.normal(size=(GUESSES, rows.stop - rows.start))
        by_time = generator.choice([0, 0, 1, -1, 2], GUESSES)
        by_variance = generator.choice([0, 0.5, 1], GUESSES)
        # The first guess is the plain one: no noise, and the size of the variance.
        spread[0] = by_time[0] = 0
        by_variance[0] = 1
        noise = chosen(spread)
        size = chosen(by_time) * spacing
        if isinstance(domain, Interval):
            parts.append(model.origin[:, rows] + model.width[:, rows] * domain.forward(1.5 * noise + size))
            continue
        if isinstance(domain, CorrelationMatrix):
            parts.append(domain.forward(0.3 * noise)[None])
            continue
        if domain.power is None:
            size = size + chosen(by_variance) * log_variance
        else:
            size = domain.power / 2 * log_variance + (size if domain.power == 0 else 0.0)
        if isinstance(domain, SymmetricMatrix):
            matrix = CovarianceMatrix().forward(0.3 * noise)
            parts.append(
                matrix / matrix[:1] * (xp.ones((1, 1)) if domain.holds_first else xp.exp(size + 0 * log_variance))
            )
        elif isinstance(domain, Positive):
            parts.append(xp.exp(size + noise * (0.7 if domain.power else 1.5)))
        elif not domain.elementwise:  # autocorrelations
            parts.append(domain.forward(noise)[None])
        elif domain.power is None:  # the parameter may be a logarithm itself
            parts.append(size + 0.5 * noise + 0.2)
        else:
            parts.append(xp.exp(size) * (0.4 * noise + 0.3))
    return xp.concatenate([xp.broadcast_to(part, (len(model.origin), part.shape[-1])) for part in parts], -1)
