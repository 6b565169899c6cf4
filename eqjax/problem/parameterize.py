"""One model put on one design: its ties as slots, and its domains and counts as numbers."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from eqjax import limits
from eqjax.core.parameterization import Parameterization
from eqjax.core.ties import FIXED, Ties
from eqjax.design.design import Design
from eqjax.design.sample import BlockDesign
from eqjax.errors import DataError, require_choice
from eqjax.models.domains import Interval
from eqjax.models.model import Model
from eqjax.problem.given_values import as_value, require_inside

Labels = Int[np.ndarray, "groups rows"]
Numbers = Float[np.ndarray, "groups rows"]


def parameterize(
    model: Model,
    mean: str,
    design: Design,
    groups: tuple[str, ...],
    *,
    reml: bool,
    absorb: bool,
    narrower: bool = False,
) -> Parameterization:
    """In the data's own unit. With `absorb`, means that are the sample means are left out of the fit."""
    structure, rotation = model.structure, design.rotation
    entries = [domain.entries(design.p) for domain in structure.domains.values()]
    limits.require_parameters(str(model), sum(entries), len(groups), 0)

    blocks, shared = design.blocks(mean, reml=reml, absorb=absorb)
    restricted = reml and blocks[0].regressors is not None
    joined = restricted and bool(shared.any()) and len(groups) > 1
    mean_rows = 0 if restricted else len(shared)

    shape = len(groups), sum(entries) + mean_rows
    labels = np.arange(math.prod(shape)).reshape(shape, order="F")
    lower, upper, fixed = np.zeros(shape), np.ones(shape), np.zeros(shape)
    if mean_rows:
        _tie_means(labels[:, -mean_rows:], blocks, shared)
    times = design.model_times
    sizes = structure.rotation.domain_sizes(design)
    for (name, domain), count, stop in zip(structure.domains.items(), entries, np.cumsum(entries), strict=True):
        rows = slice(stop - count, stop)
        upper[:, rows] = domain.widths(float(times.std()) or 1.0)
        if isinstance(domain, Interval):
            lower[:, rows], upper[:, rows] = np.array([domain.bounds(size) for size in sizes]).T[..., None]
        _tie(model, name, groups, labels[:, rows], lower[:, rows], upper[:, rows])
        for group, given in _fixed_values(model, name, groups):
            value, chosen = as_value(name, given, domain.shape(design.p)), np.ones(count, bool)
            if domain.elementwise and isinstance(given, list | tuple):
                chosen = np.array([each is not None for each in given])
            require_inside("The fixed", name, value if chosen.all() else value[chosen], domain, sizes[group])
            _fix(labels[:, rows], fixed[:, rows], group, domain.pack(value, design.p), chosen)

    ties = Ties(labels, joined=joined)
    limits.require_parameters(str(model), shape[1], len(groups) ** (1 + joined), 0 if ties.arrow else ties.size)
    counts = design.n.astype(float), design.block_patterns
    return Parameterization(
        structure, rotation, mean_rows, narrower, restricted, ties, lower, upper - lower, fixed, *counts, times, blocks
    )


def _tie_means(labels: Labels, blocks: tuple[BlockDesign, ...], shared: Bool[np.ndarray, " columns"]) -> None:
    regressors = [block.regressors for block in blocks if block.regressors is not None]
    used = np.any([x.any((1, 2)) for x in regressors], 0)  # a group may lack an occasion
    labels[:, shared], used[:, shared] = labels[0, shared], used[:, shared].any(0)
    labels[~used] = FIXED


def _tie(model: Model, name: str, groups: tuple[str, ...], labels: Labels, lower: Numbers, upper: Numbers) -> None:
    """One parameter's ties, in place. Tied entries take the range that suits them all."""
    if name in model.equal:
        entries = list(range(labels.shape[1]))
        chosen = model.equal[name] if isinstance(model.equal, Mapping) else entries
        chosen = list(chosen) if isinstance(chosen, list | tuple) else entries
        if not all(isinstance(each, int) and each in entries for each in chosen):
            raise DataError(f"equal[{name!r}] must list positions from 0 to {len(entries) - 1}, not {chosen!r}.")
        labels[:, chosen] = labels[:, chosen[:1]]
    for listed in _tie_sets(model, name, groups) if labels.size else ():
        members = np.isin(labels[:, 0], labels[listed, 0])
        labels[members], lower[members], upper[members] = (
            labels[members][0],
            lower[members].max(0),
            upper[members].min(0),
        )


def _tie_sets(model: Model, name: str, groups: tuple[str, ...]) -> Iterator[list[int]]:
    if name not in model.shared:
        return
    listed = model.shared[name] if isinstance(model.shared, Mapping) else "all"
    if isinstance(listed, str) and listed == "all":
        yield list(range(len(groups)))
        return
    if not isinstance(listed, list | tuple | set):
        raise DataError(f"shared[{name!r}] must be 'all' or a list of group labels, not {listed!r}.")
    for labels in listed if all(isinstance(item, list | tuple | set) for item in listed) else [listed]:
        for label in labels:
            require_choice("group", str(label), groups)
        yield [groups.index(str(label)) for label in labels]


def _fix(labels: Labels, fixed: Numbers, group: int, entries: np.ndarray, chosen: Bool[np.ndarray, " rows"]) -> None:
    """One group's value of a parameter's chosen entries, in place; and that of any entry tied to them."""
    members = np.isin(labels, labels[group, chosen]) & (labels != FIXED)
    members[group, chosen] = True
    values = np.where(chosen, entries, entries[chosen][0] if chosen.any() else 0.0)
    fixed[:], labels[members] = np.where(members, values, fixed), FIXED


def _fixed_values(model: Model, name: str, groups: tuple[str, ...]) -> Iterator[tuple[int, Any]]:
    if not model.fixed or name not in model.fixed:
        return
    given = model.fixed[name]
    if not isinstance(given, Mapping):
        yield from ((group, given) for group in range(len(groups)))
        return
    for label, value in given.items():
        require_choice("group", str(label), groups)
        yield groups.index(str(label)), value
