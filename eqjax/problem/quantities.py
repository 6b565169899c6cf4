"""The scalars that an interval or a one-sided test is about: a value, a difference or a ratio of a model's entries.

A quantity gives the null that holds it still, and then sets the value that it is held at. Only numbers change from
value to value, so the fits at many values can be found at once.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from eqjax.backend.aliases import SameKind, Tensor
from eqjax.core.parameterization import Parameterization
from eqjax.design.sample import times_power
from eqjax.models.domains import Domain, Interval, Positive
from eqjax.models.model import Model
from eqjax.problem.problem import Problem

Cell = tuple[int, int]  # a group and a row of a parameterization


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

    def at(self, problem: Problem, entries: np.ndarray) -> float:
        """Return its value, given all the alternative's entries in the problem's unit."""
        model = problem.alternative
        units = times_power(np.ones(len(model.powers)), problem.unit, model.powers)
        return float(self.value(model.as_reported(entries, units), problem.groups))

    @abstractmethod
    def range(self, problem: Problem) -> tuple[float, float]: ...

    @abstractmethod
    def typical_step(self, problem: Problem, entries: np.ndarray) -> float:
        """Return a change of its value that is of the size of the data's own, near these entries."""

    @abstractmethod
    def held_in(self, model: Model, p: int) -> Model:
        """Return the model with the quantity held at some valid value, which `held_at` then replaces."""

    def completed(self, problem: Problem) -> Problem:
        """Return the problem that was made from `held_in`, with whatever a `Model` could not say."""
        return problem

    def near(self, problem: Problem, point: np.ndarray) -> Problem:
        """Return the problem, ready for values near that of a point of the alternative."""
        return problem

    @abstractmethod
    def held_at(self, problem: Problem, value: float) -> Problem:
        """Return the problem with the null at this value."""

    def reached(self, held: Problem) -> Problem | None:
        """Return a problem from `held_at`, ready for a search; or None if its value proves to be out of range."""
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

    def cells(self, problem: Problem) -> list[Cell]:
        """Return where its entries are in the alternative."""
        labels = problem.alternative.labels()
        return [(problem.groups.index(group), labels.index(name) + (index or 0)) for name, group, index in self.entries]

    def domain(self, problem: Problem) -> Domain:
        return problem.alternative.structure.domains[self.parameter]

    def power(self, problem: Problem) -> float:
        """Return the power of the data's unit that it carries."""
        return self.domain(problem).power or 0.0

    def value(self, params: Mapping[str, Tensor], groups: tuple[str, ...]) -> SameKind:
        by_group = params[self.parameter]
        return self.of([by_group[groups.index(entry.group)].ravel()[entry.position or 0] for entry in self.entries])

    def typical_step(self, problem: Problem, entries: np.ndarray) -> float:
        """A variance component on its boundary takes the size of its neighbours."""
        own = max(abs(entries[cell]) for cell in self.cells(problem))
        size = own or np.abs(entries[:, : problem.alternative.covariance_rows]).max()
        return float(times_power(size, problem.unit, self.power(problem)))

    def held_at(self, problem: Problem, value: float) -> Problem:
        return replace(problem, null=self._null_at(problem, times_power(value, problem.unit, -self.power(problem))))

    @abstractmethod
    def of(self, values: list[SameKind]) -> SameKind:
        """Return its value, given those of its entries."""

    @abstractmethod
    def _null_at(self, problem: Problem, value: float) -> Parameterization: ...


def _ends(problem: Problem, cell: Cell) -> tuple[float, float]:
    model = problem.alternative
    return model.origin[cell].item(), (model.origin + model.width)[cell].item()


class Value(OfEntries):
    """The value of one entry, or the one value of several that are tied."""

    kind = "value"

    def of(self, values: list[SameKind]) -> SameKind:
        return values[0]

    def range(self, problem: Problem) -> tuple[float, float]:
        domain = self.domain(problem)
        if isinstance(domain, Interval):
            return _ends(problem, self.cells(problem)[0])
        return (0.0 if isinstance(domain, Positive) else -np.inf), np.inf

    def held_in(self, model: Model, p: int) -> Model:
        domain = model.structure.domains[self.parameter]
        lower, upper = domain.bounds(p)
        inside = (lower + upper) / 2 if np.isfinite(upper) else 1.0
        vector = [inside if index in self.indices else None for index in range(domain.entries(p))]
        by_group = dict.fromkeys(self.groups, vector if self.indices else inside)
        return replace(model, fixed={**(model.fixed or {}), self.parameter: by_group})

    def _null_at(self, problem: Problem, value: float) -> Parameterization:
        slots = problem.alternative.ties.slots
        is_held = slots == slots[self.cells(problem)[0]]
        return replace(problem.null, fixed=np.where(is_held, value, problem.null.fixed))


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

    def range(self, problem: Problem) -> tuple[float, float]:
        if not isinstance(self.domain(problem), Interval):
            return -np.inf, np.inf
        (first_low, first_high), (second_low, second_high) = (_ends(problem, cell) for cell in self.cells(problem))
        return first_low - second_high, first_high - second_low

    def _null_at(self, problem: Problem, value: float) -> Parameterization:
        first, second = self.cells(problem)
        (first_low, first_high), (second_low, second_high) = _ends(problem, first), _ends(problem, second)
        origin, width = np.array(problem.null.origin), np.array(problem.null.width)
        origin[second] = max(second_low, first_low - value)
        origin[first] = origin[second] + value
        if isinstance(self.domain(problem), Interval):
            width[first] = width[second] = min(second_high, first_high - value) - origin[second]
        return replace(problem.null, origin=origin, width=width)


class Ratio(_Comparison):
    """The ratio of two positive entries."""

    kind, sign = "ratio", " / "

    def power(self, problem: Problem) -> float:
        return 0.0

    def of(self, values: list[SameKind]) -> SameKind:
        with np.errstate(divide="ignore"):
            return values[0] / values[1]

    def typical_step(self, problem: Problem, entries: np.ndarray) -> float:
        return 1.0

    def range(self, problem: Problem) -> tuple[float, float]:
        return 0.0, np.inf

    def _null_at(self, problem: Problem, value: float) -> Parameterization:
        first, second = self.cells(problem)
        width = np.array(problem.null.width)
        width[first] = value * width[second]
        return replace(problem.null, width=width)
