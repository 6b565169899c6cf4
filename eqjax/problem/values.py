"""Parameter values as users give them, shaped and checked against their domains."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from eqjax.errors import DataError
from eqjax.models.domains import Domain
from eqjax.models.structure import Structure
from eqjax.sufficient.design import Design


def listed(value: Any) -> list[Any]:
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value]


def domain_sizes(design: Design, rotation: str) -> np.ndarray:
    """The p that sets each group's bounds: a negative equicorrelation need only suit its largest cluster."""
    return design.sizes.max(0) if rotation == "exchangeable" else np.full(len(design.n), design.p)


def as_value(name: str, given: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        value = np.asarray(given, float)
    except (TypeError, ValueError):
        value = None
    if value is None or value.shape not in (shape, () if len(shape) < 2 else shape):
        wanted = f"an array of shape {shape}" if shape else "a number"
        raise DataError(f"{name!r} takes {wanted}, or one for each group, not {given!r}.")
    return np.broadcast_to(value, shape)


def by_group(name: str, given: Any, shape: tuple[int, ...], groups: int) -> np.ndarray:
    """[groups, *shape]. A value that has the parameter's own shape is that of every group."""
    each = listed(given)
    if np.iterable(given) and len(each) == groups and np.array(each, object).shape != shape:
        return np.array([as_value(name, value, shape) for value in each])
    return np.broadcast_to(as_value(name, given, shape), (groups, *shape))


def require_inside(what: str, name: str, value: np.ndarray, domain: Domain, p: int) -> None:
    if not (np.isfinite(value).all() and domain.contains(value, p)):
        shown = np.array2string(value, threshold=8)
        raise DataError(f"{what} {name} = {shown} is outside the parameter space: it must be {domain.describe(p)}.")


def checked_params(
    what: str, structure: Structure, given: Mapping[str, Any], design: Design, groups: tuple[str, ...]
) -> dict[str, np.ndarray]:
    """Each of the structure's parameters, [groups, ...]."""
    params = {}
    for name, domain in structure.domains.items():
        if name not in given:
            raise DataError(f"No value for {name!r}. {structure.name} needs {', '.join(structure.domains)}.")
        params[name] = by_group(name, given[name], domain.shape(design.p), len(groups))
        for label, value, size in zip(groups, params[name], domain_sizes(design, structure.rotation), strict=True):
            require_inside(f"In group {label!r}, {what}", name, value, domain, size)
    return params
