"""The scalars that an interval is about: a value, a difference or a ratio of a model's entries.

A quantity gives the null that holds it still, and then sets the value that it is held at. Only numbers change from
value to value, so the fits at many values can be found at once.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self, TypeVar

import numpy as np

from eqjax.backend.aliases import SameKind, Tensor
from eqjax.core.parameterization import Parameterization
from eqjax.core.ties import Cell
from eqjax.design.sample import times_power
from eqjax.models.domains import Domain, Interval, Positive
from eqjax.models.model import Model
from eqjax.problem.problem import Nested

AnyNested = TypeVar("AnyNested", bound=Nested)


class Entry(NamedTuple):
    parameter: str
    group: str
    position: int | None = None  # among the parameter's entries, if it has several


class Quantity(ABC):
    """Values are in the data's own unit."""

    kind: ClassVar[str]
    sign: ClassVar[str] = ""  # between the names of its entries

    @property
    @abstractmethod
    def parameter(self) -> str: ...

    @property
    @abstractmethod
    def groups(self) -> tuple[str, ...]:
        """The groups that it depends on."""

    @property
    def indices(self) -> tuple[int, ...]:
        """The entries of a vector that it is about, which are instruments; none for a scalar."""
        return ()

    def renumbered(self) -> Self:
        """Return the quantity for data in which its instruments come first."""
        return self

    @abstractmethod
    def value(self, params: Mapping[str, Tensor], groups: tuple[str, ...]) -> SameKind:
        """Return its value, given a fit's parameters and the groups that they are of."""

    def at(self, nested: Nested, entries: np.ndarray) -> float:
        """Return its value, given all the alternative's entries in the models' unit."""
        model = nested.alternative
        units = times_power(np.ones(len(model.powers)), nested.unit, model.powers)
        return float(self.value(model.as_reported(entries, units), nested.groups))

    @abstractmethod
    def range(self, nested: Nested) -> tuple[float, float]: ...

    @abstractmethod
    def typical_step(self, nested: Nested, entries: np.ndarray) -> float:
        """Return a change of its value that is of the size of the data's own, near these entries."""

    @abstractmethod
    def held_in(self, model: Model, p: int) -> Model:
        """Return the model with the quantity held at some valid value, which `held_at` then replaces."""

    def completed(self, nested: Nested, model: Model) -> Nested:
        """Return the pair whose null was made by `held_in` from this model, with what a `Model` could not say."""
        return nested

    def near(self, nested: Nested, point: np.ndarray) -> Nested:
        """Return the pair, ready for values near that of a point of the alternative."""
        return nested

    @abstractmethod
    def held_at(self, nested: AnyNested, value: float) -> AnyNested:
        """Return the pair with the null at this value."""

    def reached(self, held: Nested) -> Nested | None:
        """Return a pair from `held_at`, ready for a search; or None if its value proves to be out of range."""
        return held


@dataclass(frozen=True)
class OfEntries(Quantity):
    """A quantity that ties and fixed values can hold."""

    entries: tuple[Entry, ...]

    @property
    def parameter(self) -> str:
        return self.entries[0].parameter

    @property
    def groups(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(entry.group for entry in self.entries))

    @property
    def indices(self) -> tuple[int, ...]:
        return tuple(dict.fromkeys(entry.position for entry in self.entries if entry.position is not None))

    def renumbered(self) -> Self:
        places: dict[int | None, int] = {index: place for place, index in enumerate(self.indices)}
        return replace(
            self, entries=tuple(entry._replace(position=places.get(entry.position)) for entry in self.entries)
        )

    def cells(self, nested: Nested) -> list[Cell]:
        """Return where its entries are in the alternative."""
        labels = nested.alternative.labels()
        return [(nested.groups.index(group), labels.index(name) + (index or 0)) for name, group, index in self.entries]

    def domain(self, nested: Nested) -> Domain:
        return nested.alternative.structure.domains[self.parameter]

    def power(self, nested: Nested) -> float:
        """Return the power of the data's unit that it carries."""
        return self.domain(nested).power or 0.0

    def value(self, params: Mapping[str, Tensor], groups: tuple[str, ...]) -> SameKind:
        by_group = params[self.parameter]
        return self.of([by_group[groups.index(entry.group)].ravel()[entry.position or 0] for entry in self.entries])

    def typical_step(self, nested: Nested, entries: np.ndarray) -> float:
        """A variance component on its boundary takes the size of its neighbours."""
        own = max(abs(entries[cell]) for cell in self.cells(nested))
        size = own or np.abs(entries[:, : nested.alternative.covariance_rows]).max()
        return float(times_power(size, nested.unit, self.power(nested)))

    def held_at(self, nested: AnyNested, value: float) -> AnyNested:
        return replace(nested, null=self._null_at(nested, times_power(value, nested.unit, -self.power(nested))))

    @abstractmethod
    def of(self, values: list[SameKind]) -> SameKind:
        """Return its value, given those of its entries."""

    @abstractmethod
    def _null_at(self, nested: Nested, value: float) -> Parameterization: ...


def _ends(nested: Nested, cell: Cell) -> tuple[float, float]:
    model = nested.alternative
    return model.origin[cell].item(), (model.origin + model.width)[cell].item()


class Value(OfEntries):
    """The value of one entry, or the one value of several that are tied."""

    kind = "value"

    def of(self, values: list[SameKind]) -> SameKind:
        return values[0]

    def range(self, nested: Nested) -> tuple[float, float]:
        domain = self.domain(nested)
        if isinstance(domain, Interval):
            return _ends(nested, self.cells(nested)[0])
        return (0.0 if isinstance(domain, Positive) else -np.inf), np.inf

    def held_in(self, model: Model, p: int) -> Model:
        domain = model.structure.domains[self.parameter]
        lower, upper = domain.bounds(p)
        inside = (lower + upper) / 2 if np.isfinite(upper) else 1.0
        vector = [inside if index in self.indices else None for index in range(domain.entries(p))]
        by_group = dict.fromkeys(self.groups, vector if self.indices else inside)
        return replace(model, fixed={**(model.fixed or {}), self.parameter: by_group})

    def _null_at(self, nested: Nested, value: float) -> Parameterization:
        slots = nested.alternative.ties.slots
        is_held = slots == slots[self.cells(nested)[0]]
        return replace(nested.null, fixed=np.where(is_held, value, nested.null.fixed))


class _Comparison(OfEntries):
    """Two entries that the null ties. They then share a coordinate, but each has its own origin and width."""

    def held_in(self, model: Model, p: int) -> Model:
        if self.indices:
            return replace(model, equal={self.parameter: list(self.indices)})
        shared = model.shared if isinstance(model.shared, Mapping) else dict.fromkeys(model.shared, "all")
        return replace(model, shared={**shared, self.parameter: list(self.groups)})


class Difference(_Comparison):
    kind, sign = "difference", " - "

    def of(self, values: list[SameKind]) -> SameKind:
        return values[0] - values[1]

    def range(self, nested: Nested) -> tuple[float, float]:
        if not isinstance(self.domain(nested), Interval):
            return -np.inf, np.inf
        (first_low, first_high), (second_low, second_high) = (_ends(nested, cell) for cell in self.cells(nested))
        return first_low - second_high, first_high - second_low

    def _null_at(self, nested: Nested, value: float) -> Parameterization:
        first, second = self.cells(nested)
        (first_low, first_high), (second_low, second_high) = _ends(nested, first), _ends(nested, second)
        origin, width = np.array(nested.null.origin), np.array(nested.null.width)
        origin[second] = max(second_low, first_low - value)
        origin[first] = origin[second] + value
        if isinstance(self.domain(nested), Interval):
            width[first] = width[second] = min(second_high, first_high - value) - origin[second]
        return replace(nested.null, origin=origin, width=width)


class Ratio(_Comparison):
    """The ratio of two positive entries."""

    kind, sign = "ratio", " / "

    def power(self, nested: Nested) -> float:
        return 0.0

    def of(self, values: list[SameKind]) -> SameKind:
        with np.errstate(divide="ignore", invalid="ignore"):
            return values[0] / values[1]

    def typical_step(self, nested: Nested, entries: np.ndarray) -> float:
        return 1.0

    def range(self, nested: Nested) -> tuple[float, float]:
        return 0.0, np.inf

    def _null_at(self, nested: Nested, value: float) -> Parameterization:
        first, second = self.cells(nested)
        width = np.array(nested.null.width)
        width[first] = value * width[second]
        return replace(nested.null, width=width)
