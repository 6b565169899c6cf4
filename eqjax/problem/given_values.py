"""Parameter values as users give them: shaped, checked against their domains, and made into covariances."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from eqjax.backend.aliases import SameKind
from eqjax.backend.precision import is_traced
from eqjax.backend.programs import Program, to_host
from eqjax.design.design import Design
from eqjax.design.rotations.dense import DENSE
from eqjax.design.rotations.rotation import Covariances, Params, Rotation
from eqjax.errors import DataError
from eqjax.models.domains import Domain
from eqjax.models.structure import Structure


def listed(value: object) -> list[Any]:
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value]


def as_value(name: str, given: object, shape: tuple[int, ...]) -> np.ndarray:
    try:
        value = np.asarray(given, float)
    except (TypeError, ValueError):
        value = None
    if value is None or value.shape not in (shape, () if len(shape) < 2 else shape):
        wanted = f"an array of shape {shape}" if shape else "a number"
        raise DataError(f"{name!r} takes {wanted}, or one for each group, not {given!r}.")
    return np.broadcast_to(value, shape)


def by_group(name: str, given: object, shape: tuple[int, ...], groups: int) -> SameKind:
    """Return a parameter as [groups, *shape]. A value that has the parameter's own shape is that of every group."""
    if is_traced(given):  # its positions take the same path as numbers would
        value = jax.numpy.asarray(given, float)
        return value.ravel()[by_group(name, np.arange(value.size).reshape(value.shape), shape, groups).astype(int)]
    items = listed(given)
    if np.iterable(given) and len(items) == groups and np.array(items, object).shape != shape:
        return np.array([as_value(name, value, shape) for value in items])
    return np.broadcast_to(as_value(name, given, shape), (groups, *shape))


def require_inside(what: str, name: str, value: np.ndarray, domain: Domain, p: int) -> None:
    if not (np.isfinite(value).all() and domain.contains(value, p)):
        shown = np.array2string(value, threshold=8)
        raise DataError(f"{what} {name} = {shown} is outside the parameter space: it must be {domain.describe(p)}.")


def checked_params(
    what: str, structure: Structure, given: Mapping[str, Any], design: Design, groups: tuple[str, ...]
) -> dict[str, np.ndarray]:
    """Return each of the structure's parameters, [groups, ...]."""
    params = {}
    for name, domain in structure.domains.items():
        if name not in given:
            raise DataError(f"No value for {name!r}. {structure.name} needs {', '.join(structure.domains)}.")
        params[name] = by_group(name, given[name], domain.shape(design.p), len(groups))
        if is_traced(params[name]):
            continue
        for label, value, size in zip(groups, params[name], design.domain_sizes(structure.rotation), strict=True):
            require_inside(f"In group {label!r}, {what}", name, value, domain, size)
    for name, members in design.linked_groups(structure.terms):
        if not is_traced(params[name]) and np.ptp(params[name][members]) > 0:
            raise DataError(f"The groups have levels in common, so {what} {name} must be one value for them all.")
    return params


@Program
def _covariances(
    params: Params, patterns: Sequence[Array], times: Array, *, structure: Structure, rotation: Rotation
) -> Covariances:
    return rotation.covariances(structure, params, patterns, times)


def block_covariances(structure: Structure, params: Mapping[str, np.ndarray], design: Design) -> list[np.ndarray]:
    """Return the covariance of each of the design's blocks, as [groups, terms or 1, size, size]."""
    times = design.structure_times if design.rotation.knows_occasions else None  # one program serves every p
    arrays = dict(params), design.patterns, times
    return list(to_host(_covariances(*arrays, structure=structure, rotation=design.rotation)))


def matrices(structure: Structure, params: Mapping[str, np.ndarray], design: Design) -> np.ndarray:
    """Return the whole covariance matrices, as [groups, occasions, occasions]."""
    (block,) = to_host(_covariances(dict(params), (), design.structure_times, structure=structure, rotation=DENSE))
    return block[:, 0]
