"""Separable covariances: the Kronecker product of a structure for each of two factors."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple, NoReturn

import jax.numpy as jnp
import numpy as np
from jax import Array

from eqjax.backend import linalg
from eqjax.backend.namespace import while_loop, xp
from eqjax.data.factors import Factor, Factors, is_full_grid
from eqjax.design.rotations.rotation import Moments
from eqjax.errors import DataError
from eqjax.models.domains import Domain, Interval, Positive
from eqjax.models.identity import fingerprinted
from eqjax.models.matrix_domains import CovarianceMatrix, LineCovariance, Semidefinite
from eqjax.models.structure import Params, Structure

_SIDES = "first", "second"
_MOST_ROUNDS, _SMALL_CHANGE = 40, 1e-7
_KEPT = 256


def _no_factors(*_: object, **__: object) -> NoReturn:
    raise DataError(
        "A separable structure needs two factors within a subject. Name both columns, as in "
        "occasion=['side', 'visit'], or an instrument with its occasions. In a simulation, give their levels, as in "
        "p=[2, 3]."
    )


def _named(by_part: tuple[Mapping[str, object], ...]) -> dict:  # type: ignore[type-arg]
    return {f"{side}_{name}": value for side, own in zip(_SIDES, by_part, strict=True) for name, value in own.items()}


@lru_cache(_KEPT)
def product(first: Structure, second: Structure) -> Structure:
    """Return the structure before it has met a design. `on_factors` then gives its parameters their sizes."""
    for part in first, second:
        if part.parts or part.rotation.terms or part.rotation.instruments:
            raise DataError(f"{part.name} is no covariance of one factor's levels, so it cannot be part of a product.")
    name, is_users = f"separable({first.name}, {second.name})", first.user_defined or second.user_defined
    domains, rebuild = _named((first.domains, second.domains)), (product, (first, second))
    return Structure(name, _no_factors, domains, is_users, parts=(first, second), rebuild=rebuild)


def _constant(value: int, _: int) -> int:
    return value


def _at_levels(domain: Domain, levels: int) -> Domain:
    """Return the domain with the size and the bounds that it has at so many levels, whatever p is."""
    if isinstance(domain, LineCovariance):  # the design's own times are not this factor's
        domain = Semidefinite(2, domain.power)
    if isinstance(domain, Interval):
        lower, upper = domain.bounds(levels)
        domain = replace(domain, lower=lower, upper=upper)
    return replace(domain, size=partial(_constant, shape[0])) if (shape := domain.shape(levels)) else domain


def _scale_of(structure: Structure) -> str | None:
    """Return a parameter whose first entry grows with the data's unit, and so can stand for the scale."""
    own = {name: domain for name, domain in structure.domains.items() if domain.power}
    fit = [name for name, domain in own.items() if isinstance(domain, Positive | CovarianceMatrix)]
    return min(fit, key=lambda name: own[name].closed, default=None)


class _Flips(NamedTuple):
    first: Array
    second: Array
    change: Array
    rounds: Array


def _nearest_factors(matrix: Array, factors: Factors) -> tuple[Array, Array]:
    """Return two matrices whose product is near this one. On a full grid it is the ML estimate (Dutilleul 1999)."""
    rows, columns = (np.eye(len(own.labels))[list(own.of_occasion)] for own in factors)

    def given(weights: Array, levels: np.ndarray, others: np.ndarray) -> Array:
        counts = np.sqrt(levels.sum(0))
        return levels.T @ (matrix * (others @ weights @ others.T)) @ levels / np.outer(counts, counts)

    def flip(state: _Flips) -> _Flips:
        second = given(linalg.inverse_and_logdet(state.first)[0], columns, rows)
        first = given(linalg.inverse_and_logdet(second)[0], rows, columns)
        return _Flips(first, second, xp.abs(first - state.first).max() / first.max(), state.rounds + 1)

    def is_moving(state: _Flips) -> Array:
        return (state.change > _SMALL_CHANGE) & (state.rounds < _MOST_ROUNDS)

    first, second = given(xp.eye(columns.shape[1]), rows, columns), given(xp.eye(rows.shape[1]), columns, rows)
    start = _Flips(first, second / linalg.diagonal(matrix).mean(), xp.ones(()), xp.zeros((), int))
    return (while_loop(is_moving, flip, start) if is_full_grid(factors) else start)[:2]


def _start_of(part: Structure, factor: Factor, matrix: Array) -> Params:
    assert part.starts is not None
    size, variance = len(matrix), linalg.diagonal(matrix).mean()
    covariance = (matrix.sum() - size * variance) / max(size * (size - 1), 1)
    return part.starts(Moments(variance, covariance, matrix), xp.asarray(np.array(factor.times)))[0]


@lru_cache(_KEPT)
def _on_factors(first: Structure, second: Structure, factors: Factors) -> Structure:
    parts = first, second
    domains = [
        {name: _at_levels(domain, len(factor.labels)) for name, domain in part.domains.items()}
        for part, factor in zip(parts, factors, strict=True)
    ]
    # Both parts would otherwise carry the scale. The second gives it up, unless only the first can.
    scales = list(map(_scale_of, parts))
    have_units = all(any(domain.power for domain in own.values()) for own in domains)
    without = next((side for side in (1, 0) if have_units and scales[side]), None)
    if without is not None:
        held = scales[without]
        domains[without] = {
            name: replace(own, power=0.0, holds_first=name == held) for name, own in domains[without].items()
        }
    elif any(units := [any(domain.power for domain in own.values()) for own in domains]):
        side = units.index(False) if False in units else None
        if side is not None and all(isinstance(own, Interval) or not own.elementwise for own in domains[side].values()):
            domains[side] = {name: replace(own, power=0.0) for name, own in domains[side].items()}
        else:  # neither is known to be free of the unit, so the product is fitted in the data's own
            domains = [{name: replace(own, power=None) for name, own in each.items()} for each in domains]

    def covariance(times: Array, **params: Array) -> Array:
        matrices = []
        for side, part, factor in zip(_SIDES, parts, factors, strict=True):
            matrix = part.function(jnp.array(factor.times), **{name: params[f"{side}_{name}"] for name in part.domains})
            levels = np.eye(len(factor.labels))[list(factor.of_occasion)]
            matrices.append(matrix if is_full_grid(factors) else levels @ matrix @ levels.T)
        return jnp.kron(*matrices) if is_full_grid(factors) else jnp.multiply(*matrices)

    def starts(moments: Moments, times: Array) -> list[Params]:
        matrices = list(_nearest_factors(moments.matrix, factors))
        if without is not None:
            name = str(scales[without])
            value = xp.asarray(_start_of(parts[without], factors[without], matrices[without])[name]).ravel()[0]
            matrices[without], matrices[1 - without] = matrices[without] / value, matrices[1 - without] * value
        return [_named(tuple(map(_start_of, parts, factors, matrices)))]

    return replace(
        product(first, second),
        function=covariance,
        domains=_named(tuple(domains)),
        fingerprint=repr((first.fingerprint, second.fingerprint, [(own.times, own.of_occasion) for own in factors])),
        opaque=first.opaque or second.opaque,
        starts=starts if first.starts and second.starts else None,
        rebuild=(_on_factors, (first, second, factors)),
    )


def on_factors(structure: Structure, factors: Factors | None) -> Structure:
    """Return a `product` as it computes now, on these factors."""
    if factors is None or structure.parts is None:
        _no_factors()
    first, second = (
        fingerprinted(part, np.array(own.times)) for part, own in zip(structure.parts, factors, strict=True)
    )
    return _on_factors(first, second, factors)
