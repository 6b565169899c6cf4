"""One model put on one design: its constraints as slots, and its domains and counts as numbers."""

import math
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Int

from eqjax import limits
from eqjax.backend.aliases import Tensor
from eqjax.backend.host.control import on_host
from eqjax.core.parameterization import Mask, Parameterization
from eqjax.core.ties import FIXED, Ties
from eqjax.design.design import Design
from eqjax.design.sample import BlockDesign
from eqjax.models.domains import Interval
from eqjax.models.model import Model
from eqjax.problem.constraints import EntryTable, Shared, constraints_of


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
    """Return the model in the data's own unit, without its equations. With `absorb`, sample means are left out."""
    structure = model.structure
    entries = [domain.entries(design.p) for domain in structure.domains.values()]
    limits.require_parameters(str(model), sum(entries), len(groups), 0)

    blocks, is_shared = design.means[mean].blocks(reml=reml, absorb=absorb)
    restricted = reml and blocks[0].regressors is not None
    joined = design.rotation.links_groups or (restricted and bool(is_shared.any()) and len(groups) > 1)
    mean_rows = 0 if restricted else len(is_shared)

    shape = len(groups), sum(entries) + mean_rows
    labels = np.arange(math.prod(shape)).reshape(shape, order="F")
    lower, upper, fixed = np.zeros(shape), np.ones(shape), np.zeros(shape)
    if mean_rows:
        _tie_means(labels[:, -mean_rows:], blocks, is_shared)
    sizes, tables = design.domain_sizes(structure.rotation), {}
    for (name, domain), count, stop in zip(structure.domains.items(), entries, np.cumsum(entries), strict=True):
        rows = slice(stop - count, stop)
        upper[:, rows] = domain.widths(float(design.model_times.std()) or 1.0)
        if isinstance(domain, Interval):
            lower[:, rows], upper[:, rows] = np.array([domain.bounds(size) for size in sizes]).T[..., None]
        tables[name] = EntryTable(domain, design.p, sizes, *(array[:, rows] for array in (labels, lower, upper, fixed)))
    by_levels = [Shared(name, members) for name, members in design.linked_groups(structure.terms)]
    for constraint in (*by_levels, *constraints_of(model, groups)):
        constraint.impose(tables[constraint.parameter])
    for table in tables.values():
        is_held = np.isin(table.labels, table.labels[:, table.domain.held(design.p)]) & (table.labels != FIXED)
        table.labels[is_held], table.fixed[is_held] = FIXED, 1.0

    ties = Ties(labels, joined=joined)
    blocks_of_information = len(groups) ** 2 if joined else len(groups)
    limits.require_parameters(str(model), shape[1], blocks_of_information, 0 if ties.arrow else ties.size)
    return Parameterization(
        structure=structure,
        rotation=design.rotation,
        mean_rows=mean_rows,
        narrower_mean=narrower,
        restricted=restricted,
        ties=ties,
        origin=lower,
        width=upper - lower,
        fixed=fixed,
        subjects=design.n.astype(float),
        patterns=design.patterns,
        times=design.model_times,
        blocks=blocks,
    )


def _tie_means(
    labels: Int[np.ndarray, "groups columns"], blocks: tuple[BlockDesign, ...], is_shared: Bool[np.ndarray, " columns"]
) -> None:
    regressors = [block.regressors for block in blocks if block.regressors is not None]
    is_used = np.any([matrix.any((1, 2)) for matrix in regressors], 0)  # a group may lack an occasion
    is_used[:, is_shared] = is_used[:, is_shared].any(0)
    labels[:, is_shared] = labels[0, is_shared]
    labels[~is_used] = FIXED


@on_host()
def entries_of(model: Parameterization, point: Tensor) -> np.ndarray:
    """Return the parameters at a point, row for row."""
    return np.asarray(model.entries(point))


def holding(model: Parameterization, held: Mask, values: np.ndarray) -> Parameterization:
    """Return the model with some more entries fixed, at these values."""
    return replace(model, ties=model.ties.without(held), fixed=np.where(held, values, model.fixed))
