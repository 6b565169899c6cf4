"""The constraints of a model, as objects: ties across groups, ties within a vector, and fixed values.

Each acts on the table of one parameter's entries. Its value is data there, so a new value compiles nothing.
Constraints on functions of the parameters are in `equations`, and `quantities` builds on both for intervals.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from eqjax.core.ties import FIXED
from eqjax.errors import DataError, unknown
from eqjax.models.domains import Domain
from eqjax.models.functions import Function, name_of
from eqjax.models.model import Model
from eqjax.problem.given_values import as_value, require_inside


class EntryTable(NamedTuple):
    """One parameter's entries in every group. Constraints change the arrays in place."""

    domain: Domain
    p: int
    sizes: Int[np.ndarray, " groups"]  # the p that sets each group's bounds
    labels: Int[np.ndarray, "groups entries"]  # equal for entries that are tied, and FIXED for those that are fixed
    lower: Float[np.ndarray, "groups entries"]
    upper: Float[np.ndarray, "groups entries"]
    fixed: Float[np.ndarray, "groups entries"]


@dataclass(frozen=True, eq=False)
class Constraint(ABC):
    parameter: str

    @abstractmethod
    def impose(self, table: EntryTable) -> None: ...


@dataclass(frozen=True, eq=False)
class Equal(Constraint):
    """Some entries of a vector are equal within each group."""

    positions: object  # as the user listed them; anything but a list means all

    def impose(self, table: EntryTable) -> None:
        every = list(range(table.labels.shape[1]))
        chosen = list(self.positions) if isinstance(self.positions, list | tuple) else every
        if not all(isinstance(position, int) and position in every for position in chosen):
            raise DataError(
                f"equal[{self.parameter!r}] must list positions from 0 to {len(every) - 1}, not {chosen!r}."
            )
        table.labels[:, chosen] = table.labels[:, chosen[:1]]


@dataclass(frozen=True, eq=False)
class Shared(Constraint):
    """Some groups have the same value. It takes the range that suits them all."""

    groups: list[int]

    def impose(self, table: EntryTable) -> None:
        if not table.labels.size:
            return
        members = np.isin(table.labels[:, 0], table.labels[self.groups, 0])  # with those already tied to them
        table.labels[members] = table.labels[members][0]
        table.lower[members] = table.lower[members].max(0)
        table.upper[members] = table.upper[members].min(0)


@dataclass(frozen=True, eq=False)
class Fixed(Constraint):
    """One group has a given value, and so has whatever is tied to it. None in a list leaves that entry free."""

    group: int
    value: object

    def impose(self, table: EntryTable) -> None:
        domain, labels = table.domain, table.labels
        value = as_value(self.parameter, self.value, domain.shape(table.p))
        chosen = np.ones(labels.shape[1], bool)
        if domain.elementwise and isinstance(self.value, list | tuple):
            chosen = np.array([entry is not None for entry in self.value])
        given = value if chosen.all() else value[chosen]
        require_inside("The fixed", self.parameter, given, domain, table.sizes[self.group])

        entries = np.asarray(domain.pack(value, table.p))
        members = np.isin(labels, labels[self.group, chosen]) & (labels != FIXED)
        members[self.group, chosen] = True
        of_tied_entries = entries[chosen][0] if chosen.any() else 0.0
        table.fixed[:] = np.where(members, np.where(chosen, entries, of_tied_entries), table.fixed)
        labels[members] = FIXED


def _index_of(label: object, groups: tuple[str, ...]) -> int:
    if str(label) not in groups:
        raise unknown("group", str(label), groups)
    return groups.index(str(label))


def shared_sets(model: Model, name: str | Function, groups: tuple[str, ...]) -> list[list[int]]:
    """Return the sets of groups that share a parameter or a function."""
    labels = model.shared[name] if isinstance(model.shared, Mapping) else "all"
    if isinstance(labels, str) and labels == "all":
        return [list(range(len(groups)))]
    if not isinstance(labels, list | tuple | set):
        raise DataError(f"shared[{name_of(name)!r}] must be 'all' or a list of group labels, not {labels!r}.")
    sets = labels if all(isinstance(item, list | tuple | set) for item in labels) else [labels]
    return [[_index_of(label, groups) for label in members] for members in sets if members]


def values_by_group(given: object, groups: tuple[str, ...]) -> list[tuple[int, object]]:
    """Return each group that a fixed value applies to, with its value."""
    if not isinstance(given, Mapping):
        return [(group, given) for group in range(len(groups))]
    return [(_index_of(label, groups), value) for label, value in given.items()]


def constraints_of(model: Model, groups: tuple[str, ...]) -> Iterator[Constraint]:
    """Yield the constraints on named parameters, in the order in which to impose them: ties, and then values."""
    for name in model.equal:
        yield Equal(name, model.equal[name] if isinstance(model.equal, Mapping) else None)
    for tied in model.shared:
        if isinstance(tied, str):
            yield from (Shared(tied, members) for members in shared_sets(model, tied, groups))
    for name, given in (model.fixed or {}).items():
        if isinstance(name, str):
            yield from (Fixed(name, group, value) for group, value in values_by_group(given, groups))
