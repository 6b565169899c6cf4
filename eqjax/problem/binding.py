"""One model bound to one design: its ties as slots, and its domains and counts as numbers."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from eqjax import limits
from eqjax.engine.layout import FIXED, Layout
from eqjax.engine.spec import Family, Frame, Spec, Term
from eqjax.errors import DataError, require_choice
from eqjax.models.domains import Interval
from eqjax.models.model import Model
from eqjax.problem.units import with_units
from eqjax.problem.values import as_value, domain_sizes, require_inside
from eqjax.sufficient import means
from eqjax.sufficient.design import Design


@dataclass(frozen=True, eq=False)
class Setting:
    """What the two models of a hypothesis have in common."""

    design: Design
    groups: tuple[str, ...]
    reml: bool
    absorb: bool  # leave the means out of the fit where they are the sample means
    unit: float  # the engine sees the data divided by this
    variances: np.ndarray  # [groups]: roughly the variance within a subject, in that unit


@dataclass(frozen=True, eq=False)
class Bound:
    model: Model
    mean: str
    spec: Spec
    frame: Frame

    def labels(self) -> list[str]:
        """The name of the parameter in each row."""
        family = self.spec.family
        names = [name for name, _, rows in family.parameters() for _ in range(rows.start, rows.stop)]
        return names + ["mean"] * family.mean_rows

    def units(self, unit: float) -> np.ndarray:
        """[rows]: the factor from the engine's parameters to the data's."""
        family = self.spec.family
        return unit ** np.where(family.is_mean, 1.0, family.flags(lambda domain: domain.power or 0.0))


def structure_times(design: Design) -> np.ndarray:
    by_instrument = design.rotation == "instruments"
    return np.asarray(design.instrument_of if by_instrument else design.times, float)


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


def _terms(setting: Setting, mean: str) -> tuple[tuple[Term, ...], means.Regressors | None]:
    design = setting.design
    subjects, shapes = design.subjects, design.shapes
    counts = [subjects]
    observed: list[np.ndarray | None] = [None if design.complete else shapes > 0]
    if design.rotation != "dense":
        counts += list(subjects * np.maximum(shapes - 1, 0))
        observed = [None] * len(counts)
    if design.rotation == "instruments":  # an error variance may be 0 where its block is empty
        observed = [shapes > 0, *(count[None] > 0 for count in counts[1:])]

    absorbed = means.absorbed(design, mean) if setting.absorb else None
    regressors = means.regressors(design, mean) if absorbed is None else None
    terms = []
    for i, (count, seen) in enumerate(zip(counts, observed, strict=True)):
        own = 0 * count if absorbed is None else absorbed[i]
        count, own = (count - own, 0 * own) if setting.reml else (count, own)
        columns = None if regressors is None else regressors.blocks[i]
        terms.append(Term(_lane(count), _lane(own), None if seen is None else seen[..., None], _lane(columns)))
    return tuple(terms), regressors


def _lane(array: np.ndarray | None) -> np.ndarray | None:
    return None if array is None else array[..., None].astype(float)


def _joined(columns: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """One design for all groups: each group's own columns side by side, then the shared ones."""
    groups = columns.shape[3]
    own = columns[:, ~shared, None] * np.eye(groups)[:, None, :, None]
    return np.concatenate([own.reshape(len(columns), -1, *columns.shape[2:]), columns[:, shared]], axis=1)


def bind(model: Model, mean: str, setting: Setting) -> Bound:
    design, groups = setting.design, len(setting.groups)
    times = structure_times(design)
    each = sum(domain.entries(design.p) for domain in model.structure.domains.values())
    limits.require_parameters(str(model), each, groups, 0)
    terms, regressors = _terms(setting, mean)
    residual = setting.reml and regressors is not None
    joined = residual and regressors is not None and bool(regressors.shared.any()) and groups > 1
    mean_rows = 0 if residual or regressors is None else len(regressors.shared)
    if joined and regressors is not None:
        limits.require_dense(design.p + groups, design.subjects.size)
        terms = (terms[0]._replace(regressors=_joined(terms[0].regressors, regressors.shared)),)
    if design.rotation != "dense":  # the blocks read only the shapes, so one compiled fit serves every p
        times = np.arange(2.0)
    family = Family(with_units(model.structure, times), design.rotation, len(times), mean_rows, residual, joined)

    shape = (each + mean_rows, groups)
    labels = np.arange(math.prod(shape)).reshape(shape)
    lower, upper, fixed = np.zeros(shape), np.ones(shape), np.zeros(shape)
    if regressors is not None and mean_rows:
        labels[each:] = np.where(regressors.shared[:, None], labels[each:, :1], labels[each:])
        labels[each:][~regressors.used] = FIXED
    sizes = domain_sizes(design, model.structure.rotation)
    for name, domain, rows in family.parameters():
        if isinstance(domain, Interval):
            lower[rows], upper[rows] = np.array([domain.bounds(size) for size in sizes]).T
        elif domain.closed:
            upper[rows] = setting.variances ** ((2 if domain.power is None else domain.power) / 2)
        if name in model.equal:
            labels[rows] = labels[rows.start]
        for members in _tie_sets(model, name, setting.groups):
            members = list(np.flatnonzero(np.isin(labels[rows.start], labels[rows.start, members])))
            labels[rows, members] = labels[rows, members[:1]]
            lower[rows, members] = lower[rows, members].max(1, keepdims=True)
            upper[rows, members] = upper[rows, members].min(1, keepdims=True)
        for group, given in _fixed_values(model, name, setting.groups):
            value = as_value(name, given, domain.shape(design.p))
            require_inside("The fixed", name, value, domain, sizes[group])
            members = np.isin(labels[rows], labels[rows, group]) & (labels[rows] != FIXED)
            members[:, group] = True
            entries = domain.pack(value, design.p) / setting.unit ** (domain.power or 0)  # type: ignore[arg-type]
            fixed[rows] = np.where(members, entries[:, None], fixed[rows])
            labels[rows][members] = FIXED

    layout = Layout(labels, joined=joined)
    limits.require_parameters(str(model), shape[0], groups**2 if joined else groups, 0 if layout.arrow else layout.size)
    frame = Frame(
        _lane(lower), _lane(upper - lower), _lane(fixed), _lane(design.subjects), _lane(design.shapes), times, terms
    )
    return Bound(model, mean, Spec(family, layout), frame)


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
