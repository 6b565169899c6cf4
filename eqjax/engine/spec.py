"""A model as the compiled code sees it: a static `Spec`, and a `Frame` of numbers that may change freely."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from eqjax.engine.layout import Layout
from eqjax.models.domains import Domain, Interval, Positive
from eqjax.models.structure import Structure
from eqjax.numerics import linalg
from eqjax.numerics.derivatives import Rows
from eqjax.numerics.lanes import map_lanes
from eqjax.numerics.tiles import UNTILED, Tiling


class Term(NamedTuple):
    """What the likelihood needs to know of one block. Arrays end in [terms, groups, 1]."""

    count: Any  # independent copies of the block
    absorbed: Any  # of those, how many have a mean of their own that the fit does not carry
    observed: Any  # [rows, ...], or None where nothing is missing
    regressors: Any  # [rows, columns, ...], or None where the mean is zero or absorbed


class Frame(NamedTuple):
    origin: Any  # [rows, groups, 1], as are the next two
    width: Any
    fixed: Any  # the values of the fixed entries
    subjects: Any  # [terms, groups, 1]
    shapes: Any  # [entries, terms, groups, 1]
    times: Any
    terms: tuple[Term, ...]


@dataclass(frozen=True)
class Family:
    """The likelihood's form, whatever is tied. Its rows are the structure's entries, then the means."""

    structure: Structure
    rotation: str
    p: int
    mean_rows: int
    residual: bool  # REML with regressors, which are then profiled out instead of having rows
    joined: bool  # those regressors span groups

    def parameters(self) -> Iterator[tuple[str, Domain, slice]]:
        start = 0
        for name, domain in self.structure.domains.items():
            stop = start + domain.entries(self.p)
            yield name, domain, slice(start, stop)
            start = stop

    @property
    def covariance_rows(self) -> int:
        return sum(domain.entries(self.p) for domain in self.structure.domains.values())

    @property
    def is_mean(self) -> np.ndarray:
        """[rows]"""
        return np.arange(self.covariance_rows + self.mean_rows) >= self.covariance_rows

    def flags(self, test: Any) -> np.ndarray:
        """[rows]: `test(domain)` for the structure's rows, False for the means."""
        each = [np.full(rows.stop - rows.start, test(domain)) for _, domain, rows in self.parameters()]
        return np.concatenate([*each, np.zeros(self.mean_rows, bool)])

    def _each(self, point: Rows, frame: Frame) -> Iterator[tuple[str, Domain, Array]]:
        for name, domain, rows in self.parameters():
            if rows.stop == rows.start:
                yield name, domain, jnp.zeros((0, *point[0].shape))
            else:
                shape = domain.forward(jnp.asarray(point[rows]))
                yield name, domain, frame.origin[rows] + frame.width[rows] * shape

    def params(self, point: Rows, frame: Frame) -> dict[str, Array]:
        """The structure's arguments at these coordinates."""
        return {name: domain.unpack(entries, self.p) for name, domain, entries in self._each(point, frame)}

    def entries(self, point: Rows, frame: Frame) -> Array:
        """The parameters themselves, row for row."""
        means = [jnp.asarray(point[self.covariance_rows :])] if self.mean_rows else []
        return jnp.concatenate([entries for _, _, entries in self._each(point, frame)] + means)

    def coordinates(self, shapes: Array) -> Array:
        """The point whose entries are `origin + width * shapes`."""
        parts = [domain.backward(shapes[rows]) for _, domain, rows in self.parameters() if rows.stop > rows.start]
        return jnp.concatenate(parts + ([shapes[self.covariance_rows :]] if self.mean_rows else []))

    def covariances(self, params: Mapping[str, Array], shapes: Array, times: Array) -> tuple[Array, ...]:
        """Each block's covariance, [rows, rows, terms or 1, groups, replicates]."""
        if self.rotation == "dense":
            return (self.matrices(params, times)[:, :, None],)
        assert self.structure.blocks is not None
        blocks = self.structure.blocks(shapes[0] if self.rotation == "exchangeable" else shapes, **params)
        return tuple(block.reshape((1,) * (5 - block.ndim) + block.shape) for block in blocks)

    def matrices(self, params: Mapping[str, Array], times: Array) -> Array:
        """The structure's own function, mapped over the groups and replicates."""
        lanes = next(iter(params.values())).shape[-2:]
        flat = {name: value.reshape(*value.shape[:-2], lanes[0] * lanes[1]) for name, value in params.items()}
        matrices = map_lanes(lambda each: self.structure.function(times, **each), flat)
        return matrices.reshape(self.p, self.p, *lanes).astype(float)


@dataclass(frozen=True)
class Spec:
    family: Family
    layout: Layout
    tiling: Tiling = UNTILED

    def mask(self, test: Any) -> np.ndarray:
        """[rows, groups]: the free entries whose domain passes `test`."""
        return self.family.flags(test)[:, None] & self.layout.free

    @cached_property
    def pooled(self) -> bool:
        """Whether all the groups have one covariance."""
        slots = self.layout.slots[: self.family.covariance_rows]
        return bool(np.all(slots == slots[:, :1]) and (slots.shape[1] == 1 or np.all(slots >= 0)))

    @cached_property
    def starts_at_peak(self) -> bool:
        """Whether the start should be the maximum already, so that checking it can stand in for a climb."""
        family, layout = self.family, self.layout
        simple = layout.unconstrained or (self.pooled and layout.arrow and layout.free.all())
        return bool(family.structure.exact_start and simple and not (family.mean_rows or family.residual))

    @cached_property
    def has_rivals(self) -> bool:
        """Whether a scale is tied or fixed while a correlation is a group's own, which allows several maxima."""
        scales = self.family.flags(lambda domain: isinstance(domain, Positive))[:, None]
        shapes = self.mask(lambda domain: isinstance(domain, Interval))
        return bool((scales & (self.layout.tied | ~self.layout.free)).any() and (shapes & ~self.layout.tied).any())


def constant(mask: np.ndarray) -> Array:
    """A static [rows, groups] array, ready to broadcast; of one column where the groups agree."""
    return linalg.lanewise(mask[:, :1] if np.all(mask == mask[:, :1]) else mask, 3)
