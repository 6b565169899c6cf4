"""A model on a design: the map from free coordinates to the mean and covariance of every block."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from eqjax.backend import linalg
from eqjax.backend.aliases import SameKind, Tensor
from eqjax.backend.inverses import General, Inverse
from eqjax.backend.namespace import xp
from eqjax.core.equations import Equations
from eqjax.core.ties import Point, Ties, no_ties
from eqjax.design.padding import padded_tier
from eqjax.design.rotations.rotation import Rotation
from eqjax.design.sample import BlockDesign, times_power
from eqjax.models.domains import Domain, Interval, Positive
from eqjax.models.structure import Structure

_STATIC = {"static": True}

Mask = Bool[np.ndarray, "groups rows"]
Normal = tuple[Float[Array, "groups terms size"] | None, Float[Array, "groups _ size size"]]  # a mean and a covariance


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Parameterization:
    """A model on a design. Each group has the same rows: the structure's entries, then the mean's coefficients.

    The static fields decide what is compiled. The arrays may change freely: new counts, bounds, fixed values or
    times need no new program, and neither does a new p where no p x p matrix is needed.
    """

    structure: Structure = field(metadata=_STATIC)
    rotation: Rotation = field(metadata=_STATIC)
    mean_rows: int = field(metadata=_STATIC)
    # The null's mean has fewer columns than the alternative's, so their rows do not correspond.
    narrower_mean: bool = field(metadata=_STATIC)
    restricted: bool = field(metadata=_STATIC)  # REML with regressors, which are profiled out instead of having rows
    ties: Ties  # static too
    origin: Float[Tensor, "groups rows"]  # an entry is origin + width * its domain's map of the coordinate
    width: Float[Tensor, "groups rows"]
    fixed: Float[Tensor, "groups rows"]  # the values of the fixed entries
    subjects: Float[Tensor, " groups"]
    patterns: tuple[Float[Tensor, "groups terms entries"], ...]  # one for each tier
    times: Float[Tensor, " p"]
    blocks: tuple[BlockDesign, ...]
    equations: Equations | None = None  # that functions of the entries must obey
    contrast: Float[Tensor, "groups rows"] | Equations | None = (
        None  # the sum or gap that a one-sided alternative raises
    )
    time_zero: Float[Tensor, ""] | None = None  # on the data's clock, if the entries, patterns and times have their own

    @property
    def p(self) -> int:
        return len(self.times)

    def parameters(self) -> Iterator[tuple[str, Domain, slice]]:
        start = 0
        for name, domain in self.structure.domains.items():
            stop = start + domain.entries(self.p)
            yield name, domain, slice(start, stop)
            start = stop

    @cached_property
    def covariance_rows(self) -> int:
        return self.ties.slots.shape[1] - self.mean_rows

    @cached_property
    def is_mean(self) -> Bool[np.ndarray, " rows"]:
        return np.arange(self.ties.slots.shape[1]) >= self.covariance_rows

    @property
    def dimension(self) -> int:
        """The number of parameters that the ties, the fixed values and the equations leave free."""
        return self.ties.size - len(self.equations or ())

    def labels(self) -> list[str]:
        """Return the name of the parameter in each row."""
        names = [name for name, _, rows in self.parameters() for _ in range(rows.start, rows.stop)]
        return names + ["mean"] * self.mean_rows

    def flags(self, test: Callable[[Domain], object]) -> np.ndarray:
        """Return, row by row, `test(domain)` for the structure's rows, and False for the means."""
        flags = [np.full(rows.stop - rows.start, test(domain)) for _, domain, rows in self.parameters()]
        return np.concatenate([*flags, np.zeros(self.mean_rows, bool)])

    def mask(self, test: Callable[[Domain], object]) -> Mask:
        """Return the free entries whose domain passes `test`."""
        flags = self.flags(test)
        return flags & self.ties.free if flags.any() else np.zeros(self.ties.slots.shape, bool)

    @cached_property
    def logarithmic(self) -> Bool[np.ndarray, " rows"]:
        """The rows in which a step of a few units is a long one."""
        return self.flags(lambda domain: domain.logarithmic)

    @cached_property
    def closed(self) -> Mask:
        """The free entries whose coordinate stops at zero."""
        return self.mask(lambda domain: domain.closed)

    @cached_property
    def bounded(self) -> Mask:
        """The free entries that lie in an interval, as correlations do."""
        return self.mask(lambda domain: isinstance(domain, Interval))

    @cached_property
    def folded(self) -> Mask:
        """The free entries whose coordinate is on a boundary at zero, but may pass through it."""
        return self.mask(lambda domain: domain.folds())

    @property
    def has_semidefinite_matrix(self) -> bool:
        """Whether a parameter is a matrix that may be singular."""
        return bool(self.flags(lambda domain: domain.folds()).any())

    @property
    def in_equations(self) -> Bool[np.ndarray, " rows"]:
        """The rows that some equation depends on."""
        return np.array([self.equations is not None and self.equations.reads(name) for name in self.labels()], bool)

    @property
    def powers(self) -> Float[np.ndarray, " rows"]:
        """The power of the data's unit that each row carries."""
        return np.where(self.is_mean, 1.0, self.flags(lambda domain: domain.power or 0.0))

    @property
    def pooled(self) -> bool:
        """Whether all the groups have one covariance."""
        slots = self.ties.slots[:, : self.covariance_rows]
        is_held = self.always_one[: self.covariance_rows]
        return bool((slots == slots[0]).all() and (((slots >= 0) | is_held).all() or len(slots) == 1))

    @cached_property
    def has_rivals(self) -> bool:
        """Whether a scale is constrained while a correlation is a group's own, which allows several maxima."""
        scales, ties = self.flags(lambda domain: isinstance(domain, Positive)), self.ties
        is_constrained = scales & (ties.tied | ~ties.free | self.in_equations)
        return bool(is_constrained.any() and (self.bounded & ~ties.tied).any())

    @property
    def has_closed_form(self) -> bool:
        """Whether the structure's start should be the maximum already."""
        ties, first = self.ties, self.blocks[0]
        simple = ties.unconstrained or (ties.arrow and self.pooled and ties.free.all())
        exact = self.structure.exact_start and self.rotation == self.structure.rotation
        return bool(exact and simple and first.regressors is None and first.observed is None)

    def has_rows_of(self, other: "Parameterization") -> bool:
        """Say whether the two differ only in what is tied or fixed."""
        return self.structure is other.structure and self.narrower_mean == other.narrower_mean

    def untied(self) -> "Parameterization":
        """Return the model without its ties and equations. The likelihood does not depend on them."""
        ties = no_ties(self.ties.slots.shape, self.ties.joined)
        return replace(self, ties=ties, narrower_mean=False, equations=None, contrast=None)

    @cached_property
    def frame(self) -> "Parameterization":
        """The untied model without the numbers that differ among the fits of one structure on one design."""
        absent: dict[str, Any] = dict.fromkeys(("origin", "width", "fixed", "subjects"))
        blocks = tuple(block._replace(copies=absent["origin"]) for block in self.blocks)
        return replace(self.untied(), blocks=blocks, **absent)

    @property
    def always_one(self) -> np.ndarray:
        """The rows that their domains hold at 1 in every model."""
        return self.flags(lambda domain: domain.held(self.p))

    @cached_property
    def padded(self) -> "Parameterization":
        """The same likelihood in shapes that similar designs have too. Only those of crossed effects differ much."""
        if not self.rotation.terms or all(tier.shape[-1] == 1 for tier in self.patterns):
            return self
        patterns, blocks = zip(*map(padded_tier, self.patterns, self.blocks), strict=True)
        return replace(self, patterns=patterns, blocks=(*blocks, *self.blocks[len(blocks) :]))

    @cached_property
    def without_design(self) -> "Parameterization":
        """The map from coordinates to parameters alone, which is the same on every design."""
        return replace(self, rotation=self.structure.rotation, restricted=False, patterns=(), blocks=())

    @property
    def directions(self) -> int:
        """The number of passes that a Jacobian takes. Groups that do not interact share them."""
        groups, rows = self.ties.slots.shape
        return groups * rows if self.ties.joined else rows

    def constrained_as(self, other: "Parameterization") -> "Parameterization":
        """Return the model with the ties and equations of another that has the same rows."""
        return replace(self, ties=other.ties, equations=other.equations)

    def in_units(self, unit: Tensor | float, variances: Float[Tensor, " groups"]) -> "Parameterization":
        """Return the model for data divided by `unit`, whose variance within a subject is then roughly `variances`."""
        where = variances.__array_namespace__().where
        typical = where(self.ties.tied, variances.min(), variances[:, None])
        sized = self.flags(lambda domain: domain.takes_data_size or np.any(domain.folds()))
        exponents = sized * self.flags(lambda domain: (2 if domain.power is None else domain.power) / 2)
        width = self.width * typical**exponents
        centred = self._centred_in_time()
        equations = self.equations and replace(
            self.equations, units=times_power(self.equations.units, unit, self.powers)
        )
        return replace(centred, width=width, fixed=times_power(centred.fixed, unit, -self.powers), equations=equations)

    def _centred_in_time(self) -> "Parameterization":
        """An intercept at a time far from the data, as with calendar years, would cost most of the digits."""
        if not any(domain.has_time_zero for domain in self.structure.domains.values()):
            return self
        centre = float(np.mean(self.times))
        patterns = tuple(self.rotation.since(centre, tier) for tier in self.patterns)
        fixed = self.at_time(np.asarray(self.fixed), centre)
        time_zero = np.array(centre + (self.time_zero or 0.0))
        return replace(self, fixed=fixed, patterns=patterns, times=self.times - centre, time_zero=time_zero)

    def at_time(self, entries: np.ndarray, time: Tensor | float) -> np.ndarray:
        """Return entries [..., rows] if this time were called 0."""
        parts = [domain.at_time(entries[..., rows], float(time)) for _, domain, rows in self.parameters()]
        return np.concatenate([*parts, entries[..., self.covariance_rows :]], -1)

    def _by_parameter(self, function: Callable[[Domain], Callable[[Array], Array]], point: Point) -> Point:
        parts = [function(domain)(point[:, rows]) for _, domain, rows in self.parameters() if rows.stop > rows.start]
        return xp.concatenate([*parts, point[:, self.covariance_rows :]], -1)

    def entries(self, point: Point) -> Point:
        """Return the parameters themselves, row for row."""
        return self._by_parameter(lambda domain: domain.forward, point) * self.width + self.origin

    def as_reported(self, entries: Tensor, units: Float[Tensor, " rows"]) -> dict[str, SameKind]:
        """Return the structure's parameters as users see them: in the data's own unit, and on the data's clock."""
        entries, shift = entries * units, 0.0 if self.time_zero is None else -self.time_zero
        return {
            name: domain.unpack(domain.at_time(entries[:, rows], shift), self.p)
            for name, domain, rows in self.parameters()
        }

    def moved(self, point: Point, step: Point) -> Point:
        """Return the point after a step, which stops at any closed boundary."""
        return xp.where(self.closed, xp.maximum(point + step, 0.0), point + step)

    def clearance(self, point: Point) -> Point:
        """Return how far the folded entries are from their boundary."""
        return self._by_parameter(lambda domain: domain.clearance, point)

    def onto_boundary(self, point: Point) -> Point:
        return xp.where(self.ties.free, self._by_parameter(lambda domain: domain.onto_boundary, point), point)

    def _tied_shapes(self, entries: Point) -> Point:
        """Return (entry - origin) / width, once the fixed entries are set and the tied are averaged."""
        shapes = (xp.where(self.ties.free, entries, self.fixed) - self.origin) / self.width
        if not self.ties.tied.any():
            return shapes
        weights = xp.broadcast_to(self.subjects[:, None], shapes.shape)
        return xp.where(self.ties.tied, self.ties.pool(shapes * (weights / self.ties.pool(weights))), shapes)

    def coordinates(self, entries: Point) -> Point:
        """Return the point with these entries, once the fixed are set and the tied are averaged."""
        return self._by_parameter(lambda domain: domain.backward, self._tied_shapes(entries))

    def with_ties(self, name: str, values: Float[Array, "groups entries"]) -> Float[Array, "groups entries"]:
        """Return these entries of one parameter, once the fixed are set and the tied are averaged."""
        (rows,) = (rows for other, _, rows in self.parameters() if other == name)
        entries = xp.pad(values, ((0, 0), (rows.start, self.origin.shape[1] - rows.stop)))
        return (self._tied_shapes(entries) * self.width + self.origin)[:, rows]

    def params(self, point: Point) -> dict[str, Array]:
        """Return the structure's parameters, by name."""
        params = {}
        for name, domain, rows in self.parameters():
            shape = domain.forward(point[:, rows]) if rows.stop > rows.start else point[:, rows]
            params[name] = domain.unpack(self.origin[:, rows] + self.width[:, rows] * shape, self.p)
        return params

    def inverses(self, point: Point) -> list[Inverse]:
        """Return the inverse of each block's covariance."""
        known = self.rotation.inverses(self, self.params(point))
        normals = [] if all(known) else self.normals(point)
        return [inverse or General(normals[block][1]) for block, inverse in enumerate(known)]

    def normals(self, point: Point) -> list[Normal]:
        """Return each block's mean and covariance. A missing occasion has mean 0 and variance 1, and no scatter."""
        covariances = self.rotation.covariances(self.structure, self.params(point), self.patterns, self.times)
        pairs = zip(self.blocks, map(xp.asarray, covariances), strict=True)
        kept = [matrix if block.observed is None else linalg.keep(matrix, block.observed) for block, matrix in pairs]
        return list(zip(self.means(point), kept, strict=True))

    def means(self, point: Point) -> list[Float[Array, "groups terms size"] | None]:
        coefficients = point[:, None, self.covariance_rows :]
        carried = (block.regressors if self.mean_rows else None for block in self.blocks)
        return [None if matrix is None else linalg.matvec(matrix, coefficients) for matrix in carried]
